// Package simulate runs a user's traces through the simulator, and reports what shaping does to them.
package simulate

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/study/parallel"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// A Job says how traces are shaped.
type Job struct {
	Up, Down sim.Shaper
	Mirror   bool          // Down is a copy of Up, and a connection is in the same flow both ways
	Flow     string        // the flow that takes everything; "" goes by the selectors
	Window   time.Duration // how long each trace runs; 0 is until it is delivered
	Seed     uint64

	Bernoulli float64 // for generated arrivals of that kind: the probability, with which the leak is exact
	UpOnly    bool    // there is no other direction, as for generated arrivals

	Output *Output // where to write the shaped traces, or nil
}

// Check reports what is wrong with the job for these traces, before anything runs.
func (j Job) Check(traces []*trace.Trace) error {
	for _, t := range traces {
		if _, err := j.link(t); err != nil {
			return err
		}
	}
	return nil
}

// Run shapes each trace on its own, starting with empty queues.
func (j Job) Run(ctx context.Context, traces []*trace.Trace) (*Report, error) {
	exchanges := make([]sim.Exchange, len(traces))
	err := parallel.Each(ctx, len(traces), func(i int) error {
		link, err := j.link(traces[i])
		if err != nil {
			return err
		}
		link.Up.Seed, link.Down.Seed = j.Seed<<32+uint64(2*i), j.Seed<<32+uint64(2*i+1)
		e, err := link.Run(ctx, traces[i].Packets, j.Window, j.Output != nil)
		if err != nil {
			return fmt.Errorf("%s: %w", units.Text(traces[i].Name), err)
		}
		if j.Output != nil {
			err = j.Output.add(i, e.Frames())
			e.Up.Frames, e.Down.Frames = nil, nil
		}
		exchanges[i] = e
		return err
	})
	if err != nil {
		return nil, err
	}
	report := j.report(traces, exchanges)
	warnings, err := j.Output.finish(ctx, traces)
	report.Warnings = append(report.Warnings, warnings...)
	return report, err
}

func (j Job) link(t *trace.Trace) (link sim.Link, err error) {
	link = sim.Link{Up: j.Up, Down: j.Down}
	if link.UpFlowOf, err = j.classifier(j.Up, t, true); err != nil {
		return link, err
	}
	if link.DownFlowOf = link.UpFlowOf; !j.Mirror {
		link.DownFlowOf, err = j.classifier(j.Down, t, false)
	}
	return link, err
}

func (j Job) classifier(s sim.Shaper, t *trace.Trace, up bool) (func(conn uint32) int, error) {
	var names []string
	for _, f := range s.Flows {
		names = append(names, units.Quote(f.Name))
	}
	choice := "name one with --flow: " + strings.Join(names[:min(len(names), 12)], ", ")
	flows := []int{s.Classify(netip.AddrPort{}, netip.AddrPort{}, 0)}
	switch named := slices.IndexFunc(s.Flows, func(f policy.Flow) bool { return f.Name == j.Flow }); {
	case j.Flow != "" && named >= 0:
		flows[0] = named
	case j.Flow != "" && up:
		return nil, fmt.Errorf("there is no flow %s; %s", units.Quote(j.Flow), choice)
	case len(t.Conns) > 0:
		flows = flows[:0]
		for _, c := range t.Conns {
			if !up {
				c.Client, c.Server = c.Server, c.Client
			}
			flows = append(flows, s.Classify(c.Client, c.Server, c.Proto))
		}
	}
	if slices.Contains(flows, -1) {
		return nil, fmt.Errorf("no flow takes the packets of %s; %s", units.Text(t.Name), choice)
	}
	return func(conn uint32) int { return flows[min(int(conn), len(flows)-1)] }, nil
}
