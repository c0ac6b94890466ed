package rate

import (
	"testing"
	"time"

	"pfshaper/policy"
)

// withTerms gives the gateway's first peer terms. Its plan keeps its members.
func (s *star) withTerms(t policy.Terms) {
	plan := *s.gateway.plan
	plan.Terms = map[string]policy.Terms{plan.Ends[0].Key: t}
	next := New(&plan, s.gateway.members)
	next.Continue(s.gateway.Group)
	s.gateway.Group = next
}

func TestAMembersRateHoldsBothWaysAndTheRestGoesToOthers(t *testing.T) {
	s := newStar(t, "rate = '20mbit'\nrate_in = '10mbit'\nmax_delay = '1s'\ncover = 'as-asked'", 2)
	s.withTerms(policy.Terms{RateBPS: 2e6})
	for i := range 2 {
		s.start(i, "rate = '10mbit'\nmax_delay = '1s'")
	}
	s.run(3 * time.Second)
	s.want("with a rate of its own", 0, 2, 2, "share")
	s.want("beside it", 1, 8, 18, "share")
}

func TestASpentMemberIsHeldToTheStandbyThatItsCapPaysFor(t *testing.T) {
	for _, cover := range []string{"always", "on-demand"} {
		s := newStar(t, "rate = '20mbit'\nmax_delay = '1s'\ncover = 'as-asked'", 2)
		s.withTerms(policy.Terms{StandbyBPS: 20e3}) // its data is never counted, so it counts as spent
		s.start(0, "rate = '3mbit'\nmax_delay = '1s'\ncover = '"+cover+"'")
		s.start(1, "rate = '3mbit'\nmax_delay = '1s'")
		s.laptops[0].input.HoldUntil = s.now + int64(time.Hour)
		s.run(5 * time.Second)
		s.want(cover, 0, 0.02, 0.02, "data-cap")
		s.want(cover+", beside it", 1, 3, 19.98, "share")
		if own := &s.laptops[0].Status[0]; !own.Level.PeerSpent || own.Limit.Reason != PeerDataCap {
			t.Errorf("%s: the laptop is limited by %v", cover, own.Limit.Reason)
		}
	}
}
