package pairing

import "math"

// Tuned values.
const (
	leastDip                 = 300 * millisecond
	slightestDip, deepestDip = 0.1, 0.5 // of the rate

	// A gentle dip just empties the buffer if we have this share.
	emptyingShare = 0.75
)

// A dip is a short time at a lower rate, which measures our share of a bottleneck.
//
// TCP keeps a window in flight, so the round trip is that window over the capacity that we leave. The more we had,
// the further the round trip falls when we give up a part of it.
type dip struct {
	beganAt, length int64   // in the times at which frames are sent
	depth           float64 // the part of the rate that it gives up

	before, least reading // the last before it, and the one of least delay in it
	floorUS       uint32  // the least delay shortly before it, from which the fall is measured
	lossBefore    float64 // in the second before it
	spoilt        bool    // the delay fell faster than the dip can explain, so the rival has backed off
}

// newDip plans a dip that begins now. A gentle one is for a short buffer, which a deep one empties at any share.
func newDip(now int64, v view, g *gauge, gently bool) dip {
	d := dip{
		beganAt: now, length: max(leastDip, 3*v.rtt/2), depth: deepestDip,
		before: v.reading, least: v.reading, floorUS: g.leastDelayUS(stillSpan), lossBefore: g.recentLoss(second),
	}
	if gently {
		room := float64(v.queue-between(d.floorUS, v.delayUS())) / float64(v.roundTrip)
		depth := solve(func(depth float64) float64 { return fallOf(emptyingShare, depth, d.trips()) }, room)
		d.depth = min(max(depth, slightestDip), deepestDip)
	}
	return d
}

func (d *dip) ends() int64    { return d.beganAt + d.length }
func (d *dip) trips() float64 { return float64(d.length) / float64(d.before.roundTrip) }

func (d *dip) observe(v view, g *gauge) {
	if v.sentAt < d.beganAt {
		d.before, d.least, d.floorUS = v.reading, v.reading, g.leastDelayUS(stillSpan)
		return
	}
	if between(d.least.delayUS(), v.delayUS()) < 0 {
		d.least = v.reading
	}
	d.spoilt = d.spoilt || v.growth < -d.depth-stillBelow/2
}

// measure returns the share that the dip has found, and how much of that rests on the loss, which is the rougher measure.
func (d *dip) measure(v view) (share, byLoss float64) {
	fall := float64(between(d.least.delayUS(), d.floorUS)) / float64(d.before.roundTrip)
	share = solve(func(share float64) float64 { return fallOf(share, d.depth, d.trips()) }, fall)
	if d.lossBefore > toleratedLoss {
		// What the dip took from an overflow did not shorten the queue.
		byLoss = max(d.lossBefore-lossBetween(d.before.report, v.report), 0) / d.depth
	}
	return min(share+byLoss, 1), byLoss
}

// emptied reports whether the dip brought the delay down to the base. If it went well under, the base was wrong.
func (d *dip) emptied() bool {
	return d.least.queue < queueLimit/6 && between(d.least.delayUS(), d.before.delayUS()) < d.before.queue+queueLimit/3
}

// fallOf returns the part by which the round trip falls, if we have a share and give up a part of it for so many
// round trips. In each of them the rival takes up some of the room, so the falls form a geometric series.
func fallOf(share, depth, trips float64) float64 {
	kept := share * (1 - depth)
	return share * depth * (1 - math.Pow(kept, trips)) / (1 - kept)
}

// solve returns where, strictly between 0 and 1, a rising function comes nearest to y.
func solve(f func(float64) float64, y float64) float64 {
	x := 0.5
	for step := 0.25; step > 0.001; step /= 2 {
		x += math.Copysign(step, y-f(x))
	}
	return x
}
