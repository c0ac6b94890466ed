package offload

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// A shape is a packet, which gopacket builds with right lengths and checksums.
type shape struct {
	ipv6, udp     bool
	link          int
	id            uint16
	seq           uint32
	fin, psh, cwr bool
	payload       []byte
}

func (s shape) String() string { return fmt.Sprintf("ipv6=%t udp=%t link=%d", s.ipv6, s.udp, s.link) }

func (s shape) bytes() []byte {
	proto := layers.IPProtocolTCP
	var transport interface {
		gopacket.SerializableLayer
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	} = &layers.TCP{SrcPort: 40000, DstPort: 443, Seq: s.seq, Ack: 7, ACK: true, FIN: s.fin, PSH: s.psh, CWR: s.cwr, Window: 99,
		Options: []layers.TCPOption{{OptionType: layers.TCPOptionKindTimestamps, OptionData: []byte("12345678")}}}
	if s.udp {
		proto, transport = layers.IPProtocolUDP, &layers.UDP{SrcPort: 40000, DstPort: 51820}
	}
	var network interface {
		gopacket.SerializableLayer
		gopacket.NetworkLayer
	} = &layers.IPv4{Version: 4, Id: s.id, TTL: 64, Flags: layers.IPv4DontFragment, Protocol: proto, SrcIP: net.IP{192, 0, 2, 1}, DstIP: net.IP{198, 51, 100, 255}}
	if s.ipv6 {
		network = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: proto, SrcIP: net.ParseIP("2001:db8::1"), DstIP: net.ParseIP("2001:db8:ffff::fffe")}
	}
	out := gopacket.NewSerializeBuffer()
	if err := transport.SetNetworkLayerForChecksum(network); err != nil {
		panic(err)
	}
	if err := gopacket.SerializeLayers(out, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, network, transport, gopacket.Payload(s.payload)); err != nil {
		panic(err)
	}
	return append(bytes.Repeat([]byte{0xEE}, s.link), out.Bytes()...)
}

// field returns the transport checksum's bytes, and the sum of the pseudo-header, added up the plain way.
func (s shape) field(packet []byte) (field []byte, pseudo uint16) {
	ip := packet[s.link:]
	addresses, rest, total, at := ip[12:20], ip[20:], protoTCP, 16
	if s.ipv6 {
		addresses, rest = ip[8:40], ip[40:]
	}
	if s.udp {
		total, at = protoUDP, 6
	}
	for total += len(rest); len(addresses) > 0; addresses = addresses[2:] {
		total += int(be.Uint16(addresses))
	}
	return rest[at : at+2], uint16((total-1)%0xFFFF + 1)
}

// unfinished returns the packet as the kernel hands it to a NIC that does checksums.
func (s shape) unfinished() []byte {
	packet := s.bytes()
	field, pseudo := s.field(packet)
	be.PutUint16(field, pseudo)
	return packet
}

func shapes(payload int) (all []shape) {
	data := make([]byte, payload)
	rand.NewChaCha8([32]byte{}).Read(data)
	for i := range 8 {
		all = append(all, shape{ipv6: i&1 != 0, udp: i&2 != 0, link: 32 + i/4*14, id: 0xFFFE, seq: 0xFFFFF000, fin: true, psh: true, cwr: true, payload: data})
	}
	return all
}

func cut(packet []byte, network, segment int) (segments [][]byte, ok bool) {
	c := new(Cutter)
	ok = c.Begin(packet, network, segment)
	for b := c.Next(); b != nil; b = c.Next() {
		segments = append(segments, slices.Clone(b))
		clear(b) // the caller may change it
	}
	return segments, ok
}

