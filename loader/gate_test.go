package loader

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/policy"
)

// threeModes has a flow of each mode by port, and lets everything else through: a packet that is misread leaks.
func threeModes() *policy.Plan {
	return planOf(
		policy.Flow{Mode: policy.Open, Match: policy.Match{DstPort: ports(5003, 5003)}},
		policy.Flow{Mode: policy.Private, Match: policy.Match{DstPort: ports(5001, 5001)}},
		policy.Flow{Mode: policy.Private, Match: policy.Match{SrcPort: ports(22, 22)}},
		policy.Flow{Mode: policy.Bypass})
}

func TestHeadersDoNotHideAPacketFromItsFlow(t *testing.T) {
	g := newRig(t).load(t, threeModes())
	for _, dst := range []string{"192.0.2.2", "2001:db8::2"} {
		for vlans := range 4 {
			for extensions := range 8 {
				dress := func(p *packet) { p.vlans, p.extensions = vlans, extensions }
				expect(t, g, "private", udpTo(dst, 5001).with(dress), 1)
				expect(t, g, "bypass", udpTo(dst, 5002).with(dress), passed)
			}
		}
	}
	expect(t, g, "more headers than are read", udpTo("2001:db8::2", 5001).with(func(p *packet) { p.extensions = 20 }), 1)
	expect(t, g, "more tags than are read", udpTo("192.0.2.2", 5001).with(func(p *packet) { p.vlans = 9 }), 1)
}

func TestPacketsInsidePPPoEAndMPLSFindTheirFlow(t *testing.T) {
	g := newRig(t).load(t, threeModes())
	for _, dst := range []string{"192.0.2.2", "2001:db8::2"} {
		for labels := range 9 {
			wrap := func(p *packet) { p.vlans, p.labels, p.pppoe = labels%2, labels, labels == 0 }
			expect(t, g, "private", udpTo(dst, 5001).with(wrap), 1)
			expect(t, g, "open", udpTo(dst, 5003).with(wrap), 0)
			expect(t, g, "bypass", udpTo(dst, 5002).with(wrap), passed)
		}
	}
	bypass := udpTo("192.0.2.2", 5002)
	inPPP := func(protocol ...byte) []byte {
		return slices.Replace(bypass.with(func(p *packet) { p.pppoe = true }).bytes(), 20, 22, protocol...)
	}
	for name, c := range map[string]struct {
		frame []byte
		want  int
	}{
		"more labels than are read":       {bypass.with(func(p *packet) { p.labels = 9 }).bytes(), 1},
		"a pseudowire that looks like IP": {append(bypass.with(func(p *packet) { p.labels = 1 }).bytes(), 0), 1},
		"compressed PPP":                  {inPPP(0, 0xfd), 1},
		"the same with a short protocol":  {inPPP(0xfd), 1},
		"LCP, which matches no port":      {inPPP(0xc0, 0x21), passed},
	} {
		if got, _, err := judge(g, c.frame, skbContext{}); err != nil || got != c.want {
			t.Errorf("%s: got %d (%v), want %d", name, got, err, c.want)
		}
	}
}

func TestSpanningTreeAndLACPPassEvenWhileBlocked(t *testing.T) {
	r := newRig(t)
	g := r.load(t, planOf(policy.Flow{Mode: policy.Private}))
	r.Beat(0)
	const group, source = "\x01\x80\xc2\x00\x00", "\x02\x00\x00\x00\x00\x01"
	for header, want := range map[string]int{
		group + "\x00" + source + "\x00\x26\x42\x42\x03": passed,
		group + "\x02" + source + "\x88\x09\x01":         passed,
		group + "\x00" + source + "\x00\x26\xaa\xaa\x03": dropped, // SNAP, which can carry IP
		source + source + "\x00\x26\x42\x42\x03":         dropped,
		source + source + "\x88\x09\x01":                 dropped,
	} {
		if got, _, err := judge(g, append([]byte(header), make([]byte, 60)...), skbContext{}); err != nil || got != want {
			t.Errorf("%x: got %d (%v), want %d", header, got, err, want)
		}
	}
}

