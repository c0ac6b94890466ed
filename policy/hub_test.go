package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"pfshaper/internal/vpn"
	"pfshaper/policy/internal/config"
)

func addrs(list string) (out []netip.Addr) {
	for s := range strings.FieldsSeq(list) {
		out = append(out, netip.MustParseAddr(s))
	}
	return out
}

// subnetServer is an OpenVPN server with topology subnet, which has heard some offers of pairing.
func subnetServer(heard string) Facts {
	return Facts{Iface: "tun0", Link: Tunnel, MTU: 1400, Addrs: prefixes("10.8.0.1/24 fd00::1/64"), Heard: addrs(heard),
		Hub: &vpn.Hub{Kind: vpn.Server, FirstClient: netip.MustParseAddr("10.8.0.2"), Routes: prefixes("10.8.0.0/24 192.168.1.0/24 fd00::/64")}}
}

func bareHub(kind vpn.HubKind, own string) Facts {
	return Facts{Iface: "tun0", Link: Tunnel, MTU: 1400, Addrs: prefixes(own), Hub: &vpn.Hub{Kind: kind}}
}

// tailnet has the nodes .2, which is the exit node if there is a default route; .3, with a subnet; and .4, which lacks full access.
func tailnet(listed bool, routes, heard string) Facts {
	f := bareHub(vpn.Tailscale, "100.64.0.1/32 fd7a:115c:a1e0::1/128")
	f.Heard, f.Hub.Pools = addrs(heard), prefixes("100.64.0.0/10 fd7a:115c:a1e0::/48")
	f.Hub.Routes = prefixes("100.64.0.2/32 100.64.0.3/32 100.64.0.4/32 100.100.100.100/32 192.168.3.0/24 fd7a:115c:a1e0::/48 " + routes)
	if listed {
		f.Hub.Tailnet = &vpn.Tailnet{Accepts: f.Addrs, RulesKnown: true}
		for n, behind := range []string{"", "192.168.3.0/24", ""} {
			own := prefixes(fmt.Sprintf("100.64.0.%d/32 fd7a:115c:a1e0::%[1]d/128 %s", n+2, behind))
			f.Hub.Tailnet.Nodes = append(f.Hub.Tailnet.Nodes, vpn.TailscaleNode{Addr: own[0].Addr(), Prefixes: own, Exit: n == 0 && routes != "", FullAccess: n < 2})
		}
	}
	return f
}

// flowFor is the gate's slow twin, for selectors on the destination and its port.
func flowFor(plan *Plan, dst netip.Addr, port uint32) Flow {
	for _, f := range plan.Flows {
		if selects(f.Match, dst, port) && !f.Elsewhere {
			return f
		}
	}
	return Flow{Mode: Blocked}
}

func selects(m Match, dst netip.Addr, port uint32) bool {
	return (len(m.Dst) == 0 || slices.ContainsFunc(m.Dst, func(p netip.Prefix) bool { return p.Contains(dst) })) &&
		(len(m.DstPort) == 0 || slices.ContainsFunc(m.DstPort, func(r Range) bool { return r.First <= port && port <= r.Last }))
}

