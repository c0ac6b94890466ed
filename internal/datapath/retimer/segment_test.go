package retimer

import (
	"bytes"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"pgregory.net/rapid"

	"pfshaper/internal/linux/afpacket"
)

const ms = 1_000_000

// A cable is an output.Router that keeps what it has sent.
type cable struct {
	memory       [2048]byte
	staged, sent [][]byte
}

func (c *cable) Frame() []byte                           { return c.memory[:] }
func (c *cable) Stage(size int)                          { c.staged = append(c.staged, slices.Clone(c.memory[:size])) }
func (c *cable) Unsent() int                             { return len(c.staged) }
func (c *cable) Reroute(r afpacket.Route) afpacket.Route { return r }

func (c *cable) Send(n int) int {
	c.sent, c.staged = append(c.sent, c.staged[:n]...), c.staged[n:]
	return n
}

// A steadyFlow has a slot each millisecond, and counts its frames.
type steadyFlow struct{ injected int }

func (f *steadyFlow) Inject(int64) int      { f.injected++; return 1 }
func (f *steadyFlow) Pace() (float64, bool) { return ms, true }

type bench struct {
	*Retimer
	cable
	lane Lane
	flow steadyFlow
}

func newBench(t interface{ Fatal(...any) }) *bench {
	b := &bench{}
	var err error
	if b.Retimer, err = New(&b.cable, len(b.memory)); err != nil {
		t.Fatal(err)
	}
	b.lane.Enabled.Store(true)
	return b
}

// slot leads a slot, calls meanwhile, and serves it.
func (b *bench) slot(at int64, meanwhile func()) {
	datagrams, _ := b.Lead(&b.lane, &b.flow, at)
	meanwhile()
	b.Send(b.Release(&b.lane, datagrams, at))
}

// A segment is the fields that the tests set. gopacket writes the rest.
type segment struct {
	ipv6             bool
	port, id, window uint16
	seq, stamp, echo uint32
	sack, payload    []byte
}

func (s segment) bytes() []byte {
	tcp := &layers.TCP{SrcPort: layers.TCPPort(s.port), DstPort: 443, Seq: s.seq, ACK: true, PSH: len(s.payload) > 0, Window: s.window}
	nop := layers.TCPOption{OptionType: layers.TCPOptionKindNop}
	stamps := be.AppendUint32(be.AppendUint32(nil, s.stamp), s.echo)
	tcp.Options = []layers.TCPOption{nop, nop, {OptionType: layers.TCPOptionKindTimestamps, OptionData: stamps}}
	if s.sack != nil {
		tcp.Options = append(tcp.Options, nop, nop, layers.TCPOption{OptionType: layers.TCPOptionKindSACK, OptionData: s.sack})
	}
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, Id: s.id, Protocol: layers.IPProtocolTCP, SrcIP: net.IP{192, 0, 2, 1}, DstIP: net.IP{192, 0, 2, 2}}
	if s.ipv6 {
		ip = &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolTCP, SrcIP: net.ParseIP("2001:db8::1"), DstIP: net.ParseIP("2001:db8::2")}
	}
	tcp.SetNetworkLayerForChecksum(ip)
	out, options := gopacket.NewSerializeBuffer(), gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(out, options, ip, tcp, gopacket.Payload(s.payload)); err != nil {
		panic(err)
	}
	return out.Bytes()
}

func (b *bench) catch(s segment, now int64) {
	b.HoldSegment(&b.lane, s.bytes(), afpacket.Route{}, 0, now)
}

func (b *bench) wantSent(t interface{ Fatalf(string, ...any) }, want ...segment) {
	if len(b.sent) != len(want) {
		t.Fatalf("%d segments have left, want %d", len(b.sent), len(want))
	}
	for i, s := range want {
		if !bytes.Equal(b.sent[i], s.bytes()) {
			t.Fatalf("segment %d is\n%x, want\n%x", i, b.sent[i], s.bytes())
		}
	}
}

func TestASegmentShowsNothingOfWhenItWasMade(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := newBench(t)
		defer b.Close()
		const widest = 2048
		ipv6, seq, clock := rapid.Bool().Draw(t, "ipv6"), rapid.Uint32().Draw(t, "seq"), rapid.Uint32().Draw(t, "clock")
		payload := rapid.SliceOfN(rapid.Byte(), 1, 99).Draw(t, "payload")
		var want []segment
		for i := range uint32(20) {
			at := int64(1000+i) * ms
			ideal := segment{ipv6: ipv6, id: uint16(i + 1), window: widest, seq: seq, stamp: clock + i, payload: payload}
			made := func(s segment) segment {
				s.id, s.echo = rapid.Uint16().Draw(t, "id"), rapid.Uint32().Draw(t, "echo")
				if i > 0 {
					s.window, s.stamp = rapid.Uint16Max(widest).Draw(t, "window"), s.stamp-rapid.Uint32Max(8).Draw(t, "age")
				}
				return s
			}
			seq += uint32(len(payload))
			b.slot(at, func() {
				b.catch(made(ideal), at)
				for range rapid.IntRange(0, 3).Draw(t, "acknowledgements") {
					b.catch(made(segment{ipv6: ipv6, window: widest, seq: seq, stamp: clock + i}), at)
				}
			})
			want = append(want, ideal)
		}
		b.wantSent(t, want...)
	})
}

func TestAnAcknowledgementWaitsForASlotIfThereAreAny(t *testing.T) {
	b := newBench(t)
	defer b.Close()
	sack, data := []byte{1, 2, 3, 4, 5, 6, 7, 8}, []byte("data")
	b.slot(1000*ms, func() {
		b.catch(segment{seq: 10, payload: data}, 999*ms)
		b.catch(segment{seq: 14, sack: sack}, 999*ms)
	})
	b.catch(segment{seq: 14}, 1000*ms)
	b.slot(1001*ms, func() {})
	b.slot(1002*ms, func() {})
	b.catch(segment{seq: 14, payload: data}, 1400*ms)
	b.wantSent(t,
		segment{id: 1, seq: 10, sack: sack, payload: data}, segment{id: 2, seq: 14, stamp: 1}, segment{id: 3, seq: 14, stamp: 400, payload: data})
}

func TestANewConnectionGetsNothingOfTheOld(t *testing.T) {
	b := newBench(t)
	defer b.Close()
	b.slot(1000*ms, func() {
		b.catch(segment{port: 1, seq: 10, window: 99, stamp: 500, payload: []byte("old")}, 999*ms)
		b.catch(segment{port: 2, seq: 5, window: 7, stamp: 3, payload: []byte("new")}, 999*ms)
	})
	b.wantSent(t, segment{port: 2, id: 1, seq: 5, window: 7, stamp: 3, payload: []byte("new")})
}

func TestAScoutedLaneGivesUpWhenMostOfItsCiphertextStaysAway(t *testing.T) {
	for everyNth, lost := range map[int64]bool{1: false, 8: true, 1000: true} {
		b := newBench(t)
		defer b.Close()
		b.lane.Scouted.Store(true)
		come := func() { b.Hold(&b.lane, []byte{1}, afpacket.Route{}, true) }
		for i := int64(0); i < 120 && !b.lane.Lost.Load(); i++ {
			b.slot(i*ms, func() {
				if i%everyNth == 0 {
					come()
				}
			})
		}
		if b.lane.Lost.Load() != lost {
			t.Errorf("with one datagram in %d, lost is not %v", everyNth, lost)
		}
		if come(); b.lane.Lost.Load() {
			t.Errorf("with one datagram in %d, the lane stays lost although another has come", everyNth)
		}
	}
}
