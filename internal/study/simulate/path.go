package simulate

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"pfshaper/internal/study/plot"
	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/sim/path"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

const (
	// The ends find each other before anything is measured, and packets have some time to arrive afterwards.
	settling = 5 * time.Second

	defaultPathLength = 2 * time.Minute
	betweenTraces     = time.Second

	maxPathLength  = 24 * time.Hour
	maxPathPackets = 50e6 // about a minute's work
)

// A PathJob runs two paired ends over a modelled path.
type PathJob struct {
	sim.PairConfig
	Traces []*trace.Trace // played one after another; with none, a call runs beside a download
	Rival  sim.Algorithm  // of a greedy flow outside the tunnel, towards the client; "" for none
	Length time.Duration  // 0 is until the traces end, or two minutes without any
}

// A PathReport is what a PathJob found.
type PathReport struct {
	DurationNS  int64           `json:"duration_ns"`
	Up          PathDirection   `json:"up"`
	Down        PathDirection   `json:"down"`
	DownloadBPS float64         `json:"download_bps,omitempty"` // inside the tunnel, if there were no traces
	Rival       string          `json:"rival,omitempty"`
	RivalBPS    float64         `json:"rival_bps,omitempty"`
	Input       []trace.Reading `json:"input,omitempty"`
	Warnings    []string        `json:"warnings"`
}

// A PathDirection has the figures of one direction's frames, and of the call's or the traces' packets in them.
type PathDirection struct {
	RateBPS      float64 `json:"rate_bps"`
	Filled       float64 `json:"filled"` // of the capacity; 0 without a bottleneck
	FrameSize    int     `json:"frame_size"`
	FrameLoss    float64 `json:"frame_loss"`
	FrameDelayNS int64   `json:"frame_delay_ns"`

	Packets     int     `json:"packets"`
	Loss        float64 `json:"loss"`
	MeanDelayNS int64   `json:"mean_delay_ns"`
	P95DelayNS  int64   `json:"p95_delay_ns"`

	span sim.Span
}

func (j PathJob) length() time.Duration {
	var all time.Duration
	for _, t := range j.Traces {
		all += min(trace.Duration(t.Packets), maxPathLength) + betweenTraces
	}
	return cmp.Or(j.Length, all, defaultPathLength)
}

// Check refuses a job that would take too long.
func (j PathJob) Check() error {
	bps := j.Ends[sim.Laptop].RateBPS + j.Ends[sim.Server].RateBPS
	if down := j.Paths[sim.Down]; j.Rival != "" {
		bps += slices.Max(append([]float64{down.BPS}, down.Trace...))
	}
	size := min(j.Ends[sim.Laptop].FrameSize, j.Ends[sim.Server].FrameSize)
	if length := j.length(); length > maxPathLength || bps*(length+2*settling).Seconds()/8/float64(size) > maxPathPackets {
		return fmt.Errorf("a run over a path lasts at most a day, and has at most %.0f million frames; lower the rates, or give a --duration under %s",
			maxPathPackets/1e6, units.FormatTime(min(length, maxPathLength)))
	}
	return nil
}

// Run simulates the pair.
func (j PathJob) Run(ctx context.Context) (*PathReport, error) {
	s, err := sim.NewPair(j.PairConfig)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	s.Cancelled = func() bool { return ctx.Err() != nil }
	s.Measure(settling)

	length, download, rival := j.length(), new(sim.Flow), new(sim.Flow)
	var played [2]*sim.Playback
	for side := range sim.Side(2) {
		if len(j.Traces) == 0 {
			played[side] = s.Call(side, length)
		} else {
			played[side] = s.Play(side, j.packets(side, length))
		}
	}
	if len(j.Traces) == 0 {
		download = s.Download(sim.Down, sim.Cubic)
	}
	if j.Rival != "" {
		rival = s.Compete(sim.Down, j.Rival)
	}
	spans := s.Measure(length)
	seconds := (s.Now() - settling).Seconds()
	r := &PathReport{
		DurationNS: int64(s.Now() - settling), Rival: string(j.Rival), Warnings: []string{},
		DownloadBPS: 8 * float64(download.Bytes) / seconds, RivalBPS: 8 * float64(rival.Bytes) / seconds,
	}
	s.Measure(settling)

	for side, d := range []*PathDirection{&r.Up, &r.Down} {
		span, p := spans[side], played[side]
		mean, p95 := p.Delay()
		*d = PathDirection{
			RateBPS: span.SentBPS, Filled: span.Filled, FrameSize: s.Decision(sim.Side(side)).FrameSize,
			FrameLoss: span.Loss, FrameDelayNS: int64(span.Delay),
			Packets: p.Sent, Loss: p.Loss(), MeanDelayNS: int64(mean), P95DelayNS: int64(p95), span: span,
		}
	}
	if d := s.Decision(sim.Laptop); !d.Paired {
		r.Warnings = append(r.Warnings, "the ends did not pair over this path, so their rates did not follow it")
	}
	return r, cmp.Or(s.Err(), ctx.Err())
}

