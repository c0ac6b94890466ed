package daemon

import (
	"errors"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/units"
)

// longestHold bounds 'pfshaper hold'.
const longestHold = 7 * 24 * time.Hour

// hold keeps the full rate for a time, or with 0 ends that.
func (s *supervisor) hold(text string) error {
	d, err := units.ParseTime(text)
	switch {
	case text == "0":
	case err != nil:
		return cli.Usage(err)
	case d > longestHold:
		return cli.Usagef(`a hold lasts a week at most; for longer, set cover = "always"`)
	case d == 0:
	case !runsOnDemand(s.wanted.plan):
		return cli.Usagef(`%s is always at its full rate, so there is nothing to hold; holds are for pair = true with cover = "on-demand"`, s.Iface)
	case s.usage.allowance(s.sys.now()).Spent:
		return errors.New("the data cap leaves no room for a hold, so the pair stays at standby; raise data_cap and reload")
	case s.view().allPeersSpent():
		return errors.New("the far end's data cap leaves no room for a hold, so the pair stays at standby; raise data_cap there and reload")
	}
	s.holdFor(d)
	s.memory.noteHold(time.Time{})
	if d > 0 {
		s.memory.noteHold(time.Now().Add(d))
	}
	s.reconcile()
	return nil
}

func (s *supervisor) holdFor(d time.Duration) {
	s.holdUntil = 0
	if d > 0 {
		s.holdUntil = s.sys.now() + int64(d)
	}
}

// resumeHold goes on with a hold that an earlier daemon was asked for.
func (s *supervisor) resumeHold() {
	left := time.Until(s.memory.HoldUntil)
	if left > 0 && left <= longestHold && runsOnDemand(s.wanted.plan) {
		s.holdFor(left)
		s.Log.Info("going on with the hold that was asked for before the restart", "left", left.Round(time.Second))
	}
}

// allPeersSpent reports whether some peers are online, and the data cap of each forbids a hold. v may be nil.
func (v *view) allPeersSpent() (spent bool) {
	if v == nil {
		return false
	}
	for i := range v.status {
		s := &v.status[i]
		if s.Online && !s.Level.PeerSpent {
			return false
		}
		spent = spent || s.Online
	}
	return spent
}