func TestHubPlans(t *testing.T) {
	const exit = "0.0.0.0/0 ::/0"
	net30 := bareHub(vpn.Server, "10.8.0.1/32")
	net30.Remote, net30.Hub.Pools, net30.Hub.FirstClient = addrs("10.8.0.2"), prefixes("10.8.0.0/24"), netip.MustParseAddr("10.8.0.6")
	undetected := Facts{Iface: "tun0", Link: Tunnel, MTU: 1400, Addrs: prefixes("10.8.0.254/24")}
	for _, c := range []struct {
		text    string
		facts   Facts
		flows   string
		fates   string // DESTINATION>where the dummies of its flow go, or the flow's mode
		warning string
	}{
		{"", subnetServer(""), "default uncovered:blocked", "10.8.0.2>10.8.0.2 10.8.0.3>blocked 192.168.1.1>blocked 10.8.0.255>blocked", "first client"},
		{"", net30, "default uncovered:blocked", "10.8.0.6>10.8.0.6 10.8.0.10>blocked", "give each far end a flow"},
		{"far_ends = 'One'", subnetServer(""), "default", "10.8.0.3>10.8.0.2 192.168.1.1>10.8.0.2", ""},
		{"far_ends = 'several'", subnetServer(""), "uncovered:blocked", "10.8.0.2>blocked", "all private traffic is blocked"},
		{"far_ends = 'several' | +a | dst = '10.8.0.7'", undetected, "a uncovered:blocked", "10.8.0.7>10.8.0.7 10.8.0.1>blocked", "only 10.8.0.7"},
		{"dummy_dst = '10.8.0.9'", subnetServer(""), "default uncovered:blocked", "10.8.0.9>10.8.0.9 10.8.0.2>blocked", "only 10.8.0.9"},
		{"+a | dst = '10.8.0.2' | +b | dst = '10.8.0.3'", subnetServer(""), "a b uncovered:blocked", "10.8.0.3>10.8.0.3 10.8.0.4>blocked", "only 10.8.0.2, 10.8.0.3"},
		{"dummy_dst = '10.8.0.2' | +b | dst = '10.8.0.3' | dummy_dst = '10.8.0.2'", subnetServer(""), "b default uncovered:blocked", "10.8.0.3>10.8.0.3 10.8.0.2>10.8.0.2", "only"},
		{"+a | dst = ['10.8.0.2', '10.8.0.3']", subnetServer(""), "a-10.8.0.2 a-10.8.0.3 uncovered:blocked", "10.8.0.2>10.8.0.2 10.8.0.3>10.8.0.3", "only"},
		{"+a | dst = ['fd00::1000', '10.8.0.3', '192.168.1.0/24']", subnetServer(""), "a uncovered:blocked", "fd00::1000>10.8.0.3 192.168.1.9>10.8.0.3 fd00::1001>blocked", "only"},
		{"+a | dst = ['10.8.0.3', '10.0.0.0/8']", subnetServer(""), "a uncovered:blocked", "10.9.0.1>10.8.0.3 10.8.0.4>blocked", "only"},
		{"+lan | dst = '192.168.1.0/24'", subnetServer(""), "default uncovered:blocked", "192.168.1.9>blocked", `left out of the plan, since no far end that is known gets their packets: "lan"`},
		{"+dns | dst_port = 53 | +a | dst = '10.8.0.3' | +rest | mode = 'open'", subnetServer(""), "dns dns-uncovered:blocked a rest:open", "10.8.0.3>10.8.0.3 10.8.0.4>open", "only"},
		{"+a | dst = '10.8.0.3' | dst_port = 53", subnetServer(""), "a peer-10.8.0.3 uncovered:blocked", "10.8.0.3>10.8.0.3", "only"},
		{"+a | dst = '10.8.0.3' | host = 'a' | +b | host = 'b'", func() Facts { f := subnetServer(""); f.Host = "a"; return f }(), "a uncovered:blocked b", "10.8.0.3>10.8.0.3", "only"},

		// Each client counts once, by its own address, and only if this end pairs.
		{"pair = true", subnetServer("10.8.0.7 192.168.1.9 fd00::1007 10.8.0.1 10.8.0.255 10.8.0.2"), "peer-10.8.0.2 peer-10.8.0.7 uncovered:blocked", "10.8.0.7>10.8.0.7 192.168.1.9>blocked", "only"},
		{"pack = true", subnetServer("10.8.0.7"), "default uncovered:blocked", "10.8.0.7>blocked", "only"},

		{"", bareHub(vpn.HiddenWireGuard, "10.0.0.1/24"), "uncovered:blocked", "10.0.0.2>blocked", "/var/run/wireguard"},
		{"+a | dst = ['10.0.0.1', '0.0.0.0/0']", bareHub(vpn.HiddenWireGuard, "10.0.0.2/24"), "a uncovered:blocked", "1.1.1.1>10.0.0.1 10.0.0.3>blocked", "only"},
		{"", bareHub(vpn.Unaddressed, "fe80::1/64"), "uncovered:blocked", "1.1.1.1>blocked", "give it an address"},
		{"dummy_dst = '10.0.0.2'", bareHub(vpn.Unaddressed, ""), "default", "1.1.1.1>10.0.0.2", "dummy_src"},

		{"", tailnet(true, "", ""), "magicdns:bypass uncovered:blocked", "100.64.0.2>blocked 100.100.100.100>bypass", "all private traffic is blocked"},
		{"", tailnet(true, exit, ""), "default-node default magicdns:bypass uncovered:blocked",
			"1.1.1.1>192.0.0.8 2001:db8::1>192.0.0.8 100.64.0.2>100.64.0.2 100.64.0.3>blocked 192.168.3.1>blocked 224.0.0.251>blocked fd7a:115c:a1e0::53>bypass", "only 100.64.0.2"},
		{"", tailnet(false, exit, ""), "default magicdns:bypass uncovered:blocked", "1.1.1.1>192.0.0.8 100.64.0.2>blocked 192.168.3.1>blocked", "cannot be asked"},
		{"+exit | dst = ['100.64.0.2', '0.0.0.0/0', '::/0']", tailnet(false, exit, ""), "exit-node exit magicdns:bypass uncovered:blocked", "1.1.1.1>192.0.0.8 100.64.0.2>100.64.0.2 100.64.0.3>blocked 192.168.3.1>blocked", "only 100.64.0.2 can"},
		{"dummy_dst = '100.64.0.3'", tailnet(true, "", ""), "default-node default magicdns:bypass uncovered:blocked", "192.168.3.9>192.168.3.1 fd7a:115c:a1e0::3>100.64.0.3 100.64.0.2>blocked", "only"},
		{"+lan | dst = ['192.168.3.0/24', '100.64.0.2']", tailnet(true, "", ""), "lan-100.64.0.2 lan-100.64.0.3-node lan-100.64.0.3 magicdns:bypass uncovered:blocked", "192.168.3.9>192.168.3.1 fd7a:115c:a1e0::2>100.64.0.2", "only"},
		{"+a | dst = 'fd7a:115c:a1e0::3'", tailnet(false, "", ""), "magicdns:bypass uncovered:blocked", "fd7a:115c:a1e0::3>blocked", "drops IPv6 dummies"},
		{"pair = true", tailnet(true, "", "100.64.0.4 100.64.0.3 100.64.0.9"), "peer-100.64.0.3-node peer-100.64.0.3 magicdns:bypass uncovered:blocked", "192.168.3.9>192.168.3.1 100.64.0.4>blocked", "not paired with 100.64.0.4"},
		{"pair = true", tailnet(false, "", "100.64.0.3"), "magicdns:bypass uncovered:blocked", "100.64.0.3>blocked", "those cannot be read"},
	} {
		plan := mustPlan(t, "rate = '10mbit'|"+c.text, c.facts)
		if got := outline(plan); got != c.flows {
			t.Errorf("%s on %s: the flows are %s, want %s", c.text, c.facts.Addrs, got, c.flows)
		}
		for fate := range strings.FieldsSeq(c.fates) {
			dst, want, _ := strings.Cut(fate, ">")
			f := flowFor(plan, netip.MustParseAddr(dst), 80)
			got := string(f.Mode)
			if f.Mode == Private {
				got = f.DummyDst.String()
			}
			if got != want {
				t.Errorf("%s on %s: %s goes with %s, want %s", c.text, c.facts.Addrs, dst, got, want)
			}
		}
		if wantText(t, c.text, plan.Warnings, c.warning); c.warning == "" && len(plan.Warnings) > 0 {
			t.Errorf("%s: %q", c.text, plan.Warnings)
		}
		if want := (strings.HasPrefix(c.flows, "uncovered") || strings.HasPrefix(c.flows, "magicdns")) && !plan.Pairing.Enabled; plan.Uncovered() != want {
			t.Errorf("%s: Uncovered is %v with the flows %s", c.text, !want, c.flows)
		}
	}
}

