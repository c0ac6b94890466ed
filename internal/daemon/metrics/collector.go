package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"pfshaper/internal/report"
	"pfshaper/internal/units"
)

type collector struct {
	activity bool
	read     func() *report.Report
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("pfshaper_"+name, help, append([]string{"iface"}, labels...), nil)
}

// These follow from the configuration and the state alone.
var (
	state    = describe("state", "1 for the interface's state, 0 for the others.", "state")
	rate     = describe("rate_bytes_per_second", "The rate that the flows share.")
	frame    = describe("frame_size_bytes", "The size of every private frame.")
	cost     = describe("cost_bytes_per_day", "What the private flows send in a day, with the tunnel's overhead.")
	share    = describe("flow_share_ratio", "The flow's planned share of the rate.", "flow", "mode")
	deadline = describe("flow_max_delay_seconds", "The deadline on the flow's mean delay.", "flow")
)

// These reveal activity. Missed slots and warnings are among them, since they follow the load.
var (
	slots    = describe("slots_total", "Slots served.")
	missed   = describe("missed_slots_total", "Slots that the clock missed.")
	warnings = describe("warnings", "How many warnings 'pfshaper status' shows.")
	drops    = describe("drops_total", "Packets dropped, by reason.", "reason")
	packets  = describe("flow_real_packets_total", "Real packets sent.", "flow")
	dummies  = describe("flow_dummy_frames_total", "Dummies sent.", "flow")
	dropped  = describe("flow_dropped_packets_total", "Packets dropped.", "flow")
	sent     = describe("flow_sent_bytes_total", "Bytes of real packets sent.", "flow")
	delay    = describe("flow_mean_delay_seconds", "The mean delay of the packets sent.", "flow")
	queued   = describe("flow_queued_packets", "Packets waiting for a slot.", "flow")
)

// Describe announces nothing, so that registering does not call read.
func (*collector) Describe(chan<- *prometheus.Desc) {}

// label makes a name plain text. Doubling its backslashes first keeps distinct names distinct.
func label(name string) string { return units.Text(strings.ReplaceAll(name, `\`, `\\`)) }

func (c *collector) Collect(out chan<- prometheus.Metric) {
	r := c.read()
	if r == nil {
		return
	}
	emitter := func(kind prometheus.ValueType) func(*prometheus.Desc, float64, ...string) {
		return func(desc *prometheus.Desc, value float64, labels ...string) {
			out <- prometheus.MustNewConstMetric(desc, kind, value, append([]string{label(r.Iface)}, labels...)...)
		}
	}
	gauge, counter := emitter(prometheus.GaugeValue), emitter(prometheus.CounterValue)

	for _, s := range []string{report.Shaping, report.Waiting, report.Blocked, report.Off} {
		gauge(state, map[string]float64{r.State: 1}[s], s)
	}
	gauge(rate, r.RateBPS/8)
	gauge(frame, float64(r.FrameSize))
	gauge(cost, float64(r.BytesPerDay))
	for _, f := range r.Flows {
		if f.Elsewhere {
			continue
		}
		name := label(f.Name)
		gauge(share, f.Share, name, string(f.Mode))
		if f.MaxDelayNS > 0 {
			gauge(deadline, float64(f.MaxDelayNS)/1e9, name)
		}
		if c.activity && f.Live != nil {
			counter(packets, float64(f.Live.Real), name)
			counter(dummies, float64(f.Live.Dummy), name)
			counter(dropped, float64(f.Live.Dropped), name)
			counter(sent, float64(f.Live.SentBytes), name)
			gauge(delay, float64(f.Live.MeanDelayNS)/1e9, name)
			gauge(queued, float64(f.Live.Queued), name)
		}
	}
	if c.activity && r.Live != nil {
		counter(slots, float64(r.Slots))
		counter(missed, float64(r.Missed))
		gauge(warnings, float64(len(r.Warnings)))
		for reason, n := range r.Drops {
			counter(drops, float64(n), label(reason))
		}
	}
}
