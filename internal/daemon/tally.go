package daemon

import (
	"fmt"

	"pfshaper/internal/rate"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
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

	unconfirmed int      // of those online: that do not divide their streams as this end does
	refused     []string // the names of those whose own divisions are not in force
	spent       []string // likewise, that have spent what this end allows them
	capped      bool     // one that this end asks for cover keeps it at standby for a data cap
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
		count(&t.unconfirmed, s.DivisionUnconfirmed)
		if s.DivisionRefused {
			t.refused = append(t.refused, units.Quote(p.name))
		}
		if p.data != nil && p.data.Spent {
			t.spent = append(t.spent, units.Quote(p.name))
		}
		t.capped = t.capped || s.Pair.Paired && s.Level.PeerSpent && s.Standby && pairing.Cover != policy.AsAsked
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
	if t.shaped < t.online {
		w := status.Warnf("the inbound direction is not shaped (no cover arrives from %s): what comes back is visible, "+
			"and that is enough to identify pages", countPeers(t.online-t.shaped))
		list.addOfFarEnd("inbound", w.Remedyf("run pfshaperd at both ends"))
	}
	t.warnOfPairing(list)
	t.warnOfSharing(list, plan)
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

func (t tally) warnOfSharing(list *warningList, plan *policy.Plan) {
	if t.unconfirmed > 0 && len(plan.Division) > 1 {
		w := status.Warnf("the far end does not divide what it sends between this household's parts, so each can tell when another is busy")
		list.addOfFarEnd("undivided", w.Remedyf("that ends within seconds, unless its pfshaper is too old or its status gives a reason"))
	}
	if len(t.refused) > 0 {
		w := status.Warnf("the parts of %s share one schedule here, and can tell when another is busy", units.Some(t.refused))
		list.addAs("refused", w.Remedyf("their addresses must be among that peer's allowed IPs, this end must have no parts of its own, "+
			"and all flows must fit in %d", policy.MaxFlows))
	}
	if len(t.spent) > 0 {
		w := status.Warnf("the data that is allowed here is spent for %s, so that traffic stays at standby, slow but covered, "+
			"until the cap's period ends", units.Some(t.spent))
		list.addAs("spent "+units.Some(t.spent), w.Remedyf("to go on, raise the member's data cap, or its weight, or the server's data cap"))
	}
	if t.capped {
		w := status.Warnf("the data that the far end allows this machine is spent, so traffic stays at standby: slow, but still covered")
		list.addAs("capped", w.Remedyf("the full rate returns when that cap's period ends, or when whoever runs the far end raises it"))
	}
}
