package policy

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

var topKeys = map[string]setter[Config]{
	"rate":             one(func(c *Config) *float64 { return &c.rateBPS }, units.ParseRate),
	"budget":           one(func(c *Config) *float64 { return &c.budget }, units.ParseBudget),
	"max_delay":        one(func(c *Config) *time.Duration { return &c.maxDelay }, parseDeadline),
	"frame_size":       one(func(c *Config) *int { return &c.frameSize }, wholeNumber(minMTU, MaxMTU+trunkHeader)),
	"tunnel_overhead":  one(func(c *Config) *int { return &c.overhead }, wholeNumber(0, 1000)),
	"clock_cpu":        one(func(c *Config) *int { return &c.clockCPU }, wholeNumber(0, 1023)),
	"retime_lag":       one(func(c *Config) *time.Duration { return &c.retimeLag }, timeWithin(100*time.Microsecond, 100*time.Millisecond)),
	"metrics":          one(func(c *Config) *string { return &c.metrics }, parseListenAddress),
	"lockdown":         one(func(c *Config) *bool { return &c.lockdown }, parseBool),
	"power_save":       one(func(c *Config) *bool { return &c.powerSave }, parseBool),
	"batched":          one(func(c *Config) *bool { return &c.batched }, parseBool),
	"retime":           one(func(c *Config) *bool { return &c.retime }, parseBool),
	"pack":             one(func(c *Config) *bool { return &c.pack }, parseBool),
	"ack_filter":       one(func(c *Config) *bool { return &c.ackFilter }, parseBool),
	"vlan_trunk":       one(func(c *Config) *bool { return &c.trunk }, parseBool),
	"metrics_activity": one(func(c *Config) *bool { return &c.metricsActivity }, parseBool),
	"dummy_src":        one(func(c *Config) *netip.Addr { return &c.dummy.src }, parseUnicast),
	"dummy_dst":        one(func(c *Config) *netip.Addr { return &c.dummy.dst }, parseUnicast),
	"far_ends":         one(func(c *Config) *vpn.Count { return &c.farEnds }, parseFarEnds),
	"pair":             one(func(c *Config) *pairSetting { return &c.pair }, parsePair),
	"follow":           one(func(c *Config) *bool { return &c.pairing.Follow }, parseBool),
	"rate_in":          one(func(c *Config) *float64 { return &c.pairing.RateInBPS }, units.ParseRate),
	"cover":            one(func(c *Config) *Cover { return &c.pairing.Cover }, parseCover),
	"standby":          one(func(c *Config) *float64 { return &c.pairing.StandbyBPS }, parseStandby),
	"hold":             one(func(c *Config) *time.Duration { return &c.pairing.Hold }, timeWithin(leastHold, time.Hour)),
	"data_cap":         one(func(c *Config) *dataCap { return &c.dataCap }, parseDataCap),
	"accept_leaks":     each(addLeak),
	"rescue_ports":     each(addRescuePorts),
	"flow":             nil, // tables, which read handles
	"peers":            nil,
}

var selectorKeys = map[string]setter[rule]{
	"src":      each(func(r *rule, s string) error { return addPrefixes(&r.match.Src, s) }),
	"dst":      each(func(r *rule, s string) error { return addPrefixes(&r.match.Dst, s) }),
	"src_port": each(func(r *rule, s string) error { return addRange(&r.match.SrcPort, s, maxPort) }),
	"dst_port": each(func(r *rule, s string) error { return addRange(&r.match.DstPort, s, maxPort) }),
	"mark":     each(func(r *rule, s string) error { return addRange(&r.match.Mark, s, math.MaxUint32) }),
	"proto":    each(addProto),
	"uid":      each(addUser),
	"cgroup":   each(addCgroup),
	"in_iface": each(addInIface),
	"peer":     each(addPeer),
}

// shareKeys are those that [[flow]] and [peers] have in common.
var shareKeys = map[string]setter[rule]{
	"mode":      one(func(r *rule) *Mode { return &r.mode }, parseMode),
	"max_delay": one(func(r *rule) *time.Duration { return &r.maxDelay }, parseDeadline),
	"max_rate":  one(func(r *rule) *float64 { return &r.maxRateBPS }, units.ParseRate),
	"weight":    one(func(r *rule) *float64 { return &r.weight }, parseWeight),
}

var peersKeys = func() map[string]setter[rule] {
	keys := maps.Clone(shareKeys)
	keys["share"] = one(func(r *rule) *bool { return &r.shareOnline }, parseShare)
	return keys
}()

