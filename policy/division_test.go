package policy

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

const paired = "pair = true|rate = '8mbit'|max_delay = '200ms'|"

// parts are a guests' network with three times the weight of the rest.
const parts = "|[[part]]|name = 'guests'|src = ['10.1.1.0/24', 'fd01::/64']|weight = 3|[[part]]|name = 'home'"

var toServer = wireguard("10.0.0.2/24", "0.0.0.0/0 ::/0")

func TestABoxDividesEachPrivateFlow(t *testing.T) {
	for flows, want := range map[string]string{
		"":                                "guests[0] home[0]",
		"+voice|proto = 'udp'":            "voice/guests[0] voice/home[0] guests[0] home[0]",
		"+phone|src = '10.1.1.7'":         "phone/guests[0] guests[0] home[0]",
		"+home|proto = 1|mode = 'open'":   "home:open guests[0] home#2[0]",
		"+all|max_rate = '4mbit'|burst=2": "all/guests[0] all/home[0]",
	} {
		plan := mustPlan(t, paired+flows+parts, toServer)
		if got := outline(plan); got != want {
			t.Errorf("%q gives %s, want %s", flows, got, want)
		}
		guests, home := plan.Flows[len(plan.Flows)-2], plan.Flows[len(plan.Flows)-1]
		if ratio := guests.P / home.P; ratio < 2.8 || ratio > 3.2 || len(guests.Match.Src) != 2 || len(home.Match.Src) != 0 {
			t.Errorf("%q: the guests have %+v, and the rest %+v", flows, guests, home)
		}
	}
}

func TestPartsThatCannotWorkAreRefused(t *testing.T) {
	var many strings.Builder
	for i := range MaxParts {
		fmt.Fprintf(&many, "|[[part]]|name = 'p%d'|src = '10.2.%[1]d.0/24'", i)
	}
	for text, want := range map[string]string{
		"rate = '8mbit'" + parts:                                               "add pair = true",
		paired + parts + "|src = '10.1.2.0/24'":                                "takes all that is left",
		paired + "[[part]]|name = 'a'" + parts:                                 "it has no src",
		paired + parts + "|weight = 1000":                                      "from 0.01 to 100",
		paired + parts + "|max_delay = '1ms'":                                  "out of range",
		paired + parts + "|[[part]]|name = 'home'":                             "duplicate name",
		paired + "[[part]]|weight = 2":                                         "has no name",
		paired + "[part]":                                                      "double brackets",
		paired + many.String() + "|[[part]]|name=1":                            "the limit is 16",
		paired + "[[part]]|name = 'a'|src = '::1, ::2, ::3, ::4, ::5'" + parts: "takes 4",
	} {
		_, err := tryPlan(text, toServer)
		wantText(t, text, err, want)
	}
}

func TestOwnPartsAndMembersAreMergedByName(t *testing.T) {
	base := expand(paired + parts + "|[[member]]|name = 'a'|weight = 2|[[member]]|name = 'b'")
	own := expand("[[part]]|name = 'home'|weight = 5|[[part]]|name = 'tv'|src = '10.1.1.9'|[[member]]|name = 'a'|rate = '1mbit'")
	c, err := ParseOver(base, "own.toml", []byte(own))
	if err != nil {
		t.Fatal(err)
	}
	wantText(t, "the parts", c.file.Parts, "[{tv [10.1.1.9/32] 1 0s} {guests [10.1.1.0/24 fd01::/64] 3 0s} {home [] 5 0s}]")
	if m := c.file.Members; len(m) != 2 || m[0].Weight != 2 || m[0].RateBPS != 1e6 {
		t.Errorf("the members are %+v", m)
	}
}

func told(parts int) (d Division) {
	for i := range parts - 1 {
		d = append(d, Part{Addresses: prefixes(fmt.Sprintf("10.1.%d.0/24", i)), Weight: 1})
	}
	return append(d, Part{Weight: 1})
}

func TestAToldDivisionMustKeepItsBounds(t *testing.T) {
	for what, spoil := range map[string]func(Division) Division{
		"":                       func(d Division) Division { return d },
		"another peer's address": func(d Division) Division { d[0].Addresses = prefixes("10.0.0.3/32"); return d },
		"a wider prefix":         func(d Division) Division { d[0].Addresses = prefixes("10.0.0.0/8"); return d },
		"no prefix":              func(d Division) Division { d[0].Addresses = []netip.Prefix{{}}; return d },
		"no rest":                func(d Division) Division { return d[:1] },
		"no number":              func(d Division) Division { d[1].Weight = math.NaN(); return d },
		"a short deadline":       func(d Division) Division { d[1].MaxDelay = time.Millisecond; return d },
		"too many":               func(Division) Division { return told(MaxParts + 1) },
	} {
		facts := wireguard("10.0.0.1/24", "10.0.0.2/32 10.1.0.0/16", "10.0.0.3/32")
		facts.Divisions = map[string]Division{key(0): spoil(told(2))}
		plan, want := mustPlan(t, paired, facts), "peer-10.0.0.2[0] peer-10.0.0.3[1]"
		if what == "" {
			want = "peer-10.0.0.2/1[0] peer-10.0.0.2/2[0] peer-10.0.0.3[1]"
		}
		if got := outline(plan); got != want || (plan.Divided != nil) != (what == "") {
			t.Errorf("%s: the flows are %s, and in force is %v", what, got, plan.Divided)
		}
	}
}

