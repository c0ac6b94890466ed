package setup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/network"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

const (
	// startTime allows a slow machine to load the daemon's programs.
	startTime = 60 * time.Second
	// faultTime is how long a daemon may go on failing to make the network before the command gives up.
	faultTime = 3 * time.Second
)

// hasUnits reports whether systemd can run the daemon.
func (m *Machine) hasUnits() bool {
	if !m.Systemd() {
		return false
	}
	_, err := m.Run("systemctl", "cat", "pfshaper-firewall@.service", "pfshaperd@.service")
	return err == nil
}

func daemonUnit(r *record.Record) string   { return "pfshaperd@" + r.Iface }
func firewallUnit(r *record.Record) string { return "pfshaper-firewall@" + r.Iface }

// unitsOf returns what starts at boot. A client's kill switch comes before any network does.
func unitsOf(r *record.Record) []string {
	if r.Client != nil {
		return []string{firewallUnit(r), daemonUnit(r)}
	}
	return []string{daemonUnit(r)}
}

func (m *Machine) unitIs(question, unit string) bool {
	_, err := m.Run("systemctl", "--quiet", question, unit)
	return err == nil
}

// keeps reports whether a daemon runs that keeps the machine true to its record.
func (m *Machine) keeps(r *record.Record) bool {
	status, err := m.Status(r.Iface)
	return err == nil && status.Live != nil && status.Network != nil
}

// apply puts a record in force. last is the one that was, or nil.
func (c *change) apply(ctx context.Context, r, last *record.Record) error {
	if err := c.makeDirs(r); err != nil {
		return err
	}
	if err := c.writeRecord(r, last); err != nil {
		return err
	}
	wasUp := last != nil && !last.Down
	switch {
	case last == nil:
		c.undo = append(c.undo, func() error { return errors.Join(c.dismantle(r), c.removeTraces(r)) })
	case last.Down:
		c.undo = append(c.undo, func() error { return c.dismantle(r) })
	default:
		c.again = append(c.again, func() error { return c.reload(last) })
	}
	if c.DryRun && c.steps > 0 {
		around, err := c.Look()
		if err != nil {
			return err
		}
		c.sayf("have the daemon keep:\n%s", indent(network.Want(r, around, network.State{}).String()))
	}
	if err := c.quietNetworkManager(r); err != nil {
		return err
	}
	started, err := c.startDaemon(r)
	c.leftRunning = started && wasUp
	if err == nil && !started {
		err = c.reload(r)
	}
	if err != nil {
		return err
	}
	return c.awaitShaping(ctx, r)
}

// reload has a daemon that runs take the record up.
func (c *change) reload(r *record.Record) error {
	if c.DryRun {
		return nil
	}
	answer, err := c.Ask(r.Iface, admin.Request{Op: admin.Reload, KeepLimits: c.keepLimits})
	switch {
	case errors.Is(err, admin.ErrNoDaemon):
		return nil
	case err == nil && answer.Error != "":
		return fmt.Errorf("the daemon refuses the settings: %s", answer.Error)
	}
	return err
}

// startDaemon starts one unless it runs as it should, and reports whether it did.
func (c *change) startDaemon(r *record.Record) (started bool, err error) {
	if r.Units && slices.ContainsFunc(unitsOf(r), func(unit string) bool { return !c.unitIs("is-enabled", unit) }) {
		if err := c.run(append([]string{"systemctl", "enable"}, unitsOf(r)...)...); err != nil {
			return false, err
		}
	}
	if c.keeps(r) && (!r.Units || c.unitIs("is-active", daemonUnit(r))) {
		return false, nil
	}
	if !c.DryRun { // one may be stuck, or have been started by hand
		if err := c.StopDaemon(r.Iface); err != nil {
			return false, err
		}
	}
	if !r.Units {
		return true, c.spawn(runFile(r, "log"), "pfshaperd", "--iface", r.Iface)
	}
	if err := c.run(append([]string{"systemctl", "start"}, unitsOf(r)...)...); err != nil {
		return true, fmt.Errorf("%w\n%s", err, c.logTail(r))
	}
	return true, nil
}

// logTail returns the daemon's last words.
func (m *Machine) logTail(r *record.Record) string {
	log := m.text(runFile(r, "log"))
	if r.Units {
		log, _ = m.Run("journalctl", "--no-pager", "--output=cat", "--lines=12", "--unit="+daemonUnit(r), "--unit="+firewallUnit(r)) // the error stands without it
	}
	lines := strings.Split(strings.TrimSpace(log), "\n")
	lines = lines[max(0, len(lines)-12):]
	for i, line := range lines {
		lines[i] = units.Text(hideKeys(line))
	}
	return indent(strings.Join(lines, "\n"))
}

// errNetwork wraps what keeps a daemon from making the network.
var errNetwork = errors.New("pfshaperd could not")

// checkShaping returns an error with the daemon's own words, unless it has made the network and shapes the tunnel.
func (m *Machine) checkShaping(r *record.Record) error {
	seen, err := m.Status(r.Iface)
	switch {
	case err != nil:
		return err
	case seen.Live != nil && seen.Network != nil && seen.Network.Fault != "":
		return fmt.Errorf("%w %s", errNetwork, seen.Network.Fault)
	case seen.Live != nil && seen.Network != nil && seen.Network.WayRound: // that is the other router's fault
	case seen.Live == nil || seen.State != status.Shaping && seen.State != status.Paused:
		return fmt.Errorf("pfshaperd does not shape %s: its state is %s", r.Iface, strings.Join(append([]string{seen.State}, seen.WarningLines()...), "; "))
	}
	return nil
}

// awaitShaping waits for the daemon to take up the tunnel, but not for one that has given up.
func (c *change) awaitShaping(ctx context.Context, r *record.Record) (err error) {
	if c.DryRun {
		return nil
	}
	began := c.Now()
	c.await(ctx, startTime, func() bool {
		err = c.checkShaping(r)
		exited := !r.Units && strings.Contains("\n"+c.text(runFile(r, "log")), "\npfshaperd: ")
		return err == nil || exited || errors.Is(err, errNetwork) && c.Now().Sub(began) >= faultTime
	})
	if err != nil && !errors.Is(err, errNetwork) {
		return fmt.Errorf("%w\n%s", err, c.logTail(r))
	}
	return err
}

// sayIfFleeting tells the user what will not come back after a reboot.
func (m *Machine) sayIfFleeting(r *record.Record, command string) {
	if r.Units {
		return
	}
	why := "systemd does not run this network"
	if m.Systemd() {
		why = "the systemd units of pfshaper are not installed"
	}
	m.sayf("The daemon is started directly, since %s. This will not survive a reboot: run 'sudo pfshaper %s' again after one.", why, command)
}