var flowKeys = func() map[string]setter[rule] {
	keys := map[string]setter[rule]{
		"name":      one(func(r *rule) *string { return &r.name }, parseName),
		"host":      one(func(r *rule) *string { return &r.host }, parseHost),
		"link_rate": one(func(r *rule) *float64 { return &r.linkRateBPS }, units.ParseRate),
		"burst":     one(func(r *rule) *int { return &r.burst }, wholeNumber(1, 100_000)),
		"dummy_src": one(func(r *rule) *netip.Addr { return &r.dummy.src }, parseUnicast),
		"dummy_dst": one(func(r *rule) *netip.Addr { return &r.dummy.dst }, parseUnicast),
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
func apply[T any](keys map[string]setter[T], target *T, v *value, at place) error {
	set := keys[v.key]
	if set == nil {
		return at.at(v.line).errorf("unknown key %s; %s", quote(v.key), unknownKeyHint(v.key, slices.Sorted(maps.Keys(keys)), at.what == ""))
	}
	if culprit, err := set(target, v); err != nil {
		return at.at(culprit.line).errorf("%s: %v", v.key, err)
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
func (c *Config) read(root *value) error {
	for _, v := range root.items {
		c.lines[v.key] = v.line
		var err error
		switch {
		case v.key == "flow":
			err = c.readFlows(v)
		case v.key == "peers" && v.isTable():
			c.peers.place.line = v.line
			err = c.peers.read(v, peersKeys)
		case v.key == "peers":
			err = c.at("peers").errorf("peers is one table, written [peers]; give a single peer its own settings in a [[flow]] with peer = \"KEY\"")
		default:
			err = apply(topKeys, c, v, place{file: c.file})
		}
		if err != nil {
			return err
		}
	}
	if c.has("rate") && c.has("budget") {
		return c.at("budget").errorf("budget sets the rate, and so does rate on line %d; remove one of them", c.lines["rate"])
	}
	if err := c.checkPairing(); err != nil {
		return err
	}
	return c.dummy.check(c.at("dummy_src"))
}

func (c *Config) readFlows(v *value) error {
	if v.kind != unstable.Array || slices.ContainsFunc(v.items, func(item *value) bool { return !item.isTable() }) {
		return c.at("flow").errorf("each flow starts with [[flow]], in double brackets")
	}
	if len(v.items) > MaxFlows {
		return tooManyFlows(c.at("flow").at(v.items[MaxFlows].line), len(v.items))
	}
	named := map[string]*rule{}
	for _, table := range v.items {
		r := newRule(place{file: c.file, line: table.line, what: "[[flow]]"})
		// The name goes first, so that every other error can give it.
		if i := slices.IndexFunc(table.items, func(v *value) bool { return v.key == "name" }); i >= 0 {
			if err := apply(flowKeys, r, table.items[i], r.place); err != nil {
				return err
			}
			r.place.what = "flow " + units.Quote(r.name)
		}
		if err := r.read(table, flowKeys); err != nil {
			return err
		}
		if r.name == "" {
			return r.place.errorf(`the flow has no name; add a line such as name = "web"`)
		}
		if first := named[r.name]; first != nil {
			return r.place.errorf("duplicate name: the flow on line %d has it too; rename one", first.place.line)
		}
		named[r.name] = r
		c.rules = append(c.rules, r)
	}
	return nil
}

func tooManyFlows(at place, n int) error {
	return at.errorf("%d flows, added defaults included, are over the limit of %d; merge flows with lists of selectors, or let the last flow take everything else", n, MaxFlows)
}

// read fills r from a [[flow]] or [peers] table.
func (r *rule) read(table *value, keys map[string]setter[rule]) error {
	for _, v := range table.items {
		if err := apply(keys, r, v, r.place); err != nil {
			return err
		}
		if selectorKeys[v.key] != nil && len(v.list()) == 0 {
			return r.place.at(v.line).errorf("%s is an empty list, so the flow can never match; give it a value, or remove the line to match any", v.key)
		}
	}
	for _, v := range table.items {
		if slices.Contains(unusedKeys[r.mode], v.key) {
			r.unused = append(r.unused, fmt.Sprintf("%s (line %d)", v.key, v.line))
		}
	}
	if err := r.dummy.check(r.place); err != nil {
		return err
	}
	return r.checkSelectors()
}

func (d dummyAddrs) check(at place) error {
	if d.src.IsValid() && d.dst.IsValid() && d.src.Is4() != d.dst.Is4() {
		return at.errorf("dummy_src %s and dummy_dst %s must both be IPv4 or both IPv6", d.src, d.dst)
	}
	return nil
}
