package policy

// A household's box divides its stream between parts, and tells its server, which divides the stream back alike.
// That happens to a finished plan: each private flow is cut into pieces, which share what the flow has.
// So no division can move another flow's share, or the re-timer's lag, or make a plan fail.

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"go4.org/netipx"

	"pfshaper/internal/vpn"
	"pfshaper/policy/internal/config"
)

// A Part is a network or a device with a schedule of its own.
type Part = config.Part

// A Division is a household's parts. The first that has an address gets it, and the last takes the rest.
type Division []Part

// The bounds of a Division.
const (
	MaxParts        = config.MaxParts
	MaxPartPrefixes = config.MaxPartPrefixes
)

// A Side says which of a packet's addresses is that of a household's device.
type Side uint8

// The sides.
const (
	NoHousehold Side = iota
	Source           // on the box
	Destination      // on its server
)

// A Piece says how a flow came of dividing another. The pieces of one flow follow each other in the plan.
type Piece struct {
	Side  Side
	Whole *Flow // as it was planned; its Match and End may be out of date
	Last  bool  // it has the whole's selectors and key
}

// within reports whether a division that a far end has told keeps the bounds, and to that end's own addresses.
func (d Division) within(sources []netip.Prefix) bool {
	own := vpn.SetOf(sources...)
	foreign := func(p netip.Prefix) bool { return !p.IsValid() || !own.ContainsPrefix(p) }
	for i, part := range d {
		n, last := len(part.Addresses), i == len(d)-1
		addressed := n <= MaxPartPrefixes && last == (n == 0) && !slices.ContainsFunc(part.Addresses, foreign)
		weighted := part.Weight >= config.MinWeight && part.Weight <= config.MaxWeight
		timed := part.MaxDelay == 0 || part.MaxDelay >= config.MinPartDelay
		if !addressed || !weighted || !timed {
			return false
		}
	}
	return len(d) > 0 && len(d) <= MaxParts
}

// divideFlows puts in force the file's own division, or else those that far ends have told.
func (p *planner) divideFlows() error {
	plan := p.plan
	pieces := make([][]Flow, len(plan.Flows)) // nil for a flow that stays whole
	if len(p.Parts) > 0 {
		plan.Division = p.Parts
		for i := range plan.Flows {
			pieces[i] = plan.Division.cut(plan.Flows[i], Source)
		}
	} else {
		p.cutAsTold(pieces)
	}
	var flows []Flow
	for i, f := range plan.Flows {
		if pieces[i] == nil {
			flows = append(flows, f)
		}
		flows = append(flows, pieces[i]...)
	}
	if len(flows) > MaxFlows {
		return config.TooManyFlows(p.At("part"), len(flows))
	}
	plan.Flows = flows
	plan.settlePieces()
	return nil
}

// cutAsTold cuts the flows of the far ends whose divisions are in order. Those with few parts go first, so that where
// not all fit in MaxFlows, a large division cannot crowd out a small one.
func (p *planner) cutAsTold(pieces [][]Flow) {
	plan := p.plan
	told := func(end int) Division { return p.facts.Divisions[plan.Ends[end].Key] }
	flowsOf := map[int][]int{}
	var ends []int
	for i, f := range plan.Flows {
		if f.End == NoEnd || f.Mode != Private || told(f.End) == nil {
			continue
		}
		if flowsOf[f.End] == nil {
			ends = append(ends, f.End)
		}
		flowsOf[f.End] = append(flowsOf[f.End], i)
	}
	slices.SortStableFunc(ends, func(a, b int) int { return len(told(a)) - len(told(b)) })

	room := MaxFlows - len(plan.Flows)
	for _, end := range ends {
		division := told(end)
		needed := (len(division) - 1) * len(flowsOf[end])
		if needed > room || !division.within(plan.Ends[end].Sources) {
			continue
		}
		room -= needed
		for _, i := range flowsOf[end] {
			pieces[i] = division.cut(plan.Flows[i], Destination)
		}
		if plan.Divided == nil {
			plan.Divided = map[string]Division{}
		}
		plan.Divided[plan.Ends[end].Key] = division
	}
}

// cut returns a private flow's pieces, one for each part that its selectors leave an address. They have no shares yet.
func (d Division) cut(whole Flow, side Side) (pieces []Flow) {
	if whole.Mode != Private || whole.Elsewhere {
		return nil
	}
	left := vpn.SetOf(vpn.Everywhere...)
	if selected := *whole.Match.Addresses(side == Source); len(selected) > 0 {
		left = vpn.SetOf(selected...)
	}
	for i, part := range d {
		var own *netipx.IPSet
		own, left = take(left, part.Addresses)
		if len(own.Ranges()) == 0 {
			continue
		}
		f := whole
		f.Piece = Piece{Side: side, Whole: &whole}
		f.Name, f.Key = pieceName(&whole, part, i), fmt.Sprintf("part %d of %s", i, whole.Key)
		f.Weight, f.MaxDelay = part.Weight, cmp.Or(part.MaxDelay, whole.MaxDelay)
		if side == Destination { // a queue's memory follows its deadline, and is this host's to grant
			f.MaxDelay = min(f.MaxDelay, whole.MaxDelay)
		}
		*f.Match.Addresses(side == Source) = own.Prefixes()
		pieces = append(pieces, f)
	}
	last := &pieces[len(pieces)-1]
	last.Match, last.Key, last.Piece.Last = whole.Match, whole.Key, true
	return pieces
}

