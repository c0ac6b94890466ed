package policy

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"pfshaper/solver"
)

// Conditions are all that moves a plan's shares while it runs. Private traffic is not among them.
// The zero value gives the plan's own shares.
type Conditions struct {
	RateBPS float64        // in place of the plan's; 0 for that
	Ends    []EndCondition // in the order of FarEnds; those that are missing have the zero value
}

// An EndCondition is the state of one far end.
type EndCondition struct {
	Offline   bool    // its flows get no share
	CapBPS    float64 // the most that its flows get together; 0 for no limit
	FrameSize int     // of its frames, if they are smaller than the plan's; otherwise 0
}

// A Share is what one flow runs at. It counts frames of the plan's size, in slots of the rate that is in force.
type Share struct {
	Share, P, D float64
	G, Tau      uint32
	Psi         float64
	MaxDelay    time.Duration // the flow's own, or longer if it had to stretch
}

// Deadlines stretch until the least shares that keep them take stretchedLoad of the rate. That leaves TCP room to work.
// They start to once those shares take a larger part of it than one of the limits.
const (
	stretchedLoad = 0.25
	elasticLimit  = 0.5      // where the file expects rates to move
	rigidLimit    = 1 - 1e-6 // elsewhere, so only when they cannot be kept at all
)

// roomSlots is half a slot of waiting, the slot that a packet spans, and two for the queue.
const roomSlots = 3.5

// Shares divides the rate between the plan's flows, in their order, under some conditions. It changes nothing about
// which flow a packet belongs to, and blocks no flow for want of rate: deadlines stretch instead. What an end cannot
// use goes to the others. It is a pure function.
func (p *Plan) Shares(c Conditions) ([]Share, error) {
	rate := cmp.Or(c.RateBPS, p.RateBPS)
	endOf := p.endOfFlows()
	condition := func(flow int) (e EndCondition) {
		if end := endOf[flow]; end != NoEnd && end < len(c.Ends) {
			e = c.Ends[end]
		}
		return e
	}
	shares := make([]Share, len(p.Flows))
	var sharing []int
	asPlanned := rate == p.RateBPS
	for i, f := range p.Flows {
		shares[i] = Share{f.Share, f.P, f.D, f.G, f.Tau, f.Psi, f.MaxDelay}
		switch {
		case f.Elsewhere || f.G == 0:
		case condition(i).Offline:
			shares[i], asPlanned = Share{Tau: 1, Psi: 1, MaxDelay: f.MaxDelay}, false
		default:
			sharing = append(sharing, i)
		}
	}
	airtime, limit := p.ownAirtime(), rigidLimit
	if p.elastic() {
		limit = elasticLimit
	}
	asPlanned = asPlanned && load(p.problem(sharing, rate, p.FrameSize), airtime, 1) < rigidLimit

	// Ends that would get more than their caps are held to those, and the rest is divided again.
	for len(sharing) > 0 {
		if !asPlanned {
			if err := p.divide(shares, sharing, rate, p.FrameSize, airtime, limit); err != nil {
				return nil, err
			}
		}
		sums, members := make([]float64, len(c.Ends)), make([][]int, len(c.Ends))
		for _, i := range sharing {
			if condition(i).CapBPS > 0 {
				sums[endOf[i]] += shares[i].Share * rate
			}
		}
		before := len(sharing)
		sharing = slices.DeleteFunc(sharing, func(i int) bool {
			capBPS := condition(i).CapBPS
			over := capBPS > 0 && sums[endOf[i]] > capBPS
			if over {
				members[endOf[i]] = append(members[endOf[i]], i)
			}
			return over
		})
		if len(sharing) == before {
			break
		}
		for end, flows := range members {
			used, err := p.divideCap(shares, flows, c.Ends[end], rate)
			if err != nil {
				return nil, err
			}
			airtime -= used
		}
		asPlanned = false
	}
	if p.Pairing.Enabled {
		p.leaveRoom(shares, endOf, rate, condition)
	}
	return shares, nil
}

// leaveRoom stretches the deadlines of each paired end whose most patient flow would have no room for a queue.
// The maths knows neither the re-timer's lag nor that a full packet spans two frames, and TCP would all but stop.
func (p *Plan) leaveRoom(shares []Share, endOf []int, rateBPS float64, condition func(flow int) EndCondition) {
	patient := map[int]int{} // by end
	for i, s := range shares {
		if best, known := patient[endOf[i]]; endOf[i] != NoEnd && s.G > 0 && s.MaxDelay > 0 && (!known || s.MaxDelay > shares[best].MaxDelay) {
			patient[endOf[i]] = i
		}
	}
	stretch := make(map[int]float64, len(patient))
	for end, i := range patient {
		interval := 8e9 * float64(cmp.Or(condition(i).FrameSize, p.FrameSize)) / (shares[i].Share * rateBPS)
		stretch[end] = min(float64(p.RetimeLag)+roomSlots*interval, 1e17) / float64(shares[i].MaxDelay)
	}
	for i := range shares {
		if k := stretch[endOf[i]]; k > 1 {
			shares[i].MaxDelay = time.Duration(k * float64(shares[i].MaxDelay))
		}
	}
}

