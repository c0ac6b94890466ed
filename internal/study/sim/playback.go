package sim

import (
	"slices"
	"time"

	"pfshaper/internal/study/sim/path"
	"pfshaper/internal/study/trace"
)

// A Playback sends a list of packets through the tunnel.
type Playback struct {
	Sent   int
	Delays []time.Duration // of those that have arrived, beyond the path's own delay

	from    *host
	began   int64
	packets []trace.Packet
}

// Play starts to send packets, which are in order of time, and no larger than a frame. Their times count from now.
func (p *Pair) Play(direction Side, packets []trace.Packet) *Playback {
	b := &Playback{from: p.hosts[direction], began: p.now, packets: packets}
	p.sources = append(p.sources, b)
	return b
}

// Call starts a voice call of some length: 200 bytes every 20 ms.
func (p *Pair) Call(direction Side, length time.Duration) *Playback {
	var packets []trace.Packet
	for at := time.Duration(0); at < length; at += 20 * time.Millisecond {
		packets = append(packets, trace.Packet{Time: at, Size: 200, Conn: uint32(len(p.sources))})
	}
	return p.Play(direction, packets)
}

func (b *Playback) next() int64 {
	if b.Sent == len(b.packets) {
		return path.Never
	}
	return b.began + int64(b.packets[b.Sent].Time)
}

func (b *Playback) run(sent int64) {
	packet := b.packets[b.Sent]
	b.Sent++
	b.from.push(sent, packet.Size, packet.Conn, func(now int64) {
		b.Delays = append(b.Delays, time.Duration(now-sent)-b.from.pair.pathDelay(b.from.side))
	})
}

// Loss returns the share of the packets sent that have not arrived.
func (b *Playback) Loss() float64 { return float64(b.Sent-len(b.Delays)) / float64(max(b.Sent, 1)) }

// Delay returns the mean and the 95th percentile of Delays, or zeros if nothing has arrived.
func (b *Playback) Delay() (mean, p95 time.Duration) {
	if len(b.Delays) == 0 {
		return 0, 0
	}
	for _, d := range b.Delays {
		mean += d
	}
	return mean / time.Duration(len(b.Delays)), slices.Sorted(slices.Values(b.Delays))[len(b.Delays)*95/100]
}