func TestLargeDivisionsCannotCrowdOutSmallOnes(t *testing.T) {
	facts := gateway(1021)
	facts.Divisions = map[string]Division{}
	for n := range facts.Peers {
		own := netip.AddrFrom4([4]byte{240, byte(n >> 4), byte(n << 4), 0})
		facts.Peers[n].AllowedIPs = append(facts.Peers[n].AllowedIPs, netip.PrefixFrom(own, 20))
		d := told(MaxParts)
		if n >= 500 {
			d = told(4)
		}
		for i := range len(d) - 1 {
			d[i].Addresses, own = []netip.Prefix{netip.PrefixFrom(own, 32)}, own.Next()
		}
		facts.Divisions[key(n)] = d
	}
	plan, err := tryPlan(paired+"[peers]|share = 'online'", facts)
	if err != nil || len(plan.Flows) > MaxFlows || plan.Divided[key(0)] == nil {
		t.Fatal(err)
	}
	for n := 500; n < len(facts.Peers); n++ {
		if plan.Divided[key(n)] == nil {
			t.Fatalf("peer %d has lost its four parts", n)
		}
	}
}

func logUniform(t *rapid.T, least, most float64, label string) float64 {
	return min(max(math.Exp(rapid.Float64Range(math.Log(least), math.Log(most)).Draw(t, label)), least), most)
}

func TestNoDivisionCostsAnotherPeerAnything(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		facts := wireguard("10.0.0.1/24", "10.0.0.2/32 10.1.0.0/16", "10.0.0.3/32", "10.0.0.4/32")
		text := fmt.Sprintf("pair = true|rate = '%.0fkbit'|max_delay = '100ms'|", logUniform(t, 500, 140e3, "rate"))
		text += rapid.SampledFrom([]string{"", "[peers]|share = 'online'", "+voice|proto = 'udp'|max_delay = '60ms'"}).Draw(t, "tables")
		plain, err := tryPlan(text, facts)
		if err != nil {
			t.Fatal(err)
		}
		d := told(rapid.IntRange(1, MaxParts).Draw(t, "parts"))
		for i := range d {
			d[i].Weight, d[i].MaxDelay = logUniform(t, 0.01, 100, "weight"), time.Duration(logUniform(t, 5e6, 1e18, "deadline"))
		}
		facts.Divisions = map[string]Division{key(0): d}
		divided, err := tryPlan(text, facts)
		if err != nil || sound(divided) != nil || len(divided.Divided) != 1 {
			t.Fatalf("the plan has failed: %v, %v", err, sound(divided))
		}
		if divided.RetimeLag != plain.RetimeLag || !slices.Equal(divided.Warnings, plain.Warnings) {
			t.Fatalf("the lag is %v and was %v; the warnings are %q", divided.RetimeLag, plain.RetimeLag, divided.Warnings)
		}

		var c Conditions
		for range facts.Peers {
			end := EndCondition{CapBPS: logUniform(t, 1e3, 1e9, "cap"), FrameSize: rapid.SampledFrom([]int{0, 256, 496}).Draw(t, "frame")}
			end.Offline = rapid.IntRange(0, 5).Draw(t, "offline") == 5
			c.Ends = append(c.Ends, end)
		}
		before, errBefore := plain.Shares(c)
		after, err := divided.Shares(c)
		if errBefore != nil || err != nil {
			t.Fatal(errBefore, err)
		}
		wasOwn, wasOthers := sharesOfFirst(plain, before)
		own, others := sharesOfFirst(divided, after)
		if !slices.Equal(others, wasOthers) || own > wasOwn+1e-8 || own < 0.999*wasOwn-1e-8 {
			t.Fatalf("the box has %v and had %v; the others have %v and had %v", own, wasOwn, others, wasOthers)
		}
		// The queues' memory is shared. A part may have room for a few frames beyond what the whole had.
		if frames, were := queued(divided, after, c), queued(plain, before, c); frames > 1.001*were+2*MaxParts*roomSlots {
			t.Fatalf("the box may queue %v frames, and could %v", frames, were)
		}
		for i, s := range after {
			if f := divided.Flows[i]; f.End == 0 && (s.G == 0) != c.Ends[0].Offline || f.MaxDelay > 100*time.Millisecond {
				t.Fatalf("%s has %+v, and a deadline of %v", f.Name, s, f.MaxDelay)
			}
		}
	})
}

// queued returns how many frames the first peer's flows send within their deadlines.
func queued(plan *Plan, shares []Share, c Conditions) (frames float64) {
	for i, s := range shares {
		if plan.Flows[i].End == 0 {
			frames += s.Share * plan.RateBPS * s.MaxDelay.Seconds() / 8 / float64(cmp.Or(c.Ends[0].FrameSize, plan.FrameSize))
		}
	}
	return frames
}

// sharesOfFirst returns the part of the slots that the first peer has, and the other peers' shares.
func sharesOfFirst(plan *Plan, shares []Share) (own float64, others []Share) {
	for i, s := range shares {
		if plan.Flows[i].End == 0 {
			own += float64(s.G) / float64(s.Tau)
		} else {
			others = append(others, s)
		}
	}
	return own, others
}
