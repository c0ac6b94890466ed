package sim

// This file holds what can be done to a pair while it runs.

import "pfshaper/internal/study/sim/path"

// ChangePath edits one direction of the path.
func (p *Pair) ChangePath(direction Side, edit func(*path.Config)) {
	c := p.links[direction].Config()
	edit(&c)
	p.links[direction].Configure(p.now, c)
}

// ChangePaths edits both directions.
func (p *Pair) ChangePaths(edit func(*path.Config)) {
	p.ChangePath(Up, edit)
	p.ChangePath(Down, edit)
}

// Restart ends what runs at an end, and starts this in its place.
func (p *Pair) Restart(side Side, software Software) {
	p.Resume(side)
	h := p.hosts[side]
	h.Software = software
	plan, err := h.plan()
	if err != nil {
		p.fail(err)
		return
	}
	h.start(plan, p.now)
}

// SetRateIn reloads an end's daemon with another rate_in.
func (p *Pair) SetRateIn(side Side, bps float64) {
	h := p.hosts[side]
	h.RateInBPS = bps
	plan, err := h.plan()
	if err != nil {
		p.fail(err)
		return
	}
	h.governor.reload(plan)
	h.step(p.now)
}

// SetSpent says whether an end's data cap is spent, which keeps both ends at standby.
func (p *Pair) SetSpent(side Side, spent bool) { p.hosts[side].input.Allowance.Spent = spent }

// Suspend stops an end and its clock. What arrives for it is lost.
func (p *Pair) Suspend(side Side) {
	if h := p.hosts[side]; !h.asleep {
		h.asleep, h.asleepSince = true, p.now
	}
}

// Resume lets a suspended end go on where it stopped.
func (p *Pair) Resume(side Side) {
	h := p.hosts[side]
	if !h.asleep {
		return
	}
	h.asleep = false
	h.offset -= h.local(p.now) - h.local(h.asleepSince)
	if h.slotAt != path.Never {
		h.slotAt += p.now - h.asleepSince
	}
}
