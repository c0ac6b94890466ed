package probe

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"
)

const (
	// MaxRateBPS bounds the load that a measurement puts on the path.
	MaxRateBPS = 200e6

	settle = 500 * time.Millisecond // for the path's queues and token buckets to fill
	window = time.Second
)

// passes sends up to tries echoes of one size, evenly over most of patience, and reports whether any is answered.
func (p *Prober) passes(ctx context.Context, size, tries int, patience time.Duration) bool {
	first, start := p.next(), time.Now()
	for sent := 0; time.Since(start) < patience && ctx.Err() == nil; sleep(ctx, time.Millisecond) {
		if len(p.answers(first)) > 0 {
			return true
		}
		if sent < tries && time.Since(start) >= patience*time.Duration(sent)/time.Duration(2*tries) {
			p.send(size)
			sent++
		}
	}
	return len(p.answers(first)) > 0
}

// Ping returns the time to the first answer to small echoes, or false if there is none within two seconds.
func (p *Prober) Ping(ctx context.Context) (time.Duration, bool) {
	start := time.Now()
	ok := p.passes(ctx, Smallest, 10, 2*time.Second)
	return time.Since(start), ok
}

// MTU returns the size of the largest IP packet, up to most, that is answered. It trusts no ICMP error,
// since the paths that matter send none. rtt is Ping's result.
func (p *Prober) MTU(ctx context.Context, most int, rtt time.Duration) int {
	patience := min(200*time.Millisecond+4*rtt, 2*time.Second)
	// An overloaded path loses probes of any size. So a bound counts only once many have failed just above it.
	const quick, thorough = 4, 40
	good := Smallest
	for range 4 {
		bad := most + 1
		for size := most; good+1 < bad; size = (good + bad) / 2 {
			if p.passes(ctx, size, quick, patience) {
				good = size
			} else {
				bad = size
			}
		}
		if good == most || !p.passes(ctx, good+1, thorough, 3*patience) {
			break
		}
		good++
		if p.passes(ctx, most, thorough, 3*patience) {
			return most
		}
	}
	return good
}

// A Load is a rate of probes and what came back of it, both in bit/s of IP packets.
type Load struct{ SentBPS, AnsweredBPS float64 }

// Carried returns the part of the load that the path carried.
func (l Load) Carried() float64 { return min(1, l.AnsweredBPS/max(1, l.SentBPS)) }

// Offer sends packets of one size at a rate, for a second and a half, or up to three seconds more until it has counted enough.
// It counts the answers as they arrive, so a queue that is filling shows as plainly as one that overflows.
func (p *Prober) Offer(ctx context.Context, bps float64, size, enough int, rtt time.Duration) Load {
	gap := time.Duration(float64(8*size) / min(bps, MaxRateBPS) * float64(time.Second))
	span := min(max(window, time.Duration(enough)*gap), 4*window)
	first, start := p.next(), time.Now()
	from, until := start.Add(settle), start.Add(settle+span)
	sent := 0
	for n := 0; ctx.Err() == nil; n++ {
		// The jitter keeps the probes from falling into step with a constant stream beside them.
		due := start.Add(time.Duration(n)*gap + rand.N(gap))
		if due.After(until) {
			break
		}
		time.Sleep(time.Until(due))
		now := time.Now()
		if now.After(until) {
			break
		}
		if p.send(size); now.After(from) {
			sent++
		}
	}
	sleep(ctx, time.Until(until)+rtt)
	answered := len(slices.DeleteFunc(p.answers(first), func(at time.Time) bool {
		return at.Before(from.Add(rtt)) || at.After(until.Add(rtt))
	}))
	perPacket := float64(8*size) / span.Seconds()
	return Load{float64(sent) * perPacket, float64(answered) * perPacket}
}

// Ramp offers rising rates up to bps, and returns the last. It stops early at a rate that the path clearly
// cannot carry, so that a slow path is never flooded with more than four times its capacity or 4 Mbit/s.
func (p *Prober) Ramp(ctx context.Context, bps float64, size int, rtt time.Duration) Load {
	steps := []float64{min(bps, MaxRateBPS)}
	for steps[0] > 4e6 {
		steps = slices.Insert(steps, 0, steps[0]/4)
	}
	var load Load
	for _, step := range steps {
		if load = p.Offer(ctx, step, size, 200, rtt); load.Carried() < 0.7 {
			break
		}
	}
	return load
}