func TestLaterFragmentsFollowTheFirst(t *testing.T) {
	r := newRig(t)
	g := r.load(t, threeModes())
	for _, dst := range []string{"192.0.2.2", "2001:db8::2"} {
		for port, want := range map[uint16]int{5001: 1, 5002: passed, 5003: 0} {
			whole := udpTo(dst, port).with(func(p *packet) { p.id = port })
			first := expect(t, g, "first", whole.with(func(p *packet) { p.more = true }), want)
			g = r.load(t, threeModes()) // a reload in between
			last := expect(t, g, "later", whole.with(func(p *packet) { p.later = true }), want)
			if unfragmented := expect(t, g, "whole", whole, want); first.Conn != last.Conn || last.Conn != unfragmented.Conn {
				t.Errorf("one connection has the hashes %x, %x and %x", first.Conn, last.Conn, unfragmented.Conn)
			}
		}
		expect(t, g, "without its first", udpTo(dst, 5002).with(func(p *packet) { p.id, p.later = 1, true }), 1)
	}
}

func TestAStaleHeartbeatBlocksPrivateTrafficAlone(t *testing.T) {
	r := newRig(t)
	g := r.load(t, threeModes())
	ssh := udpTo("192.0.2.2", 50000).with(func(p *packet) { p.proto, p.srcPort = unix.IPPROTO_TCP, 22 })
	expect(t, g, "ssh while alive", ssh, 2)
	r.Beat(0)
	expect(t, g, "private", udpTo("192.0.2.2", 5001), dropped)
	expect(t, g, "open", udpTo("192.0.2.2", 5003), passed)
	expect(t, g, "bypass", udpTo("192.0.2.2", 5002), passed)
	expect(t, g, "ssh", ssh, passed)
	expect(t, g, "another host's ssh", ssh.with(func(p *packet) { p.inIface = 70 }), dropped)
	expect(t, g, "UDP from the ssh port", ssh.with(func(p *packet) { p.proto = unix.IPPROTO_UDP }), dropped)
	if got := r.FlowDrops(2); got != 2 {
		t.Errorf("%d drops are counted for the ssh flow, want 2", got)
	}
}

func TestOnlyTheLinksOwnUpkeepPasses(t *testing.T) {
	g := newRig(t).load(t, planOf(policy.Flow{Mode: policy.Private}))
	dhcp := udpTo("255.255.255.255", 67).with(func(p *packet) { p.srcPort = 68 })
	icmp := func(kind uint16) packet {
		return udpTo("ff02::1", 0).with(func(p *packet) { p.proto, p.srcPort = unix.IPPROTO_ICMPV6, kind<<8 })
	}
	expect(t, g, "DHCP", dhcp, passed)
	expect(t, g, "DHCPv6", udpTo("ff02::1:2", 547).with(func(p *packet) { p.srcPort = 546 }), passed)
	expect(t, g, "IGMP", udpTo("224.0.0.22", 0).with(func(p *packet) { p.proto, p.extensions = unix.IPPROTO_IGMP, 1 }), passed)
	expect(t, g, "neighbour solicitation", icmp(135), passed)
	expect(t, g, "MLD", icmp(143).with(func(p *packet) { p.extensions = 1 }), passed)
	expect(t, g, "ping", icmp(128), 0)
	expect(t, g, "anyone's packet to port 67", udpTo("192.0.2.2", 67), 0)
	expect(t, g, "DHCP inside PPPoE", dhcp.with(func(p *packet) { p.pppoe = true }), 0)
	expect(t, g, "routed DHCP", dhcp.with(func(p *packet) { p.inIface = 70 }), 0)
	for etherType, want := range map[uint16]int{unix.ETH_P_ARP: passed, unix.ETH_P_PAE: passed, unix.ETH_P_LLDP: 0} {
		frame := make([]byte, 60)
		frame[12], frame[13] = byte(etherType>>8), byte(etherType)
		if got, _, err := judge(g, frame, skbContext{}); err != nil || got != want {
			t.Errorf("EtherType %#x: got %d (%v), want %d", etherType, got, err, want)
		}
	}
}

