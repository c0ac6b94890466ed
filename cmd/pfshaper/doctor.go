package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"github.com/spf13/pflag"

	"pfshaper/internal/check/doctor"
	"pfshaper/internal/cli"
	"pfshaper/policy"
)

func init() {
	commands["doctor"] = command{
		group:   groupLook,
		summary: "check the kernel, the clock, a device and its path, with a fix for each fault",
		args:    "[--iface NAME] [--path ADDRESS] [FLAGS]",
		help: `Checks what pfshaperd needs, and changes nothing. Root can check more. The exit code is 1 if a check fails.

--path finds an MTU too small for full frames, and a capacity below the rate. If the address is a paired
far end's, it reports what the pair measures in each direction, and sends nothing. Otherwise it sends ICMP
echoes to that address alone, for some seconds and at about the rate; they leave unshaped. A running
daemon's settings count, or else those that --config and --rate give.

  sudo pfshaper doctor --iface wg0 --path 10.0.0.1`,
		setup: setupDoctor,
	}
}

func parseOtherHost(text string) (netip.Addr, error) {
	a, _ := netip.ParseAddr(text) // the zero address is no unicast
	a = a.Unmap()
	if !a.IsGlobalUnicast() && !a.IsLinkLocalUnicast() {
		return a, errors.New("it is not the IP address of another host, like 10.0.0.1 (names are not looked up)")
	}
	return a, nil
}

func setupDoctor(flags *pflag.FlagSet) action {
	var o doctor.Options
	var overrides policy.Overrides
	flags.StringVar(&o.Iface, "iface", "", "also check the interface `NAME`, its hook and its configuration")
	typedFlag(flags, &o.Path, parseOtherHost, "path", "",
		"also probe the path to the IP `ADDRESS`: the gateway, or the tunnel's far end, inside or outside")
	path := flags.String("config", "", configFlagHelp)
	rateOverride(flags, &overrides.Rate, "the `RATE` to check, such as 20mbit")
	flags.StringVar(&o.Host, "host", "", "this host's `NAME` in a shared configuration (default: the host name)")
	asJSON := flags.Bool("json", false, "print one JSON object")
	return func(ctx context.Context, s cli.Streams, args []string) error {
		if err := noArguments("doctor", args); err != nil {
			return err
		}
		if _, err := loadConfig(*path, "", overrides); err != nil {
			return cli.Usage(err)
		}
		o.Config = func(iface string) (*policy.Config, error) {
			if o.Iface != "" && iface != o.Iface {
				return loadConfig("", iface, policy.Overrides{})
			}
			return loadConfig(*path, iface, overrides)
		}
		o.Progress = func(step string) { fmt.Fprintln(s.Err, step+"...") }
		d, err := doctor.Examine(ctx, o)
		switch {
		case err != nil:
		case *asJSON:
			err = d.WriteJSON(s.Out)
		default:
			err = d.WriteTable(s.Out)
		}
		if err == nil && !d.OK {
			return cli.Exit(cli.ExitFailure)
		}
		return err
	}
}