func TestHubErrors(t *testing.T) {
	for _, c := range []struct {
		text  string
		facts Facts
		want  string
	}{
		{"far_ends = 'two'", subnetServer(""), `use "one" or "several"`},
		{"far_ends = 'one'", tailnet(true, "", ""), "remove far_ends"},
		{"dummy_dst = 'fd7a:115c:a1e0::2'", tailnet(true, "", ""), "IPv4 address"},
		{"dummy_dst = '10.8.0.1'", subnetServer(""), "own address"},
		{"+a | dst = ['10.8.0.2', '192.168.1.0/24'] | +b | dst = ['10.8.0.3', '192.168.1.0/24']", subnetServer(""), "behind both 10.8.0.2 and 10.8.0.3"},
		{"max_delay = '1ms' | +a | dst = ['10.8.0.2', '10.8.0.3', '10.8.0.4']", subnetServer(""), "infeasible"},
	} {
		_, err := tryPlan("rate = '10mbit'|"+c.text, c.facts)
		wantText(t, c.text, err, c.want)
	}
}

func TestClientsShareTheWholeRate(t *testing.T) {
	plan := mustPlan(t, "rate = '10mbit' | +a | dst = '10.8.0.2' | +b | dst = '10.8.0.3'", subnetServer(""))
	if a, b := plan.Flows[0].Share, plan.Flows[1].Share; a != 0.5 || b != 0.5 {
		t.Errorf("the clients have %v and %v, want half each", a, b)
	}
}

