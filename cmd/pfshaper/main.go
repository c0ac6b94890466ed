// Command pfshaper plans, inspects and controls pfshaperd, and checks the protection that it gives.
package main

import (
	"context"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
)

// A group is a heading in the help.
type group string

const (
	groupLook   group = "Look (changes nothing)"
	groupChange group = "Control a daemon (root)"
	groupSetup  group = "Set up a VPN (root)"
	groupTry    group = "Try it in namespaces of its own (root)"
	groupStudy  group = "Study traces and captures"
)

// A command is one subcommand. Each lives in its own file and adds itself to commands.
type command struct {
	group   group
	summary string // one line for the list of commands
	args    string // what follows the name in the usage line
	help    string // what it does, with an example
	// setup declares the flags and returns the action, which gets the arguments that are left.
	setup func(flags *pflag.FlagSet) action
}

type action func(ctx context.Context, s cli.Streams, args []string) error

var commands = map[string]command{}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	code := run(ctx, cli.Streams{In: os.Stdin, Out: os.Stdout, Err: os.Stderr}, os.Args[1:])
	stop()
	os.Exit(code)
}

// run executes a command line and returns its exit code.
func run(ctx context.Context, s cli.Streams, args []string) int {
	return cli.Finish("pfshaper", s, dispatch(ctx, s, args))
}

func dispatch(ctx context.Context, s cli.Streams, args []string) error {
	top := pflag.NewFlagSet("pfshaper", pflag.ContinueOnError)
	top.SetInterspersed(false)
	if err := cli.Parse(top, overview(), args, s); err != nil {
		return err
	}
	if top.NArg() == 0 {
		fmt.Fprintln(s.Err, overview())
		return cli.Exit(cli.ExitUsage)
	}
	name, rest := top.Arg(0), top.Args()[1:]
	if name == "help" {
		return dispatch(ctx, s, append(rest, "--help"))
	}
	c, ok := commands[name]
	if !ok {
		return cli.Usagef("no command %q; the commands are %s", name, strings.Join(slices.Sorted(maps.Keys(commands)), ", "))
	}
	flags := pflag.NewFlagSet("pfshaper "+name, pflag.ContinueOnError)
	act := c.setup(flags)
	if err := cli.Parse(flags, fmt.Sprintf("Usage: pfshaper %s %s\n\n%s", name, c.args, c.help), rest, s); err != nil {
		return err
	}
	return act(ctx, s, flags.Args())
}

// noArguments refuses arguments to a command that takes only flags.
func noArguments(name string, args []string) error {
	if len(args) > 0 {
		return cli.Usagef("%s takes no argument, but got %q; see 'pfshaper %[1]s --help'", name, args[0])
	}
	return nil
}

func overview() string {
	var b strings.Builder
	b.WriteString("Usage: pfshaper COMMAND [FLAGS]\n\nThe companion of pfshaperd, which hides when and how much a host sends.\n")
	for _, g := range []group{groupSetup, groupLook, groupChange, groupTry, groupStudy} {
		fmt.Fprintf(&b, "\n%s:\n", g)
		for _, name := range slices.Sorted(maps.Keys(commands)) {
			if c := commands[name]; c.group == g {
				fmt.Fprintf(&b, "  %-11s %s\n", name, c.summary)
			}
		}
	}
	b.WriteString("\n'pfshaper COMMAND --help' describes one command.")
	return b.String()
}
