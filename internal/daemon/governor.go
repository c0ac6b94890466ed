package daemon

import (
	"errors"
	"slices"
	"sync/atomic"

	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/rate"
	"pfshaper/internal/rate/household"
	"pfshaper/loader"
)

// A governor keeps the data path and the gate at the rates that the group of far ends decides. Holds and pairs need
// an answer within milliseconds, and a look at the host can take seconds, so it has a goroutine of its own.
// The supervisor calls its methods.
type governor struct {
	engine           dataPath
	path             kernelPath
	now              func() int64
	requestReconcile func() // asks the supervisor for a look at the host

	alarm   alarm        // for the next step
	soonest atomic.Int64 // to which time that may be brought forward, or 0
	stopped chan struct{}

	mu     turn // for all that follows
	policy engine.Policy
	peers  []*peer
	group  *rate.Group // nil until install
	input  rate.Input
	rates  engine.Rates // that the engine has
	seen   []presence   // of each peer, at the last step
	fault  error        // why the engine or the gate has older rates than the group
}

type presence struct {
	online, hasPaired bool
	told              household.Digest
}

// A turn is a lock that may be held while waiting for the clock. A test's fake time stands still while a goroutine
// waits for a sync.Mutex.
type turn chan struct{}

func (t turn) Lock()   { t <- struct{}{} }
func (t turn) Unlock() { <-t }

// startGovernor takes over the alarm.
func startGovernor(e dataPath, path kernelPath, a alarm, now func() int64, requestReconcile func()) *governor {
	g := &governor{
		engine: e, path: path, now: now, requestReconcile: requestReconcile,
		alarm: a, stopped: make(chan struct{}), mu: make(turn, 1),
	}
	go g.run()
	return g
}

func (g *governor) run() {
	defer close(g.stopped)
	for g.alarm.Wait() {
		g.mu.Lock()
		g.step()
		soonest, latest := g.group.Next(g.now())
		g.alarm.Set(latest)
		if soonest == latest {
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
func (g *governor) install(p engine.Policy, peers []*peer, in rate.Input, attach func() error) error {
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
	rates := ratesOf(next)
	if err := g.engine.Apply(p, rates); err != nil {
		return err
	}
	if err := attach(); err != nil {
		if g.group != nil {
			err = errors.Join(err, g.engine.Apply(g.policy, g.rates))
		}
		return err
	}
	g.policy, g.peers, g.group, g.input, g.rates, g.seen = p, peers, next, in, rates, make([]presence, len(peers))
	g.fault = g.setGate()
	g.alarm.Set(g.now())
	return nil
}

// An outcome is what the supervisor must know of the rates that are in force.
type outcome struct {
	rate.Overload
	withheld    error     // why no private packet leaves, or nil
	unpairedBPS []float64 // for each peer, as in its status
}

// set changes what holds for all ends, and returns once the rates that follow are in force.
func (g *governor) set(in rate.Input) outcome {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.input = in
	g.step()
	o := outcome{Overload: g.group.Overload(), withheld: g.whyWithheld(), unpairedBPS: make([]float64, len(g.peers))}
	for i := range g.peers {
		o.unpairedBPS[i] = g.group.Status[i].UnpairedBPS
	}
	return o
}

// whyWithheld returns nil unless the packets for all that are online wait. One peer's trouble is only that peer's.
func (g *governor) whyWithheld() (why error) {
	if g.input.Demoted {
		return errDemoted
	}
	if g.group.Withheld() {
		return errOnTrial
	}
	for i := range g.group.Status {
		switch s := &g.group.Status[i]; {
		case !s.Online || s.SendingBPS == 0:
		case !s.Withheld:
			return nil
		case s.Stalled:
			why = errStalled
		default:
			why = errOnTrial
		}
	}
	return why
}

// review judges a sample of the streams. The next step acts on it.
func (g *governor) review(sample rate.Sample) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.group.Review(g.now(), sample)
}

// forgive ends the limits that overloads have set, at the next step.
func (g *governor) forgive() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.group.Forgive()
}

// refreshGate gives a gate that was attached anew the present shares.
func (g *governor) refreshGate() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.fault = errors.Join(g.fault, g.setGate())
}

// advance steps a group, and passes its messages and probes to the peers' frames.
func (g *governor) advance(gr *rate.Group, peers []*peer, in rate.Input) (changed bool, err error) {
	now := g.now()
	changed, err = gr.Step(now, in, func(i int) rate.Observation { return peers[i].observation(now) })
	for i, p := range peers {
		s := &gr.Status[i]
		if s.Pair.Version > 1 {
			p.Stamper.Post(s.Message)
		}
		if s.Note != nil {
			p.Stamper.PostNote(s.Note)
		}
		if s.Pair.Probe != 0 {
			p.Stamper.Probe(s.Pair.Probe)
		}
	}
	return changed, err
}

func (g *governor) step() {
	rested := g.group.Resting
	changed, err := g.advance(g.group, g.peers, g.input)
	changed = changed || g.group.ExtraLag != g.rates.ExtraLag || g.group.Withheld() != g.rates.Withheld
	if err == nil && (changed || g.fault != nil) {
		rates := ratesOf(g.group)
		if err = g.engine.SetRates(rates); err == nil {
			g.rates, err = rates, g.setGate()
		}
	}
	g.fault = err

	// The supervisor must find a newcomer's endpoint for the re-timer, remember a new pair, plan for a new division,
	// and keep the CPUs awake once standby ends.
	urgent := rested != g.group.Resting
	for i, p := range g.peers {
		s, before := &g.group.Status[i], g.seen[i]
		newcomer := s.Online && !before.online && p.Sessionless.Load()
		newPair := s.UnpairedBPS > 0 && !before.hasPaired
		urgent = urgent || newcomer || newPair || s.Told != before.told
		g.seen[i] = presence{s.Online, s.UnpairedBPS > 0, s.Told}
	}
	if urgent {
		g.requestReconcile()
	}
}

func ratesOf(gr *rate.Group) engine.Rates {
	r := engine.Rates{RateBPS: gr.RateBPS, Shares: gr.Shares, ExtraLag: gr.ExtraLag, Withheld: gr.Withheld()}
	r.Ends = make([]engine.Framing, len(gr.Status))
	for i := range gr.Status {
		s := &gr.Status[i]
		r.Ends[i] = engine.Framing{Paired: s.Pair.Version > 1, FrameSize: s.FrameSize, Standby: s.Standby, Withheld: s.Withheld}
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

// resting reports whether so little is sent that the CPUs may sleep.
func (g *governor) resting() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.group.Resting
}

// cost returns what the data cap must have room for.
func (g *governor) cost() rate.Cost {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.group.Cost()
}

// A view is a copy of the rates and of the ends' status, in the order of the supervisor's peers.
type view struct {
	engine.Rates
	status   []rate.Status
	overload rate.Overload
	fault    error
}

func (g *governor) view() view {
	g.mu.Lock()
	defer g.mu.Unlock()
	return view{g.rates, slices.Clone(g.group.Status), g.group.Overload(), g.fault}
}
