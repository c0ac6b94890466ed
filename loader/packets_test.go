package loader

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/linux/bpfobj"
	"pfshaper/internal/linux/rt"
	"pfshaper/policy"
)

// A packet describes a frame to craft.
type packet struct {
	src, dst         netip.Addr
	proto            uint8
	srcPort, dstPort uint16
	vlans            int
	pppoe            bool
	labels           int // MPLS
	extensions       int // IPv6 destination options, or words of IPv4 options
	id               uint16
	later, more      bool
	size             int
	mark, inIface    uint32
}

func udpTo(dst string, port uint16) packet {
	p := packet{src: netip.MustParseAddr("192.0.2.1"), dst: netip.MustParseAddr(dst), proto: unix.IPPROTO_UDP, srcPort: 40000, dstPort: port}
	if p.dst.Is6() {
		p.src = netip.MustParseAddr("2001:db8::1")
	}
	return p
}

func (p packet) with(change func(*packet)) packet { change(&p); return p }

func (p packet) bytes() []byte {
	frame, at := p.plainBytes(), 12+4*p.vlans
	var header []byte
	switch n := len(frame) - at; {
	case p.pppoe:
		header = []byte{0x88, 0x64, 0x11, 0, 0, 1, byte(n >> 8), byte(n), 0, 0x21 + byte(flag(p.dst.Is6()))*0x36}
	case p.labels > 0:
		header = slices.Concat([]byte{0x88, 0x47}, slices.Repeat([]byte{0, 1, 0, 64}, p.labels-1), []byte{0, 1, 1, 64})
	default:
		return frame
	}
	return slices.Replace(frame, at, at+2, header...)
}

func (p packet) plainBytes() []byte {
	be := binary.BigEndian
	b := []byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1}
	for range p.vlans {
		b = append(b, 0x81, 0, 0, 7)
	}
	body := append(be.AppendUint16(be.AppendUint16(nil, p.srcPort), p.dstPort), make([]byte, max(p.size, 20))...)
	if p.later {
		body[2], body[3] = 0xde, 0xad // payload, not a port
	}
	if p.dst.Is4() {
		b = append(b, 8, 0, byte(0x45+p.extensions), 0)
		b = be.AppendUint16(be.AppendUint16(b, uint16(20+4*p.extensions+len(body))), p.id)
		b = append(be.AppendUint16(b, uint16(flag(p.more)<<13|flag(p.later))), 64, p.proto, 0, 0)
		return slices.Concat(b, p.src.AsSlice(), p.dst.AsSlice(), make([]byte, 4*p.extensions), body)
	}
	next := p.proto
	if p.later || p.more {
		body = append([]byte{next, 0, 0, byte(flag(p.later)<<3 | flag(p.more)), 0, 0, byte(p.id >> 8), byte(p.id)}, body...)
		next = unix.IPPROTO_FRAGMENT
	}
	for range p.extensions {
		body, next = append([]byte{next, 0, 1, 4, 0, 0, 0, 0}, body...), unix.IPPROTO_DSTOPTS
	}
	b = append(be.AppendUint16(append(b, 0x86, 0xdd, 0x60, 0, 0, 0), uint16(len(body))), next, 64)
	return slices.Concat(b, p.src.AsSlice(), p.dst.AsSlice(), body)
}

// What the gate can do with a packet, beside tagging it with a flow's id.
const (
	passed  = -1
	dropped = -2
)

// A rig runs packets through gates that are attached to nothing.
type rig struct {
	*Path
	host *netlab.Host
}

func newRig(t testing.TB) rig {
	r := rig{host: labtest.Pair(t).Near}
	link := labtest.Must(r.host.Netlink.LinkByName(netlab.Eth))(t)
	labtest.Check(t, r.host.Do(func() (err error) {
		r.Path, err = Open(Device{Name: netlab.Eth, Index: link.Attrs().Index, MTU: 1500})
		return err
	}))
	t.Cleanup(func() { _ = r.host.Do(func() error { r.Close(); return Unload(netlab.Eth) }) })
	r.Beat(rt.Now() + 3600e9)
	return r
}

// planOf gives each flow the whole of a link too fast for the gate's limit to matter.
func planOf(flows ...policy.Flow) *policy.Plan {
	for i := range flows {
		flows[i].G, flows[i].Tau = 1, 1
	}
	return &policy.Plan{FrameSize: 1514, SlotNS: 10, Flows: flows, RescuePorts: []uint16{22}}
}

func (r rig) load(t testing.TB, plan *policy.Plan) *Gate {
	b := Binding{Ifaces: map[string]int{"lan0": 70, "lan1": 71}}
	for i := range plan.Flows {
		b.IDs = append(b.IDs, uint16(i))
	}
	gate := labtest.Must(r.Load(plan, b))(t)
	t.Cleanup(gate.Close)
	return gate
}

type skbContext struct {
	_              [2]uint32
	Mark           uint32
	_              [6]uint32
	IngressIfindex uint32
}

// judge returns the flow id, passed or dropped, and the tag. A diverted packet must be whole behind it.
func judge(g *Gate, frame []byte, ctx skbContext) (int, bpfobj.GatePfsTag, error) {
	var tag bpfobj.GatePfsTag
	const tagSize, redirect, shot = int(unsafe.Sizeof(tag)), 7, 2
	options := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)+256), Context: ctx}
	switch verdict, err := g.program.Run(&options); {
	case err != nil:
		return 0, tag, err
	case int32(verdict) == -1:
		return passed, tag, nil
	case verdict == shot:
		return dropped, tag, nil
	case verdict != redirect || !slices.Equal(options.DataOut[tagSize:], frame):
		return 0, tag, unix.EBADMSG
	}
	_, err := binary.Decode(options.DataOut, binary.NativeEndian, &tag)
	return int(tag.Id), tag, err
}

func expect(t testing.TB, g *Gate, what string, p packet, want int) bpfobj.GatePfsTag {
	t.Helper()
	got, tag, err := judge(g, p.bytes(), skbContext{Mark: p.mark, IngressIfindex: p.inIface})
	if err != nil || got != want {
		t.Errorf("%s: got %d (%v), want %d, where %d is passed and %d dropped\n%+v", what, got, err, want, passed, dropped, p)
	}
	return tag
}

func ports(first, last uint32) []policy.Range { return []policy.Range{{First: first, Last: last}} }
