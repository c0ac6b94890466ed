// Package config reads a configuration file, and checks all that can be checked without knowing the host.
// Every message names the place in the file and the way out, and none shows a key.
package config

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"pfshaper/internal/units"
	"pfshaper/internal/vpn"
	"pfshaper/internal/wire"
)

// The limits of a plan.
const (
	MaxFlows = 4096
	MinMTU   = 68   // IPv4's least
	MaxMTU   = 3400 // what one page holds on the way from the gate to the daemon

	TrunkHeader = wire.EthernetHeader + wire.VLANTag // what a frame may have beyond the MTU: Ethernet's header with a VLAN tag
)

const (
	maxFileSize     = 1 << 20
	defaultMaxDelay = 20 * time.Millisecond
)

// A File is a configuration whose every value has been checked. A field that is named after a key holds its value.
type File struct {
	Name  string
	Lines map[string]int // where each top-level key stands
	Blank bool           // the text held nothing, not even a comment

	RateBPS, Budget float64 // at most one is set; the budget is in bytes a day
	RateFlag        bool    // the rate replaced the file's
	MaxDelay        time.Duration
	MaxDelayFlag    bool // the deadline replaced the file's
	FrameSize       int
	Overhead        int // tunnel_overhead
	RetimeLag       time.Duration
	ClockCPU        int
	RescuePorts     []uint16
	Metrics         string
	Dummy           DummyAddrs
	FarEnds         vpn.Count
	Pairing         Pairing // as the file has it, without the defaults and the cap
	DataCap         DataCap
	Leaks           []Leak

	Lockdown, PowerSave, Batched, Retime, Pack, AckFilter, Trunk, MetricsActivity, BilledTwice bool

	Rules []*Rule
	Peers Rule // the [peers] table

	Parts   []Part
	Members []Member

	pair pairSetting
}

// DefaultRule returns the rule for what no [[flow]] takes.
func (c *File) DefaultRule() *Rule { return NewRule(Place{file: c.Name, What: "the default flow"}) }

// Load reads a file, and parses it as Parse does.
func Load(base, path string) (*File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	return Parse(base, path, text)
}

// Parse reads a text that is laid over the settings in base. Both are TOML. Errors begin with name and the line.
func Parse(base, name string, text []byte) (*File, error) {
	at := Place{file: name}
	if len(text) > maxFileSize {
		return nil, at.Errorf("the configuration is larger than the limit of 1 MiB; " +
			"check that this is the right file, or merge flows with lists, ranges and prefixes")
	}
	root, err := readDocument(name, text)
	if err != nil {
		return nil, err
	}
	under, err := readDocument("", []byte(base))
	if err != nil {
		return nil, err
	}
	root.underlay(under)
	c := &File{
		Name: name, Lines: map[string]int{}, MaxDelay: defaultMaxDelay, ClockCPU: -1,
		Retime: true, AckFilter: true, Peers: *NewRule(Place{file: name, What: "[peers]"}),
	}
	c.Blank = strings.TrimFunc(string(text), func(r rune) bool { return r <= ' ' || r == '\uFEFF' || r == utf8.RuneError }) == ""
	if err := c.read(root); err != nil {
		return nil, err
	}
	return c, nil
}

// Overrides are the command-line flags that take the place of top-level settings. The zero value changes nothing.
type Overrides struct {
	Rate     string // replaces rate or budget
	MaxDelay string // replaces the default deadline; a flow's own stays
	Lockdown bool
	Batched  bool
}

// With returns a copy of c with the overrides applied.
func (c *File) With(o Overrides) (*File, error) {
	out := *c
	var err error
	if o.Rate != "" {
		out.RateBPS, err = units.ParseRate(o.Rate)
		if err != nil {
			return nil, Place{What: "--rate"}.Errorf("%v", err)
		}
		out.Budget, out.RateFlag = 0, true
	}
	if o.MaxDelay != "" {
		out.MaxDelay, err = parseDeadline(o.MaxDelay)
		if err != nil {
			return nil, Place{What: "--max-delay"}.Errorf("%v", err)
		}
		out.MaxDelayFlag = true
	}
	out.Lockdown = c.Lockdown || o.Lockdown
	out.Batched = c.Batched || o.Batched
	return &out, nil
}

// Users returns the user names in uid selectors, sorted. The caller resolves them into Facts.Users.
func (c *File) Users() []string {
	var names []string
	for _, r := range c.Rules {
		names = append(names, r.Users...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Has reports whether a top-level key is set, by the file or under it.
func (c *File) Has(key string) bool {
	_, set := c.Lines[key]
	return set
}

// At returns the place of a top-level key, or the file alone if it is not set.
func (c *File) At(key string) Place { return Place{file: c.Name, line: c.Lines[key]} }
