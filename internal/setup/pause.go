package setup

import (
	"errors"
	"fmt"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/network/record"
	"pfshaper/internal/units"
)

// longestPause keeps a slip of the finger from leaving a machine open for days.
const longestPause = 24 * time.Hour

// Pause lets new connections and DNS go outside the tunnel for a while. A length of 0 ends a pause.
//
// No process has to end it: the kernel stops matching the rule in time. It writes no file and takes no lock,
// so neither a full disk nor another command can hold it up.
func (m *Machine) Pause(length time.Duration) error {
	if length > longestPause {
		return cli.Usagef("a pause lasts at most 24 hours; 'sudo pfshaper down' opens the machine until you say")
	}
	r, err := m.find()
	if err != nil {
		return err
	} else if r == nil || r.Client == nil {
		return errors.New("there is no kill switch to pause, since this machine has not joined a server")
	}
	if !m.HasTable(r) {
		return errors.New("there is nothing to pause, since the kill switch is not loaded; 'sudo pfshaper up' starts it")
	}
	if m.DryRun {
		m.sayf("have the daemon open the kill switch for %s", units.FormatTime(length))
		m.sayOutcome(true)
		return nil
	}
	end := m.Now().Add(length)
	if err := m.setPause(r, length); err != nil {
		return err
	}
	status, err := m.Status(r.Iface)
	switch {
	case err != nil:
		return err
	case status.Paused != (length > 0) && (length == 0 || m.Now().Before(end)):
		return fmt.Errorf("that has not taken effect, or another command has undone it: the state is %s; see 'sudo pfshaper status'", status.State)
	case length == 0:
		m.sayf("The kill switch is closed.")
	default:
		m.sayf("The kill switch is open for %s, until %s. New connections and DNS now go outside the tunnel.\n"+
			"This traffic shows: the network sees where it goes, when, and how much.\n"+
			"The switch closes by itself; 'sudo pfshaper pause 0' closes it now.", units.FormatTime(length), end.Format(time.TimeOnly))
	}
	return nil
}

// setPause loads the table itself if no daemon keeps it.
func (m *Machine) setPause(r *record.Record, length time.Duration) error {
	answer, unanswered := m.Ask(r.Iface, admin.Request{Op: admin.Pause, Pause: length})
	if unanswered == nil && answer.Report != nil {
		return nil
	}
	if unanswered != nil && !errors.Is(unanswered, admin.ErrNoDaemon) { // it is stuck, and holds the table
		if err := m.StopDaemon(r.Iface); err != nil {
			return err
		}
		m.sayf("The daemon did not answer, and is stopped; 'sudo pfshaper up' starts it.")
	}
	return m.LoadFirewall(r, length)
}

// ErrDown says that 'pfshaper down' is in force.
var ErrDown = errors.New("pfshaper is down; 'sudo pfshaper up' switches it on")

// CloseKillSwitch loads a client's table ahead of its daemon.
func (m *Machine) CloseKillSwitch(iface string) error {
	r, err := m.records().Read(iface)
	if err != nil {
		return fmt.Errorf("%w; if this machine is not to be a client, run 'systemctl disable pfshaper-firewall@%s'", err, iface)
	}
	if r.Down {
		return ErrDown
	}
	return m.LoadFirewall(r, 0)
}
