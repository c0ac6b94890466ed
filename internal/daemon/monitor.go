package daemon

import (
	"fmt"
	"time"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rt"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

const (
	// Rates are judged over the last few seconds, so that a warning goes away with its cause.
	samplePeriod = 500 * time.Millisecond
	window       = 10 // samples

	missedLimit = 0.01
	// The tunnel's counters are read a moment apart from ours, and it holds a few packets itself.
	vanishedLimit = 0.05
	vanishedSlack = 8
)

// A tally is what happened in some stretch of time.
type tally struct {
	slots, missed float64
	offered, sent float64 // private frames that went into the tunnel, and packets that it sent
	due, released float64 // of those that it sent, the re-timer's share, and what the re-timer saw
}

func (t *tally) add(o tally) {
	*t = tally{t.slots + o.slots, t.missed + o.missed, t.offered + o.offered, t.sent + o.sent, t.due + o.due, t.released + o.released}
}

// endCounts are one far end's counters at the last sample.
type endCounts struct {
	frames, txBytes, released, empty uint64
	live                             bool
}

// A monitor holds what was sent against what should have been.
type monitor struct {
	displaced error // the last time that the gate lost its place

	at            time.Time
	up            bool
	slots, missed uint64
	txPackets     uint64
	ends          map[string]endCounts

	recent []tally
	late   uint64 // slots whose ciphertext came too late, since the start
}

func (m *monitor) sample(s *session, device host.Device) {
	if time.Since(m.at) < samplePeriod-guardPeriod/2 && device.Up == m.up {
		return
	}
	slots, missed := s.engine.Counts()
	t := tally{slots: float64(slots - m.slots), missed: float64(missed - m.missed)}
	m.sampleEnds(s, device, &t)
	if m.recent = append(m.recent, t); !m.up || !device.Up {
		m.recent = nil // a device that is down misses its slots by right
	} else if len(m.recent) > window {
		m.recent = m.recent[1:]
	}
	m.at, m.up, m.slots, m.missed, m.txPackets = time.Now(), device.Up, slots, missed, device.TxPackets
}

func (m *monitor) sampleEnds(s *session, device host.Device, t *tally) {
	p := s.running
	frames := make([]uint64, len(p.Ends))
	for i, f := range p.Plan.Flows {
		if f.Mode == policy.Private && p.EndOf[i] >= 0 {
			stats := s.engine.Stats(p.IDs[i])
			frames[p.EndOf[i]] += stats.Real + stats.Dummy
		}
	}
	all := make(map[string]endCounts, len(p.Ends))
	for i, end := range p.Ends {
		key := s.tunnel.ends.keys[i]
		now := endCounts{frames: frames[i], released: end.Released.Load(), empty: end.Empty.Load(), live: true}
		if wg := device.WireGuard; wg != nil {
			now.txBytes, now.live = wg.Sessions[key].TxBytes, wg.Sessions[key].Live
		}
		all[key] = now
		then := m.ends[key]
		if !now.live || !then.live || now.frames < then.frames || now.txBytes < then.txBytes {
			continue // an absent peer's slots stay empty, and a change of flows resets their counts
		}
		offered := float64(now.frames - then.frames)
		const wireGuardOverhead = 32
		sent := min(float64(now.txBytes-then.txBytes)/float64(p.Plan.FrameSize+wireGuardOverhead), offered+vanishedSlack)
		t.offered, t.sent = t.offered+offered, t.sent+sent
		if released := now.released - then.released; end.Retimed.Load() {
			t.due, t.released = t.due+sent, t.released+float64(released)
			if released > 0 { // with none, the other warnings say why
				t.missed += float64(now.empty - then.empty)
				m.late += now.empty - then.empty
			}
		}
	}
	if m.ends = all; device.WireGuard == nil {
		t.sent = float64(device.TxPackets - m.txPackets)
	}
}

func (m *monitor) warnings(s *session) (all []warning) {
	var t tally
	for _, each := range m.recent {
		t.add(each)
	}
	plan := s.running.Plan
	if share := t.missed / t.slots; share > missedLimit && t.missed > 2 {
		cure := "take load off this host, or give the clock a CPU of its own with clock_cpu"
		if share > 0.99 {
			cure = fmt.Sprintf("the device takes no frames at all; 'pfshaper doctor --iface %s --path ADDRESS' checks that full ones fit", plan.Iface)
		} else if share > 5*missedLimit {
			cure = fmt.Sprintf("this machine does not hold %s now: lower rate to under %s, or %s",
				units.FormatRate(plan.RateBPS), units.FormatRate(plan.RateBPS*(1-share)), cure)
		}
		all = append(all, warning{"missed", fmt.Sprintf("THE PROMISE IS AT RISK: %.1f%% of the last seconds' slots were missed, "+
			"and such gaps can follow the traffic; %s", 100*share, cure)})
	}
	if short(t.sent, t.offered) {
		all = append(all, warning{"vanishing", fmt.Sprintf("dummies are vanishing: the tunnel sent fewer packets than there were slots (%.0f for %.0f), "+
			"so real traffic may stand out; check that the VPN runs, that no firewall drops its packets, and dummy_dst", t.sent, t.offered)})
	}
	if short(2*t.released, t.due) {
		all = append(all, warning{"blind", "the re-timer does not see the tunnel's packets, so the time that encryption takes may show this host's load: " +
			"another program on the outer device takes them first, or a firewall rule reroutes or rewrites them"})
	}
	if m.displaced != nil {
		all = append(all, warning{"displaced", fmt.Sprintf("the gate had to be put back (%v); packets may have left unshaped for up to %v", m.displaced, guardPeriod)})
	}
	return all
}

func short(got, want float64) bool { return got < want*(1-vanishedLimit)-vanishedSlack }

// farEnds describes the inbound direction and packing, for the far ends that private flows go to.
func (m *monitor) farEnds(s *session) (inbound, packing string, all []warning) {
	p, now := s.running, rt.Now()
	private, _ := endTraffic(p)
	var served, live, shaped, unpack int
	for i, end := range p.Ends {
		if !private[i] {
			continue
		}
		served++
		if end.Far.Shaped(now) || m.ends[s.tunnel.ends.keys[i]].live {
			live++
		}
		if end.Far.Shaped(now) {
			shaped++
		}
		if end.Far.Unpacks(now) {
			unpack++
		}
	}
	if served == 0 {
		return "", "", nil
	}
	if live == 0 {
		all = append(all, warning{"alone", "no peer has a session, so the tunnel sends fewer packets than there are slots: dummies are vanishing until one connects"})
	}
	share := func(n int, whole, none string) string {
		switch n {
		case 0:
			return none
		case live:
			return whole
		}
		return fmt.Sprintf("%s for %d of %s", whole, n, countPeers(live))
	}
	if inbound = share(shaped, "shaped", "not shaped"); shaped < max(live, 1) {
		all = append(all, warning{"inbound", fmt.Sprintf("the inbound direction is not shaped (no cover arrives from %s): what comes back is visible, "+
			"and that is enough to identify pages; run pfshaperd at both ends", countPeers(max(live-shaped, 1)))})
	}
	if !p.Plan.Pack {
		return inbound, "", all
	}
	if packing = share(unpack, "on", "off: one packet a slot"); unpack < max(live, 1) {
		text := "packing is off, and each slot carries one packet, until the far end runs pfshaperd with pack = true"
		if p.Plan.FrameSize < s.device.Facts.MTU {
			text += fmt.Sprintf("; until then packets larger than frame_size (%d bytes) cannot pass", p.Plan.FrameSize)
		}
		all = append(all, warning{"packing", text})
	}
	return inbound, packing, all
}
