package daemon

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/rate"
	"pfshaper/loader"
	"pfshaper/policy"
)

// A governor keeps the data path and the gate at the rates that the group of far ends decides. Holds and pairs need
// an answer within milliseconds, and a look at the host can take seconds, so it has a goroutine of its own.
// The supervisor calls its methods.
type governor struct {
	engine dataPath
	path   kernelPath
	now    func() int64
	urge   func() // asks the supervisor for a look at the host

	alarm   alarm        // for the next step
	soonest atomic.Int64 // to which time that may be brought forward, or 0
	stopped chan struct{}

	mu     sync.Mutex // for all that follows
	policy engine.Policy
	peers  []*peer
	group  *rate.Group // nil until install
	input  controls
	rates  engine.Rates // that the engine has
	atRest bool         // as allAtRest said of those
	online []bool       // for each peer, at the last step
	fault  error        // why the engine or the gate has older rates than the group
}

// controls are what the supervisor tells the governor.
type controls struct {
	rate.Input
	extraLag time.Duration
}

// startGovernor takes over the alarm.
func startGovernor(e dataPath, path kernelPath, a alarm, now func() int64, urge func()) *governor {
	g := &governor{engine: e, path: path, now: now, urge: urge, alarm: a, stopped: make(chan struct{})}
	go g.run()
	return g
}

func (g *governor) run() {
	defer close(g.stopped)
	for g.alarm.Wait() {
		g.mu.Lock()
		g.step()
		soonest, latest := g.group.Next(g.now())
		if g.alarm.Set(latest); soonest == latest {
			soonest = 0
		}
		g.soonest.Store(soonest)
		g.mu.Unlock()
	}
}

// hurry brings the next step forward, if the group allows that. Any goroutine may call it.
func (g *governor) hurry() {
	if at := g.soonest.Swap(0); at != 0 {
		g.alarm.Set(at)
	}
}

func (g *governor) stop() {
	g.alarm.Close()
	<-g.stopped
}

// install changes the policy in the data path, and then calls attach for the gate. After an error the old one still runs.
func (g *governor) install(p engine.Policy, peers []*peer, in controls, attach func() error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	members := make([]*rate.Member, len(peers))
	for i, p := range peers {
		members[i] = p.member
	}
	next := rate.New(p.Plan, members)
	if g.group != nil {
		next.Continue(g.group)
	}
	if _, err := g.advance(next, peers, in); err != nil {
		return err
	}
	rates := ratesOf(next, in)
	if err := g.engine.Apply(p, rates); err != nil {
		return err
	}
	if err := attach(); err != nil {
		if g.group != nil {
			err = errors.Join(err, g.engine.Apply(g.policy, g.rates))
		}
		return err
	}
	g.policy, g.peers, g.group, g.input, g.rates, g.online = p, peers, next, in, rates, make([]bool, len(peers))
	g.atRest, g.fault = g.allAtRest(), g.setGate()
	g.alarm.Set(g.now())
	return nil
}

// set changes what holds for all ends, and returns once the rates that follow are in force.
func (g *governor) set(in controls) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.input = in
	g.step()
}

// refreshGate gives a gate that was attached anew the present shares.
func (g *governor) refreshGate() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.fault = errors.Join(g.fault, g.setGate())
}

// advance steps a group, and passes its messages and probes to the peers' frames.
func (g *governor) advance(gr *rate.Group, peers []*peer, in controls) (changed bool, err error) {
	now := g.now()
	changed, err = gr.Step(now, in.Input, func(i int) rate.Observation { return peers[i].observation(now) })
	for i, p := range peers {
		s := &gr.Status[i]
		if s.Pair.Version > 1 {
			p.Stamper.Post(s.Message)
		}
		if s.Pair.Probe != 0 {
			p.Stamper.Probe(s.Pair.Probe)
		}
	}
	return changed, err
}

func (g *governor) step() {
	rested := g.atRest
	changed, err := g.advance(g.group, g.peers, g.input)
	if err == nil && (changed || g.fault != nil || g.input.extraLag != g.rates.ExtraLag) {
		rates := ratesOf(g.group, g.input)
		if err = g.engine.SetRates(rates); err == nil {
			g.rates, g.atRest, err = rates, g.allAtRest(), g.setGate()
		}
	}
	g.fault = err

	// The supervisor must find a newcomer's endpoint for the re-timer, and keep the CPUs awake once standby ends.
	urgent := rested != g.atRest
	for i, p := range g.peers {
		online := g.group.Status[i].Online
		urgent, g.online[i] = urgent || online && !g.online[i] && p.Sessionless.Load(), online
	}
	if urgent {
		g.urge()
	}
}

func ratesOf(gr *rate.Group, in controls) engine.Rates {
	r := engine.Rates{RateBPS: gr.RateBPS, Shares: gr.Shares, Ends: make([]engine.Framing, len(gr.Status)), ExtraLag: in.extraLag}
	for i := range gr.Status {
		s := &gr.Status[i]
		r.Ends[i] = engine.Framing{Paired: s.Pair.Version > 1, FrameSize: s.FrameSize, Standby: s.Standby}
	}
	return r
}

func (g *governor) setGate() error {
	rates := make([]loader.FlowRate, len(g.group.Shares))
	for i, share := range g.group.Shares {
		rates[i] = loader.FlowRate{G: share.G, Tau: share.Tau, AdmitBPS: g.group.AdmitBPS(i)}
	}
	return g.path.SetShares(rates)
}

// allAtRest reports whether every flow that has slots is one of an end on standby.
func (g *governor) allAtRest() bool {
	for i, share := range g.group.Shares {
		end := g.policy.EndOf[i]
		if share.G > 0 && !g.policy.Plan.Flows[i].Elsewhere && (end == policy.NoEnd || !g.group.Status[end].Standby) {
			return false
		}
	}
	return true
}

// resting reports whether so little is sent that the CPUs may sleep.
func (g *governor) resting() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.atRest && engine.SavesPower(g.load().framesPerSecond)
}

// A load is what this host's flows are sent at.
type load struct{ bps, framesPerSecond float64 }

// sending returns the load of the slots that are used.
func (g *governor) sending() load {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.load()
}

func (g *governor) load() (l load) {
	plan, now := g.policy.Plan, g.now()
	for i, share := range g.rates.Shares {
		size, used := plan.FrameSize, !plan.Flows[i].Elsewhere
		if end := g.policy.EndOf[i]; end != policy.NoEnd {
			size, used = g.rates.Ends[end].FrameSize, used && !g.peers[end].Dormant(now)
		}
		if bps := share.Share * g.rates.RateBPS; used {
			l = load{l.bps + bps, l.framesPerSecond + bps/8/float64(size)}
		}
	}
	return l
}

// holdCost returns what the data cap must have room for.
func (g *governor) holdCost() holdCost {
	g.mu.Lock()
	defer g.mu.Unlock()
	return costOfHolds(g.policy.Plan, g.group.Status)
}

// A view is a copy of the rates and of the ends' status, in the order of the supervisor's peers.
type view struct {
	engine.Rates
	status []rate.Status
	fault  error
}

func (g *governor) view() view {
	g.mu.Lock()
	defer g.mu.Unlock()
	return view{g.rates, slices.Clone(g.group.Status), g.fault}
}
