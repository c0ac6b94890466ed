// Package selftest measures what this machine's shaped traffic gives away. It runs the real daemon
// between two namespaces, plants a random watermark in the traffic, and attacks a capture of it.
package selftest

import (
	"context"
	"fmt"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/selftest/decoder"
	"pfshaper/internal/cli"
	"pfshaper/internal/units"
)

// The time of one secret bit. Standby sends so few frames that it needs a longer one.
const (
	Window        = 50 * time.Millisecond
	StandbyWindow = 250 * time.Millisecond
)

// The limits of Options.Duration.
const (
	MinDuration        = 2 * time.Second
	MinStandbyDuration = MinDuration / Window * StandbyWindow
	MaxDuration        = time.Hour
)

const controlWindows = 80

// Options say what to measure.
type Options struct {
	Binaries netlab.Binaries
	Config   Config
	Rate     string        // overrides the configuration's, unless empty
	Host     string        // whose flows to run, of a file that several hosts share
	Duration time.Duration // of each shaped case
	Loads    []bool        // a shaped case for each: whether a 1 also busies every core
	Tunnel   bool          // shape inside WireGuard, and attack the ciphertext
	Batched  bool          // pass --batched to the daemon
	Inline   bool          // let the far end receive the frames, in place of dropping them
	// Pair runs the daemon at both ends. It implies Tunnel, and each of the next three implies it.
	Pair          bool
	BottleneckBPS float64 // of the path beyond the eavesdropper, or 0 for none
	Standby       bool    // keep both ends at standby
	TLS           bool    // carry the tunnel in TLS on TCP
	// VPN, if set, makes the Tunnel in WireGuard's place, with the inner addresses of a netlab.Tunnel and one name at both ends.
	VPN func(netlab.Pair) (iface string)
	// Begin is called as a case starts.
	Begin func(name string, length time.Duration)
}

func (o Options) window() time.Duration {
	if o.Standby {
		return StandbyWindow
	}
	return Window
}

// A Report is the outcome of a self-test.
type Report struct {
	RateBPS       float64  `json:"rate_bps"`
	FrameSize     int      `json:"frame_size"`
	Tunnel        bool     `json:"tunnel"`
	Paired        bool     `json:"paired"`
	BottleneckBPS float64  `json:"bottleneck_bps,omitempty"`
	Standby       bool     `json:"standby"`
	TLS           bool     `json:"tls,omitempty"`
	FarEnd        string   `json:"far_end"`
	WindowNS      int64    `json:"window_ns"`
	Control       Case     `json:"control"`
	Shaped        []Case   `json:"shaped"`
	Leak          bool     `json:"leak"`     // in any shaped case
	Warnings      []string `json:"warnings"` // the daemon's, at the end
}

// A Case is one watermark and its attack.
type Case struct {
	Name      string         `json:"name"`
	Load      bool           `json:"load"`
	Bits      int            `json:"bits"` // that were guessed
	Accuracy  float64        `json:"accuracy"`
	Low       float64        `json:"accuracy_low"`
	High      float64        `json:"accuracy_high"`
	PValue    float64        `json:"p_value"`
	BoundBPS  float64        `json:"bound_bps"`
	Leak      bool           `json:"leak"`
	Features  []decoder.Sign `json:"features"`
	ZLimit    float64        `json:"z_limit"`
	Delivered float64        `json:"delivered"` // the share of the watermark's datagrams
	Frames    int            `json:"frames"`
	WireBPS   float64        `json:"wire_bps"`        // the mean rate that the eavesdropper saw
	Clock     *Clock         `json:"clock,omitempty"` // nil for the control
}

// Clock is how the daemon fared during a case.
type Clock struct {
	TickNS      float64 `json:"tick_ns"` // as the eavesdropper found it
	MissedSlots uint64  `json:"missed_slots"`
	Sent        float64 `json:"sent"` // captured frames over planned frames
	CPU         float64 `json:"cpu"`  // in cores
	// SteppedDownToBPS is set if the daemon could not hold its rate, and lowered it to this.
	SteppedDownToBPS float64 `json:"stepped_down_to_bps,omitempty"`
	LimitedBy        string  `json:"limited_by,omitempty"` // what set a paired end's rate at the end
}