func TestAFloodIsHeldToItsOwnBuckets(t *testing.T) {
	plan := threeModes()
	plan.SlotNS = 1000e9 // nothing refills while the test runs
	g := newRig(t).load(t, plan)
	admitted := func(p packet, tries int) (n int) {
		for range tries {
			if got, _, _ := judge(g, p.bytes(), skbContext{}); got >= 0 {
				n++
			}
		}
		return n
	}
	full := udpTo("192.0.2.2", 5001).with(func(p *packet) { p.size = 1476 })
	burst := leastBurstBytes/1514 + 1
	if got := admitted(full, 1000); got != burst {
		t.Errorf("one connection got %d frames through, want its burst of %d", got, burst)
	}
	others := 0
	for port := range uint16(500) {
		others += admitted(full.with(func(p *packet) { p.srcPort = 1000 + port }), 1)
	}
	if others != burst {
		t.Errorf("the flow's other connections got %d frames through, want %d", others, burst)
	}
	if got := admitted(full.with(func(p *packet) { p.dstPort = 5003 }), burst); got != burst {
		t.Errorf("another flow got %d of %d frames through", got, burst)
	}
}

// firstMatch is the slow and obvious classifier.
func firstMatch(plan *policy.Plan, p packet) int {
	holds := func(prefixes []netip.Prefix, a netip.Addr) bool {
		return prefixes == nil || slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
	}
	covers := func(ranges []policy.Range, n uint32, has bool) bool {
		return ranges == nil || has && slices.ContainsFunc(ranges, func(r policy.Range) bool { return r.First <= n && n <= r.Last })
	}
	peer, longest := -1, -1
	for i, each := range plan.Peers {
		for _, prefix := range each.AllowedIPs {
			if prefix.Contains(p.dst) && prefix.Bits() > longest {
				peer, longest = i, prefix.Bits()
			}
		}
	}
	hasPorts := p.proto != unix.IPPROTO_GRE
	for i, f := range plan.Flows {
		if m := f.Match; !f.Elsewhere && holds(m.Src, p.src) && holds(m.Dst, p.dst) && (m.Proto == nil || slices.Contains(m.Proto, p.proto)) &&
			covers(m.SrcPort, uint32(p.srcPort), hasPorts) && covers(m.DstPort, uint32(p.dstPort), hasPorts) && covers(m.Mark, p.mark, true) &&
			(m.InIface == nil || m.InIface[0] == fmt.Sprint("lan", int(p.inIface)-70)) && (m.Peers == nil || m.Peers[0] == peer) {
			return i
		}
	}
	return dropped
}

func TestTheClassifierAgreesWithALinearSearch(t *testing.T) {
	r := newRig(t)
	random := rand.New(rand.NewPCG(1, 2))
	address := func(v6 bool) netip.Addr {
		if v6 { // the same leading bytes as the IPv4 addresses
			return netip.AddrFrom16([16]byte{0: 198, 1: 51, 2: 100, 15: byte(random.IntN(256))})
		}
		return netip.AddrFrom4([4]byte{198, 51, 100, byte(random.IntN(256))})
	}
	prefixes := func() []netip.Prefix {
		a := address(random.IntN(2) == 0)
		return []netip.Prefix{netip.PrefixFrom(a, a.BitLen()-4-random.IntN(5)).Masked()}
	}
	ranges := func(base uint32) []policy.Range {
		first := base + random.Uint32N(100)
		return ports(first, first+random.Uint32N(156))
	}
	protos := []uint8{unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_GRE}
	for _, n := range []int{1, 5, 64, 65, 700, policy.MaxFlows} {
		plan := planOf(make([]policy.Flow, n)...)
		for seen := map[netip.Prefix]bool{}; len(plan.Peers) < 8; {
			if p := prefixes(); !seen[p[0]] {
				seen[p[0]], plan.Peers = true, append(plan.Peers, policy.Peer{AllowedIPs: p})
			}
		}
		for i := range plan.Flows {
			f := &plan.Flows[i]
			f.Mode, f.Elsewhere = policy.Private, random.IntN(20) == 0
			m := &f.Match
			choices := []func(){
				func() { m.Src = prefixes() }, func() { m.Dst = append(prefixes(), prefixes()...) },
				func() { m.Proto = protos[random.IntN(3):][:1] }, func() { m.SrcPort = ranges(1000) },
				func() { m.DstPort = append(ranges(65280), ranges(65280)...) }, func() { m.Mark = ranges(1<<32 - 256) },
				func() { m.InIface = []string{fmt.Sprint("lan", random.IntN(3))} }, func() { m.Peers = []int{random.IntN(8)} },
			}
			for _, c := range random.Perm(len(choices))[:min(1+n/20, 6)] {
				choices[c]()
			}
		}
		g, winners := r.load(t, plan), map[int]bool{}
		for range 1000 {
			v6 := random.IntN(2) == 0
			p := packet{src: address(v6), dst: address(v6), proto: protos[random.IntN(3)], srcPort: 1000 + uint16(random.IntN(256)),
				dstPort: 65280 + uint16(random.IntN(256)), mark: 1<<32 - 256 + random.Uint32N(256), inIface: 69 + random.Uint32N(3)}
			want := firstMatch(plan, p)
			expect(t, g, fmt.Sprint(n, " flows"), p, want)
			if winners[want] = true; t.Failed() {
				return
			}
		}
		if n >= 700 && len(winners) < 50 {
			t.Errorf("%d flows: only %d ever matched, which tests little", n, len(winners))
		}
	}
}

