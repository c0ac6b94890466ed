package metrics

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

type collector struct {
	activity bool
	read     func() *status.Report
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("pfshaper_"+name, help, append([]string{"iface"}, labels...), nil)
}

// These follow from the configuration, the state, the path and who is there, all of which an observer can see.
// Those that would show a hold are served with the activity, wherever a pair may run on demand.
var (
	state    = describe("state", "1 for the interface's state, 0 for the others.", "state")
	rate     = describe("rate_bytes_per_second", "The rate that the flows share.")
	frame    = describe("frame_size_bytes", "The size of every private frame.")
	cost     = describe("cost_bytes_per_day", "What the private flows send in a day, with the tunnel's overhead.")
	share    = describe("flow_share_ratio", "The flow's planned share of the rate.", "flow", "mode")
	deadline = describe("flow_max_delay_seconds", "The deadline on the flow's mean delay.", "flow")

	peers     = describe("peers", "How many far ends are here, away and gone.", "presence")
	paired    = describe("peer_paired", "1 if the far end is paired.", "peer")
	peerRate  = describe("peer_rate_bytes_per_second", "The rate of the frames to the far end, or from it.", "peer", "direction")
	peerLimit = describe("peer_limited_by", "1, with what sets the rate to the far end as a label.", "peer", "limit")
	peerRTT   = describe("peer_round_trip_seconds", "The round trip to a paired end.", "peer")
	peerLoss  = describe("peer_loss_ratio", "The part of the frames that is lost, to a paired end or from it.", "peer", "direction")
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

	peerLevel = describe("peer_level", "1, with the far end's level of cover as a label.", "peer", "level")
	dataToday = describe("data_today_bytes", "The data used today, in both directions and with the overhead.")
	dataUsed  = describe("data_period_bytes", "The data used in the data cap's period.")
	dataCap   = describe("data_cap_bytes", "The data cap.")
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

	for _, s := range []string{status.Shaping, status.Waiting, status.Blocked, status.Exposed, status.Paused, status.Off} {
		gauge(state, map[string]float64{r.State: 1}[s], s)
	}
	gauge(rate, r.RateBPS/8)
	gauge(frame, float64(r.FrameSize))
	// Under cover on demand, whatever follows the rates in force shows when each hold begins.
	rates := c.activity || !mayHold(r)
	if rates {
		gauge(cost, float64(r.BytesPerDay))
	}
	for _, f := range r.Flows {
		if f.Elsewhere {
			continue
		}
		name := label(f.Name)
		if rates {
			gauge(share, f.Share, name, string(f.Mode))
		}
		if rates && f.MaxDelayNS > 0 {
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
		gauge(dataToday, float64(r.BytesToday))
		if r.DataCapBytes > 0 {
			gauge(dataUsed, float64(r.BytesInPeriod))
			gauge(dataCap, float64(r.DataCapBytes))
		}
	}
	c.collectPeers(r.Peers, rates, gauge)
}

// mayHold reports whether the settings let a pair run on demand. It does not depend on whether one does.
func mayHold(r *status.Report) bool { return r.Pairing != nil && r.Pairing.Cover != policy.Always }

// collectPeers gives series only to the peers that are not gone, since a gateway may have thousands of those.
func (c *collector) collectPeers(all []status.Peer, rates bool, gauge func(*prometheus.Desc, float64, ...string)) {
	if len(all) == 0 {
		return
	}
	counts := map[string]float64{}
	seen := map[string]bool{} // Two series with the same labels would fail the whole scrape.
	for _, p := range all {
		counts[p.Presence]++
		name := label(p.Name)
		if p.Presence == status.Gone || seen[name] {
			continue
		}
		seen[name] = true
		gauge(paired, map[bool]float64{true: 1}[p.Paired], name)
		if c.activity {
			gauge(peerLevel, 1, name, p.Level)
		}
		if !rates {
			continue
		}
		gauge(peerRate, p.RateOutBPS/8, name, "out")
		gauge(peerLimit, 1, name, p.LimitedBy)
		if p.Paired && p.Here() {
			gauge(peerRate, p.RateInBPS/8, name, "in")
			gauge(peerRTT, float64(p.RTTNS)/1e9, name)
			gauge(peerLoss, p.Loss, name, "out")
			gauge(peerLoss, p.LossIn, name, "in")
		}
	}
	for _, presence := range []string{status.Here, status.Away, status.Gone} {
		gauge(peers, counts[presence], presence)
	}
}
