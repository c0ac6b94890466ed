package policy

import (
	"slices"

	"go4.org/netipx"

	"pfshaper/policy/internal/config"
)

// A tunnel's outer address shows which far end a frame is for. So a private flow serves exactly one far end, and a rule
// that can reach several becomes a flow for each.

// A splitter turns this host's rules into flows, far end by far end.
type splitter struct {
	*planner
	selector endSelector
	byKey    map[string]int // the index of each far end
	drafts   []draft
	complete []bool // by far end: it has a flow for all its remaining packets

	// Only the first served far ends can have flows without passing MaxFlows. They have counts[end] each,
	// and with the flows that are not split that makes total.
	served, total int
	counts        []int
}

// An endSelector is a way to keep a flow to one far end: by WireGuard peer (bypeer.go), or by destination (bydst.go).
type endSelector interface {
	// take returns the parts that rule i selects and that earlier rules have left, and marks the far ends that it
	// completes. The result is good until the next call.
	take(i int) []part
	// after follows up the flows of rule i, if any were made, and reports whether later rules may matter.
	after(i int, made bool) (more bool)
	// rest returns what the rules have left of a far end that is not complete, if that needs a flow.
	rest(end int) (part, bool)
	// finish blocks what has no cover, warns of it, and shares a part of the airtime between the flows.
	finish(airtime float64) ([]draft, error)
}

// A part is some of one far end's packets.
type part struct {
	end       int
	addresses *netipx.IPSet // their destinations, or nil where the gate selects by peer
}

// unsplit is the part of a flow that is not kept to one far end.
var unsplit = part{end: NoEnd}

// split makes this host's flows, and shares a part of the airtime between them.
func (p *planner) split(airtime float64) ([]draft, error) {
	n := len(p.ends.Ends)
	s := &splitter{planner: p, byKey: map[string]int{}, complete: make([]bool, n), served: n, counts: make([]int, n)}
	for i, end := range p.ends.Ends {
		s.byKey[end.Key] = i
	}
	if p.ends.ByPeer {
		s.selector = newByPeer(s)
	} else {
		s.selector = newByDst(s)
	}
	for i, r := range s.Rules {
		if !s.runs(r.Host) {
			continue
		}
		made := s.addRule(r, s.selector.take(i))
		if !s.selector.after(i, made) {
			break
		}
	}
	for end := 0; end < s.served; end++ {
		if !s.complete[end] {
			s.addRest(end)
		}
	}
	return s.selector.finish(airtime)
}

// addRule makes the flows of a rule that selects some parts, and reports whether there are any.
func (s *splitter) addRule(r *config.Rule, parts []part) bool {
	d := s.draft(r, r.Name, keyOf(r), s.self)
	switch {
	case s.facts.Link == NoLink && len(r.Keys) == 0: // it stands for the flows of peers that are not known
		s.add(d, unsplit)
	case r.Mode != Private && s.onHub(): // it serves the far ends that are not listed too
		s.add(d, unsplit)
	case len(parts) == 0:
		return false
	case r.Mode != Private:
		d.Match.Peers, _ = s.namedPeers(r)
		s.add(d, unsplit)
	default:
		for _, part := range parts {
			if len(parts) > 1 {
				d.Name = r.Name + "-" + s.ends.Ends[part.end].Label
			}
			s.add(d, part)
		}
	}
	return true
}

// addRest gives a far end a flow for what no rule has taken.
func (s *splitter) addRest(end int) {
	rest, needed := s.selector.rest(end)
	switch entry := &s.ends.Ends[end]; {
	case !needed:
	case entry.Main:
		s.add(s.draft(s.DefaultRule(), "default", "peer", s.self), rest)
	default:
		s.add(s.draft(&s.Peers, "peer-"+entry.Label, "peer", s.self), rest)
	}
}

// add appends a flow that is cut down to a part. On WireGuard it stops serving the last peers if it must.
func (s *splitter) add(d draft, to part) {
	if to.end >= s.served {
		return
	}
	if to.end != NoEnd {
		entry := &s.ends.Ends[to.end]
		d.end = to.end
		d.Key += " " + entry.Key
		d.Weight *= s.memberWeight(entry.Key)
		if to.addresses == nil {
			d.Match.Peers = []int{to.end}
		} else {
			d.Match.Dst = to.addresses.Prefixes()
		}
		if d.Mode == Private {
			d.DummyDst = entry.DummyDst
		}
		s.counts[to.end]++
	}
	s.drafts = append(s.drafts, d)
	s.total++
	for s.ends.ByPeer && s.total > MaxFlows && s.served > 0 {
		s.served--
		s.total -= s.counts[s.served]
	}
}

// namedPeers returns the far ends that a rule's peer selector names, sorted, and whether the device has them all.
func (s *splitter) namedPeers(r *config.Rule) (ends []int, all bool) {
	for _, key := range r.Keys {
		if end, ok := s.byKey[key]; ok {
			ends = append(ends, end)
		}
	}
	all = len(ends) == len(r.Keys)
	slices.Sort(ends)
	return slices.Compact(ends), all
}
