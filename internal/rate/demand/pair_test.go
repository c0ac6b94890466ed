package demand

import (
	"math/rand/v2"
	"slices"
	"time"
)

const (
	ms     = time.Millisecond
	second = time.Second
	oneWay = 20 * ms
)

var (
	laptop = Config{Mode: OnDemand, StandbyBPS: 64e3, Hold: 8 * second}
	server = Config{Mode: AsAsked, StandbyBPS: 64e3, Hold: 30 * second}
)

// A span is a stretch at the level "hold", by the test's clock.
type span struct{ from, to time.Duration }

// A host runs a machine as the daemon does, on a clock of its own that stops while it sleeps.
type host struct {
	*Machine
	Decision
	config Config
	in     Input
	clock  int64
	asleep bool
	spans  []span
	inbox  []letter
}

type letter struct {
	arrives time.Duration
	bytes   []byte
}

// A pair is two hosts and a path. It advances a millisecond at a time.
type pair struct {
	a, b   *host
	now    time.Duration
	loss   float64
	random *rand.Rand
}

// newPair returns a pair that has had a second to agree.
func newPair(a, b Config, seed uint64) *pair {
	p := &pair{a: &host{config: a, clock: 5e9}, b: &host{config: b, clock: 777e12}, random: rand.New(rand.NewPCG(seed, 1))}
	for _, h := range p.hosts() {
		h.Machine = New(h.config, p.random.Uint64(), h.clock)
	}
	p.run(second)
	return p
}

func (p *pair) hosts() []*host { return []*host{p.a, p.b} }

func (p *pair) other(h *host) *host { return p.hosts()[1-slices.Index(p.hosts(), h)] }

func (p *pair) run(d time.Duration) {
	for until := p.now + d; p.now < until; {
		p.now += ms
		p.advance(p.a, p.b)
		p.advance(p.b, p.a)
	}
}

func (p *pair) advance(h, other *host) {
	if h.asleep {
		h.inbox = nil
		return
	}
	h.clock += int64(ms)
	due := p.now%(25*ms) == 0 || h.Next != 0 && h.clock >= h.Next
	for ; len(h.inbox) > 0 && h.inbox[0].arrives <= p.now; h.inbox = h.inbox[1:] {
		h.Hear(h.clock, h.inbox[0].bytes)
		due = true
	}
	if due {
		was := h.Level
		h.Decision = h.Step(h.clock, h.in)
		if h.Level == LevelHold && was != LevelHold {
			h.spans = append(h.spans, span{from: p.now})
		} else if h.Level != LevelHold && was == LevelHold {
			h.spans[len(h.spans)-1].to = p.now
		}
	}
	every := 20 * ms
	if h.Level == LevelStandby {
		every = 32 * ms
	}
	if p.now%every == 0 && p.random.Float64() >= p.loss {
		other.inbox = append(other.inbox, letter{p.now + oneWay, slices.Clone(h.Message)})
	}
}

func (p *pair) busy(h *host, d time.Duration) {
	h.in.Busy = true
	p.run(d)
	h.in.Busy = false
}

// restart replaces a host's machine. The other end notices only if told is set.
func (p *pair) restart(h *host, told bool) {
	h.Machine = New(h.config, p.random.Uint64(), h.clock)
	if other := p.other(h); told {
		other.inbox = nil
		other.Reset()
	}
}

func (p *pair) at(level Level) bool { return p.a.Level == level && p.b.Level == level }
