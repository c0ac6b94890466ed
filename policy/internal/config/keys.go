package config

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"pfshaper/internal/units"
	"pfshaper/internal/vpn"
)

// A setter checks one key's value and stores it. It returns the value at fault, which may be an item of a list.
type setter[T any] func(target *T, v *value) (*value, error)

// one is the setter of a key that takes a single value.
func one[T, V any](field func(*T) *V, parse func(string) (V, error)) setter[T] {
	return func(target *T, v *value) (_ *value, err error) {
		if v.kind == unstable.Array || v.isTable() {
			return v, fmt.Errorf("takes one value, not a list or a table")
		}
		*field(target), err = parse(strings.TrimSpace(v.text))
		return v, err
	}
}

// each is the setter of a key that takes one value or a list.
func each[T any](add func(target *T, text string) error) setter[T] {
	return func(target *T, v *value) (*value, error) {
		for _, item := range v.list() {
			if item.kind != unstable.String && item.kind != unstable.Integer {
				return item, fmt.Errorf("takes text in quotation marks, a whole number, or a list of those")
			}
			if err := add(target, strings.TrimSpace(item.text)); err != nil {
				return item, err
			}
		}
		return v, nil
	}
}

var topKeys = map[string]setter[File]{
	"rate":             one(func(c *File) *float64 { return &c.RateBPS }, units.ParseRate),
	"budget":           one(func(c *File) *float64 { return &c.Budget }, units.ParseBudget),
	"max_delay":        one(func(c *File) *time.Duration { return &c.MaxDelay }, parseDeadline),
	"frame_size":       one(func(c *File) *int { return &c.FrameSize }, wholeNumber(MinMTU, MaxMTU+TrunkHeader)),
	"tunnel_overhead":  one(func(c *File) *int { return &c.Overhead }, wholeNumber(0, 1000)),
	"clock_cpu":        one(func(c *File) *int { return &c.ClockCPU }, wholeNumber(0, 1023)),
	"retime_lag":       one(func(c *File) *time.Duration { return &c.RetimeLag }, timeWithin(100*time.Microsecond, 100*time.Millisecond)),
	"metrics":          one(func(c *File) *string { return &c.Metrics }, parseListenAddress),
	"lockdown":         one(func(c *File) *bool { return &c.Lockdown }, parseBool),
	"power_save":       one(func(c *File) *bool { return &c.PowerSave }, parseBool),
	"batched":          one(func(c *File) *bool { return &c.Batched }, parseBool),
	"retime":           one(func(c *File) *bool { return &c.Retime }, parseBool),
	"pack":             one(func(c *File) *bool { return &c.Pack }, parseBool),
	"ack_filter":       one(func(c *File) *bool { return &c.AckFilter }, parseBool),
	"vlan_trunk":       one(func(c *File) *bool { return &c.Trunk }, parseBool),
	"metrics_activity": one(func(c *File) *bool { return &c.MetricsActivity }, parseBool),
	"dummy_src":        one(func(c *File) *netip.Addr { return &c.Dummy.Src }, parseUnicast),
	"dummy_dst":        one(func(c *File) *netip.Addr { return &c.Dummy.Dst }, parseUnicast),
	"far_ends":         one(func(c *File) *vpn.Count { return &c.FarEnds }, parseFarEnds),
	"pair":             one(func(c *File) *pairSetting { return &c.pair }, parsePair),
	"follow":           one(func(c *File) *bool { return &c.Pairing.Follow }, parseBool),
	"rate_in":          one(func(c *File) *float64 { return &c.Pairing.RateInBPS }, units.ParseRate),
	"cover":            one(func(c *File) *Cover { return &c.Pairing.Cover }, parseCover),
	"standby":          one(func(c *File) *float64 { return &c.Pairing.StandbyBPS }, parseStandby),
	"hold":             one(func(c *File) *time.Duration { return &c.Pairing.Hold }, timeWithin(LeastHold, time.Hour)),
	"hours":            one(func(c *File) *units.Hours { return &c.Pairing.Hours }, units.ParseHours),
	"data_cap":         one(func(c *File) *DataCap { return &c.DataCap }, parseDataCap),
	"billed_twice":     one(func(c *File) *bool { return &c.BilledTwice }, parseBool),
	"accept_leaks":     each(addLeak),
	"rescue_ports":     each(addRescuePorts),
	"flow":             nil, // tables, which read handles
	"peers":            nil,
	"part":             nil,
	"member":           nil,
}

