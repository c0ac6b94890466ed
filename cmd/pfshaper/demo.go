package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/pflag"
	"golang.org/x/term"

	"pfshaper/internal/check/demo"
	"pfshaper/internal/check/netlab"
	"pfshaper/internal/cli"
)

func init() {
	commands["demo"] = command{
		group:   groupTry,
		summary: "show what an eavesdropper sees of a VPN, unshaped and shaped",
		args:    "[--json]",
		help: `Joins a laptop and a server by WireGuard, in two namespaces. Loads three pages and uploads a
photo, first unshaped and then with pfshaperd at both ends, and draws what an eavesdropper
between them sees. It takes about 15 seconds, touches no real interface, and removes everything.

Example: sudo pfshaper demo`,
		setup: func(flags *pflag.FlagSet) action {
			asJSON := flags.Bool("json", false, "print the measurements as JSON, and draw nothing")
			return func(ctx context.Context, s cli.Streams, args []string) error {
				if err := noArguments("demo", args); err != nil {
					return err
				}
				binaries, err := labBinaries("demo")
				if err != nil {
					return err
				}
				if *asJSON {
					return demo.JSON(ctx, binaries, s.Out)
				}
				out, isFile := s.Out.(*os.File)
				return demo.Show(ctx, binaries, s.Out, isFile && term.IsTerminal(int(out.Fd())) && os.Getenv("TERM") != "dumb")
			}
		},
	}
}

// labBinaries checks that a command can create namespaces, and finds the daemon to run in them.
func labBinaries(name string) (netlab.Binaries, error) {
	var lab netlab.Lab
	defer lab.Close()
	switch _, err := lab.Host(); {
	case errors.Is(err, os.ErrPermission) && os.Geteuid() != 0:
		return netlab.Binaries{}, fmt.Errorf("%s needs root, to create network namespaces of its own; run: sudo %s %[1]s", name, os.Args[0])
	case errors.Is(err, os.ErrPermission):
		return netlab.Binaries{}, fmt.Errorf("%w; a container must be privileged to run %s", err, name)
	case err != nil:
		return netlab.Binaries{}, err
	}
	return netlab.Installed()
}
