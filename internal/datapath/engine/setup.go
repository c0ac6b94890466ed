package engine

import (
	"cmp"
	"math"
	"net/netip"
	"time"

	"pfshaper/internal/datapath/output"
	"pfshaper/internal/datapath/queue"
	"pfshaper/internal/datapath/stream"
	"pfshaper/internal/wire"
	"pfshaper/policy"
	"pfshaper/slotclock"
)

// A Policy says whose each packet is: a plan, with the identities that last from one plan to the next.
type Policy struct {
	Plan  *policy.Plan
	IDs   []uint16 // for each flow. One that keeps its id keeps its queue.
	Ends  []End    // as in Plan.FarEnds
	EndOf []int    // likewise
}

// An End is a peer in one policy.
type End struct {
	*Peer
	Sources []netip.Prefix // the addresses that it may send from
}

// Rates say how fast a policy's flows run, and in what frames.
type Rates struct {
	RateBPS float64
	Shares  []policy.Share // for each flow
	Ends    []Framing      // for each end; those that are missing have the zero value
	// ExtraLag lengthens the plan's lag, for a VPN that is often late, and every deadline with it.
	ExtraLag time.Duration
	// Withheld keeps back the packets of all private flows, as in Framing.
	Withheld bool
}

// Framing is the kind of frames that an end is sent.
type Framing = stream.Framing

// batchIntervalNS is the longest time between a flow's slots at which they go into the tunnel in batches.
// Where frames still leave spaced, the VPN's work on a batch may show in a tick's first gap when the host is busy.
const batchIntervalNS = 1e9 / wire.SpacedRate

const anyCPU = -1

// A setup is a policy and its rates, as the clock's thread sees them. It does not change once it is made.
type setup struct {
	policy Policy
	flows  []*flow // by id
	peers  []*Peer // by id
	cpu    int
}

// A flow is a stream and what the clock's thread needs to serve it.
type flow struct {
	*stream.Stream
	config stream.Config
	peer   *Peer // its far end, if it has just one
	out    *output.Device
	paused bool // it has no share for now
	fast   bool // its frames are many enough, and of the kind, to go into the tunnel in batches
}

// at returns an item of a table, or nil.
func at[T any](table []*T, id int) *T {
	if id < len(table) {
		return table[id]
	}
	return nil
}

// put returns the table with an item at an id.
func put[T any](table []*T, id uint16, item *T) []*T {
	table = append(table, make([]*T, max(int(id)+1-len(table), 0))...)
	table[id] = item
	return table
}

func (s *setup) flow(id int) *flow { return at(s.flows, id) }
func (s *setup) peer(id int) *Peer { return at(s.peers, id) }

// sharing returns the flow with an id, if it has slots.
func (s *setup) sharing(id int) *flow {
	if f := s.flow(id); f != nil && !f.paused {
		return f
	}
	return nil
}

// Inject implements retimer.Flow.
func (f *flow) Inject(at int64) (frames int) {
	if f.fast && f.peer.takesBatches.Load() && !f.peer.Stamper.Probing() {
		f.out.Batcher.StageFrom(f.Stream, output.Route{Src: f.config.DummySrc, Dst: f.config.DummyDst, FrameSize: f.config.FrameSize}, at)
		return 1
	}
	return f.stage(at)
}

// stage lines up a slot's frames one by one, and returns their number.
func (f *flow) stage(at int64) (frames int) {
	if f.config.Private {
		if f.out.StageFrom(f.Stream, at) {
			return 1
		}
		return 0
	}
	for f.Grant(); f.out.StageFrom(f.Stream, at); {
		frames++
	}
	return frames
}

// Pace implements retimer.Flow.
func (f *flow) Pace() (intervalNS float64, constant bool) {
	return f.config.IntervalNS, f.config.Private
}