var selectorKeys = map[string]setter[Rule]{
	"src":      each(func(r *Rule, s string) error { return addPrefixes(&r.Match.Src, s) }),
	"dst":      each(func(r *Rule, s string) error { return addPrefixes(&r.Match.Dst, s) }),
	"src_port": each(func(r *Rule, s string) error { return addRange(&r.Match.SrcPort, s, maxPort) }),
	"dst_port": each(func(r *Rule, s string) error { return addRange(&r.Match.DstPort, s, maxPort) }),
	"mark":     each(func(r *Rule, s string) error { return addRange(&r.Match.Mark, s, math.MaxUint32) }),
	"proto":    each(addProto),
	"uid":      each(addUser),
	"cgroup":   each(addCgroup),
	"in_iface": each(addInIface),
	"peer":     each(addPeer),
}

// shareKeys are those that [[flow]] and [peers] have in common.
var shareKeys = map[string]setter[Rule]{
	"mode":      one(func(r *Rule) *Mode { return &r.Mode }, parseMode),
	"max_delay": one(func(r *Rule) *time.Duration { return &r.MaxDelay }, parseDeadline),
	"max_rate":  one(func(r *Rule) *float64 { return &r.MaxRateBPS }, units.ParseRate),
	"weight":    one(func(r *Rule) *float64 { return &r.Weight }, weightWithin(1e-6, 1e6)),
}

var peersKeys = func() map[string]setter[Rule] {
	keys := maps.Clone(shareKeys)
	keys["share"] = one(func(r *Rule) *bool { return &r.ShareOnline }, parseShare)
	return keys
}()

var flowKeys = func() map[string]setter[Rule] {
	keys := map[string]setter[Rule]{
		"name":      one(func(r *Rule) *string { return &r.Name }, parseName),
		"host":      one(func(r *Rule) *string { return &r.Host }, parseHost),
		"link_rate": one(func(r *Rule) *float64 { return &r.LinkRateBPS }, units.ParseRate),
		"burst":     one(func(r *Rule) *int { return &r.Burst }, wholeNumber(1, 100_000)),
		"dummy_src": one(func(r *Rule) *netip.Addr { return &r.Dummy.Src }, parseUnicast),
		"dummy_dst": one(func(r *Rule) *netip.Addr { return &r.Dummy.Dst }, parseUnicast),
	}
	maps.Copy(keys, selectorKeys)
	maps.Copy(keys, shareKeys)
	return keys
}()

// unusedKeys are the keys that mean nothing in a mode. They get a warning: whoever sets one expects an effect.
var unusedKeys = map[Mode][]string{
	Open:   {"max_delay", "burst", "dummy_src", "dummy_dst"},
	Bypass: {"max_delay", "burst", "dummy_src", "dummy_dst", "weight", "max_rate", "link_rate"},
}

// apply stores one member of a table.
func apply[T any](keys map[string]setter[T], target *T, v *value, at Place) error {
	set := keys[v.key]
	if set == nil {
		return at.at(v.line).Errorf("unknown key %s; %s", Quote(v.key), unknownKeyHint(v.key, slices.Sorted(maps.Keys(keys)), at.What == ""))
	}
	if culprit, err := set(target, v); err != nil {
		return at.at(culprit.line).Errorf("%s: %v", v.key, err)
	}
	return nil
}

func unknownKeyHint(key string, known []string, top bool) string {
	switch near := nearest(key, known); {
	case !top && key == "rate":
		return "use max_rate to limit this flow, or move the line above the first [[flow]] or [peers]"
	case !top && topKeys[key] != nil:
		return "it is a top-level setting: move it above the first [[flow]] or [peers]"
	case top && flowKeys[key] != nil:
		return "it belongs to a flow: put it under a [[flow]] line"
	case peersKeys[key] != nil:
		return "it belongs under a [peers] line"
	case near != "":
		return fmt.Sprintf("did you mean %q?", near)
	}
	return "the keys here are " + strings.Join(known, ", ")
}