func TestFarEndsOfOtherTunnels(t *testing.T) {
	client := Facts{Iface: "tun0", Link: Tunnel, MTU: 1400, Addrs: prefixes("10.8.0.2/24")}
	for _, c := range []struct {
		text  string
		facts Facts
		want  string
	}{
		{"+dns | dst = '1.1.1.1'", client, "10.8.0.1[0.0.0.0/0 ::/0] [0 0]"},
		{"+a | dst = '10.8.0.7'", client, "10.8.0.7[10.8.0.7/32 10.8.0.7/32] 10.8.0.1[0.0.0.0/0 ::/0] [0 1]"},
		{"far_ends = 'one' | +a | dst = '10.8.0.7'", client, "10.8.0.1[0.0.0.0/0 ::/0] [0 0]"},
		{"", subnetServer(""), "10.8.0.2[10.8.0.2/32] [0 -1]"},
		{"+a | dst = ['10.8.0.3', '192.168.1.0/24'] | dst_port = 53", subnetServer(""), "10.8.0.3[10.8.0.3/32 192.168.1.0/24] [0 0 -1]"},
	} {
		ends, endOf := mustPlan(t, "rate = '10mbit'|"+c.text, c.facts).FarEnds()
		got := ""
		for _, end := range ends {
			got += fmt.Sprintf("%s%v ", end.Name, end.Sources)
		}
		if got += fmt.Sprint(endOf); got != c.want {
			t.Errorf("%s: got %s, want %s", c.text, got, c.want)
		}
	}
}

func TestTailscalePacksOnlyWithFullAccess(t *testing.T) {
	ssh := tailnet(true, "", "")
	ssh.Hub.Tailnet.SSH = true
	for _, c := range []struct {
		node    string
		facts   Facts
		warning string
	}{
		{"100.64.0.3", tailnet(true, "", ""), ""},
		{"100.64.0.4", tailnet(true, "", ""), "may reach every port"},
		{"100.64.0.3", tailnet(false, "", ""), "cannot be read"},
		{"100.64.0.3", ssh, "--ssh=false"},
	} {
		plan := mustPlan(t, fmt.Sprintf("rate = '10mbit' | pair = true | frame_size = 300 | accept_leaks = 'vpn-services' | dummy_dst = '%s'", c.node), c.facts)
		wantText(t, c.node, plan.Warnings, c.warning)
		if want := c.warning == ""; plan.Pack != want || plan.Pairing.Enabled != want || (plan.FrameSize == 300) != want {
			t.Errorf("%s, %q: pack %v, pair %v, frames of %d", c.node, c.warning, plan.Pack, plan.Pairing.Enabled, plan.FrameSize)
		}
	}
}

func TestOnlyTailscaleFiltersWhatIsUnpacked(t *testing.T) {
	for _, c := range []struct {
		text  string
		facts Facts
		want  string
	}{
		{"", tailnet(true, "", ""), "{true [100.64.0.1/32 fd7a:115c:a1e0::1/128]}"},
		{"dummy_dst = '100.64.0.4'", tailnet(true, "", ""), "{true []}"},
		{"", tailnet(false, "", ""), "{true []}"},
		{"", subnetServer(""), "{false []}"},
	} {
		if got := fmt.Sprint(mustPlan(t, "rate = '10mbit' | pack = true |"+c.text, c.facts).Inbound); got != c.want {
			t.Errorf("%q on %s: the filter is %s, want %s", c.text, c.facts.Addrs, got, c.want)
		}
	}
}

func TestThoseHeardLastAreLeftOut(t *testing.T) {
	facts := bareHub(vpn.Server, "10.8.0.1/16")
	for a := netip.MustParseAddr("10.8.0.2"); len(facts.Heard) < MaxFlows; a = a.Next() {
		facts.Heard = append(facts.Heard, a)
	}
	plan := mustPlan(t, "rate = '100mbit' | pair = true | +dns | dst_port = 53", facts)
	wantText(t, "too many", plan.Warnings, "far ends that offered pairing")
	if early, late := flowFor(plan, facts.Heard[2000], 80), flowFor(plan, facts.Heard[2100], 80); early.Mode != Private || late.Mode != Blocked {
		t.Errorf("an early one is %s, and a late one %s", early.Mode, late.Mode)
	}
}