// take splits a set into the addresses that are in some prefixes, and the others. With no prefix it takes all.
func take(set *netipx.IPSet, prefixes []netip.Prefix) (taken, left *netipx.IPSet) {
	if len(prefixes) == 0 {
		return set, vpn.SetOf()
	}
	wanted := vpn.SetOf(prefixes...)
	return vpn.Intersect(set, wanted), vpn.Subtract(set, wanted)
}

// pieceName calls the pieces of what no rule has taken after their parts. A far end tells no names.
func pieceName(whole *Flow, part Part, index int) string {
	switch {
	case part.Name == "":
		return fmt.Sprintf("%s/%d", whole.Name, index+1)
	case whole.leftover:
		return part.Name
	}
	return whole.Name + "/" + part.Name
}

// settlePieces gives the pieces their shares, and names that no other flow has.
func (p *Plan) settlePieces() {
	whole := p.Undivided()
	if whole == p {
		return
	}
	shares := make([]Share, len(whole.Flows))
	for i := range whole.Flows {
		shares[i] = whole.Flows[i].share()
	}
	taken := map[string]bool{}
	for _, f := range p.Flows {
		taken[f.Name] = taken[f.Name] || f.Piece.Whole == nil
	}
	for i, s := range p.spread(shares, Conditions{RateBPS: p.RateBPS}) {
		if f := &p.Flows[i]; f.Piece.Whole != nil {
			f.Name = claimName(taken, f.Name)
			f.Share, f.P, f.D, f.G, f.Tau = s.Share, s.P, s.D, s.G, s.Tau
		}
	}
}

// Undivided returns the plan with each flow that was cut into pieces whole again. That is p itself if there is none.
func (p *Plan) Undivided() *Plan {
	if !slices.ContainsFunc(p.Flows, func(f Flow) bool { return f.Piece.Whole != nil }) {
		return p
	}
	plan := *p
	plan.Flows = make([]Flow, 0, len(p.Flows))
	for _, f := range p.Flows {
		switch {
		case f.Piece.Whole == nil:
			plan.Flows = append(plan.Flows, f)
		case f.Piece.Last:
			whole := *f.Piece.Whole
			whole.Match, whole.End = f.Match, f.End
			plan.Flows = append(plan.Flows, whole)
		}
	}
	return &plan
}

// spread turns the shares of the undivided plan into this one's.
func (p *Plan) spread(whole []Share, c Conditions) []Share {
	shares := make([]Share, 0, len(p.Flows))
	for i := range p.Flows {
		switch f := &p.Flows[i]; {
		case f.Piece.Whole == nil:
			shares, whole = append(shares, whole[0]), whole[1:]
		case f.Piece.Last:
			pieces := p.Flows[len(shares) : i+1]
			shares, whole = append(shares, p.sharePieces(pieces, whole[0], c)...), whole[1:]
		}
	}
	return shares
}

// sharePieces divides one flow's share between its pieces, as if that were their link.
func (p *Plan) sharePieces(pieces []Flow, whole Share, c Conditions) []Share {
	if whole.G == 0 {
		return slices.Repeat([]Share{whole}, len(pieces))
	}
	link := channel{whole.Share * c.RateBPS, cmp.Or(c.of(&pieces[0]).FrameSize, p.FrameSize), 1}
	demands := make([]demand, len(pieces))
	for i := range pieces {
		demands[i] = demandOf(&pieces[i], 0, 0)
	}
	shares, err := link.divide(demands, stretchedLoad)
	if err != nil { // no division may stop the plan
		shares = equalShares(len(pieces), whole.MaxDelay)
	}
	slots := float64(whole.G) / float64(whole.Tau)
	for i := range shares {
		s := &shares[i]
		s.G, s.Tau = uint32(max(1, s.Share*slots*math.MaxUint32)), math.MaxUint32
		s.Share, s.P, s.D, s.Psi = s.Share*whole.Share, s.P*whole.Share, s.D*whole.Share, whole.Psi
		if pieces[i].Piece.Side == Destination { // as in cut, however far the deadlines have stretched
			s.MaxDelay = min(s.MaxDelay, whole.MaxDelay)
		}
		s.MaxDelay = max(s.MaxDelay, time.Duration(p.roomNS(s.Share*c.RateBPS, link.frameSize)))
	}
	return shares
}

func equalShares(n int, maxDelay time.Duration) []Share {
	return slices.Repeat([]Share{{Share: 1 / float64(n), P: 1 / float64(n), MaxDelay: maxDelay}}, n)
}
