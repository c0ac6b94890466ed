package daemon

import (
	"sync/atomic"
	"time"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/rate/capacity"
	"pfshaper/internal/wire"
)

// inboundCounts finds how many of the far ends' frames this host has had no room for: in the socket of a VPN that
// cannot keep up, or in the listener's ring. Real frames and dummies weigh the same in both.
type inboundCounts struct {
	unheard uint32
	// The socket's drops are read only while frames are missing. known says that they were at the last sample.
	drops uint64
	known bool
}

// An arrivalMeter counts one peer's frames, and the gaps in their numbers. The listener counts, and the supervisor reads.
type arrivalMeter struct {
	frames, bytes, missing atomic.Uint64
	newest                 uint32
}

type arrivalCounts struct{ frames, bytes, missing uint64 }

// longestGap tells frames that are missing from a peer that has started to count anew.
const longestGap = 1 << 16

func (m *arrivalMeter) count(number uint32, size int) {
	m.frames.Add(1)
	m.bytes.Add(uint64(size))
	switch ahead := int32(number - m.newest); {
	case ahead > 0 && ahead < longestGap:
		m.missing.Add(uint64(ahead - 1))
	case ahead <= 0 && ahead > -longestGap: // it comes late
		return
	}
	m.newest = number
}

func (m *arrivalMeter) read() arrivalCounts {
	return arrivalCounts{m.frames.Load(), m.bytes.Load(), m.missing.Load()}
}

func (c *inboundCounts) sample(sh *shaper, device host.Device, unheard uint32, span time.Duration) (r capacity.Receiver) {
	var frames, bytes, missing float64
	for _, p := range sh.peers.list {
		now, then := p.arrivals.read(), p.arrived
		p.arrived = now
		frames += float64(now.frames - then.frames)
		bytes += float64(now.bytes - then.bytes)
		missing += float64(now.missing - then.missing)
	}
	dropped := unheard != c.unheard
	c.unheard = unheard
	wasKnown, before := c.known, c.drops
	c.known = missing > 0 && device.WireGuard != nil
	if c.known {
		c.drops = sh.sys.udpDrops(device.WireGuard.ListenPort)
		dropped = dropped || wasKnown && c.drops > before
	}
	if frames == 0 {
		return r
	}
	r.Frames = frames + missing
	r.Load = capacity.Load{Frames: r.Frames / span.Seconds(), BPS: 8 * bytes / frames * r.Frames / span.Seconds()}
	r.Load.Resting = r.Load.Frames <= wire.StandbyRate
	if dropped {
		r.Lost = missing
	}
	return r
}
