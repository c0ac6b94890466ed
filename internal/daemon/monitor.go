package daemon

import (
	"time"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/rate"
	"pfshaper/internal/rate/capacity"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/internal/wire"
)

const (
	// Rates are judged over the last few seconds, so that a warning goes away with its cause.
	samplePeriod = 500 * time.Millisecond
	window       = 10 // samples

	missedLimit = 0.01
	// A tunnel that sends next to none of so many frames, over at least so many samples, is taken to drop the dummies.
	deadFrames, deadSamples = 8, 3

	inboundLossLimit, inboundLossFrames = 0.02, 8
)

// A sample is what happened in some stretch of time.
type sample struct {
	slots, missed float64 // the clock's
	late          float64 // slots that stayed empty because their ciphertext had not come back from a tunnel that works
	offered, sent float64 // private frames that went into the tunnel, and packets that it sent
	due, released float64 // of those that it sent, the re-timer's share, and what the re-timer saw
	// strained is offered, for the peers of which the tunnel sent some; and lost is how many of those it did not.
	strained, lost   float64
	packedIn, lostIn float64 // packed frames from peers that are not paired
}

func (t *sample) add(o sample) {
	*t = sample{t.slots + o.slots, t.missed + o.missed, t.late + o.late, t.offered + o.offered, t.sent + o.sent, t.due + o.due,
		t.released + o.released, t.strained + o.strained, t.lost + o.lost, t.packedIn + o.packedIn, t.lostIn + o.lostIn}
}

func (t sample) tunnel() capacity.Tunnel {
	return capacity.Tunnel{Frames: t.strained, Late: t.late, Lost: t.lost}
}

// peerCounts are one peer's counters at the last sample.
type peerCounts struct {
	frames, frameBytes, txBytes, released, empty uint64
	stamped, packedIn, lostIn                    uint64
	waits                                        uint64
	live                                         bool
}

// A monitor holds what was sent against what should have been.
type monitor struct {
	displaced error // the last time that the gate lost its place

	at            time.Time
	up            bool
	slots, missed uint64
	txPackets     uint64
	inbound       inboundCounts

	recent []sample
	late   uint64 // slots whose ciphertext came too late, since the start
	// unsent is the frames, and samples, in a row of which a tunnel that does not show its peers has sent next to none.
	unsent struct{ frames, samples float64 }
}

// sample returns what happened since the last one, if that is due and the device has been up.
func (m *monitor) sample(sh *shaper, device host.Device) (judged rate.Sample, ok bool) {
	if time.Since(m.at) < samplePeriod-checkPeriod/2 && device.Up == m.up {
		return judged, false
	}
	health := sh.engine.Health()
	t := sample{slots: float64(health.Slots - m.slots), missed: float64(health.Missed - m.missed)}
	judged.Clock = capacity.Clock{Slots: t.slots, Missed: t.missed}
	for _, p := range sh.peers.list {
		own := samplePeer(sh, p, device.WireGuard != nil)
		t.add(own)
		judged.Ends = append(judged.Ends, own.tunnel())
	}
	if device.WireGuard == nil && t.offered > 0 {
		m.sampleTunnel(&t, float64(device.TxPackets-m.txPackets))
		judged.Shared = capacity.Tunnel{Frames: t.strained, Lost: t.lost}
	}
	judged.Receiver = m.inbound.sample(sh, device, health.Unheard, time.Since(m.at))
	if ok = m.up && device.Up; ok {
		m.recent = append(m.recent[max(len(m.recent)-window+1, 0):], t)
		m.late += uint64(t.late)
	} else { // a device that is down misses its slots by right
		m.recent, m.unsent.frames, m.unsent.samples = nil, 0, 0
	}
	m.at, m.up, m.slots, m.missed, m.txPackets = time.Now(), device.Up, health.Slots, health.Missed, device.TxPackets
	return judged, ok
}

// sampleTunnel judges a tunnel that counts only for all its far ends together.
func (m *monitor) sampleTunnel(t *sample, sent float64) {
	if t.sent = sent; sent >= t.offered/2 {
		m.unsent.frames, m.unsent.samples = 0, 0
	} else if sent <= t.offered/10 {
		m.unsent.frames, m.unsent.samples = m.unsent.frames+t.offered, m.unsent.samples+1
		return
	}
	t.strained, t.lost = t.offered, max(t.offered-sent, 0)
}

