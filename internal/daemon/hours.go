package daemon

import (
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/policy"
)

// timetable reads the hours against the clock on the wall. Each reconciliation does so anew, which follows a suspend, a
// clock that is set, and a change of time zone.
func (s *supervisor) timetable(plan *policy.Plan) (t demand.Timetable) {
	if plan.Pairing.Cover != policy.ByHours {
		return t
	}
	zone, hours := s.sys.zone(), plan.Pairing.Hours
	wall, now := time.Now().In(zone), s.sys.now()
	t.Inside = hours.Contains(wall)
	if next := hours.NextChange(wall); !next.IsZero() {
		t.Changes = now + int64(next.Sub(wall))
	}
	return t
}
