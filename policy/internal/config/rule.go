package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/units"
	"pfshaper/internal/vpn"
)

// A Mode says what becomes of a flow's packets.
type Mode string

// The modes.
const (
	Private Mode = "private" // a constant stream of real and dummy frames
	Open    Mode = "open"    // a share counted in bytes, with no dummies, padding or deadline
	Bypass  Mode = "bypass"  // untouched, outside the budget
	Blocked Mode = "blocked" // dropped: for a far end that does not fit, or has no cover. No file can ask for it.
)

// A Match holds a flow's selectors. A packet must match every one that is not empty.
type Match struct {
	Src, Dst         []netip.Prefix
	Proto            []uint8
	SrcPort, DstPort []Range
	Mark, UID        []Range
	Cgroup           []string // clean paths below the cgroup2 root, such as "/user.slice"; descendants match too
	InIface          []string
	// Peers are indices into Plan.Peers. A private flow on WireGuard has exactly one.
	Peers []int
}

// Addresses returns the selector of the source, or else that of the destination.
func (m *Match) Addresses(source bool) *[]netip.Prefix {
	if source {
		return &m.Src
	}
	return &m.Dst
}

// A Range is the numbers from First to Last, both included.
type Range struct{ First, Last uint32 }

// A Rule is one [[flow]] of the file. It becomes several flows where it serves several hosts or peers.
type Rule struct {
	Place Place
	Name  string
	Host  string // in lower case
	Mode  Mode

	Match Match    // without the two selectors below, which need the host's facts
	Users []string // names in uid
	Keys  []string // peer: keys, and names behind namePrefix

	MaxDelay                time.Duration // 0 for the default
	Weight                  float64
	MaxRateBPS, LinkRateBPS float64 // 0 if not set
	Burst                   int
	Dummy                   DummyAddrs
	ShareOnline             bool // in [peers] only

	Unused []string // the keys that mean nothing in its mode
}

// DummyAddrs are dummy_src and dummy_dst. One that is not set is invalid.
type DummyAddrs struct{ Src, Dst netip.Addr }

// NewRule returns a private rule that takes every packet.
func NewRule(at Place) *Rule { return &Rule{Place: at, Mode: Private, Weight: 1, Burst: 1} }

// namePrefix is the start of no key.
const namePrefix = "name:"

// WithKeys returns a copy of the rule, with keys in place of the names that keyOf has.
func (r Rule) WithKeys(keyOf map[string]string) *Rule {
	r.Keys = slices.Clone(r.Keys)
	for i, text := range r.Keys {
		if name, isName := strings.CutPrefix(text, namePrefix); isName && keyOf[name] != "" {
			r.Keys[i] = keyOf[name]
		}
	}
	return &r
}

// Narrows reports whether the rule has a selector besides dst and peer.
func (r *Rule) Narrows() bool {
	m := r.Match
	return len(m.Src)+len(m.Proto)+len(m.SrcPort)+len(m.DstPort)+len(m.Mark)+len(m.UID)+len(m.Cgroup)+len(m.InIface)+len(r.Users) > 0
}

// TakesAll reports whether the rule has no selector.
func (r *Rule) TakesAll() bool { return !r.Narrows() && len(r.Match.Dst)+len(r.Keys) == 0 }

// NamesOnlyHosts reports whether the rule has a dst, and that holds only single addresses.
func (r *Rule) NamesOnlyHosts() bool {
	return len(r.Match.Dst) > 0 && !slices.ContainsFunc(r.Match.Dst, func(p netip.Prefix) bool { return !p.IsSingleIP() })
}

// Destinations returns all that the rule's dst selects.
func (r *Rule) Destinations() []netip.Prefix {
	if len(r.Match.Dst) == 0 {
		return vpn.Everywhere
	}
	return r.Match.Dst
}

// Cite names the rule in a message about something else.
func (r *Rule) Cite() string { return fmt.Sprintf("%s (line %d)", units.Quote(r.Name), r.Place.line) }
