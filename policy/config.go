package policy

import "pfshaper/policy/internal/config"

// A Config is a configuration whose every value has been checked. It never changes, so goroutines may share it.
type Config struct{ file *config.File }

func newConfig(file *config.File, err error) (*Config, error) {
	if err != nil {
		return nil, err
	}
	return &Config{file}, nil
}

// Load reads and parses a file of at most 1 MiB. The error for a missing file matches fs.ErrNotExist.
func Load(path string) (*Config, error) { return LoadOver("", path) }

// LoadOver is Load for a file that is laid over other settings, which are TOML too. A key that the file sets
// replaces theirs, and its budget replaces their rate.
func LoadOver(base, path string) (*Config, error) { return newConfig(config.Load(base, path)) }

// Parse reads a configuration in TOML; empty text gives the defaults. Errors begin with name and the line.
func Parse(name string, text []byte) (*Config, error) { return ParseOver("", name, text) }

// ParseOver is Parse for a text that is laid over other settings, as in LoadOver.
func ParseOver(base, name string, text []byte) (*Config, error) {
	return newConfig(config.Parse(base, name, text))
}

// Overrides are the command-line flags that take the place of top-level settings. The zero value changes nothing.
type Overrides = config.Overrides

// With returns a copy of c with the overrides applied.
func (c *Config) With(o Overrides) (*Config, error) { return newConfig(c.file.With(o)) }

// Plan checks the configuration against the facts and divides the rate between the flows.
// Every error is the user's to mend, and says how. Plans of one Config share their selectors: do not change those.
func (c *Config) Plan(facts Facts) (*Plan, error) { return makePlan(c.file, facts) }

// Users returns the user names in uid selectors, sorted. The caller resolves them into Facts.Users.
func (c *Config) Users() []string { return c.file.Users() }

// Sets reports whether the file itself sets a top-level key.
func (c *Config) Sets(key string) bool { return c.file.Sets(key) }

// Budget returns the file's budget in bytes a day, or 0 if it has none or a rate overrides it.
func (c *Config) Budget() float64 { return c.file.Budget }

// PowerSave reports whether the file trades the clock's protection for power.
func (c *Config) PowerSave() bool { return c.file.PowerSave }

// Blank reports whether the text held nothing, not even a comment, as while an editor is saving it.
func (c *Config) Blank() bool { return c.file.Blank }

// The values that a plan takes over from the file as they are.
type (
	Mode    = config.Mode    // what becomes of a flow's packets
	Match   = config.Match   // a flow's selectors
	Range   = config.Range   // of ports, marks or users
	Pairing = config.Pairing // the settings by which two ends agree on their rates
	Cover   = config.Cover   // when an end wants the full rate
	Leak    = config.Leak    // a way in which private traffic can show, if accept_leaks names it
)

// The modes.
const (
	Private = config.Private
	Open    = config.Open
	Bypass  = config.Bypass
	Blocked = config.Blocked
)

// The kinds of cover.
const (
	Always   = config.Always
	OnDemand = config.OnDemand
	AsAsked  = config.AsAsked
	ByHours  = config.ByHours
)

// The values of Pairing.Expect under which some peers are sent no more than standby until they pair.
const (
	ExpectKnown = config.ExpectKnown
	ExpectAll   = config.ExpectAll
)

// The leaks that only the daemon can find.
const (
	LeakNoFirewall = config.LeakNoFirewall
	LeakNoGateway  = config.LeakNoGateway
)

// The limits of a plan.
const (
	MaxFlows = config.MaxFlows
	MaxMTU   = config.MaxMTU
)
