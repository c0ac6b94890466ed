package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"pfshaper/internal/units"
	"pfshaper/internal/vpn"
)

const (
	maxPort        = 65535
	maxRescuePorts = 64
	maxNameLength  = 128
)

var parseDeadline = timeWithin(time.Microsecond, time.Hour)

func timeWithin(least, most time.Duration) func(string) (time.Duration, error) {
	return func(s string) (time.Duration, error) {
		d, err := units.ParseTime(s)
		if err == nil && (d < least || d > most) {
			err = fmt.Errorf("%s is out of range; use a time from %s to %s", Quote(s), units.FormatTime(least), units.FormatTime(most))
		}
		return d, err
	}
}

// parseNumber reads TOML's forms of a whole number. A leading zero does not mean octal.
func parseNumber(s string, most uint32) (uint32, bool) {
	s = strings.TrimPrefix(strings.TrimSpace(s), "+")
	for len(s) > 1 && s[0] == '0' && (s[1] == '_' || s[1] >= '0' && s[1] <= '9') {
		s = s[1:]
	}
	n, err := strconv.ParseUint(s, 0, 32)
	return uint32(n), err == nil && uint32(n) <= most
}

func wholeNumber(least, most uint32) func(string) (int, error) {
	return func(s string) (int, error) {
		n, ok := parseNumber(strings.TrimSuffix(s, ".0"), most)
		if !ok || n < least {
			return 0, fmt.Errorf("%s is not a whole number from %d to %d", Quote(s), least, most)
		}
		return int(n), nil
	}
}

func weightWithin(least, most float64) func(string) (float64, error) {
	return func(s string) (float64, error) {
		if w, err := strconv.ParseFloat(s, 64); err == nil && w >= least && w <= most {
			return w, nil
		}
		return 0, fmt.Errorf("%s is not a number from %s to %.0f, like 2 or 0.5", Quote(s), strconv.FormatFloat(least, 'f', -1, 64), most)
	}
}

func parseBool(s string) (bool, error) {
	s = strings.ToLower(s)
	if s != "true" && s != "false" {
		return false, errors.New("must be true or false")
	}
	return s == "true", nil
}

func parseMode(s string) (Mode, error) {
	switch m := Mode(strings.ToLower(s)); m {
	case Private, Open, Bypass:
		return m, nil
	}
	return "", fmt.Errorf(`%s is not a mode; use "private", "open" or "bypass"`, Quote(s))
}

var wholeKey = regexp.MustCompile(`[A-Za-z0-9+/]{42,}=`)

func parseName(s string) (string, error) {
	switch {
	case s == "" || utf8.RuneCountInString(s) > maxNameLength:
		return "", fmt.Errorf("must have from 1 to %d characters", maxNameLength)
	case strings.Contains(s, "=") && wholeKey.MatchString(s):
		return "", errors.New("looks like a WireGuard key, and names appear in logs; choose another, and select the peer with peer = \"KEY\"")
	}
	return s, nil
}

func parseHost(s string) (string, error) {
	name, err := parseName(s)
	return strings.ToLower(name), err
}

func parseUnicast(s string) (netip.Addr, error) {
	a, err := netip.ParseAddr(s)
	a = a.Unmap()
	if err != nil || a.Zone() != "" || !vpn.Unicast(a) {
		return a, fmt.Errorf(`%s is not the address of one host, like "10.0.0.1"`, Quote(s))
	}
	return a, nil
}

func parseFarEnds(s string) (vpn.Count, error) {
	if count := vpn.Count(strings.ToLower(s)); count == vpn.One || count == vpn.Several {
		return count, nil
	}
	return "", fmt.Errorf(`%s is not a kind of tunnel; use "one" or "several"`, Quote(s))
}

func parseListenAddress(s string) (string, error) {
	if s == "" {
		return "", nil
	}
	host, port, err := net.SplitHostPort(s)
	n, ok := parseNumber(port, maxPort)
	_, bad := netip.ParseAddr(host)
	goodHost := bad == nil || host == "" || host == "localhost"
	if err != nil || !ok || n == 0 || !goodHost {
		return "", fmt.Errorf(`%s is not an IP address and a port, like "127.0.0.1:9477"`, Quote(s))
	}
	return net.JoinHostPort(host, fmt.Sprint(n)), nil
}

func addRescuePorts(c *File, s string) error {
	var ports []Range
	if err := addRange(&ports, s, maxPort); err != nil {
		return err
	}
	for port := ports[0].First; port <= ports[0].Last; port++ {
		if port == 0 || len(c.RescuePorts) == maxRescuePorts {
			return fmt.Errorf("takes at most %d ports, from 1 to %d; write [] for none", maxRescuePorts, maxPort)
		}
		c.RescuePorts = append(c.RescuePorts, uint16(port))
	}
	return nil
}
