package rate

import (
	"cmp"

	"pfshaper/internal/rate/pairing"
)

// A disclosure is what an end's message says of rates.
//
// A gateway's shares move with every other peer's holds. So a peer is told its part of a rate only while that part
// binds, when its own stream shows it anyway. At all other times it is told a bound from the configuration.
type disclosure struct {
	offerBPS float64 // the most that this end could send it
	ask      Limit   // the most that this end wants from it; the rate is 0 for no limit
	limit    Limit   // what binds the stream to it
}

func (g *Group) disclose(end int) disclosure {
	s := &g.Status[end]
	d := disclosure{offerBPS: min(g.claims[end].mostBPS, g.configuredBPS()), ask: g.wantedIn(), limit: s.Limit}
	switch s.Limit.Reason {
	case Share, Host, Tunnel:
		d.offerBPS = s.Limit.BPS
	}

	offer := s.Pair.PeerShareBPS
	partBinds := !s.Standby && (offer == 0 || s.AskBPS < offer)
	if partBinds {
		d.ask.BPS = s.AskBPS
	}
	if most := g.claims[end].terms.RateBPS; most > 0 {
		d.ask = Limit{Reason: cmp.Or(d.ask.Reason, Request), BPS: pairing.Least(d.ask.BPS, most)}
	}
	affordable := g.rationBPS
	if s.quota.StandbyBPS < s.Level.PeerStandbyBPS {
		affordable = pairing.Least(affordable, s.quota.StandbyBPS)
	}
	if s.Standby && affordable > 0 {
		d.ask = Limit{Reason: DataCap, BPS: pairing.Least(affordable, d.ask.BPS)}
	}
	return d
}

// wantedIn returns the most that this end wants to receive from all its peers together.
func (g *Group) wantedIn() Limit {
	var all Limits
	all.addIfSet(Limit{Reason: Request, BPS: g.plan.Pairing.RateInBPS})
	all.addIfSet(Limit{Receiver, g.receiver.BPS, g.receiver.Until()})
	least, _ := all.Least()
	return least
}
