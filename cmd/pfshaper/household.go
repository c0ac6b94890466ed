package main

// This file reads the flags that divide a household.

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"pfshaper/internal/linux/rundir"
	"pfshaper/internal/network/lan"
	"pfshaper/internal/network/record"
	"pfshaper/internal/units"
)

// partsFlag declares a flag that may be repeated, and may hold a list. A part's terms follow its name, as in
// "lan0,guest0,weight=0.5". parts stays nil unless the flag is used.
func partsFlag(flags *pflag.FlagSet, parts *[]record.Part, parse func(string) (record.Part, error), name, usage string) {
	flags.Func(name, usage, func(text string) error {
		if strings.EqualFold(text, "none") {
			*parts = []record.Part{}
			return nil
		}
		for i, word := range strings.Split(text, ",") {
			key, value, isTerm := strings.Cut(strings.TrimSpace(word), "=")
			if isTerm && i > 0 {
				if err := setTerm(&(*parts)[len(*parts)-1], key, value); err != nil {
					return err
				}
				continue
			}
			p, err := parse(strings.TrimSpace(word))
			if err != nil {
				return err
			}
			*parts = append(*parts, p)
		}
		return nil
	})
}

func setTerm(p *record.Part, key, value string) (err error) {
	switch strings.ToLower(strings.TrimSpace(key)) {
	case "weight":
		p.Weight, err = parseWeight(value)
	case "delay", "max_delay", "max-delay", "deadline":
		p.MaxDelay, err = parsePositiveTime(value)
	default:
		err = fmt.Errorf("%s is no term of a part; use weight=2 or delay=50ms", units.Quote(key))
	}
	return err
}

func parseWeight(text string) (float64, error) {
	weight, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || !(weight >= 0.01 && weight <= 100) {
		return 0, errors.New("a weight is a number from 0.01 to 100, like 2 or 0.5")
	}
	return weight, nil
}

func parseNetwork(name string) (record.Part, error) {
	if strings.ContainsAny(name, "*+") { // dnsmasq and iptables would take those for wildcards
		return record.Part{}, fmt.Errorf("%s has * or + in it; rename the interface", units.Quote(name))
	}
	return record.Part{Device: name}, rundir.CheckName(name)
}

func parseApart(text string) (record.Part, error) {
	if a, err := netip.ParseAddr(text); err == nil && a.Is4() {
		return record.Part{Apart: a.String()}, nil
	}
	if mac, ok := lan.ParseMAC(text); ok {
		return record.Part{Apart: mac.String()}, nil
	}
	return record.Part{}, errors.New("give the device's IPv4 address or its MAC address, as 'sudo pfshaper status' lists them; its IPv6 is set apart with it")
}