// Run measures the shaped cases and then the control. It returns an error, not a clean report, if
// the attack cannot read the control or the watermark's traffic did not get through.
func Run(ctx context.Context, o Options) (Report, error) {
	o.Pair = o.Pair || o.Standby || o.TLS || o.BottleneckBPS > 0 || o.Tunnel && o.Config.paired
	o.Tunnel = o.Tunnel || o.Pair
	if o.BottleneckBPS > 0 && o.Config.fixedRate {
		return Report{}, cli.Usagef("%s says follow = false, so its rate would not follow a bottleneck; leave out --bottleneck", o.Config.name())
	}
	var lab netlab.Lab
	defer lab.Close()
	r, err := newRig(ctx, &lab, o)
	if err != nil {
		return Report{}, err
	}
	report := Report{RateBPS: r.plan.RateBPS, FrameSize: r.plan.FrameSize, Tunnel: o.Tunnel, FarEnd: "drop", WindowNS: o.window().Nanoseconds()}
	report.Paired, report.BottleneckBPS, report.Standby, report.TLS = o.Pair, o.BottleneckBPS, o.Standby, o.TLS
	if o.Standby {
		report.RateBPS = r.framesPerSecond * 8 * float64(r.plan.FrameSize)
	}
	if o.Inline || o.Pair {
		report.FarEnd = "inline"
	}
	for _, load := range o.Loads {
		name := "shaped"
		if o.Standby {
			name = "standby"
		}
		if load {
			name += ", with CPU load"
		}
		c, err := r.shapedCase(ctx, name, load)
		if err != nil {
			return Report{}, err
		}
		report.Shaped, report.Leak = append(report.Shaped, c), report.Leak || c.Leak
	}
	status, err := r.daemon.Status()
	if err != nil {
		return Report{}, err
	}
	report.Warnings = append([]string{}, status.Warnings...)
	for _, d := range []*netlab.Daemon{r.daemon, r.farDaemon} {
		if d == nil {
			continue
		}
		if result, err := d.Control("unload"); err != nil || result.Code != 0 {
			return Report{}, fmt.Errorf("stop the daemon for the control: %v %s", err, result.Err)
		}
	}
	if o.TLS { // the carrier has gone with the daemons
		if err := r.tunnel.UseUDP(); err != nil {
			return Report{}, err
		}
	}
	report.Control, _, err = r.measure(ctx, "unshaped (control)", false, controlWindows*o.window(), decoder.Calibrate(nil, r.slotNS()))
	if err == nil && report.Control.Accuracy < 0.8 {
		err = fmt.Errorf("the attack read only %.0f%% of the unshaped control, so this run proves nothing; try again when the machine is less busy", 100*report.Control.Accuracy)
	}
	return report, err
}

func (r *rig) shapedCase(ctx context.Context, name string, load bool) (Case, error) {
	if err := r.restoreRate(); err != nil {
		return Case{}, err
	}
	grid, err := r.calibrate(ctx)
	if err != nil {
		return Case{}, err
	}
	before, err := r.sample()
	if err != nil {
		return Case{}, err
	}
	r.sentBytes = 0
	c, sent, err := r.measure(ctx, name, load, r.Duration, grid)
	if err != nil {
		return Case{}, err
	}
	after, err := r.sample()
	if err != nil {
		return Case{}, err
	}
	switch { // in a tunnel the capture cannot tell, which is the point
	case r.Pair:
		c.Delivered = min(float64(after.arrivedBytes-before.arrivedBytes)/float64(max(r.sentBytes, 1)), 1)
	case r.Tunnel:
		c.Delivered = min(float64(after.real-before.real)/float64(max(sent, 1)), 1)
	}
	if c.Delivered < 0.5 && after.steppedDownTo > 0 {
		return Case{}, fmt.Errorf("the daemon could not hold its rate and stepped down to %s, where only %.0f%% of the watermark's traffic got through, so this run proves nothing; "+
			"try a lower --rate or a less busy machine", units.FormatRate(after.steppedDownTo), 100*c.Delivered)
	}
	if c.Delivered < 0.5 {
		return Case{}, fmt.Errorf("only %.0f%% of the watermark's traffic got through the shaper, so this run proves nothing; try a lower --rate or a less busy machine", 100*c.Delivered)
	}
	c.Clock = &Clock{
		TickNS:           grid.TickNS,
		MissedSlots:      after.missed - before.missed,
		Sent:             float64(c.Frames) / (r.framesPerSecond * r.Duration.Truncate(r.window()).Seconds()),
		CPU:              (after.cpu - before.cpu).Seconds() / after.at.Sub(before.at).Seconds(),
		SteppedDownToBPS: after.steppedDownTo,
		LimitedBy:        after.peer.LimitedBy,
	}
	if r.Standby && (after.peer.Level != "standby" || c.Clock.Sent > 1.1) {
		return Case{}, fmt.Errorf("a hold began during the test, so this run says nothing of standby; try again when the machine is less busy")
	}
	return c, nil
}

// restoreRate undoes a step down, so that each case begins at the rate that was asked for.
func (r *rig) restoreRate() error {
	status, err := r.daemon.Status()
	if err != nil || !status.SteppedDown() {
		return err
	}
	if result, err := r.daemon.Control("reload"); err != nil || result.Code != 0 {
		return fmt.Errorf("restore the rate after a step down: %v %s", err, result.Err)
	}
	return nil
}
