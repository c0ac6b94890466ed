package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/term"

	"pfshaper/internal/cli"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/setup"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

// The commands of a client, and those that a server shares with it.
func init() {
	commands["join"] = command{
		group:   groupSetup,
		summary: "send all of this machine's traffic through a server, under cover",
		args:    "FILE [--cover always|on-demand | --hours HOURS] [--up RATE] [--down RATE] [--lan NAME] [FLAGS]",
		help: `Sets up the tunnel of an invitation, with DNS, a kill switch and the daemon, now and at every boot. It ends by
checking that both directions are covered, and that a packet and a name get through. If that fails, everything is
put back. The file - is standard input. To change a setting later, run it again with that flag and no file.
With another server's invitation it moves there, and keeps the first as a spare.

With --lan this machine is a household's box, and covers the devices on that network too. Each --lan and each
--apart has a schedule of its own, and may end in ,weight=N and ,delay=TIME. Giving either again replaces its list.

  sudo pfshaper join laptop.invite
  sudo pfshaper join home.invite --lan lan0 --lan guest0,weight=0.5 --apart 192.168.77.20`,
		setup: setupJoin,
	}
	commands["pause"] = command{
		group:   groupSetup,
		summary: "open the kill switch for a while",
		args:    "TIME",
		help: `Lets new connections and DNS go outside the tunnel, while the server is broken. For a login page, use 'portal'.
That traffic shows. The kernel closes the switch again, even after a crash or a suspend; a time of 0 closes it now.

  sudo pfshaper pause 5m`,
		setup: func(flags *pflag.FlagSet) action {
			machine := machineFlags(flags, "pause")
			return func(_ context.Context, s cli.Streams, args []string) (err error) {
				var length time.Duration
				if text := strings.Join(args, " "); text == "" {
					return cli.Usagef("say for how long, as in 'pfshaper pause 5m'")
				} else if text != "0" {
					if length, err = units.ParseTime(text); err != nil {
						return cli.Usagef("%s is not a length of time; write it like 5m, 90s or 1h", units.Quote(text))
					}
				}
				return machine(s.Out, func(m *setup.Machine) error { return m.Pause(length) })
			}
		},
	}
	commands["leave"] = command{
		group:   groupSetup,
		summary: "undo join or setup",
		args:    "[--force]",
		help: `Stops and removes all that 'pfshaper join' or 'pfshaper setup' made, the kill switch included. Traffic then leaves
without cover. Your own settings file is kept, with .saved added to its name.

  sudo pfshaper leave`,
		setup: func(flags *pflag.FlagSet) action {
			force := flags.Bool("force", false, "remove a server even though machines are invited to it")
			machine := machineFlags(flags, "leave")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := noArguments("leave", args); err != nil {
					return err
				}
				return machine(s.Out, func(m *setup.Machine) error { return m.Leave(ctx, *force) })
			}
		},
	}
	commands["refresh"] = command{
		group:   groupSetup,
		summary: "have the daemon check the set-up now, after an upgrade",
		args:    "[--iface NAME]",
		help: `Takes over a set-up that an earlier release has made, and has the daemon look at the whole network. The package
runs it when it is upgraded. The daemon mends what others undo by itself, so there is seldom a need to type it.

  sudo pfshaper refresh`,
		setup: func(flags *pflag.FlagSet) action {
			iface := flags.String("iface", "", "the tunnel's `NAME` (default: the one that is set up here)")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := checkControl("refresh", *iface, args); err != nil {
					return err
				}
				return (&setup.Machine{System: setup.Linux{}, Out: s.Out}).Refresh(ctx, *iface)
			}
		},
	}
}

