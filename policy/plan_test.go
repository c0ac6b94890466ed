package policy

import (
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"time"
)

func TestDefaults(t *testing.T) {
	p := mustPlan(t, "", ethernet)
	if f := p.Flows[0]; outline(p) != "default" || p.RateBPS != 20e6 || p.SlotNS != 605600 || p.BytesPerDay != 216e9 || f.G != 1 || f.Tau != 1 ||
		f.MaxDelay.Milliseconds() != 20 || p.ClockCPU != -1 || !p.AckFilter || p.RetimeLag != 0 || len(p.Warnings) > 0 {
		t.Errorf("%+v", p)
	}
	if got := outline(mustPlan(t, "+default | proto = 6", ethernet)); got != "default default#2" {
		t.Error(got)
	}
}

func TestSharesAreWaterFilled(t *testing.T) {
	const level = (1 - 1.0/17 - 1.0/41) / 4
	p := mustPlan(t, sample, ethernet)
	for i, want := range []float64{1.0/17 + level, level, 1.0/41 + 2*level} {
		if got := p.Flows[i].Share; math.Abs(got-want) > 1e-12 {
			t.Errorf("flow %d has %v, want %v", i, got, want)
		}
	}
	if want := (1 - level) * 130809600000; math.Abs(p.BytesPerDay/want-1) > 0.001 {
		t.Errorf("%v bytes a day, want %v", p.BytesPerDay, want)
	}
}

func TestFrameAndWireSize(t *testing.T) {
	via := func(endpoints ...string) Facts {
		f := gateway(3)
		for i, e := range endpoints {
			f.Peers[i].Endpoint = netip.MustParseAddrPort(e)
		}
		return f
	}
	for _, c := range []struct {
		text        string
		facts       Facts
		frame, wire int
	}{
		{"frame_size = 1000", Facts{}, 1000, 1000},
		{"frame_size = 1000", ethernet, 1514, 1514},
		{"vlan_trunk = true", ethernet, 1518, 1518},
		{"", Facts{Link: Ethernet, MTU: MaxMTU, Trunk: true}, 3418, 3418},
		{"", via("192.0.2.1:1", "[::ffff:192.0.2.2]:1"), 1420, 1480},
		{"", via("192.0.2.1:1", "[2001:db8::1]:1"), 1420, 1500},
		{"", via(), 1420, 1500},
		{"pack = true | frame_size = 200", via("192.0.2.1:1"), 200, 268},
		{"", Facts{Link: Tunnel, MTU: 1280}, 1280, 1360},
		{"tunnel_overhead = 0", Facts{Link: Tunnel, MTU: 1280}, 1280, 1280},
	} {
		p := mustPlan(t, "rate = '10mbit'|"+c.text, c.facts)
		if want := 108e9 * float64(c.wire) / float64(c.frame); p.FrameSize != c.frame || p.WireSize != c.wire || math.Abs(p.BytesPerDay/want-1) > 0.001 {
			t.Errorf("%q on %q: frame %d, wire %d, %v a day; want %d, %d, %v", c.text, c.facts.Link, p.FrameSize, p.WireSize, p.BytesPerDay, c.frame, c.wire, want)
		}
	}
}

func TestLimits(t *testing.T) {
	for _, c := range []struct {
		text  string
		facts Facts
		want  string
	}{
		{"", Facts{Iface: "ens5", Link: Ethernet, MTU: 9001}, "ip link set ens5 mtu 1500"},
		{"", Facts{Link: Ethernet, MTU: 1500, SpeedBPS: 10e6}, "the default rate, 20 Mbit/s, is above"},
		{"rate = '2gbit'", Facts{Link: Ethernet, MTU: 1500, SpeedBPS: 1e9}, "900 Mbit/s"},
		{"", gateway(1), "--rate 10mbit  114.1 GB a day, 3.537 TB a month"},
		{"pack = true | frame_size = 127", gateway(1), "from 128 up to the MTU, 1420"},
		{"pack = true | frame_size = 1421", gateway(1), "from 128 up to the MTU, 1420"},
		{"budget = '1MB/day'", gateway(1), "handshakes"},
		{manyFlows(MaxFlows + 1), ethernet, "limit of 4096"},
		{manyFlows(MaxFlows), ethernet, "4097 flows, added defaults included"},
	} {
		_, err := tryPlan(c.text, c.facts)
		wantText(t, fmt.Sprintf("%.40s", c.text), err, c.want)
	}
	if p := mustPlan(t, manyFlows(MaxFlows-1), ethernet); len(p.Flows) != MaxFlows {
		t.Errorf("%d flows", len(p.Flows))
	}
}

