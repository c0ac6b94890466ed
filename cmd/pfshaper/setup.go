package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
	"pfshaper/internal/setup"
	"pfshaper/internal/units"
)

// The commands of a server. Those of a client are in join.go.
func init() {
	commands["setup"] = command{
		group:   groupSetup,
		summary: "make this machine a server",
		args:    "--address HOST --rate RATE [FLAGS] | --from FILE",
		help: `Sets up WireGuard, forwarding, DNS, a firewall table and the daemon, and starts them now and at every boot.
Run it again to change a setting; the others stay. If anything fails, everything is put back.

  sudo pfshaper setup --address vpn.example.org --rate 100mbit`,
		setup: func(flags *pflag.FlagSet) action {
			var o setup.ServerOptions
			address := flags.String("address", "", "the `HOST` name or address by which clients reach this machine")
			rateFlag(flags, &o.RateBPS, "rate", "the most that it sends to all clients together, a `RATE` such as 100mbit")
			rateFlag(flags, &o.RateInBPS, "rate-in", "the `RATE` that they may send it together (default: the same)")
			flags.Uint16Var(&o.Port, "port", 0, "the UDP `PORT` (default: 51820, or the next that is free)")
			resolvers := flags.StringSlice("dns", nil, "the `ADDRESS` of the clients' resolver (default: this machine's)")
			subnet := flags.String("subnet", "", "the tunnel's private IPv4 `SUBNET` (default: 10.137.72.0/22, if it is free)")
			reach := flags.StringSlice("clients-reach", nil, "a private `PREFIX` that clients may reach too, or none; several replace the last list")
			typedFlag(flags, &o.DataCap, parseDataCapOrNone, "data-cap", "", "the most `DATA` that this server's link may carry, such as 1TB/month, or none")
			fallback := optionalBool(flags, "fallback", true, "take port 443, if it is free, for clients on strict networks; --fallback=false leaves it alone")
			from := flags.String("from", "", "take the place of the server whose record is in this `FILE`")
			batched := batchedFlag(flags)
			machine := machineFlags(flags, "setup")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := noArguments("setup", args); err != nil {
					return err
				}
				if err := readServerFlags(&o, *address, *resolvers, *subnet); err != nil {
					return cli.Usage(err)
				}
				o.Batched, o.Fallback = batched(), fallback()
				if *from != "" {
					var err error
					if o.From, err = readMovedRecord(*from); err != nil {
						return cli.Usage(err)
					}
				}
				if flags.Changed("clients-reach") {
					var err error
					if o.Reach, err = readReach(*reach); err != nil {
						return cli.Usage(err)
					}
				}
				return machine(s.Out, func(m *setup.Machine) error { return m.Setup(ctx, o) })
			}
		},
	}
	commands["revoke"] = command{
		group:   groupSetup,
		summary: "shut an invited machine out of this server",
		args:    "NAME",
		help: `Ends a machine's session at once, and voids its invitation. The other clients notice nothing.

  sudo pfshaper revoke laptop`,
		setup: func(flags *pflag.FlagSet) action {
			machine := machineFlags(flags, "revoke")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if len(args) != 1 {
					return needOneName("revoke")
				}
				return machine(s.Out, func(m *setup.Machine) error { return m.Revoke(ctx, args[0]) })
			}
		},
	}
}

func needOneName(command string) error {
	return cli.Usagef("give one name, in quotes if it has spaces, as in 'pfshaper %s laptop'", command)
}

// machineFlags declares --dry-run, and returns the way to act on this machine.
func machineFlags(flags *pflag.FlagSet, name string) func(out io.Writer, act func(*setup.Machine) error) error {
	dryRun := flags.Bool("dry-run", false, "print every step, and change nothing")
	return func(out io.Writer, act func(*setup.Machine) error) error {
		if err := checkControl(name, "", nil); err != nil {
			return err
		}
		// A reader that goes away must not end the process in the middle of a change.
		broken := make(chan os.Signal, 1)
		signal.Notify(broken, syscall.SIGPIPE)
		defer signal.Stop(broken)
		return act(&setup.Machine{System: setup.Linux{}, Out: out, DryRun: *dryRun})
	}
}

