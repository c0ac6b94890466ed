package sim

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

// Software says what runs at an end.
type Software int

// The kinds of software.
const (
	Pairing     Software = iota // a daemon with pair = true
	PackingOnly                 // a daemon that packs, and does not offer to pair
	StockVPN                    // no daemon
)

// An EndConfig is the settings of one end of a pair. Rates count frame bytes.
type EndConfig struct {
	RateBPS   float64
	RateInBPS float64       // 0 for no limit
	Fixed     bool          // follow = false
	Cover     policy.Cover  // "" for always. Holds and standby are the default ones
	FrameSize int           // 0 for WireGuard's 1420
	Overhead  int           // what the tunnel adds to a frame on the path; 0 for WireGuard's 60 over IPv4
	Deadline  time.Duration // max_delay; 0 for the default
	Drift     float64       // how much faster than true time its clock runs, such as 1e-4
	Software  Software
}

func (c EndConfig) withDefaults() EndConfig {
	c.FrameSize = cmp.Or(c.FrameSize, TunnelMTU)
	c.Overhead = cmp.Or(c.Overhead, wire.WireGuardOverIPv4)
	c.Cover = cmp.Or(c.Cover, policy.Always)
	return c
}

// file returns the daemon's configuration. A simulated host is never late, so it needs no re-timer, and holds any rate.
func (c EndConfig) file() string {
	var b strings.Builder
	fmt.Fprintf(&b, "rate = '%fbit'\npack = true\nretime = false\nbatched = true\n", c.RateBPS)
	if c.Deadline > 0 {
		fmt.Fprintf(&b, "max_delay = '%fms'\n", 1e3*c.Deadline.Seconds())
	}
	if c.Software != Pairing {
		return b.String()
	}
	fmt.Fprintf(&b, "pair = true\nfollow = %t\ncover = '%s'\n", !c.Fixed, c.Cover)
	if c.RateInBPS > 0 {
		fmt.Fprintf(&b, "rate_in = '%fbit'\n", c.RateInBPS)
	}
	return b.String()
}

func (c EndConfig) plan() (*policy.Plan, error) {
	rateFits := c.RateBPS >= 1e3 && c.RateBPS <= 1e10
	frameFits := c.FrameSize >= pairing.MinFrame && c.FrameSize <= wire.MaxPacket
	if !rateFits || !frameFits {
		return nil, errors.New("a simulated pair needs rates from 1 kbit/s to 10 Gbit/s, and frames from 256 to 3400 bytes")
	}
	config, err := policy.Parse("the simulated end", []byte(c.file()))
	if err != nil {
		return nil, err
	}
	plan, _, err := Device{Tunnel: true, MTU: c.FrameSize}.Plan(config)
	return plan, err
}