func samplePeer(sh *shaper, p *peer, wireGuard bool) (t sample) {
	now := peerCounts{
		txBytes: p.session.TxBytes, released: p.Lane.Released.Load(), empty: p.Lane.Empty.Load(), live: p.session.Live || !wireGuard,
		stamped: p.FrameBytesIn.Load(), packedIn: p.PackedIn.Load(), lostIn: p.PackedLost.Load(), waits: p.carried.Waits,
	}
	for _, id := range p.private {
		stats := sh.engine.Stats(id)
		now.frames, now.frameBytes = now.frames+stats.Real+stats.Dummy, now.frameBytes+stats.FrameBytes
	}
	then := p.counts
	p.counts = now
	if now.stamped == then.stamped && now.lostIn >= then.lostIn {
		t.packedIn, t.lostIn = float64(now.packedIn-then.packedIn), float64(now.lostIn-then.lostIn)
	}
	if !now.live || !then.live || now.frames <= then.frames || now.frameBytes <= then.frameBytes || now.txBytes < then.txBytes {
		return t // an absent peer's slots stay empty, and a change of flows resets their counts
	}
	t.offered = float64(now.frames - then.frames)
	released := now.released - then.released
	// A tunnel that sends nothing is cut off, not overloaded. And while segments wait for TCP's window, the path makes the gaps.
	excused := released == 0 || p.Lane.Lost.Load() || now.waits != then.waits
	if p.Lane.Enabled.Load() && !excused && !sh.blocking {
		t.late = float64(now.empty - then.empty)
		t.strained = t.late + float64(released)
	}
	if !wireGuard {
		return t
	}
	const heldInTunnel = 8
	size := float64(now.frameBytes-then.frameBytes)/t.offered + wire.WireGuardHeader
	t.sent = min(float64(now.txBytes-then.txBytes)/size, t.offered+heldInTunnel)
	switch {
	case p.Lane.Enabled.Load() && now.waits == then.waits:
		t.due, t.released = t.sent, float64(released)
	case !p.Lane.Enabled.Load() && t.sent > t.offered/10:
		t.strained, t.lost = t.offered, max(t.offered-t.sent, 0)
	}
	return t
}

// vanished returns an error while a tunnel takes the dummies and does not send them.
func (m *monitor) vanished() error {
	if m.unsent.frames < deadFrames || m.unsent.samples < deadSamples {
		return nil
	}
	return status.Warnf("dummies are vanishing: the tunnel sends next to none, so real packets would stand out").
		Remedyf("check that the VPN runs, and dummy_dst")
}

func (m *monitor) warn(list *warningList, rateBPS float64) {
	var t sample
	for _, each := range m.recent {
		t.add(each)
	}
	if missed := t.missed + t.late; missed > missedLimit*t.slots && missed > 2 {
		list.addAs("missed", missedSlots(min(missed/t.slots, 1), rateBPS))
	}
	if capacity.Vanished(t.sent, t.offered) {
		w := status.Warnf("dummies are vanishing: the tunnel sent fewer packets than there were slots (%.0f for %.0f), "+
			"so real traffic may stand out", t.sent, t.offered)
		list.addAs("vanishing", w.Remedyf("check that the VPN runs, that no firewall drops its packets, and dummy_dst"))
	}
	if capacity.Vanished(2*t.released, t.due) {
		w := status.Warnf("the re-timer does not see the tunnel's packets, so the time that encryption takes may show this host's load")
		list.add(w.Remedyf("another program on the outer device takes them first, or a firewall rule reroutes or rewrites them"))
	}
	if loss := t.lostIn / (t.lostIn + t.packedIn); loss > inboundLossLimit && t.lostIn > inboundLossFrames {
		w := status.Warnf("%.0f%% of the far end's frames are lost on the way here, so it may send more than the path carries", 100*loss)
		list.addAs("inbound loss", w.Remedyf("lower its rate, or set pair = true at both ends to have the rate follow the path"))
	}
	if m.displaced != nil {
		w := status.Warnf("the gate had to be put back (%v); packets may have left unshaped for up to %v", m.displaced, checkPeriod)
		list.addAs("displaced", w)
	}
}

// missedSlots is the warning for a fraction of slots that were missed.
func missedSlots(fraction, rateBPS float64) status.Warning {
	const unload = "take load off this host, or give the clock a CPU of its own with clock_cpu"
	w := status.Warnf("THE PROMISE IS AT RISK: %.1f%% of the last seconds' slots were missed, and such gaps can follow the traffic", 100*fraction)
	if fraction > 5*missedLimit && fraction < 0.99 {
		return w.Remedyf("this machine does not hold %s now: lower rate to under %s, or %s",
			units.FormatRate(rateBPS), units.FormatRate(rateBPS*(1-fraction)), unload)
	}
	return w.Remedyf(unload)
}