func manyFlows(n int) string {
	var b strings.Builder
	b.WriteString("rate = '10gbit'\n")
	for i := range n {
		fmt.Fprintf(&b, "[[flow]]\nname = 'f%d'\nproto = 'udp'\ndst = '10.0.%d.0/24'\ndst_port = [%d, %d]\n", i, i%64, 1000+i/64, 60000-i/64)
	}
	return b.String()
}

// Each value that an infeasible plan's error suggests must work when typed in, and 2% less must not.
func TestRemediesAreTheLeastThatWork(t *testing.T) {
	const three = "|+a|proto = 6|+b|proto = 17"
	for _, c := range []struct{ form, bad, pattern string }{
		{"rate = '%s'" + three, "100kbit", `rate to at least (\S+) (\S+),`},
		{"budget = '%s'" + three, "10GB/month", `budget of (\S+) (\S+)\)`},
		{"rate = '100kbit'|max_delay = '%s'" + three, "20ms", `\(to (\S+) (\S+) for flow "a"`},
		{"rate = '%s'|+a|burst = 30", "1mbit", `rate to at least (\S+) (\S+),`},
		{"+a|max_rate = '%s'", "100kbit", `max_rate to at least (\S+) (\S+),`},
		{"+a|link_rate = '%s'", "100kbit", `link_rate to at least (\S+) (\S+),`},
		{"+a|max_rate = '100kbit'|max_delay = '%s'", "20ms", `max_delay to at least (\S+) (\S+)$`},
	} {
		_, err := tryPlan(fmt.Sprintf(c.form, c.bad), ethernet)
		m := regexp.MustCompile(c.pattern).FindStringSubmatch(fmt.Sprint(err))
		if m == nil {
			t.Fatalf("%s: %v", c.form, err)
		}
		mustPlan(t, fmt.Sprintf(c.form, m[1]+m[2]), ethernet)
		var number float64
		fmt.Sscan(m[1], &number)
		_, err = tryPlan(fmt.Sprintf(c.form, fmt.Sprint(0.98*number, m[2])), ethernet)
		wantText(t, c.form, err, "infeasible")
	}
}

func TestBudget(t *testing.T) {
	roamed := gateway(1)
	roamed.Peers[0].Endpoint = netip.MustParseAddrPort("192.0.2.1:1")
	rates := map[Link]float64{}
	for _, facts := range []Facts{{}, ethernet, gateway(1), roamed} {
		p := mustPlan(t, "budget = '200GB/month'", facts)
		if month := 31 * p.BytesPerDay; month >= 200e9 || month < 0.98*200e9 {
			t.Errorf("%q: %v bytes a month", facts.Link, month)
		}
		if want := map[Link]int{WireGuard: 80}[facts.Link]; p.OpenOverhead != want {
			t.Errorf("%q: open packets pay %d bytes, want %d", facts.Link, p.OpenOverhead, want)
		}
		if rate, seen := rates[facts.Link]; seen && rate != p.RateBPS {
			t.Errorf("the rate went from %v to %v with the endpoint", rate, p.RateBPS)
		}
		rates[facts.Link] = p.RateBPS
	}
}

func TestHostsSolveOneProblem(t *testing.T) {
	const text = `rate = "30mbit" | +lan | dst = "192.0.2.0/24" | mode = "bypass" | +dns | dst_port = 53 | max_rate = "1mbit" |` +
		`+calls | host = "Laptop" | uid = "ann" | +tv | host = "tv" | link_rate = "15mbit" | +nas | host = "nas" | mode = "open"`
	all := mustPlan(t, text, Facts{})
	if got, want := outline(all), "lan:bypass dns@laptop dns@tv dns@nas calls tv nas:open default@laptop"; got != want {
		t.Fatalf("got %s, want %s", got, want)
	}
	cost := 0.0
	for name, host := range map[string]string{"LAPTOP.home": "laptop", "tv": "tv", "nas": "nas"} {
		facts := ethernet
		if facts.Host = name; host == "laptop" {
			facts.Users = map[string]uint32{"ann": 1000}
		}
		p := mustPlan(t, text, facts)
		cost += p.BytesPerDay
		for i, f := range p.Flows {
			if want := all.Flows[i]; f.Name != want.Name || f.G != want.G || f.Tau != want.Tau || f.Elsewhere != (f.Host != host && f.Name != "lan") {
				t.Errorf("on %s: %+v, for all: %+v", name, f, want)
			}
		}
	}
	if math.Abs(cost-all.BytesPerDay) > 3 {
		t.Errorf("the hosts send %v, the whole plan %v", cost, all.BytesPerDay)
	}
	_, err := tryPlan(text, Facts{Host: "phone"})
	wantText(t, "a stranger", err, `"phone"`, "laptop, tv, nas", "--host")

	facts := gateway(2)
	facts.Host = "tv"
	p := mustPlan(t, "rate = '30mbit' | +tv | host = 'tv' | +nas | host = 'nas'", facts)
	if outline(p) != "tv-10.0.0.2[0] tv-10.0.0.3[1] nas" || math.Abs(p.Flows[0].Share-0.25)+math.Abs(p.Flows[2].Share-0.5) > 1e-9 {
		t.Errorf("a host's peers must divide its own part: %+v", p.Flows)
	}
}

