package demand

import (
	"time"

	"pfshaper/internal/wire"
)

const (
	// standbyHeaders is about how many bytes of a standby frame go to its headers and messages.
	standbyHeaders = 111
	// usableShare of standby's goodput is what traffic may take for good. It is well under the whole, since a sender
	// that adapts to the path, as BBR does, fills standby and builds no backlog.
	usableShare = 1.0 / 3

	// backgroundBytes is the burst that begins no hold: a fetch of some 20 kB with its handshake, and a poll beside it.
	backgroundBytes = 28e3
	// At other standby rates than the default, that burst is kept to what standby sends in these times.
	shortestBurst, longestBurst = 500 * time.Millisecond, 5 * time.Second
	// leastBurst lets a look-up or a chat message pass at any rate.
	leastBurst = 1300
	// busyLingers is how long traffic stays busy after it has stopped.
	busyLingers = 500 * time.Millisecond

	// Traffic that was busy within steadyPause stays busy while it is steady, or a call whose rate is near to the usable
	// share would flap between the levels. It is steady once steadyBeats more beats have had beatBytes than have not.
	// A fetch is over too soon for that.
	steadyPause = 30 * time.Second
	beat        = 500 * time.Millisecond
	beatBytes   = 280
	steadyBeats = 6
)

// StandbyGoodput returns the bytes of packets that standby carries in a second.
func StandbyGoodput(standbyBPS float64) float64 {
	return standbyBPS / 8 * (1 - standbyHeaders/float64(wire.StandbyFrame(standbyBPS)))
}

// Allowance returns the traffic that is not busy: so many bytes at once, and so many a second for good.
func Allowance(standbyBPS float64) (burst, perSecond float64) {
	goodput := StandbyGoodput(boundStandby(standbyBPS))
	burst = min(backgroundBytes, goodput*longestBurst.Seconds())
	return max(burst, goodput*shortestBurst.Seconds(), leastBurst), usableShare * goodput
}

// A Gauge is the one signal from private traffic. It holds the bytes offered for a peer to a leaky bucket of the
// Allowance, so it means the same at both levels: this traffic is more than a desktop's background.
// The zero value is ready for use.
type Gauge struct {
	started bool
	at      int64   // of the last call
	offered uint64  // at the last call
	backlog float64 // bytes in the bucket

	beatEnds  int64
	beatBytes float64 // so far
	beats     int64   // those with traffic, less those without
	alert     int64   // until when steady traffic counts
}

// Busy takes the running total of packet bytes queued for the peer, and reports whether they need more than standby.
// Call it before each Step.
func (g *Gauge) Busy(now int64, offeredBytes uint64, standbyBPS float64) bool {
	if !g.started || offeredBytes < g.offered {
		*g = Gauge{started: true, at: now, offered: offeredBytes, beatEnds: now + int64(beat), alert: now}
	}
	burst, perSecond := Allowance(standbyBPS)
	drained, added := perSecond*time.Duration(now-g.at).Seconds(), float64(offeredBytes-g.offered)
	g.at, g.offered = now, offeredBytes

	// The bucket is shallow, so that a large download is forgotten as soon as a small one.
	g.backlog = min(max(g.backlog-drained, 0)+added, burst+perSecond*busyLingers.Seconds())
	g.countBeats(now, added)
	steady := now < g.alert && g.beats >= steadyBeats
	busy := g.backlog > burst || steady
	if busy {
		g.alert = now + int64(steadyPause)
	}
	return busy
}

func (g *Gauge) countBeats(now int64, added float64) {
	if now >= g.beatEnds {
		silent := (now - g.beatEnds) / int64(beat)
		g.beatEnds += (silent + 1) * int64(beat)
		if g.beatBytes >= beatBytes {
			g.beats = min(g.beats+1, steadyBeats+1)
		} else {
			silent++
		}
		g.beats, g.beatBytes = max(g.beats-silent, 0), 0
	}
	g.beatBytes += added
}
