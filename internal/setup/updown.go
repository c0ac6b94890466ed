package setup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
)

var errNoSetUp = errors.New("nothing is set up here; start with 'sudo pfshaper setup' or 'sudo pfshaper join FILE'")

// Down switches everything off until Up, and keeps the record.
func (m *Machine) Down(ctx context.Context) error {
	return m.withRecord(ctx, func(last *record.Record) error {
		if last == nil {
			return errNoSetUp
		}
		r, c := last.Clone(), &change{Machine: m}
		r.Down = true
		// The units are disabled too, so a record that cannot be written keeps nobody locked in.
		unwritten := c.writeRecord(r, last)
		if r.Client != nil {
			m.sayGoodbye(ctx, r)
		}
		if err := errors.Join(c.dismantle(r), unwritten); err != nil {
			return fmt.Errorf("%w\nThe rest is stopped. Mend that, and run 'sudo pfshaper down' again", err)
		}
		switch {
		case !m.sayOutcome(true):
		case r.Client == nil:
			m.sayf("This server is down, also after a reboot. Its clients are offline, or move to their spares. 'sudo pfshaper up' starts it.")
		default:
			m.sayf("pfshaper is down, also after a reboot. Your traffic now shows: the network sees where it goes, when, and how much.")
			if len(r.Client.Parts) > 0 {
				m.sayf("The household's devices are offline, unless this machine routed for them before. Then their traffic shows too.")
			}
			m.sayf("'sudo pfshaper up' covers it again.")
		}
		return nil
	})
}

// Up starts whatever does not run. It leaves the kill switch closed even if no server answers, and says why none does.
func (m *Machine) Up(ctx context.Context, timeout time.Duration) error {
	var r *record.Record
	err := m.withRecord(ctx, func(last *record.Record) error {
		if last == nil {
			return errNoSetUp
		}
		if last.Down && last.Client != nil && m.OtherVPN() {
			return errOtherVPN
		}
		r = last.Clone()
		r.Down = false
		_, err := m.attempt(ctx, func(c *change) error { return c.apply(ctx, r, last) })
		return err
	})
	if err != nil || !m.sayOutcome(true) {
		return err
	}
	if r.Client == nil {
		m.sayf("This server is up.")
		m.sayIfFleeting(r, "up")
		return nil
	}
	seen := new(status.Report)
	m.await(ctx, timeout, func() bool {
		if latest, err := m.Status(r.Iface); err == nil {
			seen = latest
		}
		return seen.Connection != status.Connecting && (seen.Connection != status.Connected || m.paired(r.Iface))
	})
	m.sayf("pfshaper is up. %s", seen.Explain())
	m.sayIfFleeting(r, "up")
	if !seen.Works() {
		return cli.Exit(cli.ExitNotShaping)
	}
	return nil
}
