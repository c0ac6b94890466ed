package status

// This file words what limits each direction, and what has come of a hold.

import (
	"fmt"

	"pfshaper/internal/units"
)

// limitWords holds each reason's words: for the stream that this end sends, and for the one that the far end does.
var limitWords = map[string]struct{ brief, why, briefIn string }{
	ByShare:       {"its share of the rate", "It gets all that the configuration here gives it.", "the far end's rate"},
	ByPeer:        {"what it asks for", "The far end asks for no more: its rate_in is the limit.", "your rate_in"},
	ByPath:        {"the path", "The path to it carries no more. The rate rises again when the path does.", "the path"},
	ByHost:        {"this host", "This host could not send more on time. The rate goes back up by itself.", "the far end's host"},
	ByTunnel:      {"the VPN", "The VPN could not send it more on time. The rate goes back up by itself.", "the far end's VPN"},
	ByReceiver:    {"its host", "Its host could not take in more. The rate goes back up by itself.", "what this host can take in"},
	ByStandby:     {"standby", "Both ends are idle. The full rate begins when either is busy.", "standby"},
	ByUnpaired:    {"its not being paired", "It is expected to pair, and is sent no more than standby until it does.", "pairing"},
	ByAbsence:     {"its silence", "Nothing has been heard from it, so it is sent one frame a second until it answers.", "this end's silence"},
	ByDataCap:     {"the data cap", "The data cap here allows no more.", "the far end's data cap"},
	ByPeerDataCap: {"its data cap", "The far end's data cap allows no more.", "your data cap"},
}

// Limit says what sets the rate to the peer: in a few words, and in a sentence.
func (p *Peer) Limit() (brief, why string) {
	reason := p.LimitedBy
	switch {
	case p.Presence == Away:
		reason = ByAbsence
	case !p.Here():
		return "", "It is not connected."
	}
	if reason == ByStandby && p.Quiet {
		return "quiet", "A timetable, a locked screen or 'pfshaper quiet' keeps the pair at standby, whatever either end sends."
	}
	words, known := limitWords[reason]
	if !known {
		return units.Text(reason), ""
	}
	return words.brief, words.why
}

// InboundLimit says in a few words what sets the rate from the peer, or "" if it has not said.
func (p *Peer) InboundLimit() string {
	if p.LimitIn == nil || !p.measured() {
		return ""
	}
	return limitWords[p.LimitIn.Reason].briefIn
}

// Shortfall returns a sentence if a lone paired end sends less than this end's settings would let it, and otherwise "".
func (r *Report) Shortfall() string {
	if r.Pairing == nil || len(r.Peers) != 1 {
		return ""
	}
	p := &r.Peers[0]
	if !p.measured() || p.Level == LevelStandby {
		return ""
	}
	if limit := p.InboundLimit(); limit != "" {
		return when(p.LimitIn.Reason != ByPeer, fmt.Sprintf("What comes in is limited by %s, to %s.", limit, units.FormatRate(p.LimitIn.RateBPS)))
	}
	return when(p.RateInBPS < 0.8*r.Pairing.MaxRateInBPS,
		fmt.Sprintf("Less arrives than the %s of rate_in: the downlink or the far end's own rate is the limit, and its status says which.",
			units.FormatRate(r.Pairing.MaxRateInBPS)))
}

// HoldObstacle returns a sentence on why no hold can be on now, or "" if one can.
func (r *Report) HoldObstacle() string {
	if r.Live == nil || r.State != Shaping {
		return "Nothing is sent at the full rate now, since the state is " + units.Text(r.State) + "."
	}
	var holdable, spent, quiet, awaited int
	for _, p := range r.Peers {
		switch {
		case !p.Here():
		case p.State() == LevelHold:
			return "" // One that has begun runs to its end, whatever the caps say now.
		case p.CapSpent:
			spent++
		case p.Quiet && r.HoldLeftNS > 0: // the request has lifted this end's own
			quiet++
		case p.Level != LevelStandby && r.byHours():
			holdable++
		case p.Level != LevelStandby:
		case !p.Paired:
			awaited++
		default:
			holdable++
		}
	}
	switch {
	case r.CapSpent:
		return "There will be no hold. " + r.Outlook()
	case holdable > 0:
		return ""
	case spent > 0:
		return "There will be no hold. The far end's data cap is spent, so traffic stays at standby, slow but covered."
	case quiet > 0:
		return "There will be no hold while the far end is quiet, or outside its hours. Ask for the hold there."
	case awaited > 0:
		return "The far end has not paired, so it is sent no more than standby. A hold can begin once it has."
	case r.Census().Online == 0:
		return "No far end is online. One that returns while a hold is asked for is held for the rest of that time."
	}
	return "Cover is always on with every far end that is online, so the rate is full already."
}

// HoldResult says what has come of a request to hold, from a status that followed it.
func (r *Report) HoldResult() string {
	if r.Live != nil && r.HoldLeftNS == 0 {
		return "No hold is asked for any more." + when(!r.byHours(), " One that has begun runs to its end, so that it looks like any other.")
	}
	if obstacle := r.HoldObstacle(); obstacle != "" {
		return obstacle
	}
	if r.HoldRoomNS != nil {
		return "The data cap has room for only about " + TimeLeft(*r.HoldRoomNS) + " of the " + TimeLeft(r.HoldLeftNS) + " asked for. The full rate is held until then."
	}
	spent := 0
	for _, p := range r.Peers {
		if p.Here() && p.CapSpent {
			spent++
		}
	}
	if spent > 0 {
		return "The full rate is asked for, for " + TimeLeft(r.HoldLeftNS) + ", but the data cap of " + count(spent, "peer") + " allows no further hold there."
	}
	return "The full rate is held for " + TimeLeft(r.HoldLeftNS) + "."
}
