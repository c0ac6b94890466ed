package simulate

import (
	"fmt"
	"slices"
	"time"

	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
	"pfshaper/policy"
	"pfshaper/solver"
)

// Figures are what became of some packets.
type Figures struct {
	Packets     int64   `json:"packets"`
	Delivered   int64   `json:"delivered"`
	Dropped     int64   `json:"dropped"`
	Loss        float64 `json:"loss"`
	MeanDelayNS int64   `json:"mean_delay_ns"`
	P99DelayNS  int64   `json:"p99_delay_ns"`
	MaxDelayNS  int64   `json:"max_delay_ns"`
	Real        int64   `json:"real"`
	Dummy       int64   `json:"dummy"`
	Bytes       int64   `json:"bytes"`
	ShapedBytes int64   `json:"shaped_bytes"`
	Overhead    float64 `json:"overhead"`
}

// Durations are the time to the last packet, before and after shaping. Over several traces they are means.
type Durations struct {
	DurationNS       int64 `json:"duration_ns"`
	ShapedDurationNS int64 `json:"shaped_duration_ns"`
}

// A Report covers all traces and both directions.
type Report struct {
	Figures
	Durations
	Up       *Direction      `json:"up"`
	Down     *Direction      `json:"down,omitempty"`
	Traces   []Trace         `json:"traces"`
	Input    []trace.Reading `json:"input"` // how the files were understood
	Warnings []string        `json:"warnings"`
}

// A Direction is what one end sends.
type Direction struct {
	Figures
	Shaped      bool    `json:"shaped"`
	SlotNS      float64 `json:"slot_ns,omitempty"`
	FrameSize   int     `json:"frame_size,omitempty"`
	Pack        bool    `json:"pack"`
	BytesPerDay float64 `json:"bytes_per_day"`
	Leak        *Leak   `json:"leak,omitempty"`
	Flows       []Flow  `json:"flows"`
}

// A Leak is what partial cover tells an eavesdropper about the private flows' traffic.
type Leak struct {
	BitsPerSlot   float64 `json:"bits_per_slot"`
	BitsPerSecond float64 `json:"bits_per_second"`
	Exact         bool    `json:"exact"` // else an upper bound
}

// A Flow is one flow in one direction.
type Flow struct {
	Name string      `json:"name"`
	Mode policy.Mode `json:"mode"`
	G    uint32      `json:"g"`
	Tau  uint32      `json:"tau"`
	Figures
}

// A Trace is one input, in both directions.
type Trace struct {
	Name string `json:"name"`
	Figures
	Durations
}

func figuresOf(c *sim.Counts) Figures {
	return Figures{
		Packets: c.Packets, Delivered: c.Delivered, Dropped: c.Dropped, Loss: c.Loss(),
		MeanDelayNS: int64(c.MeanDelay()), P99DelayNS: int64(c.Quantile(0.99)), MaxDelayNS: int64(c.Quantile(1)),
		Real: c.Real, Dummy: c.Dummy, Bytes: c.Bytes, ShapedBytes: c.WireBytes, Overhead: c.Overhead(),
	}
}

func (j Job) report(traces []*trace.Trace, exchanges []sim.Exchange) *Report {
	r := &Report{Warnings: []string{}}
	var all sim.Counts
	var ups, downs []*sim.Result
	var before, after, span float64
	for i, e := range exchanges {
		var both sim.Counts
		both.Add(e.Up.Counts)
		both.Add(e.Down.Counts)
		all.Add(both)
		ups, downs = append(ups, e.Up), append(downs, e.Down)
		d := Durations{int64(trace.Duration(traces[i].Packets)), int64(e.Duration())}
		r.Traces = append(r.Traces, Trace{traces[i].Name, figuresOf(&both), d})
		before, after = before+float64(d.DurationNS), after+float64(d.ShapedDurationNS)
		if j.Window > 0 {
			span += float64(j.Window)
		} else {
			span += float64(max(d.DurationNS, d.ShapedDurationNS))
		}
	}
	n := float64(len(traces))
	r.Figures, r.Durations = figuresOf(&all), Durations{int64(before / n), int64(after / n)}
	if r.Up = j.direction(j.Up, ups, span); !j.UpOnly {
		r.Down = j.direction(j.Down, downs, span)
	}
	j.warn(r, &all, traces)
	return r
}

