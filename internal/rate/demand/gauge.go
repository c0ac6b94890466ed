package demand

import (
	"time"

	"pfshaper/internal/wire"
)

const (
	// standbyHeaders is about how many bytes of a standby frame go to its headers and messages.
	standbyHeaders = 111
	// usableShare of the standby rate is what traffic may take for good. It is the goodput of the smallest frames.
	usableShare = 1 - float64(standbyHeaders)/wire.MinPairedFrame

	// A backlog passes the threshold when that share would need thresholdTime to send it. The threshold is never under
	// leastThreshold bytes, so that one look-up or chat message begins no hold at a low standby rate.
	thresholdTime  = 300 * time.Millisecond
	leastThreshold = 1300

	// Traffic that has once been busy stays busy while it needs more than steadyShare of that share, with pauses
	// of up to steadyPause. Without this, a call whose rate is near to standby's would flap between the levels.
	steadyShare = 0.125
	steadyPause = 30 * time.Second
)

// StandbyGoodput returns the bytes of packets that standby carries in a second.
func StandbyGoodput(standbyBPS float64) float64 {
	return standbyBPS / 8 * (1 - standbyHeaders/float64(wire.StandbyFrame(standbyBPS)))
}

// A Gauge is the one signal from private traffic. It feeds the bytes offered for a peer to a virtual queue that drains
// at a share of the standby rate, so it means the same at both levels: this traffic does not fit in standby.
// The zero value is ready for use.
type Gauge struct {
	started bool
	at      int64   // of the last call
	offered uint64  // at the last call
	backlog float64 // bytes in the virtual queue
	steady  float64 // bytes in a second virtual queue, which drains at steadyShare of the first one's rate
	alert   int64   // until when the second queue counts
}

// Busy takes the running total of packet bytes queued for the peer, and reports whether they need more than standby.
// Call it before each Step.
func (g *Gauge) Busy(now int64, offeredBytes uint64, standbyBPS float64) bool {
	if !g.started || offeredBytes < g.offered {
		*g = Gauge{started: true, at: now, offered: offeredBytes, alert: now}
	}
	goodput := usableShare * boundStandby(standbyBPS) / 8
	threshold := max(goodput*thresholdTime.Seconds(), leastThreshold)
	drained, added := goodput*time.Duration(now-g.at).Seconds(), float64(offeredBytes-g.offered)
	g.at, g.offered = now, offeredBytes

	// The queues are short, so that a large download is forgotten as soon as a small one.
	g.backlog = min(max(g.backlog-drained, 0)+added, 1.5*threshold)
	g.steady = min(max(g.steady-steadyShare*drained, 0)+added, 2.25*threshold)
	busy := g.backlog > threshold || now < g.alert && g.steady > 2*threshold
	if busy {
		g.alert = now + int64(steadyPause)
	}
	return busy
}
