package trace

import (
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

// The roles that a column can have.
const (
	roleTime        = "time"
	roleGap         = "gap"         // the time since the row before
	roleSignedTime  = "signed-time" // the time, negative from the server
	roleSize        = "size"
	roleDirection   = "direction"
	roleSource      = "source"
	roleDestination = "destination"
)

var roles = []string{roleTime, roleGap, roleSignedTime, roleSize, roleDirection, roleSource, roleDestination}

// Check refuses options that no file could satisfy.
func (o Options) Check() error {
	times := 0
	for role := range o.Columns {
		if !slices.Contains(roles, role) {
			return fmt.Errorf("--columns: %s is no role; the roles are %s", units.Quote(role), strings.Join(roles, ", "))
		}
		if role == roleTime || role == roleGap || role == roleSignedTime {
			times++
		}
	}
	switch {
	case times > 1:
		return fmt.Errorf("--columns takes only one of %s, %s and %s", roleTime, roleGap, roleSignedTime)
	case o.Format != "" && !slices.Contains(Formats(), o.Format):
		return fmt.Errorf("--trace-format must be one of %s, not %s", strings.Join(Formats(), ", "), units.Quote(o.Format))
	case o.Separator != "" && o.separator() == 0:
		return fmt.Errorf("--separator must be one punctuation mark, tab or space, not %s", units.Quote(o.Separator))
	case o.TimeUnit != "" && timeUnitOf(o.TimeUnit) == "":
		return fmt.Errorf("--time-unit must be s, ms, us or ns, not %s", units.Quote(o.TimeUnit))
	case o.SizeUnit != "" && bytesPer(o.SizeUnit) == 0:
		return fmt.Errorf("--size-unit must be bytes, bits, kB, KiB, cells or a number of bytes up to 65535, not %s", units.Quote(o.SizeUnit))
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
