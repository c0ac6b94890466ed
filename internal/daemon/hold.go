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
	switch plan := s.wanted.plan; {
	case text == "0":
	case err != nil:
		return cli.Usage(err)
	case d > longestHold:
		return cli.Usagef(`a hold lasts a week at most; for longer, set cover = "always"`)
	case d > 0 && !runsOnDemand(plan):
		return cli.Usagef(`%s is always at its full rate, so there is nothing to hold; holds are for pair = true with cover = "on-demand"`, s.Iface)
	case d > 0 && s.usage.spent():
		return errors.New("the data cap leaves no room for a hold, so the pair stays at standby; raise data_cap and reload")
	}
	if s.holdUntil = 0; d > 0 {
		s.holdUntil = s.sys.now() + int64(d)
	}
	s.reconcile()
	return nil
}
