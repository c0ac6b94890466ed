package policy

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"pfshaper/internal/vpn"
)

func TestFlowsAreSplitByPeer(t *testing.T) {
	facts := wireguard("10.0.0.1/24", "fd00::2/128 10.0.0.2/32", "192.0.2.0/24 10.0.0.3/32", "0.0.0.0/0")
	const a, b, c = "peer-10.0.0.2[0]", "peer-10.0.0.3[1]", "peer-0.0.0.0/0[2]"
	for text, want := range map[string][]string{
		"":                                        {a, b, c},
		"[peers] | mode = 'open'":                 {"peer-10.0.0.2:open[0]", "peer-10.0.0.3:open[1]", "peer-0.0.0.0/0:open[2]"},
		"+x":                                      {"x-10.0.0.2[0]", "x-10.0.0.3[1]", "x-0.0.0.0/0[2]"},
		"+x | peer = KEY1":                        {"x[1]", a, c},
		"+x | peer = KEY1 | proto = 17":           {"x[1]", a, b, c},
		"+x | dst = '192.0.2.0/25'":               {"x[1]", a, b, c},
		"+x | dst = '192.0.2.0/23'":               {"x-10.0.0.3[1]", "x-0.0.0.0/0[2]", a, b, c},
		"+x | dst = '10.0.0.2, fd00::/8'":         {"x[0]", b, c},
		"+x | src = '::/0'":                       {"x[0]", a, b, c},
		"+x | mode = 'open' | proto = 6":          {"x:open", a, b, c},
		"+x | mode = 'bypass' | peer = KEY9":      {a, b, c},
		"+x | mode = 'open' | peer = KEY2 | +y":   {"x:open[2]", "y-10.0.0.2[0]", "y-10.0.0.3[1]"},
		"+x | peer = [KEY0, KEY2] | dst = '::/0'": {"x[0]", a, b, c},
		"+x | peer = [KEY0, KEY1] | proto = 17 | +y | proto = 17": {"x-10.0.0.2[0]", "x-10.0.0.3[1]", "y[2]", a, b, c},
	} {
		if got := outline(mustPlan(t, "rate = '50mbit'|"+text, facts)); got != strings.Join(want, " ") {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
	if got := outline(mustPlan(t, "+x | peer = [KEY0, KEY1] | proto = 17 | +y | peer = KEY1", Facts{})); got != "x-1[0] x-2[1] y[1] peer-1[0]" {
		t.Errorf("without an interface: %s", got)
	}
}

func TestPeersComeAndGo(t *testing.T) {
	const text = "rate = '10mbit' | +dns | dst_port = 53"
	two, connected := gateway(2), gateway(2)
	connected.Peers[1].Endpoint = netip.MustParseAddrPort("192.0.2.1:1")
	before := mustPlan(t, text, two)
	if after := mustPlan(t, text, connected); !reflect.DeepEqual(before.Flows, after.Flows) {
		t.Errorf("a connection changed the flows: %+v", after.Flows)
	}
	two.Peers = two.Peers[1:]
	after := mustPlan(t, text, two)
	if after.Flows[0].Key != before.Flows[1].Key || after.Flows[1].Key != before.Flows[3].Key {
		t.Error("a peer's flows changed their keys when another left")
	}
}

func TestPeersThatDoNotFitAreBlocked(t *testing.T) {
	// A slot is 20 ms, so each flow needs over a third.
	p := mustPlan(t, "rate = '568kbit' | +x | proto = 6 | mode = 'bypass'", gateway(4))
	if got, want := outline(p), "peer-10.0.0.4:blocked[2] peer-10.0.0.5:blocked[3] x:bypass peer-10.0.0.2[0] peer-10.0.0.3[1]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	wantText(t, "warnings", p.Warnings, "2 of 4 peers (10.0.0.4, 10.0.0.5)", "at least 853 kbit/s")

	for _, text := range []string{"rate = '100kbit' | +a | proto = 6", "rate = '10mbit' | [peers] | max_rate = '10kbit'"} {
		_, err := tryPlan(text, gateway(2))
		wantText(t, text, err, "infeasible")
	}
	for text, served := range map[string]int{"": MaxFlows, "+a | proto = 6": MaxFlows / 2, "+a | proto = 6 | mode = 'open'": MaxFlows - 2} {
		p := mustPlan(t, "rate = '10gbit'|"+text, gateway(MaxFlows+1))
		last := p.Flows[len(p.Flows)-1]
		if last.Match.Peers[0] != served-1 || strings.Contains(text, "open") && len(p.Flows[0].Match.Peers) != 3 {
			t.Errorf("%q: the flows run from %+v to %+v", text, p.Flows[0], last)
		}
		wantText(t, text, p.Warnings, "at most 4096 flows")
	}
}

func TestDummyAddresses(t *testing.T) {
	tun := func(own string, remote ...netip.Addr) Facts {
		return Facts{Iface: "tun0", Link: Tunnel, MTU: 1500, Addrs: prefixes(own), Remote: remote}
	}
	for _, c := range []struct {
		text          string
		facts         Facts
		want, warning string
	}{
		{"", wireguard("fd00::2/64 10.0.0.2/24", "::/0 0.0.0.0/0"), "10.0.0.2>10.0.0.1", ""},
		{"", wireguard("10.0.0.1/24", "0.0.0.0/0", "10.0.0.2/32"), "10.0.0.1>10.0.0.3 10.0.0.1>10.0.0.2", ""},
		{"", wireguard("10.64.1.7/32", "0.0.0.0/1 128.0.0.0/1"), "10.64.1.7>192.0.0.8", ""},
		{"", wireguard("10.0.0.2/32", "10.0.0.0/24"), "10.0.0.2>10.0.0.1", ""},
		{"", wireguard("10.0.0.1/32", "10.0.0.0/24"), "10.0.0.1>10.0.0.2", ""},
		{"", wireguard("10.9.0.1/24 10.0.0.1/24", "1.1.1.1/32 192.0.2.0/24 10.0.0.9/32"), "10.0.0.1>10.0.0.9", ""},
		{"", wireguard("10.0.0.1/31", "0.0.0.0/0"), "10.0.0.1>10.0.0.0", ""},
		{"", wireguard("fd00::2/64", "0.0.0.0/0 ::/0"), "fd00::2>fd00::1", ""},
		{"", wireguard("fd00::2/128", "::/0"), "fd00::2>100:0:0:1::1", ""},
		{"", wireguard("", "10.0.0.2/32"), "192.0.0.8>10.0.0.2", "dummy_src"},
		{"", wireguard("10.0.0.1/24", "224.0.0.0/4 127.0.0.0/8 10.0.0.1/32"), "", "blocked"},
		{"dummy_dst = '192.0.2.7'", wireguard("10.0.0.1/24", "10.0.0.2/32", "192.0.2.0/24"), "10.0.0.1>10.0.0.2 10.0.0.1>192.0.2.7", ""},
		{"dummy_src = 'fd00::9'", wireguard("10.0.0.1/24", "10.0.0.2/32 fd00::2/128", "10.0.0.3/32"), "fd00::9>fd00::2 10.0.0.1>10.0.0.3", ""},
		{"+a | dst = '10.8.0.9'", tun("10.8.0.1/24"), "10.8.0.1>10.8.0.9 10.8.0.1>10.8.0.2", ""},
		{"", tun("10.8.0.6/32", netip.MustParseAddr("10.8.0.5")), "10.8.0.6>10.8.0.5", ""},
		{"", tun("fe80::1/64 100.64.0.7/32"), "100.64.0.7>192.0.0.8", "dummy_dst"},
		{"dummy_dst = '100.64.0.9'", tun("100.64.0.7/32"), "100.64.0.7>100.64.0.9", ""},
	} {
		p := mustPlan(t, "rate = '10mbit'|"+c.text, c.facts)
		var got []string
		for _, f := range p.Flows {
			if f.Mode == Private {
				got = append(got, fmt.Sprint(f.DummySrc, ">", f.DummyDst))
			}
		}
		if wantText(t, c.want, p.Warnings, c.warning); strings.Join(got, " ") != c.want || c.warning == "" && len(p.Warnings) > 0 {
			t.Errorf("%v: got %s, want %s; warnings %q", c.facts.Addrs, got, c.want, p.Warnings)
		}
	}
	for text, want := range map[string]string{
		"+a | peer = KEY0 | dummy_dst = '10.0.0.3'": "does not lead to peer 10.0.0.2",
		"+a | dummy_dst = '10.0.0.2'":               "does not lead to peer 10.0.0.3",
		"+a | dummy_src = 'fd00::1'":                "family",
		"dummy_dst = '192.0.2.1'":                   "no peer's allowed IPs",
	} {
		_, err := tryPlan("rate = '10mbit'|"+text, gateway(2))
		wantText(t, text, err, want)
	}
}

// Whatever the rules and routes, a packet must come to the first rule that it matches, in a flow of its own peer.
func TestSplitPlansClassifyAsTheFileSays(t *testing.T) {
	addr := func(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n)}) }
	prefix := rapid.Custom(func(t *rapid.T) netip.Prefix {
		return netip.PrefixFrom(addr(rapid.IntRange(0, 15).Draw(t, "addr")), rapid.IntRange(28, 32).Draw(t, "bits")).Masked()
	})
	rapid.Check(t, func(t *rapid.T) {
		facts := wireguard("192.0.2.1/24", "", "", "")
		for _, p := range rapid.SliceOfNDistinct(prefix, 1, 6, rapid.ID).Draw(t, "allowed") {
			peer := &facts.Peers[rapid.IntRange(0, 2).Draw(t, "peer")]
			peer.AllowedIPs = append(peer.AllowedIPs, p)
		}
		type selector struct {
			dst        []netip.Prefix
			peer, port int
		}
		var rules []selector
		text := "rate = '100mbit'"
		for i := range rapid.IntRange(0, 5).Draw(t, "rules") {
			r := selector{rapid.SliceOfN(prefix, 0, 2).Draw(t, "dst"), rapid.IntRange(-1, 2).Draw(t, "peer"), rapid.IntRange(0, 2).Draw(t, "port")}
			rules = append(rules, r)
			text += fmt.Sprintf("|+%d|mode = '%s'", i, rapid.SampledFrom([]Mode{Private, Private, Open}).Draw(t, "mode"))
			if len(r.dst) > 0 {
				text += fmt.Sprintf("|dst = ['%s', '%s']", r.dst[0], r.dst[len(r.dst)-1])
			}
			if r.peer >= 0 {
				text += fmt.Sprint("|peer = KEY", r.peer)
			}
			if r.port > 0 {
				text += fmt.Sprint("|dst_port = ", r.port)
			}
		}
		plan, err := tryPlan(text, facts)
		if err != nil && strings.Contains(err.Error(), "never match") {
			return
		}
		if err == nil {
			err = sound(plan)
		}
		if err != nil {
			t.Fatal(err)
		}
		holds := func(list []netip.Prefix, a netip.Addr) bool {
			return len(list) == 0 || slices.ContainsFunc(list, func(p netip.Prefix) bool { return p.Contains(a) })
		}
		for n := range 16 * 3 {
			a, port := addr(n/3), n%3+1
			peer := longestMatch(facts.Peers, a)
			if got := vpn.ListPeers(facts.Peers).Table.EndOf(a); got != peer {
				t.Fatalf("%s routes to %d, want %d", a, got, peer)
			}
			if peer < 0 {
				continue
			}
			want := "peer"
			if i := slices.IndexFunc(rules, func(r selector) bool {
				return holds(r.dst, a) && (r.peer < 0 || r.peer == peer) && (r.port == 0 || r.port == port)
			}); i >= 0 {
				want = fmt.Sprint(i)
			}
			i := slices.IndexFunc(plan.Flows, func(f Flow) bool {
				m := f.Match
				return holds(m.Dst, a) && (m.Peers == nil || slices.Contains(m.Peers, peer)) && (m.DstPort == nil || int(m.DstPort[0].First) == port)
			})
			if i < 0 || !strings.HasPrefix(plan.Flows[i].Name, want) {
				t.Fatalf("%s:%d goes to flow %d of %s, want %s", a, port, i, outline(plan), want)
			}
		}
	})
}
