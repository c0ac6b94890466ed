package daemon

import (
	"fmt"

	"pfshaper/internal/rate"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

// A tally counts the far ends that private flows go to.
type tally struct {
	served, online, silent int
	shaped, unpacking      int     // of those online
	unpaired, always       int     // likewise: that do not pair, and that pair but want cover always on
	awaited, withheld      int     // likewise: that are kept at standby until they pair, and whose packets wait
	why                    string  // one of them does not pair
	stretched              int     // that are sent too little for their deadlines
	stretch                float64 // the most by which those are multiplied
}

func (sh *shaper) tally(v *view) (t tally) {
	now, pairing := sh.sys.now(), sh.running.plan.Pairing
	count := func(n *int, when bool) {
		if when {
			*n++
		}
	}
	for i, p := range sh.peers.list {
		s := &v.status[i]
		count(&t.served, len(p.private) > 0)
		count(&t.silent, len(p.private) > 0 && s.Silent())
		if len(p.private) == 0 || !s.Online {
			continue
		}
		t.online++
		count(&t.shaped, s.Pair.Paired || p.Far.Shaped(now))
		count(&t.unpacking, s.Pair.Paired || p.Far.Unpacks(now))
		count(&t.always, s.Pair.Paired && pairing.Cover == policy.OnDemand && s.Level.PeerKnown && !s.Level.Agreed)
		count(&t.withheld, s.Withheld)
		if pairing.Enabled && !s.Pair.Paired {
			t.why = s.Pair.Why
			count(&t.awaited, s.Limits.Has(rate.Unpaired))
			count(&t.unpaired, !s.Limits.Has(rate.Unpaired))
		}
		if s.Stretch > 1 && !s.Standby {
			t.stretched, t.stretch = t.stretched+1, max(t.stretch, s.Stretch)
		}
	}
	if plan := sh.running.plan; len(sh.peers.list) == 0 {
		for i, share := range v.Shares {
			if share.MaxDelay > plan.Flows[i].MaxDelay {
				t.stretch = float64(share.MaxDelay) / float64(plan.Flows[i].MaxDelay)
			}
		}
	}
	return t
}

// describe says in a few words how many of the far ends that are online do something.
func (t tally) describe(n int, all, none string) string {
	switch {
	case t.served == 0:
		return ""
	case t.online == 0 && t.silent > 0:
		return "away"
	case n == 0:
		return none
	case n == t.online:
		return all
	}
	return fmt.Sprintf("%s for %d of %s", all, n, countPeers(t.online))
}

// warn adds what is wrong with the far ends.
func (t tally) warn(list *warningList, sh *shaper) {
	plan := sh.running.plan
	if t.stretch > 1 {
		whose := ""
		if t.stretched > 0 {
			whose = " for " + countPeers(t.stretched)
		}
		w := status.Warnf("the rate is too low for the deadlines%s, so they are stretched, up to %.3g times", whose, t.stretch)
		list.addAs("stretch", w.Remedyf("raise the rate or max_delay, unless the path is the limit"))
	}
	// Nobody is expected while paired ends are asleep, or on a gateway that shares between those who are online.
	expected := t.online
	if t.served > 0 && t.silent == 0 && !plan.ShareOnline {
		expected = max(expected, 1)
	}
	if t.online < expected {
		w := status.Warnf("no peer has a session, so the tunnel sends fewer packets than there are slots: dummies are vanishing until one connects")
		list.addOfFarEnd("alone", w)
	}
	if t.shaped < expected {
		w := status.Warnf("the inbound direction is not shaped (no cover arrives from %s): what comes back is visible, "+
			"and that is enough to identify pages", countPeers(expected-t.shaped))
		list.addOfFarEnd("inbound", w.Remedyf("run pfshaperd at both ends"))
	}
	t.warnOfPairing(list)
	if plan.Pack && t.unpacking < expected {
		w := status.Warnf("packing is off, and each slot carries one packet")
		if plan.FrameSize < sh.device.Facts.MTU {
			w.Problem += fmt.Sprintf(", so packets larger than frame_size (%d bytes) cannot pass", plan.FrameSize)
		}
		list.addOfFarEnd("packing", w.Remedyf("run pfshaperd with pack = true at the far end"))
	}
}

func (t tally) warnOfPairing(list *warningList) {
	if t.unpaired > 0 {
		w := status.Warnf("not paired with %s, so the rates there are fixed and cover is always on: %s", countPeers(t.unpaired), t.why)
		list.addOfFarEnd("unpaired", w)
	}
	if t.awaited > 0 {
		w := status.Warnf("not paired with %s, which is expected to pair, and is sent no more than standby until it does: %s",
			countPeers(t.awaited), t.why)
		list.addOfFarEnd("unpaired", w.Remedyf(`for a far end that never will, set pair = "optional" here`))
	}
	if t.withheld > 0 && t.withheld < t.online {
		w := status.Warnf("the packets for %s wait, since the stream had gaps", countPeers(t.withheld))
		list.addAs("withheld", w.Remedyf("they go on once it has held"))
	}
	if t.always > 0 {
		w := status.Warnf(`cover is always on, and costs what that does, since the far end says cover = "always"`)
		list.addOfFarEnd("always", w.Remedyf(`set cover = "as-asked" there`))
	}
}
