package sim

import (
	"math"
	"math/rand/v2"
	"time"

	"pfshaper/internal/study/trace"
)

// Bernoulli returns the paper's arrivals: at each slot before the given time, one packet with probability p.
func Bernoulli(p, slotNS float64, until time.Duration, size int, seed uint64) []trace.Packet {
	slot := -1.0
	return arrivals(until, size, seed, func(r *rand.Rand) float64 {
		slot += 1 + math.Floor(r.ExpFloat64()/-math.Log1p(-p)) // a geometric gap
		return slot * slotNS
	})
}

// Poisson returns arrivals in continuous time, p a slot on average.
func Poisson(p, slotNS float64, until time.Duration, size int, seed uint64) []trace.Packet {
	at := 0.0
	return arrivals(until, size, seed, func(r *rand.Rand) float64 {
		at += r.ExpFloat64() / p * slotNS
		return at
	})
}

func arrivals(until time.Duration, size int, seed uint64, next func(*rand.Rand) float64) (packets []trace.Packet) {
	r := rand.New(rand.NewPCG(seed, 1))
	for at := next(r); at < float64(until); at = next(r) {
		packets = append(packets, trace.Packet{Time: time.Duration(at), Size: size, Up: true})
	}
	return packets
}