// read fills c from the top-level table.
func (c *File) read(root *value) error {
	for _, v := range root.items {
		c.Lines[v.key] = v.line
		var err error
		switch {
		case v.key == "flow":
			err = c.readFlows(v)
		case v.key == "part":
			err = c.readParts(v)
		case v.key == "member":
			err = c.readMembers(v)
		case v.key == "peers" && v.isTable():
			c.Peers.Place.line = v.line
			err = c.Peers.read(v, peersKeys)
		case v.key == "peers":
			err = c.At("peers").Errorf("peers is one table, written [peers]; " +
				"give a single peer its own settings in a [[flow]] with peer = \"KEY\"")
		default:
			err = apply(topKeys, c, v, Place{file: c.Name})
		}
		if err != nil {
			return err
		}
	}
	if c.Has("rate") && c.Has("budget") {
		return c.At("budget").Errorf("budget sets the rate, and so does rate on line %d; remove one of them", c.Lines["rate"])
	}
	if err := c.checkPairing(); err != nil {
		return err
	}
	if err := c.checkSharing(); err != nil {
		return err
	}
	return c.Dummy.check(c.At("dummy_src"))
}

func (c *File) readFlows(v *value) error {
	if !v.isTables() {
		return c.At("flow").Errorf("each flow starts with [[flow]], in double brackets")
	}
	if len(v.items) > MaxFlows {
		return TooManyFlows(c.At("flow").at(v.items[MaxFlows].line), len(v.items))
	}
	named := map[string]*Rule{}
	for _, table := range v.items {
		r := NewRule(Place{file: c.Name, line: table.line, What: "[[flow]]"})
		// The name goes first, so that every other error can give it.
		if i := slices.IndexFunc(table.items, func(v *value) bool { return v.key == "name" }); i >= 0 {
			if err := apply(flowKeys, r, table.items[i], r.Place); err != nil {
				return err
			}
			r.Place.What = "flow " + units.Quote(r.Name)
		}
		if err := r.read(table, flowKeys); err != nil {
			return err
		}
		if r.Name == "" {
			return r.Place.Errorf(`the flow has no name; add a line such as name = "web"`)
		}
		if first := named[r.Name]; first != nil {
			return r.Place.Errorf("duplicate name: the flow on line %d has it too; rename one", first.Place.line)
		}
		named[r.Name] = r
		c.Rules = append(c.Rules, r)
	}
	return nil
}

// TooManyFlows returns the error for n flows, which are more than MaxFlows.
func TooManyFlows(at Place, n int) error {
	return at.Errorf("%d flows, added defaults included, are over the limit of %d; "+
		"merge flows with lists of selectors, or let the last flow take everything else", n, MaxFlows)
}

// read fills r from a [[flow]] or [peers] table.
func (r *Rule) read(table *value, keys map[string]setter[Rule]) error {
	for _, v := range table.items {
		if err := apply(keys, r, v, r.Place); err != nil {
			return err
		}
		if selectorKeys[v.key] != nil && len(v.list()) == 0 {
			return r.Place.at(v.line).Errorf("%s is an empty list, so the flow can never match; "+
				"give it a value, or remove the line to match any", v.key)
		}
	}
	for _, v := range table.items {
		if slices.Contains(unusedKeys[r.Mode], v.key) {
			r.Unused = append(r.Unused, fmt.Sprintf("%s (line %d)", v.key, v.line))
		}
	}
	if err := r.Dummy.check(r.Place); err != nil {
		return err
	}
	return r.checkSelectors()
}

func (d DummyAddrs) check(at Place) error {
	if d.Src.IsValid() && d.Dst.IsValid() && d.Src.Is4() != d.Dst.Is4() {
		return at.Errorf("dummy_src %s and dummy_dst %s must both be IPv4 or both IPv6", d.Src, d.Dst)
	}
	return nil
}
