package daemon

import (
	"context"
	"sync/atomic"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// quiet lets no new run of holds begin: for a time, with "" for good, and with "0" no longer.
func (s *supervisor) quiet(text string) error {
	d, err := units.ParseTime(text)
	ends := text == "0" || err == nil && d == 0
	switch {
	case ends:
	case err != nil && text != "":
		return cli.Usage(err)
	case s.wanted.plan.Pairing.Cover != policy.OnDemand:
		return cli.Usagef(`quiet is for the end that has cover = "on-demand", and %s does not`, s.Iface)
	}
	var until time.Time
	if d > 0 {
		until = time.Now().Add(d).Round(0) // by the time of day, which goes on during a suspend
	}
	s.memory.noteQuiet(!ends, until)
	s.reconcile()
	return nil
}

// whyQuiet returns a value for status.Holds.Quiet.
func (s *supervisor) whyQuiet(plan *policy.Plan) string {
	expired := !s.memory.QuietUntil.IsZero() && time.Now().After(s.memory.QuietUntil)
	switch {
	case plan.Pairing.Cover != policy.OnDemand:
	case s.memory.Quiet && !expired:
		return status.QuietAsked
	case s.screen.locked.Load():
		return status.QuietLocked
	}
	return ""
}

// A screenWatch knows whether the screen is locked. The zero value does not watch.
type screenWatch struct {
	locked atomic.Bool
	stop   func()
}

// followScreen watches the screen for as long as the plan asks for cover on demand.
func (s *supervisor) followScreen(plan *policy.Plan) {
	w := &s.screen
	switch {
	case plan.Pairing.Cover != policy.OnDemand:
		w.end()
	case w.stop == nil:
		ctx, cancel := context.WithCancel(context.Background())
		w.stop = cancel
		go s.sys.watchLock(ctx, func(locked bool) {
			if ctx.Err() == nil && w.locked.Swap(locked) != locked {
				s.requestReconcile()
			}
		})
	}
}

func (w *screenWatch) end() {
	if w.stop != nil {
		w.stop()
	}
	w.stop = nil
	w.locked.Store(false)
}