// packets returns those of one direction that come within length, cut to the MTU.
func (j PathJob) packets(side sim.Side, length time.Duration) (packets []trace.Packet) {
	var start time.Duration
	for _, t := range j.Traces {
		for _, p := range trace.Split(trace.Direction(t.Packets, side == sim.Up), j.Ends[side].FrameSize) {
			if p.Time < length-start {
				packets = append(packets, trace.Packet{Time: start + p.Time, Size: p.Size, Conn: p.Conn})
			}
		}
		start += min(trace.Duration(t.Packets), maxPathLength) + betweenTraces
	}
	return packets
}

// Text writes the report for people.
func (r *PathReport) Text(w io.Writer) error {
	var b strings.Builder
	b.WriteString(trace.Explain(r.Input))
	traffic := "the traces"
	if len(r.Input) == 0 {
		traffic = "a call, beside a download that gets " + units.FormatRate(r.DownloadBPS)
	}
	fmt.Fprintf(&b, "Two paired ends for %s. The packets are those of %s.\nDelays are beyond the path's own.\n\n", formatNS(r.DurationNS), traffic)
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\tRATE\tFILLS\tFRAME SIZE\tFRAMES LOST\tPACKETS\tLOST\tMEAN DELAY\t95% WITHIN")
	for i, d := range []PathDirection{r.Up, r.Down} {
		filled := "-"
		if d.Filled > 0 {
			filled = fmt.Sprintf("%.0f%%", 100*d.Filled)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%.2f%%\t%d\t%.2f%%\t%s\t%s\n", directionNames[i], units.FormatRate(d.RateBPS), filled,
			d.FrameSize, 100*d.FrameLoss, d.Packets, 100*d.Loss, formatNS(d.MeanDelayNS), formatNS(d.P95DelayNS))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	if r.Rival != "" {
		fmt.Fprintf(&b, "\nThe %s flow beside the tunnel gets %s.\n", r.Rival, units.FormatRate(r.RivalBPS))
	}
	_, err := io.WriteString(w, b.String())
	return err
}

var directionNames = [2]string{"up", "down"}

// Figure draws the rate against the capacity, for each direction that has a bottleneck, or else for both.
func (r *PathReport) Figure() plot.Figure {
	f := plot.Figure{Title: "The rate of a pair, and the capacity of its path", Note: "Simulated. Rates include the tunnel's overhead."}
	for i, d := range []PathDirection{r.Up, r.Down} {
		if d.Filled == 0 && r.Up.Filled+r.Down.Filled > 0 {
			continue
		}
		panel := plot.Panel{Title: directionNames[i], X: plot.Axis{Label: "seconds"}, Y: plot.Axis{Label: "Mbit/s", Zero: true}}
		if !math.IsInf(d.span.Capacities[0], 0) {
			panel.Series = append(panel.Series, rateSeries("capacity", d.span.Capacities))
		}
		panel.Series = append(panel.Series, rateSeries("sent", d.span.Rates))
		f.Panels = append(f.Panels, panel)
	}
	return f
}

// rateSeries averages the steps of a long run, so that the picture stays small.
func rateSeries(name string, bps []float64) plot.Series {
	const mostPoints = 600
	s, each := plot.Series{Name: name}, (len(bps)+mostPoints-1)/mostPoints
	for chunk := range slices.Chunk(bps, each) {
		sum := 0.0
		for _, v := range chunk {
			sum += v
		}
		s.X, s.Y = append(s.X, float64(len(s.X)*each)*path.TraceStep.Seconds()), append(s.Y, sum/float64(len(chunk))/1e6)
	}
	return s
}