func BenchmarkLargestHub(b *testing.B) {
	var text strings.Builder
	text.WriteString("rate = '10gbit'")
	for n := range MaxFlows - 2 {
		if n < MaxFlows/2 {
			fmt.Fprintf(&text, "|+f%d|dst = '10.8.%d.%d'", n, 1+n/256, n%256)
		} else {
			fmt.Fprintf(&text, "|+f%d|dst_port = %[1]d", n)
		}
	}
	config, err := Parse("", []byte(expand(text.String())))
	for b.Loop() {
		if err == nil {
			_, err = config.Plan(bareHub(vpn.Server, "10.8.0.1/16"))
		}
	}
	if err != nil {
		b.Fatal(err)
	}
}

// Whatever the flows select, a packet that the file calls private leaves only with dummies for the same machine.
func TestNoPrivatePacketLeavesAHubUncovered(t *testing.T) {
	// machine says where the VPN really sends an address. A server's clients each have one.
	machine := func(a netip.Addr) string {
		switch {
		case prefixes("192.168.3.0/24")[0].Contains(a):
			return "100.64.0.3"
		case prefixes("100.64.0.0/10")[0].Contains(a), prefixes("10.8.0.0/24")[0].Contains(a):
			return a.String()
		}
		return "100.64.0.2" // the exit node
	}
	rapid.Check(t, func(t *rapid.T) {
		facts, pools := subnetServer(""), []string{"10.8.0."}
		if rapid.Bool().Draw(t, "tailscale") {
			facts, pools = tailnet(true, "0.0.0.0/0", ""), []string{"100.64.0.", "192.168.3.", "1.1.1."}
		}
		addr := rapid.Custom(func(t *rapid.T) netip.Addr {
			return netip.MustParseAddr(fmt.Sprint(rapid.SampledFrom(pools).Draw(t, "pool"), rapid.IntRange(2, 7).Draw(t, "host")))
		})
		facts.Heard = rapid.SliceOfN(addr, 0, 3).Draw(t, "heard")
		text := "rate = '50mbit' | pair = true"
		for n := range rapid.IntRange(0, 4).Draw(t, "rules") {
			text += fmt.Sprintf("|+f%d|mode = '%s'", n, rapid.SampledFrom([]Mode{Private, Private, Open, Bypass}).Draw(t, "mode"))
			var dsts []string
			for _, a := range rapid.SliceOfN(addr, 0, 3).Draw(t, "dst") {
				dsts = append(dsts, fmt.Sprintf("'%s'", netip.PrefixFrom(a, rapid.SampledFrom([]int{32, 32, 30, 24}).Draw(t, "bits")).Masked()))
			}
			if len(dsts) > 0 {
				text += "|dst = [" + strings.Join(dsts, ",") + "]"
			}
			if rapid.Bool().Draw(t, "port") {
				text += fmt.Sprint("|dst_port = ", rapid.IntRange(1, 2).Draw(t, "number"))
			}
			if rapid.IntRange(0, 4).Draw(t, "dummy") == 0 {
				text += fmt.Sprintf("|dummy_dst = '%s'", addr.Draw(t, "dummy_dst"))
			}
		}
		parsed, err := Parse("", []byte(expand(text)))
		if err != nil {
			t.Fatal(err)
		}
		plan, err := parsed.Plan(facts)
		if err != nil && strings.Contains(err.Error(), "never match") {
			return
		} else if err != nil || sound(plan) != nil {
			t.Fatal(err, sound(plan))
		}
		for range 20 {
			dst, port := addr.Draw(t, "to"), rapid.Uint32Range(1, 3).Draw(t, "port")
			want := Private
			if i := slices.IndexFunc(parsed.file.Rules, func(r *config.Rule) bool { return selects(r.Match, dst, port) }); i >= 0 {
				want = parsed.file.Rules[i].Mode
			}
			switch f := flowFor(plan, dst, port); {
			case f.Mode == Blocked && want == Private:
				if i := slices.IndexFunc(plan.Flows, func(f Flow) bool { return f.Mode == Private && machine(f.DummyDst) == machine(dst) }); i >= 0 {
					t.Fatalf("%s is blocked, though %s covers its machine", dst, plan.Flows[i].Name)
				}
			case f.Mode != want:
				t.Fatalf("%s port %d is %s in %s, and the file says %s", dst, port, f.Mode, f.Name, want)
			case f.Mode == Private && machine(f.DummyDst) != machine(dst):
				t.Fatalf("%s goes with dummies to %s", dst, f.DummyDst)
			}
		}
	})
}
