package status

import (
	"fmt"
	"math"
	"strings"

	"pfshaper/internal/units"
	"pfshaper/internal/wire"
	"pfshaper/policy"
	"pfshaper/solver"
)

// The solvers. A daemon always runs the exact one; the others reproduce the paper.
const (
	Exact       = "exact"
	Miller      = "miller"
	Alternating = "alternating"
)

// Solve describes a plan as the named solver would share it, with each private flow's true wait.
func Solve(plan *policy.Plan, name string) (*Report, error) {
	r := New(plan)
	r.Solver = strings.ToLower(name)
	var flows []*Flow
	var problem []solver.Flow
	var rates []solver.Rate
	for i, f := range plan.Flows {
		if f.Share > 0 {
			flows, rates = append(flows, &r.Flows[i]), append(rates, solver.Rate{P: f.P, D: f.D})
			problem = append(problem, solver.Flow{
				Sigma: float64(f.MaxDelay) / plan.SlotNS, Private: f.Mode == policy.Private,
				Weight: f.Weight, Psi: f.Psi, Cap: f.Cap, Burst: float64(f.Burst),
			})
		}
	}
	var err error
	switch r.Solver {
	case Exact:
	case Miller:
		rates, err = solver.AllocateMiller(problem)
	case Alternating:
		var end solver.Convergence
		rates, end, err = solver.Alternate(problem)
		r.Converged = &end.Converged
		if !end.Converged {
			r.Warn(Warnf("Algorithm 1 did not converge in %d rounds: this is its last iterate, "+
				"which may break a deadline or overfill the link", end.Rounds).
				Remedyf("--solver miller gives the optimum that it aims for"))
		}
	default:
		return nil, fmt.Errorf("--solver: %s is not a solver; use %s, %s or %s", units.Quote(name), Exact, Miller, Alternating)
	}
	if err != nil {
		return nil, fmt.Errorf("--solver %s: %w; --solver %s plans this configuration", r.Solver, err, Exact)
	}
	if r.Solver != Exact {
		r.reshare(plan, flows, rates)
	}
	late := 0
	for i, f := range flows {
		if f.Mode != policy.Private {
			continue
		}
		// The solvers take a packet to arrive as a slot begins. A real one comes half a slot before that, on average.
		queue := math.Round(solver.TrueWait(problem[i], rates[i]) * plan.SlotNS)
		if wait := math.Round(queue + plan.SlotNS/2); wait < math.MaxInt64 {
			f.WaitNS, f.QueueNS = new(int64(wait)), new(int64(queue))
		}
		if !(queue <= float64(f.MaxDelayNS)*1.001) {
			late++
		}
	}
	if late > 0 && r.Solver != Exact {
		r.Warn(Warnf("the true wait is over the deadline in %d of the flows", late).
			Remedyf("the daemon runs the %s plan, which keeps them all", Exact))
	}
	return r, nil
}

// reshare replaces the exact shares with another solver's.
func (r *Report) reshare(plan *policy.Plan, flows []*Flow, rates []solver.Rate) {
	perDay := 0.0
	for i, f := range flows {
		f.P, f.D, f.Share = rates[i].P, rates[i].D, rates[i].P+rates[i].D
		// Each is rounded alone and without its deadline, which this share need not keep.
		f.G, f.Tau = 0, 1
		if ratio, err := solver.Ratios([]solver.Flow{{}}, []solver.Rate{{P: min(1, f.Share)}}); err == nil {
			f.G, f.Tau = ratio[0].G, ratio[0].Tau
		}
		if f.Mode == policy.Private && !f.Elsewhere {
			perDay += f.Share * wholeRatePerDay(plan)
		}
	}
	r.BytesPerDay = int64(math.Round(perDay))
}

// wholeRatePerDay returns the bytes that a day of frames in every slot comes to.
func wholeRatePerDay(plan *policy.Plan) float64 {
	return wire.BytesPerDay(plan.RateBPS, plan.FrameSize, plan.WireSize-plan.FrameSize)
}
