package engine

import (
	"cmp"
	"errors"
	"time"

	"pfshaper/internal/datapath/queue"
	"pfshaper/internal/datapath/stream"
	"pfshaper/internal/linux/rt"
	"pfshaper/policy"
	"pfshaper/slotclock"
)

// A flow is a stream and what the clock's thread needs to serve it.
type flow struct {
	*stream.Stream
	config   stream.Config
	lane     *Lane // of its far end, if it has just one
	laneNote int32 // one more than that lane's id, for the slots that are led
}

// A setup is one policy as the clock's thread sees it. It does not change once it is made.
type setup struct {
	flows []flow  // by id
	lanes []*Lane // by id
	cpu   int     // one more than the CPU to keep to
}

func (s *setup) flow(id int) *flow {
	if id < len(s.flows) && s.flows[id].Stream != nil {
		return &s.flows[id]
	}
	return nil
}

func (s *setup) lane(id int) *Lane {
	if id < len(s.lanes) {
		return s.lanes[id]
	}
	return nil
}

type update struct {
	setup *setup
	table *slotclock.Timetable
	done  chan error
}

// A Policy is a plan with the identities that last from one plan to the next.
type Policy struct {
	Plan *policy.Plan
	IDs  []uint16 // for each flow. One that keeps its id keeps its queue.
	Ends []End
	// EndOf gives, for each flow, the index in Ends of the one far end that it talks to, or -1.
	EndOf []int
}

// Apply changes the policy between two ticks. After an error the old one still runs.
func (e *Engine) Apply(p Policy) error {
	next := &setup{cpu: p.Plan.ClockCPU + 1}
	for _, end := range p.Ends {
		next.lanes = grow(next.lanes, int(end.ID))
		next.lanes[end.ID] = end.Lane
	}
	timing := slotclock.Timing{SlotNS: p.Plan.SlotNS, LagNS: int64(p.Plan.RetimeLag), NoSpin: p.Plan.PowerSave, OwnCPU: p.Plan.ClockCPU >= 0}
	var shares []slotclock.Share
	var queues []queue.Config
	for i, planned := range p.Plan.Flows {
		if planned.Elsewhere || planned.G == 0 {
			continue
		}
		id := int(p.IDs[i])
		f := flow{config: e.streamConfig(p.Plan, &planned, p.IDs[i])}
		if end := p.EndOf[i]; end >= 0 {
			f.lane, f.laneNote = p.Ends[end].Lane, int32(p.Ends[end].ID)+1
			f.config.Far = &f.lane.Far
		}
		if old := e.current.flow(id); old != nil {
			f.Stream = old.Stream
		} else {
			f.Stream = stream.New(e.pool, f.config)
		}
		next.flows = grow(next.flows, id)
		next.flows[id] = f
		shares = append(shares, slotclock.Share{Flow: id, G: planned.G, Tau: planned.Tau, Psi: planned.Psi})
		queues = append(queues, f.config.Queue())
		if deadline := int64(planned.MaxDelay); deadline > 0 {
			timing.DeadlineNS = min(cmp.Or(timing.DeadlineNS, deadline), deadline)
		}
	}
	if err := e.pool.Reserve(queues); err != nil {
		return err
	}

	u := &update{next, slotclock.NewTimetable(shares, timing), make(chan error, 1)}
	e.updates.Store(u)
	select {
	case err := <-u.done:
		if err != nil {
			return err
		}
	case <-time.After(10 * time.Second):
		return errors.New("the slot clock does not answer")
	}
	e.current = next
	e.inbound.apply(p.Ends, p.Plan.Pack)
	return nil
}

func (e *Engine) streamConfig(plan *policy.Plan, f *policy.Flow, id uint16) stream.Config {
	deadline := f.MaxDelay
	if deadline > 0 && plan.RetimeLag > 0 {
		// The lag counts against the deadline. Where it leaves nothing, the plan has warned, and dropping would not help.
		deadline = max(deadline, plan.RetimeLag+2*time.Millisecond)
	}
	return stream.Config{
		Private:      f.Mode == policy.Private,
		Layer3:       e.options.Layer3,
		FrameSize:    plan.FrameSize,
		IntervalNS:   plan.SlotNS * float64(f.Tau) / float64(f.G),
		DeadlineNS:   int64(deadline),
		Burst:        f.Burst,
		AckFilter:    plan.AckFilter,
		Pack:         plan.Pack,
		OpenOverhead: plan.OpenOverhead,
		ClearDSCP:    plan.Link != policy.WireGuard, // which alone is known never to copy it outwards
		ID:           id,
		DummySrc:     f.DummySrc,
		DummyDst:     f.DummyDst,
		Hop:          e.options.Hop,
	}
}

// grow makes index valid.
func grow[T any](s []T, index int) []T {
	return append(s, make([]T, max(index+1-len(s), 0))...)
}

// adopt is the part of Apply that runs on the clock's thread.
func (e *Engine) adopt(u *update, thread *rt.Thread) error {
	old, next := e.line.setup, u.setup
	if next.cpu != old.cpu {
		if err := thread.Pin(next.cpu - 1); err != nil {
			return err
		}
	}
	for id := range old.flows {
		if f := next.flow(id); f != nil {
			f.Configure(f.config)
		} else if f := old.flow(id); f != nil {
			f.Clear()
		}
	}
	for id, lane := range old.lanes {
		if lane != nil && next.lane(id) != lane {
			lane.clear(e.line.cells)
		}
	}
	e.line.setup = next
	e.clock.Adopt(u.table)
	return nil
}

// Stats returns the counts of the flow with an id, which are zero if it has no slots here.
func (e *Engine) Stats(id uint16) stream.Stats {
	if f := e.current.flow(int(id)); f != nil {
		return f.Stats()
	}
	return stream.Stats{}
}