func TestWarnings(t *testing.T) {
	for _, c := range []struct {
		text  string
		facts Facts
		want  string // "" for none
	}{
		{"rate = '100mbit' | metrics = '[::1]:9477' | max_delay = '2ms'", ethernet, ""},
		{"rate = '150mbit'", ethernet, ""},
		{"rate = '200mbit'", ethernet, "will refuse"},
		{"rate = '200mbit' | batched = true", ethernet, "when it is busy"},
		{"rate = '2gbit'", ethernet, "will refuse"},
		{"rate = '100mbit' | max_delay = '300us'", ethernet, "may be missed"},
		{"rate = '100kbit'", ethernet, "may be missed"},
		{"rate = '50mbit' | max_delay = '4ms'", gateway(1), "re-timer"},
		{"rate = '50mbit' | max_delay = '5ms'", gateway(1), ""},
		{"rate = '5mbit' | retime = false", gateway(1), "retime = false"},
		{"power_save = true", ethernet, "power_save"},
		{"metrics = ':9477'", ethernet, "OPEN TO THE NETWORK"},
		{"frame_size = 1000", ethernet, "ignored"},
		{"[peers] | weight = 2", ethernet, "no effect"},
		{"+a | mode = 'open' | proto = 6 | max_delay = '5ms'", ethernet, "max_delay (line 5)"},
		{"+a | mode = 'bypass'", ethernet, "nothing is hidden"},
		{"+a | cgroup = '/a' | +b | mode = 'open'", ethernet, ""},
		{"+a | cgroup = '/a' | +b", ethernet, ""},
		{"budget = '99GB/day' | +a | proto = 6 | mode = 'bypass'", ethernet, "does not count"},
		{"rate = '5mbit'", gateway(0), "no peers"},
		{"rate = '5mbit' | +a | peer = KEY7", gateway(1), "not on wg0"},
		{"rate = '5mbit' | +a | dst = '192.0.2.1'", gateway(1), "left out"},
	} {
		got := mustPlan(t, c.text, c.facts).Warnings
		if wantText(t, c.text, got, c.want); len(got) != min(1, len(c.want)) {
			t.Errorf("%s: %q", c.text, got)
		}
	}
}

func BenchmarkLargestPlans(b *testing.B) {
	var perPeer strings.Builder
	for n := range MaxFlows {
		fmt.Fprintf(&perPeer, "[[flow]]\nname = 'f%d'\npeer = %q\n", n, key(n))
	}
	for name, c := range map[string]struct {
		text  string
		facts Facts
	}{
		"flows":           {manyFlows(MaxFlows - 1), ethernet},
		"peers":           {"rate = '10gbit'", gateway(MaxFlows)},
		"blocked peers":   {"rate = '100mbit'", gateway(MaxFlows)},
		"a flow per peer": {"rate = '10gbit'\n" + perPeer.String(), gateway(MaxFlows)},
	} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				config, err := Parse("", []byte(c.text))
				if err == nil {
					_, err = config.Plan(c.facts)
				}
				if err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func TestTheRetimersLagFollowsWhatTheDeadlinesCanSpare(t *testing.T) {
	for text, want := range map[string]int64{
		"rate = '10mbit'":                       6,
		"rate = '10mbit'\nmax_delay = '5ms'":    2,
		"rate = '10mbit'\nmax_delay = '1s'":     8,
		"rate = '500kbit'":                      2, // a slot takes 23 ms
		"rate = '10mbit'\nretime_lag = '30 ms'": 30,
		"rate = '10mbit'\nretime = false":       0,
	} {
		if got := mustPlan(t, text, gateway(1)).RetimeLag.Milliseconds(); got != want {
			t.Errorf("%q: a lag of %d ms, want %d", text, got, want)
		}
	}
}

func TestAGatewaysLagGrowsWithItsPeersWhereTheDeadlineAllows(t *testing.T) {
	for deadline, want := range map[string]time.Duration{"20ms": 6 * time.Millisecond, "100ms": 20 * time.Millisecond} {
		if got := mustPlan(t, `rate = "50mbit" | pair = true | max_delay = "`+deadline+`"`, gateway(1000)).RetimeLag; got != want {
			t.Errorf("under %s the lag is %v, want %v", deadline, got, want)
		}
	}
}