// direction sums up one end's results, which together took spanNS.
func (j Job) direction(s sim.Shaper, results []*sim.Result, spanNS float64) *Direction {
	d := &Direction{Pack: s.Pack, BytesPerDay: s.BytesPerDay()}
	if d.Shaped = slices.ContainsFunc(s.Flows, func(f policy.Flow) bool { return f.G > 0 }); d.Shaped {
		d.SlotNS, d.FrameSize = s.SlotNS, s.FrameSize
	}
	if s.Silence > 0 {
		d.Leak = &Leak{Exact: true}
	}
	var all sim.Counts
	for i, f := range s.Flows {
		var c sim.Counts
		for _, result := range results {
			c.Add(result.Flows[i])
		}
		all.Add(c)
		d.Flows = append(d.Flows, Flow{f.Name, f.Mode, f.G, f.Tau, figuresOf(&c)})
		if d.Leak != nil && f.Mode == policy.Private && !f.Elsewhere {
			j.addLeak(d.Leak, s, f, min(float64(c.Real)/max(spanNS/s.SlotNS, 1), 1))
		}
	}
	d.Figures = figuresOf(&all)
	return d
}

// addLeak adds the leak of a flow that sent real frames in the given fraction of all slots.
func (j Job) addLeak(l *Leak, s sim.Shaper, f policy.Flow, real float64) {
	bits, exact := solver.LeakBound(real, float64(f.G)/float64(f.Tau), 1-s.Silence), false
	if regular := f.Tau%f.G == 0 && (f.G == 1 || !s.Block); j.Bernoulli > 0 && regular && len(s.Flows) == 1 && f.MaxDelay == 0 && !s.Pack {
		bits, exact = solver.Leak(j.Bernoulli, int(f.Tau/f.G), 1-s.Silence)
	}
	l.BitsPerSlot += bits
	l.BitsPerSecond += bits * float64(time.Second) / s.SlotNS
	l.Exact = l.Exact && exact
}

func (j Job) warn(r *Report, all *sim.Counts, traces []*trace.Trace) {
	warn := func(when bool, format string, args ...any) {
		if when {
			r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
		}
	}
	deadline := slices.ContainsFunc(slices.Concat(j.Up.Flows, j.Down.Flows), func(f policy.Flow) bool { return f.MaxDelay > 0 })
	warn(deadline && all.Loss() > 0.01, "a replay does not slow down as TCP would, so what exceeds the rate is lost here; --no-deadline shows how long it takes to deliver instead")
	warn(!deadline && all.Dropped > 0, "%d packets were dropped at a queue's hard limit, or by a flow that this host does not run", all.Dropped)
	left := all.Packets - all.Delivered - all.Dropped
	warn(left > 0, "%d packets were still waiting at the end of --duration, and are not in the delays", left)
	warn(j.Window > 0 && slices.ContainsFunc(traces, func(t *trace.Trace) bool { return trace.Duration(t.Packets) >= j.Window }),
		"packets that come after %s are left out", units.FormatTime(j.Window))
	if i := slices.IndexFunc(j.Up.Flows, sim.Unseen); i >= 0 && j.Flow == "" {
		warn(true, "flow %s takes no packet here, since a trace shows no mark, uid, cgroup or in_iface; --flow gives it all", units.Quote(j.Up.Flows[i].Name))
	}
	warn(j.Flow == "" && len(j.Up.Flows) > 1 && len(traces[0].Conns) == 0,
		"these packets have no addresses, so all go to the flow that takes everything else; --flow names another")
	warn(j.Up.Silence > 0, "partial cover leaks, and the daemon does not offer it")
}