func TestSegmentsAreThoseThatWouldBeBuiltOneByOne(t *testing.T) {
	for _, size := range []struct{ payload, segment int }{{65000, 1448}, {2896, 1448}, {2897, 1448}, {1000, 1448}, {999, 37}, {5, 1}} {
		for _, s := range shapes(size.payload) {
			var want [][]byte
			for part := range slices.Chunk(s.payload, size.segment) {
				one, done := s, len(want)*size.segment
				last := done+len(part) == len(s.payload)
				one.payload, one.id, one.seq = part, s.id+uint16(len(want)), s.seq+uint32(done)
				one.fin, one.psh, one.cwr = last, last, done == 0
				want = append(want, one.bytes())
			}
			packet := s.unfinished()
			if got, ok := cut(packet, s.link, size.segment); !ok || !slices.EqualFunc(got, want, bytes.Equal) {
				t.Errorf("%v, %+v: got %d segments, want %d, or their bytes differ", s, size, len(got), len(want))
			}
			if !bytes.Equal(packet, s.unfinished()) {
				t.Errorf("%v: the packet was written to", s)
			}
		}
	}
}

func TestOnlyAChecksumThatWasLeftOpenIsFinished(t *testing.T) {
	for payload := range 300 {
		for _, s := range shapes(payload) {
			damaged := s.bytes()
			damaged[len(damaged)-1] ^= 1
			trailer := []byte{1, 2, 3}
			for name, c := range map[string]struct{ in, want []byte }{
				"unfinished":     {s.unfinished(), s.bytes()},
				"finished":       {s.bytes(), s.bytes()},
				"damaged":        {damaged, damaged},
				"with a trailer": {append(s.unfinished(), trailer...), append(s.bytes(), trailer...)},
				"truncated":      {s.unfinished()[:len(damaged)-1], s.unfinished()[:len(damaged)-1]},
			} {
				if got, ok := cut(c.in, s.link, 0); !ok || len(got) != 1 || !bytes.Equal(got[0], c.want) {
					t.Fatalf("%v, %d bytes, %s: got %x, want %x", s, payload, name, got, c.want)
				}
			}
		}
	}
}

// Every value of the last word gives every checksum, and every length every pseudo-header's low bits.
func TestEveryChecksumComesOutRight(t *testing.T) {
	c := new(Cutter)
	for _, s := range shapes(2)[:4] {
		for v := range 1 << 16 {
			s.payload = []byte{byte(v >> 8), byte(v)}
			want := s.bytes()
			if field, _ := s.field(want); s.udp && be.Uint16(field) == 0 {
				t.Fatal("the reference sends UDP's 'no checksum'")
			}
			c.Begin(s.unfinished(), s.link, 0)
			if got := c.Next(); !bytes.Equal(got, want) {
				t.Fatalf("%v: got %x, want %x", s, got, want)
			}
		}
	}
}

func TestUDPWithoutAChecksumGetsNone(t *testing.T) {
	s := shape{udp: true, payload: []byte("data")}
	for v := range 1 << 16 { // one of these addresses makes the pseudo-header's sum zero too
		packet := s.bytes()
		be.PutUint16(packet[14:], uint16(v))
		field, pseudo := s.field(packet)
		if clear(field); pseudo == 0xFFFF {
			if got, _ := cut(packet, 0, 0); !bytes.Equal(got[0], packet) {
				t.Errorf("got %x, want %x", got[0], packet)
			}
			return
		}
	}
	t.Fatal("no address gave that sum")
}

func FuzzCutter(f *testing.F) {
	for _, s := range shapes(100) {
		f.Add(s.unfinished(), s.link, 30)
		f.Add(s.unfinished()[:s.link+45], s.link, 0)
		f.Add(s.unfinished()[:s.link+45], s.link, 1)
	}
	f.Fuzz(func(t *testing.T, packet []byte, network, segment int) {
		segments, ok := cut(packet, network, segment)
		if ok != (len(segments) > 0) || len(segments) > max(len(packet), 1) {
			t.Fatalf("Begin said %t, and %d segments came", ok, len(segments))
		}
		if segment == 0 && len(packet) > 0 && len(packet) <= maxIP && (len(segments) != 1 || len(segments[0]) != len(packet)) {
			t.Fatal("a single packet was lost or resized")
		}
	})
}

func BenchmarkCut(b *testing.B) {
	s, c := shapes(45 * 1448)[0], new(Cutter)
	packet := s.unfinished()
	b.SetBytes(int64(len(packet)))
	b.ReportAllocs()
	for b.Loop() {
		for c.Begin(packet, s.link, 1448); c.Next() != nil; {
		}
	}
}