func batchedFlag(flags *pflag.FlagSet) func() *bool {
	return optionalBool(flags, "batched", false, "allow sending over 142 Mbit/s, where the gaps between frames show when this machine is busy")
}

// optionalBool declares a flag, and returns the way to read it. That gives nil unless the flag was used.
func optionalBool(flags *pflag.FlagSet, name string, byDefault bool, usage string) func() *bool {
	value := flags.Bool(name, byDefault, usage)
	return func() *bool {
		if flags.Changed(name) {
			return value
		}
		return nil
	}
}

// liftable returns a parser for a setting that "none" lifts, with the zero value.
func liftable[T any](parse func(string) (T, error)) func(string) (*T, error) {
	return func(text string) (*T, error) {
		if strings.EqualFold(strings.TrimSpace(text), "none") {
			return new(T), nil
		}
		value, err := parse(text)
		return &value, err
	}
}

var parseDataCapOrNone = liftable(func(text string) (string, error) {
	_, _, err := units.ParseDataCap(text)
	return strings.Join(strings.Fields(text), " "), err
})

// readMovedRecord reads the file of --from.
func readMovedRecord(path string) (*record.Record, error) {
	r, err := record.ReadCopy(path)
	if err != nil {
		return nil, fmt.Errorf("%w; copy %s from the old server", err, record.Path("cover0"))
	}
	return r, nil
}

// readServerFlags checks the flags that hold addresses. The server's may end in a port.
func readServerFlags(o *setup.ServerOptions, address string, resolvers []string, subnet string) error {
	address = strings.TrimSpace(address)
	if host, portText, err := net.SplitHostPort(address); err == nil {
		port, err := strconv.ParseUint(portText, 10, 16)
		if err != nil || port == 0 || o.Port != 0 && o.Port != uint16(port) {
			return fmt.Errorf("--address %s: give only the host here, and one port from 1 to 65535 with --port", units.Quote(address))
		}
		address, o.Port = host, uint16(port)
	}
	if o.Address = strings.TrimSuffix(strings.TrimPrefix(address, "["), "]"); address != "" {
		if err := invitation.CheckServer(o.Address); err != nil {
			return fmt.Errorf("--address: %w", err)
		}
	}
	for _, text := range resolvers {
		a, err := netip.ParseAddr(strings.TrimSpace(text))
		if a = a.Unmap(); err != nil || !invitation.Reachable(a) && !a.IsLoopback() && !(a.IsLinkLocalUnicast() && (a.Is4() || a.Zone() != "")) {
			return fmt.Errorf("--dns %s: give a resolver's address, like 9.9.9.9; a link-local one of IPv6 needs its device, like fe80::1%%eth0", units.Quote(text))
		}
		o.Resolvers = append(o.Resolvers, a)
	}
	if subnet == "" {
		return nil
	}
	prefix, err := netip.ParsePrefix(subnet)
	if err != nil || !prefix.Addr().Is4() {
		return fmt.Errorf("--subnet %s: write it like 10.137.72.0/22", units.Quote(subnet))
	}
	o.Subnet = prefix.Masked()
	return invitation.CheckSubnet(o.Subnet)
}

// readReach takes an address for a prefix of its own. Its result is never nil.
func readReach(texts []string) ([]netip.Prefix, error) {
	const most = 64
	if len(texts) > most {
		return nil, fmt.Errorf("--clients-reach takes at most %d prefixes; join some into wider ones", most)
	}
	reach := []netip.Prefix{}
	for _, text := range texts {
		if text = strings.TrimSpace(text); strings.EqualFold(text, "none") && len(texts) == 1 {
			break
		}
		prefix, err := netip.ParsePrefix(text)
		if a, trouble := netip.ParseAddr(text); trouble == nil && a.Zone() == "" {
			prefix, err = a.Prefix(a.BitLen())
		}
		if err != nil || prefix.Addr().Is4In6() {
			return nil, fmt.Errorf("--clients-reach %s: write it like 192.168.1.0/24 or 192.168.1.20, or give none", units.Quote(text))
		}
		reach = append(reach, prefix.Masked())
	}
	return reach, nil
}
