package policy

import (
	"math"
	"reflect"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func mustShare(t rapid.TB, plan *Plan, c Conditions) []Share {
	t.Helper()
	shares, err := plan.Shares(c)
	if err != nil {
		t.Fatal(err)
	}
	return shares
}

func TestSharesWithoutConditionsAreThePlans(t *testing.T) {
	plan := mustPlan(t, `rate = "5mbit" | +calls | proto = "udp" | max_delay = "8ms" | +rest | weight = 2`, gateway(2))
	for i, s := range mustShare(t, plan, Conditions{}) {
		if f := plan.Flows[i]; s != (Share{f.Share, f.P, f.D, f.G, f.Tau, f.Psi, f.MaxDelay}) {
			t.Errorf("flow %d: %+v, want as in %+v", i, s, f)
		}
	}
}

func TestSharesAtALowerRateAreThatRatesPlan(t *testing.T) {
	const flows = ` | +calls | proto = "udp" | max_rate = "1mbit" | +bulk | proto = "tcp" | mode = "open"`
	high, low := mustPlan(t, `rate = "20mbit"`+flows, ethernet), mustPlan(t, `rate = "4mbit"`+flows, ethernet)
	for i, s := range mustShare(t, high, Conditions{RateBPS: 4e6}) {
		if f := low.Flows[i]; math.Abs(s.Share-f.Share) > 1e-12 || s.MaxDelay != f.MaxDelay {
			t.Errorf("flow %d: %+v, want as in %+v", i, s, f)
		}
	}
}

func TestOnlyThoseOnlineShare(t *testing.T) {
	plan := mustPlan(t, `rate = "11360kbit" | [peers] | share = "Online"`, gateway(250))
	c := Conditions{Ends: make([]EndCondition, 250)}
	for i := 5; i < 250; i++ {
		c.Ends[i].Offline = true
	}
	c.Ends[0].CapBPS = 1136e3
	want := map[int]float64{0: 0.1, 1: 0.225, 2: 0.225, 3: 0.225, 4: 0.225}
	for i, s := range mustShare(t, plan, c) {
		if plan.Flows[i].Mode != Private || math.Abs(s.Share-want[i]) > 1e-9 || s.MaxDelay != 20*time.Millisecond {
			t.Errorf("peer %d is %s with %+v, want a share of %v", i, plan.Flows[i].Mode, s, want[i])
		}
	}
	if alone := mustPlan(t, `rate = "11360kbit" | [peers] | share = "online"`, gateway(1)); plan.RetimeLag != alone.RetimeLag {
		t.Errorf("the lag is %v with 250 peers and %v with one", plan.RetimeLag, alone.RetimeLag)
	}
}

func TestDeadlinesStretchInProportion(t *testing.T) {
	plan := mustPlan(t, `rate = "20mbit" | pair = true | +calls | proto = "udp" | max_delay = "5ms"`, gateway(1))
	s := mustShare(t, plan, Conditions{Ends: []EndCondition{{CapBPS: 200e3}}})
	if ratio := float64(s[1].MaxDelay) / float64(s[0].MaxDelay); s[0].MaxDelay < 50*time.Millisecond || math.Abs(ratio-4) > 1e-6 {
		t.Errorf("deadlines of 5 and 20 ms became %v and %v at 200 kbit/s", s[0].MaxDelay, s[1].MaxDelay)
	}
}

func TestAPairedEndsDeadlineLeavesRoomForAQueue(t *testing.T) {
	for rate, want := range map[string]time.Duration{"3mbit": 20 * time.Millisecond, "2mbit": 24880 * time.Microsecond} {
		plan := mustPlan(t, `pair = true | rate = "`+rate+`"`, gateway(1))
		if got := mustShare(t, plan, Conditions{})[0].MaxDelay; (got - want).Abs() > time.Microsecond {
			t.Errorf("at %s the deadline is %v, want %v", rate, got, want)
		}
	}
}

func TestSharesHoldEveryLimitAndWasteNothing(t *testing.T) {
	plan := mustPlan(t, `rate = "50mbit" | pair = true | +calls | proto = "udp" | max_delay = "5ms" | max_rate = "2mbit"`, gateway(12))
	_, endOf := plan.FarEnds()
	rapid.Check(t, func(t *rapid.T) {
		c := Conditions{RateBPS: rapid.Float64Range(1e4, 50e6).Draw(t, "rate")}
		for range 12 {
			c.Ends = append(c.Ends, EndCondition{
				Offline: rapid.Bool().Draw(t, "offline"),
				CapBPS:  rapid.OneOf(rapid.Just(0.0), rapid.Float64Range(2e3, 30e6)).Draw(t, "cap"),
			})
		}
		shares := mustShare(t, plan, c)
		sums, total, wanted := make([]float64, 12), 0.0, 0.0
		for i, s := range shares {
			if (s.G == 0) != c.Ends[endOf[i]].Offline || s.MaxDelay < plan.Flows[i].MaxDelay {
				t.Fatalf("flow %d has %+v under %+v", i, s, c.Ends[endOf[i]])
			}
			bps := float64(s.G) / float64(s.Tau) * c.RateBPS
			sums[endOf[i]], total = sums[endOf[i]]+bps, total+bps
		}
		for end, e := range c.Ends {
			switch {
			case e.Offline:
			case e.CapBPS == 0:
				wanted = math.Inf(1)
			case sums[end] > e.CapBPS*(1+1e-9):
				t.Fatalf("end %d gets %v, over its cap of %v", end, sums[end], e.CapBPS)
			}
			if !e.Offline {
				wanted += e.CapBPS
			}
		}
		if want := min(wanted, c.RateBPS); total > want*(1+1e-9) || total < want*0.995 {
			t.Fatalf("all get %v, want %v", total, want)
		}
		if again := mustShare(t, plan, c); !reflect.DeepEqual(shares, again) {
			t.Fatal("the same conditions gave other shares")
		}
	})
}

func TestPairingSettings(t *testing.T) {
	plan := mustPlan(t, `rate = "3mbit" | pair = true | rate_in = "25mbit" | cover = "On Demand" | data_cap = "300GB/month"`, gateway(1))
	want := Pairing{
		Enabled: true, Follow: true, RateInBPS: 25e6, Cover: OnDemand, StandbyBPS: 128e3, Hold: 55 * time.Second,
		DataCapBytes: 300e9, DataCapPeriod: "month", Expect: ExpectAll,
	}
	if plan.Pairing != want || !plan.Pack {
		t.Errorf("got %+v and pack %v, want %+v and packing", plan.Pairing, plan.Pack, want)
	}
	for short, words := range map[string][]string{
		`rate_in = "5mbit"`:                                  {"line 2", "pair = true"},
		`pair = true | pack = false`:                         {"line 3", "remove pack"},
		`pair = true | cover = "sometimes"`:                  {"line 3", "on-demand"},
		`pair = true | data_cap = "5GB/day"`:                 {"line 3", "budget"},
		`pair = true | standby = "1kbit"`:                    {"line 3", "8 kbit/s"},
		`share = "online"`:                                   {"line 2", "[peers]"},
		`[peers] | share = "all"`:                            {"line 3", "configured"},
		`pair = true | max_delay = "1us" | +all | burst = 5`: {"infeasible"},
	} {
		_, err := tryPlan(`rate = "3mbit" | `+short, gateway(3))
		wantText(t, short, err, words...)
	}
	_, err := tryPlan(`pair = true`, ethernet)
	wantText(t, "on Ethernet", err, "pair works only inside")
}
