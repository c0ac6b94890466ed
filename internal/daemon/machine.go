package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/network"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// A keeper is a network.Keeper.
type keeper interface {
	View() *network.View
	Sync()
	Pause(time.Duration)
	OpenPortal(bool)
	SetCover(network.Cover)
	Stop()
}

// A machine is the daemon's part on a host that 'pfshaper setup' or 'pfshaper join' has a record for.
// On any other host it is the zero value, and does nothing.
type machine struct {
	keeper keeper
	view   network.View
	names  map[string]string // of the peers in view.Record
	// settings are those of the record, when the configuration was last read.
	settings string
	answers  chan func() // from the goroutines that wait for the keeper
}

func (m *machine) take(view network.View) {
	if view.Record != m.view.Record {
		m.names = view.Record.PeerNames()
	}
	m.view = view
}

func newMachine(r *record.Record) (m machine) {
	if r != nil {
		m.take(network.View{Record: r})
		m.settings, m.answers = r.Settings(), make(chan func())
	}
	return m
}

// startKeeper makes the device, so the device's name must be guarded first.
func (s *supervisor) startKeeper() (err error) {
	m := &s.machine
	if m.view.Record == nil {
		return nil
	}
	m.keeper, err = s.sys.startKeeper(network.Options{
		Record: m.view.Record, Proved: s.memory.Server, Changed: s.requestReconcile,
		Mended: func(what string) { s.Log.Warn("something had changed " + what + ", and that is put right") },
	})
	return err
}

func (m *machine) stop() {
	if m.keeper != nil {
		m.keeper.Stop()
		m.keeper = nil
	}
}

// followMachine takes in what the keeper has found, and reads the configuration again if the record has changed it.
func (s *supervisor) followMachine() {
	m := &s.machine
	if m.keeper == nil {
		return
	}
	m.take(*m.keeper.View())
	if m.view.Proved.IsValid() {
		s.memory.noteServer(m.view.Proved)
	}
	if settings := m.view.Record.Settings(); settings != m.settings {
		m.settings = settings
		s.beginReload(reloadRequest{keepLimits: true})
	}
}

// tellKeeper says how a client's cover runs.
func (s *supervisor) tellKeeper() {
	if m := &s.machine; m.keeper != nil && m.view.Record.Client != nil {
		v := s.view()
		sent := v != nil && s.gateState().phase == shaping
		m.keeper.SetCover(network.Cover{Sent: sent, Works: sent && s.shaper.tally(v).shaped > 0})
	}
}

// name gives the peers the names that they have in the record.
func (m *machine) name(peers []policy.Peer) {
	for i := range peers {
		peers[i].Name = m.names[peers[i].PublicKey]
	}
}

// overrule returns the state of a client whose kill switch is not closed, and otherwise the gate's.
func (m *machine) overrule(gate state) state {
	r := m.view.Record
	switch {
	case r == nil || gate.phase == exposed:
		return gate
	case r.Client != nil && m.view.Unguarded != nil:
		return state{exposed, fmt.Errorf("the kill switch is not in force: %w", m.view.Unguarded)}
	case m.view.WayRound != nil:
		return state{exposed, m.view.WayRound}
	case network.Paused(m.view.PausedUntil, time.Now()):
		return state{paused, status.PauseWarning(m.view.PausedUntil)}
	}
	return gate
}

// askKeeper has the keeper do something on another goroutine, and then answers.
func (s *supervisor) askKeeper(r admin.Request, reply func(admin.Answer)) {
	m := &s.machine
	k := m.keeper
	if k == nil || r.Op != admin.Refresh && m.view.Record.Client == nil {
		reply(s.answer(cli.Usagef("the pfshaperd for %s keeps no such set-up", s.Iface)))
		return
	}
	go func() {
		switch r.Op {
		case admin.Pause:
			k.Pause(r.Pause)
		case admin.Portal:
			k.OpenPortal(r.Open)
		default:
			k.Sync()
		}
		m.answers <- func() {
			s.reconcile()
			reply(s.answer(nil))
		}
	}()
}

func (m *machine) report() *status.Network {
	if m.keeper == nil {
		return nil
	}
	n := m.view.Network
	n.WayRound = m.view.WayRound != nil
	if err := errors.Join(m.view.Unguarded, m.view.Fault); err != nil {
		n.Fault = err.Error()
	}
	return &n
}

// describe adds the machine's role and its connection to a report.
func (m *machine) describe(r *status.Report) {
	if m.view.Record == nil {
		return
	}
	r.Role, r.Connection = network.RoleOf(m.view.Record), m.view.Connection
	if r.Paused {
		r.Connection = status.Paused
	}
}

// cutOff reports whether this is a client that hears nothing from its server.
func (m *machine) cutOff() bool { return status.CutOff(m.view.Connection, m.view.Network.Cause) }

func (m *machine) warn(list *warningList) {
	if n := m.report(); n != nil && n.Fault != "" {
		list.add(status.Warnf("the network is not as it was set up, since the daemon could not %s", units.Text(n.Fault)))
	}
	list.add(m.view.Warnings...)
	if r := m.view.Record; r != nil && r.Client != nil && len(r.Client.LAN) > 0 {
		lan := slices.SortedFunc(slices.Values(r.Client.LAN), netip.Prefix.Compare)
		list.add(status.Warnf("traffic to the local network %v leaves outside the tunnel, and shows", lan).
			Remedyf("'sudo pfshaper join --allow-lan=false' ends that"))
	}
}
