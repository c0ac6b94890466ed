package main

import (
	"context"
	"errors"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/report"
	"pfshaper/policy"
)

func init() {
	commands["plan"] = command{
		group:   groupLook,
		summary: "check a configuration, and show each flow's share and the cost",
		args:    "[--config FILE] [--iface NAME] [FLAGS]",
		help: `Checks a configuration as the daemon would, and shows how the rate is shared, how long packets wait
and what the cover costs. With --iface it uses that device's MTU, addresses and peers; reading
WireGuard's peers takes root, and nothing else does.

  pfshaper plan --config /etc/pfshaper/wg0.toml
  pfshaper plan --rate 5mbit --json`,
		setup: setupPlan,
	}
}

func setupPlan(flags *pflag.FlagSet) action {
	var overrides policy.Overrides
	path := flags.String("config", "", configFlagHelp)
	iface := flags.String("iface", "", "plan for the interface `NAME`")
	flags.StringVar(&overrides.Rate, "rate", "", "the `RATE` that the flows share, such as 20mbit")
	flags.StringVar(&overrides.MaxDelay, "max-delay", "", "the deadline on the mean delay, a `TIME` such as 20ms, for flows that set none")
	hostName := flags.String("host", "", "plan as the host `NAME` of a shared file (default: this host, or all if the file does not name it)")
	solver := flags.String("solver", report.Exact, "the solver's `NAME`: exact, which the daemon runs, or the paper's miller or alternating")
	asJSON := flags.Bool("json", false, "print one JSON object")
	return func(_ context.Context, s cli.Streams, args []string) error {
		if len(args) > 0 {
			return cli.Usagef("plan takes no argument, but got %q; name a file with --config", args[0])
		}
		plan, err := makePlan(*path, *iface, *hostName, overrides)
		if err != nil {
			return err
		}
		r, err := report.Solve(plan, *solver)
		switch {
		case err != nil:
			return cli.Usage(err)
		case *asJSON:
			return r.WriteJSON(s.Out)
		}
		return r.WriteTable(s.Out)
	}
}

const configFlagHelp = "the configuration `FILE` (default: /etc/pfshaper/NAME.toml for --iface, if it exists)"

// loadConfig returns the configuration that the daemon would start with.
func loadConfig(path, iface string, overrides policy.Overrides) (*policy.Config, error) {
	config, _, err := host.LoadConfig(path, iface)
	if err != nil {
		return nil, err
	}
	return config.With(overrides)
}

// makePlan plans as the daemon would for an interface, or without one.
func makePlan(path, iface, hostName string, overrides policy.Overrides) (*policy.Plan, error) {
	config, err := loadConfig(path, iface, overrides)
	if err != nil {
		return nil, cli.Usage(err)
	}
	device := host.Device{Facts: host.Basics(hostName, config.Users())}
	if iface != "" {
		device, err = host.Gather(iface, hostName, config.Users())
		if errors.Is(err, host.ErrNoDevice) || errors.Is(err, host.ErrUnsupported) {
			return nil, cli.Usage(err)
		} else if err != nil {
			return nil, err
		}
	}
	plan, err := config.Plan(device.Facts)
	if errors.Is(err, policy.ErrUnknownHost) && hostName == "" && iface == "" {
		device.Facts.Host = ""
		plan, err = config.Plan(device.Facts)
	}
	if err != nil {
		return nil, cli.Usage(err)
	}
	plan.Warnings = append(plan.Warnings, device.Warnings...)
	return plan, nil
}
