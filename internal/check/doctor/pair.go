package doctor

// This file judges a tunnel's path by what the daemon knows of it. Paired ends measure each direction with their own
// frames, which needs no echoes and sends nothing unshaped.

import (
	"fmt"
	"math"
	"slices"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// Loss above these parts of the frames slows TCP, and then makes the tunnel of little use.
const someLoss, heavyLoss = 0.02, 0.1

// farEnd returns what a daemon that is shaping says of the far end that has the address, or nil.
func (e *pathExam) farEnd() *status.Peer {
	if e.shaped == nil || !e.shaped.running || e.shaped.plan.State != status.Shaping {
		return nil
	}
	peers, name := e.shaped.plan.Peers, e.Path.String()
	if e.shaped.Facts.Link == policy.WireGuard {
		peer, _ := e.peer()
		if peer.PublicKey == "" {
			return nil
		}
		name = peer.FarEnd(0).Name
	}
	// Other tunnels do not show their far end's outer address, so a lone one is taken to be meant.
	if i := slices.IndexFunc(peers, func(p status.Peer) bool { return p.Name == name || len(peers) == 1 }); i >= 0 {
		return &peers[i]
	}
	return nil
}

// askPair adds the findings of a pair, and reports whether there is one.
func (e *pathExam) askPair() bool {
	p := e.farEnd()
	if p == nil || !p.Paired {
		return false
	}
	e.result.Peer = p
	if p.Here() && p.Level != status.LevelStandby {
		e.result.CarriedBPS = math.Round(p.RateOutBPS * (1 - p.Loss))
	}
	e.checks = append(e.checks, judgePair(e.shaped.plan, p)...)
	return true
}

func judgePair(seen *status.Report, p *status.Peer) []Check {
	if !p.Here() {
		return []Check{passed("path", "%s is paired, but %s: none of its frames arrive", p.Name, p.State()).
			but(Fail, "it is asleep, its daemon has stopped, or the path is down", "check the network, and run 'pfshaper status' at the far end")}
	}
	reach := passed("path", "%s is paired, with a round trip of %s; these are the pair's own measurements", p.Name, p.RoundTrip())
	if p.Level == status.LevelStandby {
		return []Check{reach, passed(capacityCheck, "not measured at standby, whose frames are few and small").
			but(Skipped, "", "run 'pfshaper hold 1m', and this again after ten seconds")}
	}
	mtu := passed("path MTU", "frames of %d bytes are sent", p.FrameSize)
	if p.FrameSize < seen.FrameSize {
		mtu.Found += fmt.Sprintf(", since those of %d do not fit; larger packets pass in pieces", seen.FrameSize)
	}
	follows := seen.Pairing != nil && seen.Pairing.Follow
	lossOut, lossIn := p.Losses()

	limit, _ := p.Limit()
	up := passed("path uplink", "this end sends %s, limited by %s, and %s is lost", units.FormatRate(p.RateOutBPS), limit, lossOut)
	cure := "the rate follows the path already, so look for a weak radio link or a faulty cable"
	if !follows {
		cure = fmt.Sprintf("remove follow = false here, or set a rate that sends this peer under %s", units.FormatRate(headroom*p.RateOutBPS*(1-p.Loss)))
	}
	if p.LimitedBy == status.ByPath {
		up = up.but(Warn, "the uplink carries less than the configuration allows, so the rate has followed it down", "nothing here; the rate rises again when the path does")
	}

	down := passed("path downlink", "%s arrives, and %s is lost", units.FormatRate(p.RateInBPS), lossIn)
	if p.RateInBPS == 0 {
		down = passed("path downlink", "not measured yet").but(Skipped, "", "run this again in a few seconds")
	}
	if shortfall := seen.Shortfall(); shortfall != "" {
		down.Found += "\n" + shortfall
	}
	return []Check{reach, mtu, judgeLoss(up, p.Loss, cure), judgeLoss(down, p.LossIn,
		fmt.Sprintf("set rate_in = %q or less here; or remove follow = false, if the far end has that", units.FormatRate(headroom*p.RateInBPS)))}
}

func judgeLoss(c Check, loss float64, fix string) Check {
	const why = "real packets are lost along with the dummies"
	switch {
	case loss > heavyLoss:
		return c.but(Fail, why, fix)
	case loss > someLoss:
		return c.but(Warn, why, fix)
	}
	return c
}

// excuseSilence adds the findings for a far end that ignores echoes while its tunnel works, and reports whether it is one.
func (e *pathExam) excuseSilence() bool {
	peer, _ := e.peer()
	var sign string
	if end := e.farEnd(); end != nil && end.Shaped {
		sign = "its cover arrives"
	} else if wg := e.shaped.WireGuard; wg != nil && wg.Sessions[peer.PublicKey].Live {
		sign = "the tunnel has a session with it"
	} else {
		return false
	}
	e.add(passed("path", "%s does not answer echoes, but %s", e.Path, sign))
	e.add(passed(capacityCheck, "neither it nor the MTU can be probed without echoes").
		but(Skipped, "", "set pair = true at both ends, which measures both; or let echoes through the firewalls on the way"))
	return true
}