// prepare does all the allocation and arithmetic of a change, off the clock's thread.
func (e *Engine) prepare(p Policy, r Rates) (*update, error) {
	old, next := e.current.Load(), &setup{policy: p}
	for _, end := range p.Ends {
		next.peers = put(next.peers, end.ID, end.Peer)
	}
	u := &update{setup: next, done: make(chan error, 1)}
	var sharing []slotUse
	var queues []queue.Config
	for i := range p.Plan.Flows {
		if planned := &p.Plan.Flows[i]; planned.Elsewhere || planned.G == 0 {
			continue
		}
		f, framing := e.flowFor(p, r, i)
		if f.config.Offer {
			f.peer.Talker.watched.Store(framing.Standby && p.Plan.Pairing.Cover == policy.OnDemand)
		}
		switch was := old.flow(int(p.IDs[i])); {
		case was == nil:
			f.Stream = stream.New(e.pool, f.config)
		case was.paused == f.paused && was.config == f.config:
			f = *was
		default:
			f.Stream = was.Stream
			u.changed = append(u.changed, &f)
		}
		next.flows = put(next.flows, p.IDs[i], &f)
		if !f.paused {
			sharing, queues = append(sharing, slotUse{r.Shares[i], &f, framing.Standby}), append(queues, f.config.Queue())
		}
	}
	for id, f := range old.flows {
		if f != nil && !f.paused && next.sharing(id) == nil {
			u.emptied = append(u.emptied, f)
		}
	}
	for id, peer := range old.peers {
		if peer != nil && next.peer(id) != peer {
			u.removed = append(u.removed, peer)
		}
	}
	next.cpu = p.Plan.ClockCPU
	u.table = timetable(p.Plan, r, sharing, next.cpu != anyCPU)
	return u, e.pool.Reserve(queues)
}

// flowFor returns the plan's i-th flow, without its stream. One that is paused is configured as the plan has it.
func (e *Engine) flowFor(p Policy, r Rates, i int) (f flow, framing Framing) {
	plan, planned, share := p.Plan, &p.Plan.Flows[i], r.Shares[i]
	private, rate := planned.Mode == policy.Private, r.RateBPS
	if f = (flow{out: &e.ports.Out, paused: share.G == 0}); f.paused {
		share.G, share.Tau, rate = planned.G, planned.Tau, plan.RateBPS
	}
	if end := p.EndOf[i]; end != policy.NoEnd {
		f.peer = p.Ends[end].Peer
		if end < len(r.Ends) && private {
			framing = r.Ends[end]
		}
	}
	pace := stream.Pace{RateBPS: rate, Share: share, ExtraLag: r.ExtraLag, Framing: framing}
	pace.Withheld = private && (r.Withheld || framing.Withheld)
	f.config = stream.Planned(plan, i, pace)
	f.config.ID, f.config.Layer3, f.config.Hop = p.IDs[i], e.options.Layer3, e.options.Hop
	if f.peer != nil {
		f.config.Far, f.config.Stamper = &f.peer.Far, f.peer.Stamper
		f.config.Offer, f.config.Paired, f.config.AcceptBatches = plan.Pairing.Enabled && private, framing.Paired, e.ports.AcceptsBatches
		f.fast = framing.Paired && f.out.Batcher != nil && planned.DummyDst.Is4() && f.config.IntervalNS <= batchIntervalNS
	}
	return f, framing
}

// A slotUse is one flow's claim on the timetable.
type slotUse struct {
	policy.Share
	flow    *flow
	standby bool
}

// timetable lays out the slots. A share is a part of the rate in bytes, so a flow with smaller frames sends more of
// them. A slot is then as long as the smallest frame, and a larger frame lasts several.
func timetable(plan *policy.Plan, r Rates, uses []slotUse, ownCPU bool) *slotclock.Timetable {
	timing := slotclock.Timing{LagNS: int64(plan.RetimeLag + r.ExtraLag), NoSpin: plan.PowerSave, OwnCPU: ownCPU, Standby: true}
	smallest := plan.FrameSize
	for _, u := range uses {
		smallest, timing.Standby = min(smallest, u.flow.config.FrameSize), timing.Standby && u.standby
		if deadline := int64(u.MaxDelay); deadline > 0 {
			timing.DeadlineNS = min(cmp.Or(timing.DeadlineNS, deadline), deadline)
		}
	}
	timing.SlotNS = 8e9 * float64(smallest) / r.RateBPS
	shares := make([]slotclock.Share, len(uses))
	for i, u := range uses {
		shares[i] = slotclock.Share{Flow: int(u.flow.config.ID), G: u.G, Tau: u.Tau, Psi: u.Psi}
		if s, part := &shares[i], float64(smallest)/float64(u.flow.config.FrameSize); part < 1 {
			s.G, s.Tau, s.Psi = uint32(max(1, part*float64(u.G)/float64(u.Tau)*math.MaxUint32)), math.MaxUint32, part*u.Psi
		}
	}
	return slotclock.NewTimetable(shares, timing)
}
