package policy

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"pfshaper/internal/units"
	"pfshaper/internal/vpn"
)

const (
	maxFileSize = 1 << 20

	defaultRateBPS   = 20e6
	defaultMaxDelay  = 20 * time.Millisecond
	defaultFrameSize = 1514
	sshPort          = 22
)

// A Config is a configuration whose every value has been checked. It never changes, so goroutines may share it.
type Config struct {
	file  string
	lines map[string]int // where each top-level key stands
	blank bool

	rateBPS, budget float64 // at most one is set; the budget is in bytes a day
	rateFlag        bool    // the rate replaced the file's
	maxDelay        time.Duration
	maxDelayFlag    bool
	frameSize       int
	overhead        int
	retimeLag       time.Duration
	clockCPU        int
	rescuePorts     []uint16
	metrics         string
	dummy           dummyAddrs
	farEnds         vpn.Count // "" leaves it to the device's addresses
	pairing         Pairing   // as the file has it, without the defaults, the cap and what pair says
	pair            pairSetting
	dataCap         dataCap
	leaks           []Leak

	lockdown, powerSave, batched, retime, pack, ackFilter, trunk, metricsActivity bool

	rules []*rule
	peers rule // the [peers] table
}

// A rule is one [[flow]] of the file. It becomes several flows where it serves several hosts or peers.
type rule struct {
	place place
	name  string
	host  string // in lower case
	mode  Mode

	match Match    // without the two selectors below, which need the host's facts
	users []string // names in uid
	keys  []string // peer

	maxDelay                time.Duration // 0 for the default
	weight                  float64
	maxRateBPS, linkRateBPS float64 // 0 if not set
	burst                   int
	dummy                   dummyAddrs
	shareOnline             bool // in [peers] only

	unused []string // the keys that mean nothing in its mode
}

type dummyAddrs struct{ src, dst netip.Addr }

func newRule(at place) *rule { return &rule{place: at, mode: Private, weight: 1, burst: 1} }

// narrows reports whether the rule has a selector besides dst and peer.
func (r *rule) narrows() bool {
	m := r.match
	return len(m.Src)+len(m.Proto)+len(m.SrcPort)+len(m.DstPort)+len(m.Mark)+len(m.UID)+len(m.Cgroup)+len(m.InIface)+len(r.users) > 0
}

func (r *rule) takesAll() bool { return !r.narrows() && len(r.match.Dst)+len(r.keys) == 0 }

// namesOnlyHosts reports whether the rule has a dst, and that holds only single addresses.
func (r *rule) namesOnlyHosts() bool {
	return len(r.match.Dst) > 0 && !slices.ContainsFunc(r.match.Dst, func(p netip.Prefix) bool { return !p.IsSingleIP() })
}

// destinations returns all that the rule's dst selects.
func (r *rule) destinations() []netip.Prefix {
	if len(r.match.Dst) == 0 {
		return vpn.Everywhere
	}
	return r.match.Dst
}

// cite names the rule in a message about something else.
func (r *rule) cite() string { return fmt.Sprintf("%s (line %d)", units.Quote(r.name), r.place.line) }

// defaultRule returns the rule for what no [[flow]] takes.
func (c *Config) defaultRule() *rule { return newRule(place{file: c.file, what: "the default flow"}) }

// Load reads and parses a file of at most 1 MiB. The error for a missing file matches fs.ErrNotExist.
func Load(path string) (*Config, error) { return LoadOver("", path) }

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	return text, nil
}

// Parse reads a configuration in TOML; empty text gives the defaults. Errors begin with name and the line.
func Parse(name string, text []byte) (*Config, error) { return ParseOver("", name, text) }

// ParseOver is Parse for a text that is laid over other settings, as in LoadOver.
func ParseOver(base, name string, text []byte) (*Config, error) {
	at := place{file: name}
	if len(text) > maxFileSize {
		return nil, at.errorf("the configuration is larger than the limit of 1 MiB; check that this is the right file, or merge flows with lists, ranges and prefixes")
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
	c := &Config{
		file: name, lines: map[string]int{}, maxDelay: defaultMaxDelay, clockCPU: -1,
		retime: true, ackFilter: true, peers: *newRule(place{file: name, what: "[peers]"}),
	}
	c.blank = strings.TrimFunc(string(text), func(r rune) bool { return r <= ' ' || r == '\uFEFF' || r == utf8.RuneError }) == ""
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
func (c *Config) With(o Overrides) (*Config, error) {
	out := *c
	var err error
	if o.Rate != "" {
		if out.rateBPS, err = units.ParseRate(o.Rate); err != nil {
			return nil, place{what: "--rate"}.errorf("%v", err)
		}
		out.budget, out.rateFlag = 0, true
	}
	if o.MaxDelay != "" {
		if out.maxDelay, err = parseDeadline(o.MaxDelay); err != nil {
			return nil, place{what: "--max-delay"}.errorf("%v", err)
		}
		out.maxDelayFlag = true
	}
	out.lockdown = c.lockdown || o.Lockdown
	out.batched = c.batched || o.Batched
	return &out, nil
}

// Users returns the user names in uid selectors, sorted. The caller resolves them into Facts.Users.
func (c *Config) Users() []string {
	var names []string
	for _, r := range c.rules {
		names = append(names, r.users...)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Budget returns the file's budget in bytes a day, or 0 if it has none or a rate overrides it.
func (c *Config) Budget() float64 { return c.budget }

// PowerSave reports whether the file trades the clock's protection for power.
func (c *Config) PowerSave() bool { return c.powerSave }

// Blank reports whether the text held nothing, not even a comment, as while an editor is saving it.
func (c *Config) Blank() bool { return c.blank }

// has reports whether a top-level key is set, by the file or under it.
func (c *Config) has(key string) bool {
	_, set := c.lines[key]
	return set
}

// at returns the place of a top-level key, or the file alone if it is not set.
func (c *Config) at(key string) place { return place{file: c.file, line: c.lines[key]} }