// elastic reports whether the file expects rates to move, so that no peer is blocked for want of rate.
func (p *Plan) elastic() bool { return p.Pairing.Enabled || p.ShareOnline }

// ownAirtime is the part of the link that this host's flows have, where a file serves several hosts.
func (p *Plan) ownAirtime() float64 {
	own, shared := 0.0, false
	for _, f := range p.Flows {
		if shared = shared || f.Elsewhere; !f.Elsewhere && f.G > 0 {
			own += f.Share / f.Psi
		}
	}
	if !shared {
		return 1
	}
	return min(own, 1)
}

// fraction turns a part of the plan's rate into a part of another rate. The whole stays the whole.
func (p *Plan) fraction(part, rateBPS float64) float64 {
	if part >= 1 {
		return 1
	}
	return min(1, part*p.RateBPS/rateBPS)
}

// problem states some of the plan's flows in the solver's units, for a link of a rate and a frame size.
func (p *Plan) problem(flows []int, rateBPS float64, frameSize int) []solver.Flow {
	slotNS := 8e9 * float64(frameSize) / rateBPS
	problem := make([]solver.Flow, len(flows))
	for n, i := range flows {
		f := &p.Flows[i]
		problem[n] = solver.Flow{
			Private: f.Mode == Private, Sigma: float64(f.MaxDelay) / slotNS, Weight: f.Weight, Burst: float64(f.Burst),
			Psi: p.fraction(f.Psi, rateBPS), Cap: p.fraction(f.Cap, rateBPS),
		}
	}
	return problem
}

// divide shares a part of a link's airtime between some flows.
func (p *Plan) divide(shares []Share, flows []int, rateBPS float64, frameSize int, airtime, limit float64) error {
	problem := p.problem(flows, rateBPS, frameSize)
	stretch := stretchFor(problem, airtime, limit)
	for n, i := range flows {
		shares[i].Psi, shares[i].MaxDelay = problem[n].Psi, time.Duration(min(stretch*float64(p.Flows[i].MaxDelay), 1e17))
		problem[n].Sigma, problem[n].Psi = stretch*problem[n].Sigma, airtime*problem[n].Psi
	}
	rates, err := solver.Allocate(problem)
	var ratios []solver.Ratio
	if err == nil {
		ratios, err = solver.Ratios(problem, rates)
	}
	if err != nil {
		return fmt.Errorf("divide the rate: %w", err)
	}
	for n, i := range flows {
		s := &shares[i]
		s.P, s.D, s.Share, s.G, s.Tau = rates[n].P, rates[n].D, rates[n].P+rates[n].D, ratios[n].G, ratios[n].Tau
	}
	return nil
}

// divideCap shares an end's cap between its flows, as if that were their link, and returns the airtime that they take of the real one.
func (p *Plan) divideCap(shares []Share, flows []int, e EndCondition, rateBPS float64) (airtime float64, err error) {
	if len(flows) == 0 {
		return 0, nil
	}
	if err := p.divide(shares, flows, e.CapBPS, cmp.Or(e.FrameSize, p.FrameSize), 1, stretchedLoad); err != nil {
		return 0, err
	}
	scale := e.CapBPS / rateBPS
	for _, i := range flows {
		s := &shares[i]
		s.Share, s.P, s.D, s.Psi = s.Share*scale, s.P*scale, s.D*scale, p.fraction(p.Flows[i].Psi, rateBPS)
		ratios, err := solver.Ratios([]solver.Flow{{}}, []solver.Rate{{P: s.Share}})
		if err != nil {
			return 0, fmt.Errorf("divide a peer's rate: %w", err)
		}
		s.G, s.Tau = ratios[0].G, ratios[0].Tau
		airtime += s.Share / s.Psi
	}
	return airtime, nil
}

// load returns the part of the airtime that the flows need just to keep their deadlines, once those are multiplied by
// stretch. It is at least 1 if one of them cannot keep its own within its cap.
func load(problem []solver.Flow, airtime, stretch float64) (part float64) {
	for _, f := range problem {
		f.Sigma *= stretch
		if floor(f) >= f.Cap {
			return 1
		}
		part += floor(f) / f.Psi / airtime
	}
	return part
}

// stretchFor returns what all the deadlines are multiplied by.
func stretchFor(problem []solver.Flow, airtime, limit float64) float64 {
	if load(problem, airtime, 1) < limit {
		return 1
	}
	return max(1, least(func(k float64) bool { return load(problem, airtime, k) <= stretchedLoad }))
}
