package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/network"
	"pfshaper/internal/status"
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
  pfshaper plan --rate 5mbit --json

--peers plans a WireGuard gateway before its peers exist, and warns if their shares are too small to browse on.

  pfshaper plan --config gateway.toml --peers 250 --online 5`,
		setup: setupPlan,
	}
}

func setupPlan(flags *pflag.FlagSet) action {
	var overrides policy.Overrides
	path := flags.String("config", "", configFlagHelp)
	iface := flags.String("iface", "", "plan for the interface `NAME`")
	rateOverride(flags, &overrides.Rate, "the `RATE` that the flows share, such as 20mbit")
	delayOverride(flags, &overrides.MaxDelay, "the deadline on the mean delay, a `TIME` such as 20ms, for flows that set none")
	hostName := flags.String("host", "", "plan as the host `NAME` of a shared file (default: this host, or all if the file does not name it)")
	solver := flags.String("solver", status.Exact, "the solver's `NAME`: exact, which the daemon runs, or the paper's miller or alternating")
	peers := flags.Int("peers", 0, "plan a WireGuard gateway with this `NUMBER` of peers")
	online := flags.Int("online", 0, "the `NUMBER` of those peers that are online and busy (default: all)")
	all := flags.Bool("all", false, "list every flow of a gateway")
	asJSON := flags.Bool("json", false, "print one JSON object")
	return func(_ context.Context, s cli.Streams, args []string) error {
		if len(args) > 0 {
			return cli.Usagef("plan takes no argument, but got %q; name a file with --config", args[0])
		}
		if !flags.Changed("online") {
			*online = *peers
		}
		if flags.Changed("peers") || flags.Changed("online") {
			if err := checkGateway(*peers, *online, *solver); err != nil {
				return err
			}
		}
		plan, err := makePlan(*path, *iface, *hostName, overrides, *peers)
		if err != nil {
			return err
		}
		var r *status.Report
		if *peers > 0 {
			r, err = status.SolveGateway(plan, *online)
		} else {
			r, err = status.Solve(plan, *solver)
		}
		switch {
		case err != nil:
			return cli.Usage(err)
		case *asJSON:
			return r.WriteJSON(s.Out)
		case *all:
			return r.WriteFullTable(s.Out)
		}
		return r.WriteTable(s.Out)
	}
}

const configFlagHelp = "the configuration `FILE` (default: /etc/pfshaper/NAME.toml for --iface, if it exists)"

// loadConfig returns the configuration that the daemon would start with.
func loadConfig(path, iface string, overrides policy.Overrides) (*policy.Config, error) {
	config, _, err := network.LoadConfig(path, iface)
	if err != nil {
		return nil, err
	}
	return config.With(overrides)
}

// makePlan plans as the daemon would for an interface, or without one. If peers is not 0, the device is given that many.
func makePlan(path, iface, hostName string, overrides policy.Overrides, peers int) (*policy.Plan, error) {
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
	if err == nil && peers > 0 {
		if device.Facts, err = withPeers(device.Facts, plan.Peers, peers); err == nil {
			plan, err = config.Plan(device.Facts)
		}
	}
	if err != nil {
		return nil, cli.Usage(err)
	}
	plan.Warnings = append(plan.Warnings, device.Warnings...)
	return plan, nil
}

func checkGateway(peers, online int, solver string) error {
	switch {
	case peers < 1 || peers > policy.MaxFlows:
		return cli.Usagef("--peers: give the gateway's number of peers, from 1 to %d", policy.MaxFlows)
	case online < 1 || online > peers:
		return cli.Usagef("--online: give a number from 1 to the %d of --peers", peers)
	case !strings.EqualFold(solver, status.Exact):
		return cli.Usagef("--peers shows what the daemon would run, so it takes no other --solver")
	}
	return nil
}

// withPeers returns the facts of a WireGuard device that has the known peers, and made-up ones to make n.
// Without an interface, the device is as wg-quick would create it.
func withPeers(facts policy.Facts, known []policy.Peer, n int) (policy.Facts, error) {
	switch {
	case facts.Link == policy.NoLink:
		facts.Link, facts.MTU, facts.Addrs = policy.WireGuard, 1420, []netip.Prefix{netip.MustParsePrefix("10.0.0.1/16")}
	case facts.Link != policy.WireGuard:
		return facts, fmt.Errorf("--peers is for WireGuard, and %s is not; leave out --iface", facts.Iface)
	}
	if len(known) > n {
		return facts, fmt.Errorf("--peers: there are %d peers already; give at least that", len(known))
	}
	taken := map[netip.Addr]bool{}
	for _, own := range facts.Addrs {
		taken[own.Addr()] = true
	}
	for _, peer := range known {
		for _, allowed := range peer.AllowedIPs {
			taken[allowed.Addr()] = true
		}
	}
	facts.Peers = slices.Clone(known)
	for len(facts.Peers) < n {
		facts.Peers = append(facts.Peers, policy.Peer{PublicKey: fmt.Sprint("made up ", len(facts.Peers))})
	}
	address := netip.MustParseAddr("10.0.0.2")
	for i := range facts.Peers {
		if peer := &facts.Peers[i]; len(peer.AllowedIPs) == 0 {
			for taken[address] {
				address = address.Next()
			}
			peer.AllowedIPs, taken[address] = []netip.Prefix{netip.PrefixFrom(address, address.BitLen())}, true
		}
	}
	return facts, nil
}
