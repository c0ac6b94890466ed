package engine

import (
	"errors"
	"time"

	"pfshaper/slotclock"
)

// answerTime is how long the clock's thread may take to reach the end of a tick.
const answerTime = 10 * time.Second

// An update is a new setup, with all that the clock's thread must do to change to it.
type update struct {
	setup   *setup
	table   *slotclock.Timetable
	changed []*flow // whose streams need their new configuration
	emptied []*flow // that are gone or paused
	removed []*Peer
	done    chan error
}

// Apply changes the policy and its rates between two ticks. After an error the old ones still run.
func (e *Engine) Apply(p Policy, r Rates) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	err := e.change(p, r)
	if err == nil && e.directory != nil {
		e.directory.apply(p.Ends, p.Plan, e.ports.Now())
	}
	return err
}

// SetRates changes only the rates of the policy that runs. No packet, credit or ciphertext of a flow that
// keeps a share is lost, and the re-timer's lag stays.
func (e *Engine) SetRates(r Rates) error {
	e.changing.Lock()
	defer e.changing.Unlock()
	return e.change(e.current.Load().policy, r)
}

func (e *Engine) change(p Policy, r Rates) error {
	if p.Plan == nil || len(r.Shares) != len(p.Plan.Flows) {
		return errors.New("the rates are not those of the policy's flows")
	}
	u, err := e.prepare(p, r)
	if err != nil {
		return err
	}
	e.updates.Store(u)
	e.ports.Rouse()
	select {
	case err = <-u.done:
	case <-time.After(answerTime):
		if e.updates.CompareAndSwap(u, nil) { // or the clock might adopt it after the caller has been told that it did not
			return errors.New("the slot clock does not answer")
		}
		err = <-u.done
	}
	if err == nil {
		e.current.Store(u.setup)
	}
	return err
}

// adopt is the part of a change that runs on the clock's thread.
func (e *Engine) adopt(u *update) error {
	if u.setup.cpu != e.ticker.cpu {
		if err := e.thread.Pin(u.setup.cpu); err != nil {
			return err
		}
	}
	for _, f := range u.emptied {
		f.Clear()
	}
	for _, f := range u.changed {
		f.Configure(f.config)
	}
	for _, peer := range u.removed {
		e.ticker.retimer.Clear(&peer.Lane)
	}
	e.ticker.setup = u.setup
	e.clock.Adopt(u.table)
	return nil
}
