package main

import (
	"bufio"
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
		args:    "FILE [--cover always|on-demand] [--up RATE] [--down RATE] [--data-cap DATA] [--allow-lan]",
		help: `Sets up the tunnel of an invitation, with DNS, a kill switch and the daemon, now and at every boot. It ends by
checking that both directions are covered, and that a packet and a name get through. If that fails, everything is
put back. The file - is standard input. To change a setting later, run it again with that flag and no file.

  sudo pfshaper join laptop.invite`,
		setup: func(flags *pflag.FlagSet) action {
			o := setup.JoinOptions{Timeout: 20 * time.Second}
			flags.Func("cover", "the `KIND` of cover: always, or on-demand (default: ask on a terminal, or else always)", func(text string) error {
				if o.Cover = coverNamed(text); o.Cover == "" {
					return fmt.Errorf("use always or on-demand")
				}
				return nil
			})
			rateFlag(flags, &o.UpBPS, "up", "the upload's `RATE` (default 3mbit)")
			rateFlag(flags, &o.DownBPS, "down", "the download's `RATE` (default 25mbit)")
			flags.Func("data-cap", "the most `DATA` in both directions, such as 300GB/month, or none; it implies on-demand", func(text string) (err error) {
				if o.DataCap = text; text != setup.NoDataCap {
					_, _, err = units.ParseDataCap(text)
				}
				return err
			})
			allowLAN := flags.Bool("allow-lan", false, "reach the present local network outside the tunnel, which shows; --allow-lan=false ends that")
			keyFile := flags.String("private-key", "", "the `FILE` with this machine's key, for an invitation made with --public-key")
			typedFlag(flags, &o.Timeout, units.ParseTime, "timeout", "",
				"the `TIME` that the server has to answer, and then to show its cover (default 20s)")
			batched := batchedFlag(flags)
			machine := machineFlags(flags, "join")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				v, err := readJoinFiles(s.In, args, *keyFile, &o)
				if err != nil {
					return cli.Usage(err)
				}
				o.Batched = batched()
				if flags.Changed("allow-lan") {
					o.AllowLAN = allowLAN
				}
				if in, ok := s.In.(*os.File); ok && term.IsTerminal(int(in.Fd())) {
					o.Ask = func(always, onDemand setup.Offer) (policy.Cover, error) { return askCover(ctx, s, always, onDemand) }
				}
				return machine(s.Out, func(m *setup.Machine) error {
					if len(args) == 0 {
						if v, err = m.Joined(); err != nil {
							return err
						}
					}
					return m.Join(ctx, v, o)
				})
			}
		},
	}
	commands["pause"] = command{
		group:   groupSetup,
		summary: "open the kill switch for a while",
		args:    "TIME",
		help: `Lets new connections and DNS go outside the tunnel, for a hotel's login page or while the server is broken.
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

// coverNamed returns nothing for a word that it does not know.
func coverNamed(text string) policy.Cover {
	return map[string]policy.Cover{"always": policy.Always, "alwayson": policy.Always, "ondemand": policy.OnDemand}[strings.NewReplacer("-", "", "_", "", " ", "").Replace(strings.ToLower(text))]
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

// askCover has no default, since one answer costs money and the other privacy.
func askCover(ctx context.Context, s cli.Streams, always, onDemand setup.Offer) (policy.Cover, error) {
	fmt.Fprintf(s.Err, "Which cover do you want?\n\n  1. Always on\n     Costs %s.\n     Shows %s.\n\n  2. On demand\n     Costs %s.\n     Shows %s.\n\n",
		always.Cost, always.Shows, onDemand.Cost, onDemand.Shows)
	// A read of the terminal cannot be interrupted, so a goroutine does it, and is left behind on Ctrl-C.
	lines, read := bufio.NewScanner(s.In), make(chan bool, 1)
	for {
		fmt.Fprint(s.Err, "Type 1 or 2: ")
		go func() { read <- lines.Scan() }()
		select {
		case <-ctx.Done():
			return "", ctx.Err()
		case more := <-read:
			if !more {
				return "", cli.Usagef("no answer, so nothing was changed; --cover always or --cover on-demand skips the question")
			}
		}
		switch answer := strings.Trim(lines.Text(), " .\t"); {
		case answer == "1" || coverNamed(answer) == policy.Always:
			return policy.Always, nil
		case answer == "2" || coverNamed(answer) == policy.OnDemand:
			return policy.OnDemand, nil
		}
	}
}
