package rate

import (
	"slices"

	"pfshaper/internal/rate/pairing"
	"pfshaper/solver"
)

// inbound divides rate_in. It remembers its last problem, since that seldom changes from one step to the next.
type inbound struct {
	problem, solved []solver.Flow
	rateBPS         float64
	perWeight       float64 // what an end gets that can use all it is given
	spare           float64 // what none can use
	weights         float64
	parts           []solver.Rate
}

// sending reports whether an end takes part in the division: it is paired, there, and at its full rate.
func sending(s *Status) bool { return s.Pair.Paired && !s.Standby }

// divide sets each end's AskBPS. The ends that are sending share rateBPS by their weights, and what one says that it
// cannot use goes to the others. Each of the rest is told what it would get if it joined them, so that it can start at that.
func (in *inbound) divide(rateBPS float64, claims []claim, status []Status) {
	if rateBPS == 0 {
		for i, c := range claims {
			status[i].AskBPS = c.terms.RateBPS
		}
		return
	}
	whole := rateBPS
	for i := range status {
		if s := &status[i]; s.Pair.Paired && s.Standby && !s.Silent() {
			rateBPS -= min(s.Level.PeerStandbyBPS, s.Level.StandbyBPS)
		}
	}
	rateBPS = max(rateBPS, whole/2)

	in.problem = in.problem[:0]
	for i, c := range claims {
		if s := &status[i]; sending(s) && c.weight > 0 {
			// What a peer claims can only lower its own part.
			most := pairing.Least(s.Pair.PeerShareBPS, c.terms.RateBPS)
			in.problem = append(in.problem, solver.Flow{Weight: c.weight, Cap: min(1, most/rateBPS)})
		}
	}
	if rateBPS != in.rateBPS || !slices.Equal(in.problem, in.solved) {
		in.solve(rateBPS)
	}
	parts := in.parts
	for i, c := range claims {
		switch s := &status[i]; {
		case c.weight == 0:
		case sending(s) && len(parts) > 0:
			s.AskBPS, parts = min(max(parts[0].P*rateBPS+in.spare, c.weight*in.perWeight), rateBPS), parts[1:]
		case in.weights == 0:
			s.AskBPS = whole
		default:
			s.AskBPS = max(in.spare, rateBPS*c.weight/(in.weights+c.weight))
		}
		status[i].AskBPS = pairing.Least(status[i].AskBPS, c.terms.RateBPS)
	}
}

func (in *inbound) solve(rateBPS float64) {
	in.rateBPS, in.solved = rateBPS, append(in.solved[:0], in.problem...)
	in.parts, _ = solver.Allocate(in.problem) // without parts, each end is told its share by weight
	in.perWeight, in.spare, in.weights = 0, rateBPS, 0
	for _, f := range in.problem {
		in.weights += f.Weight
	}
	for i, part := range in.parts {
		in.perWeight = max(in.perWeight, part.P*rateBPS/in.problem[i].Weight)
		in.spare -= part.P * rateBPS
	}
	if len(in.parts) == 0 || in.spare < 1 {
		in.spare = 0
	}
}
