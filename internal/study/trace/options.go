package trace

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"pfshaper/internal/units"
)

// Options say how to read a trace. With the zero value everything is worked out from the file.
// Messages name each option by its flag on the command line.
type Options struct {
	// Client is the client's address, or the HostAddr of its name. Other hosts' packets are left out.
	Client netip.Addr
	// Stdin is read for the path "-".
	Stdin io.Reader
	// KeepDuplicates keeps every copy of a packet that was captured on several interfaces.
	KeepDuplicates bool
	// Label takes the page from a trace's path below its folder: the first group, or else the whole match.
	Label *regexp.Regexp
	// MaxTraces, if it is not 0, refuses a set of more traces before they are loaded.
	MaxTraces int

	// The rest is about text and arrays.

	Format      string            // one of Formats
	Separator   string            // one character, "tab" or "space"
	Columns     map[string]string // from a role to a column's name, its number from 1, or "none"
	TimeUnit    string            // s, ms, us or ns
	SizeUnit    string            // bytes, bits, kB, KiB, cells, or a number of bytes
	LinkHeader  *int              // how many bytes of each size come before the IP packet
	UplinkValue string            // what the direction column holds for the client's packets; -1 turns signs round
	SkipBadRows bool              // leave out rows that are damaged packets, and do not refuse the file
}

// roleNames are the roles that the user can give, in the order of reports. A gap is the time since the row before, and a
// signed time is negative from the server.
var (
	roleNames  = []string{"time", "gap", "signed-time", "size", "direction", "source", "destination"}
	namedRoles = map[string]role{
		"time": timeRole, "gap": timeRole, "signed-time": timeRole,
		"size": sizeRole, "direction": directionRole, "source": sourceRole, "destination": targetRole,
	}
)

// Check refuses options that no file could satisfy.
func (o Options) Check() error {
	times := 0
	for name := range o.Columns {
		switch namedRoles[name] {
		case noRole:
			return fmt.Errorf("--columns: %s is no role; the roles are %s", units.Quote(name), strings.Join(roleNames, ", "))
		case timeRole:
			times++
		}
	}
	switch {
	case times > 1:
		return errors.New("--columns takes only one of time, gap and signed-time")
	case o.Format != "" && !slices.Contains(Formats(), o.Format):
		return fmt.Errorf("--trace-format must be one of %s, not %s",
			strings.Join(Formats(), ", "), units.Quote(o.Format))
	case o.Separator != "" && o.separator() == 0:
		return fmt.Errorf("--separator must be one punctuation mark, tab or space, not %s", units.Quote(o.Separator))
	case o.TimeUnit != "" && timeUnitOf(o.TimeUnit) == "":
		return fmt.Errorf("--time-unit must be s, ms, us or ns, not %s", units.Quote(o.TimeUnit))
	case o.SizeUnit != "" && bytesPer(o.SizeUnit) == 0:
		return fmt.Errorf("--size-unit must be bytes, bits, kB, KiB, cells or a number of bytes up to 65535, not %s",
			units.Quote(o.SizeUnit))
	case o.LinkHeader != nil && (*o.LinkHeader < 0 || *o.LinkHeader > 1000):
		return fmt.Errorf("--link-header must be from 0 to 1000 bytes, not %d", *o.LinkHeader)
	}
	return nil
}

// separator returns the chosen separator, or 0.
func (o Options) separator() rune {
	switch s := o.Separator; {
	case s == "tab" || s == `\t`:
		return '\t'
	case s == "space":
		return ' '
	case len(s) == 1 && strings.Contains(" \t,;|:/!$%&*=@^~", s):
		return rune(s[0])
	}
	return 0
}

// bytesPer returns the bytes in a unit of size, or 0 if it is none.
func bytesPer(unit string) float64 {
	n, err := strconv.ParseUint(unit, 10, 16)
	if err == nil {
		return float64(n)
	}
	return sizeUnits[strings.ToLower(unit)]
}