func setupJoin(flags *pflag.FlagSet) action {
	var o setup.JoinOptions
	flags.Func("cover", "the `KIND` of cover: always, or on-demand (default: ask on a terminal, or else always)", func(text string) error {
		if o.Cover = coverNamed(text); o.Cover == "" {
			return fmt.Errorf("use always or on-demand, or else --hours")
		}
		return nil
	})
	typedFlag(flags, &o.Hours, units.ParseHours, "hours", "", "the `HOURS` of the full rate, such as "+setup.UsualHours+"; standby outside them")
	rateFlag(flags, &o.UpBPS, "up", "the upload's `RATE` (default 3mbit, or 1mbit on demand)")
	rateFlag(flags, &o.DownBPS, "down", "the download's `RATE` (default 25mbit, or 13mbit on demand)")
	typedFlag(flags, &o.DataCap, checkedBy(parseDataCapOrNone), "data-cap", "",
		"the most `DATA` in both directions, such as 300GB/month, or none; it implies on-demand")
	partsFlag(flags, &o.Networks, parseNetwork, "lan", "also cover the devices behind the interface `NAME`, or none")
	partsFlag(flags, &o.Apart, parseApart, "apart", "give the device with this IPv4 or MAC `ADDRESS` a schedule of its own, or none")
	allowLAN := optionalBool(flags, "allow-lan", false, "reach the present local network outside the tunnel, which shows; --allow-lan=false ends that")
	keyFile := flags.String("private-key", "", "the `FILE` with this machine's key, for an invitation made with --public-key")
	timeoutFlag(flags, &o.Timeout)
	batched := batchedFlag(flags)
	machine := machineFlags(flags, "join")
	return func(ctx context.Context, s cli.Streams, args []string) error {
		v, err := readJoinFiles(s.In, args, *keyFile, &o)
		if err != nil {
			return cli.Usage(err)
		}
		o.Batched, o.AllowLAN = batched(), allowLAN()
		if strings.EqualFold(strings.TrimSpace(o.DataCap), setup.NoDataCap) {
			o.DataCap = setup.NoDataCap
		}
		if in, ok := s.In.(*os.File); ok && term.IsTerminal(int(in.Fd())) {
			o.Ask = func(offers []setup.Offer) (policy.Cover, units.Hours, error) { return askCover(ctx, s, offers) }
		}
		return machine(s.Out, func(m *setup.Machine) error {
			if len(args) == 0 {
				return m.Join(ctx, nil, o)
			}
			return m.Join(ctx, &v, o)
		})
	}
}

func timeoutFlag(flags *pflag.FlagSet, timeout *time.Duration) {
	typedFlag(flags, timeout, units.ParseTime, "timeout", "30s", "the `TIME` that the server has to answer, and then to show its cover")
}

// coverNamed returns nothing for a word that it does not know.
func coverNamed(text string) policy.Cover {
	word := strings.NewReplacer("-", "", "_", "", " ", "").Replace(strings.ToLower(text))
	return map[string]policy.Cover{
		"always": policy.Always, "alwayson": policy.Always, "ondemand": policy.OnDemand, "hours": policy.ByHours, "bythehours": policy.ByHours,
	}[word]
}

// readJoinFiles reads the invitation and the private key, each if it is named.
func readJoinFiles(stdin io.Reader, args []string, keyFile string, o *setup.JoinOptions) (v invitation.Invitation, err error) {
	if keyFile != "" {
		// The error leaves the name out, in case the key itself was given in its place.
		file, err := os.Open(keyFile)
		if err != nil {
			return v, fmt.Errorf("--private-key takes the name of the file that holds the key, and that file cannot be opened")
		}
		defer file.Close()
		key, err := io.ReadAll(io.LimitReader(units.DecodeText(file), 1024))
		if o.PrivateKey = strings.TrimSpace(string(key)); err != nil || o.PrivateKey == "" {
			return v, fmt.Errorf("%s holds no key; 'wg genkey' makes one", units.Quote(keyFile))
		}
	}
	switch {
	case len(args) == 0:
		return v, nil
	case len(args) > 1:
		return v, fmt.Errorf("give one invitation, as in 'pfshaper join laptop.invite'")
	case args[0] == "-":
		return invitation.Read(stdin)
	}
	file, err := os.Open(args[0])
	if err != nil {
		return v, fmt.Errorf("read the invitation: %w", err)
	}
	defer file.Close()
	if v, err = invitation.Read(file); err != nil {
		return v, fmt.Errorf("%s: %w", units.Text(args[0]), err)
	}
	return v, nil
}