// FuzzGate holds that with one private flow, nothing but upkeep passes, and nothing is damaged.
func FuzzGate(f *testing.F) {
	for _, dst := range []string{"192.0.2.2", "2001:db8::2"} {
		f.Add(udpTo(dst, 5001).bytes())
		f.Add(udpTo(dst, 5001).with(func(p *packet) { p.vlans, p.extensions, p.more = 2, 3, true }).bytes())
	}
	g := newRig(f).load(f, planOf(policy.Flow{Mode: policy.Private}))
	f.Fuzz(func(t *testing.T, frame []byte) {
		frame = append(frame[:min(len(frame), 1514):min(len(frame), 1514)], make([]byte, max(60-len(frame), 0))...)
		got, _, err := judge(g, frame, skbContext{IngressIfindex: 70}) // routed, so that no IP packet is upkeep
		at := 12
		for at < 28 && slices.Contains([]string{"\x81\x00", "\x88\xa8"}, string(frame[at:at+2])) {
			at += 4
		}
		want := 0
		if slices.Contains([]string{"\x08\x06", "\x88\x8e"}, string(frame[at:at+2])) ||
			string(frame[:6]) == "\x01\x80\xc2\x00\x00\x02" && string(frame[at:at+2]) == "\x88\x09" ||
			string(frame[:6]) == "\x01\x80\xc2\x00\x00\x00" && frame[at] < 6 && string(frame[at+2:at+4]) == "\x42\x42" {
			want = passed
		}
		if err != nil || got != want {
			t.Errorf("got %d (%v), want %d", got, err, want)
		}
	})
}

// BenchmarkClassify sets the first of 4096 flows against the last.
func BenchmarkClassify(b *testing.B) {
	flows := make([]policy.Flow, policy.MaxFlows)
	for i := range flows {
		flows[i] = policy.Flow{Mode: policy.Bypass, Match: policy.Match{DstPort: ports(uint32(10000+i), uint32(10000+i))}}
	}
	g := newRig(b).load(b, planOf(flows...))
	for name, port := range map[string]uint16{"first": 10000, "last": 10000 + policy.MaxFlows - 1} {
		b.Run(name, func(b *testing.B) {
			labtest.Must(g.program.Run(&ebpf.RunOptions{Data: udpTo("192.0.2.2", port).bytes(), Repeat: uint32(b.N)}))(b)
		})
	}
}

func TestFlowsThatShareALongListCompileItOnce(t *testing.T) {
	var marks []policy.Range
	for mark := range uint32(20_000) {
		marks = append(marks, policy.Range{First: 2 * mark, Last: 2 * mark})
	}
	plan := planOf(slices.Repeat([]policy.Flow{{Mode: policy.Private, Match: policy.Match{Mark: marks}}}, policy.MaxFlows)...)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	tables := compile(plan, Binding{})
	runtime.ReadMemStats(&after)
	if used := (after.TotalAlloc - before.TotalAlloc) >> 20; used > 50 || len(tables.values) != len(marks) {
		t.Errorf("%d MiB were allocated for %d entries", used, len(tables.values))
	}
}

func TestACgroupIsWithinItsAncestors(t *testing.T) {
	for named, want := range map[string]bool{"/": true, "/a": true, "/a/b": true, "/a/b/c": false, "/a/": false, "/b": false} {
		if got := within("/a/b", map[string]bool{named: true}); got != want {
			t.Errorf("/a/b within %s: %v", named, got)
		}
	}
}
