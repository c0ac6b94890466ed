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
	Ends    []EndCondition // in the order of Plan.Ends; those that are missing have the zero value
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

// roomSlots is half a slot of waiting, the slot that a packet spans, and two for the queue.
const roomSlots = 3.5

func (c Conditions) of(f *Flow) EndCondition {
	if f.End == NoEnd || f.End >= len(c.Ends) {
		return EndCondition{}
	}
	return c.Ends[f.End]
}

// Shares divides the rate between the plan's flows, in their order, under some conditions. It changes nothing about
// which flow a packet belongs to, and blocks no flow for want of rate: deadlines stretch instead. What an end cannot
// use goes to the others. It is a pure function.
func (p *Plan) Shares(c Conditions) ([]Share, error) {
	c.RateBPS = cmp.Or(c.RateBPS, p.RateBPS)
	if whole := p.Undivided(); whole != p {
		shares, err := whole.Shares(c)
		if err != nil {
			return nil, err
		}
		return p.spread(shares, c), nil
	}
	shares := make([]Share, len(p.Flows))
	var flows []int // those that share what is left of the link
	asPlanned := c.RateBPS == p.RateBPS
	for i := range p.Flows {
		f := &p.Flows[i]
		shares[i] = f.share()
		switch {
		case f.Elsewhere || f.G == 0:
		case c.of(f).Offline:
			shares[i] = Share{Tau: 1, Psi: 1, MaxDelay: f.MaxDelay}
			asPlanned = false
		default:
			flows = append(flows, i)
		}
	}
	left := channel{c.RateBPS, p.FrameSize, p.ownAirtime()}
	limit := rigidLimit
	if p.elastic() {
		limit = elasticLimit
	}
	asPlanned = asPlanned && left.fits(p.demands(flows), 1)

	// Ends that would get more than their caps are held to those, and the rest is divided again.
	for len(flows) > 0 {
		if !asPlanned {
			if err := p.divide(shares, flows, left, limit); err != nil {
				return nil, err
			}
		}
		under, over := p.overCap(shares, flows, c)
		if len(under) == len(flows) {
			break
		}
		for end, held := range over {
			used, err := p.divideCap(shares, held, c.Ends[end], left)
			if err != nil {
				return nil, err
			}
			left.airtime -= used
		}
		flows, asPlanned = under, false
	}
	if p.Pairing.Enabled {
		p.leaveRoom(shares, c)
	}
	return shares, nil
}

// overCap sorts out, by far end, the flows of the ends whose shares add up to more than their caps.
func (p *Plan) overCap(shares []Share, flows []int, c Conditions) (under []int, over [][]int) {
	sums := make([]float64, len(c.Ends))
	for _, i := range flows {
		if f := &p.Flows[i]; c.of(f).CapBPS > 0 {
			sums[f.End] += shares[i].Share * c.RateBPS
		}
	}
	over = make([][]int, len(c.Ends))
	for _, i := range flows {
		f := &p.Flows[i]
		if capBPS := c.of(f).CapBPS; capBPS > 0 && sums[f.End] > capBPS {
			over[f.End] = append(over[f.End], i)
		} else {
			under = append(under, i)
		}
	}
	return under, over
}

// leaveRoom stretches the deadlines of each paired end whose most patient flow would have no room for a queue.
// The maths knows neither the re-timer's lag nor that a full packet spans two frames, and TCP would all but stop.
func (p *Plan) leaveRoom(shares []Share, c Conditions) {
	patient := map[int]int{} // by end
	for i, s := range shares {
		end := p.Flows[i].End
		if end == NoEnd || s.G == 0 || s.MaxDelay == 0 {
			continue
		}
		if best, known := patient[end]; !known || s.MaxDelay > shares[best].MaxDelay {
			patient[end] = i
		}
	}
	stretch := make(map[int]float64, len(patient))
	for end, i := range patient {
		frameSize := cmp.Or(c.of(&p.Flows[i]).FrameSize, p.FrameSize)
		stretch[end] = p.roomNS(shares[i].Share*c.RateBPS, frameSize) / float64(shares[i].MaxDelay)
	}
	for i := range shares {
		if k := stretch[p.Flows[i].End]; k > 1 {
			shares[i].MaxDelay = time.Duration(k * float64(shares[i].MaxDelay))
		}
	}
}

// roomNS returns the least deadline that leaves a flow of some rate room for a queue.
func (p *Plan) roomNS(rateBPS float64, frameSize int) float64 {
	return min(float64(p.RetimeLag)+roomSlots*channel{rateBPS: rateBPS, frameSize: frameSize}.slotNS(), longestDelay)
}

// elastic reports whether the file expects rates to move, so that no peer is blocked for want of rate.
func (p *Plan) elastic() bool { return p.Pairing.Enabled || p.ShareOnline }

// ownAirtime is the part of the link that this host's flows have, where a file serves several hosts.
func (p *Plan) ownAirtime() (own float64) {
	if !slices.ContainsFunc(p.Flows, func(f Flow) bool { return f.Elsewhere }) {
		return 1
	}
	for _, f := range p.Flows {
		if !f.Elsewhere && f.G > 0 {
			own += f.Share / f.Psi
		}
	}
	return min(own, 1)
}

// limitBPS turns a part of the plan's rate into a limit. The whole is none, so that it stays the whole of any rate.
func (p *Plan) limitBPS(part float64) float64 {
	if part >= 1 {
		return 0
	}
	return part * p.RateBPS
}

func (p *Plan) demands(flows []int) []demand {
	demands := make([]demand, len(flows))
	for n, i := range flows {
		f := &p.Flows[i]
		demands[n] = demandOf(f, p.limitBPS(f.Cap), p.limitBPS(f.Psi))
	}
	return demands
}

// divide shares a channel between some flows, and enters the result in shares.
func (p *Plan) divide(shares []Share, flows []int, c channel, limit float64) error {
	divided, err := c.divide(p.demands(flows), limit)
	if err != nil {
		return fmt.Errorf("divide the rate: %w", err)
	}
	for n, i := range flows {
		shares[i] = divided[n]
	}
	return nil
}

// divideCap shares an end's cap between its flows, as if that were their link, and returns the airtime that they take of the real one.
func (p *Plan) divideCap(shares []Share, flows []int, e EndCondition, link channel) (airtime float64, err error) {
	if len(flows) == 0 {
		return 0, nil
	}
	if err := p.divide(shares, flows, channel{e.CapBPS, cmp.Or(e.FrameSize, p.FrameSize), 1}, stretchedLoad); err != nil {
		return 0, err
	}
	scale := e.CapBPS / link.rateBPS
	for _, i := range flows {
		s := &shares[i]
		s.Share, s.P, s.D = s.Share*scale, s.P*scale, s.D*scale
		s.Psi = link.fraction(p.limitBPS(p.Flows[i].Psi))
		ratios, err := solver.Ratios([]solver.Flow{{}}, []solver.Rate{{P: s.Share}})
		if err != nil {
			return 0, fmt.Errorf("divide a peer's rate: %w", err)
		}
		s.G, s.Tau = ratios[0].G, ratios[0].Tau
		airtime += s.Share / s.Psi
	}
	return airtime, nil
}
