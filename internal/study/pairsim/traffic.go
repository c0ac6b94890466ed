package pairsim

import (
	"encoding/binary"
	"slices"
	"time"

	"pfshaper/internal/study/path"
)

const ipHeader = 20

// inner keeps track of the packets that an end has put into the tunnel. Each is a bare IPv4 header and zeros, with its
// number for a source address.
type inner struct {
	count   uint32
	arrived map[uint32]func(now int64)
	buffer  []byte
}

// push queues a packet, and calls arrived if it comes out whole at the far end.
func (e *end) push(now int64, size int, conn uint32, arrived func(now int64)) {
	in := &e.inner
	if in.arrived == nil {
		in.arrived, in.buffer = map[uint32]func(int64){}, make([]byte, e.FrameSize)
	}
	in.count++
	in.arrived[in.count] = arrived
	packet := in.buffer[:min(max(size, ipHeader), e.FrameSize)]
	packet[0], packet[8], packet[9] = 0x45, 64, 253 // IPv4, its TTL, and a protocol for experiments
	binary.BigEndian.PutUint16(packet[2:], uint16(len(packet)))
	binary.BigEndian.PutUint32(packet[12:], in.count)
	e.stream.Push(packet, conn, e.clock(now))
}

// unpacked takes a packet that has come out of the tunnel.
func (e *end) unpacked(packet []byte) {
	in, n := &e.sim.ends[e.side.other()].inner, binary.BigEndian.Uint32(packet[12:])
	if arrived := in.arrived[n]; arrived != nil {
		delete(in.arrived, n)
		arrived(e.sim.now)
	}
}

// A Packet is one that enters the tunnel at a set time, whatever becomes of those before it.
type Packet struct {
	At   time.Duration // from when the playback starts
	Size int           // at most the frame size
	Conn uint32
}

// A Playback sends a list of packets through the tunnel.
type Playback struct {
	Sent   int
	Delays []time.Duration // of those that have arrived, beyond the path's own delay

	from    *end
	began   int64
	packets []Packet
}

// Play starts to send packets, which are in order of time.
func (s *Sim) Play(direction Side, packets []Packet) *Playback {
	p := &Playback{from: s.ends[direction], began: s.now, packets: packets}
	s.sources = append(s.sources, p)
	return p
}

// Call starts a voice call of some length: 200 bytes every 20 ms.
func (s *Sim) Call(direction Side, length time.Duration) *Playback {
	var packets []Packet
	for at := time.Duration(0); at < length; at += 20 * time.Millisecond {
		packets = append(packets, Packet{At: at, Size: 200, Conn: uint32(len(s.sources))})
	}
	return s.Play(direction, packets)
}

func (p *Playback) next() int64 {
	if p.Sent == len(p.packets) {
		return path.Never
	}
	return p.began + int64(p.packets[p.Sent].At)
}

func (p *Playback) run(sent int64) {
	packet := p.packets[p.Sent]
	p.Sent++
	p.from.push(sent, packet.Size, packet.Conn, func(now int64) {
		p.Delays = append(p.Delays, time.Duration(now-sent)-p.from.sim.pathDelay(p.from.side))
	})
}

// Loss returns the share of the packets sent that have not arrived.
func (p *Playback) Loss() float64 { return float64(p.Sent-len(p.Delays)) / float64(max(p.Sent, 1)) }

// Delay returns the mean and the 95th percentile of Delays, or zeros if nothing has arrived.
func (p *Playback) Delay() (mean, p95 time.Duration) {
	if len(p.Delays) == 0 {
		return 0, 0
	}
	for _, d := range p.Delays {
		mean += d
	}
	return mean / time.Duration(len(p.Delays)), slices.Sorted(slices.Values(p.Delays))[len(p.Delays)*95/100]
}
