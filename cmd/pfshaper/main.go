// Command pfshaper plans, inspects and controls pfshaperd, and checks the protection that it gives.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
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

// groups are the headings, in the order of the help.
var groups = []group{groupSetup, groupLook, groupChange, groupTry, groupStudy}

// A command is one subcommand. Each lives in its own file and adds itself to commands.
type command struct {
	group   group
	summary string // one line for the list of commands
	args    string // what follows the name in the usage line
	help    string // what it does, with an example
	// setup declares the flags and returns the action, which gets the arguments that are left.
	// It runs for every command at each start, so it must do nothing else.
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
	root := newRoot(s)
	if len(args) > 0 && args[0] == completeDaemon {
		root, args = newDaemonRoot(), append([]string{cobra.ShellCompRequestCmd}, args[1:]...)
	}
	root.SetIn(s.In)
	root.SetOut(s.Out)
	root.SetErr(s.Err)
	root.SetArgs(append([]string{}, args...)) // given nil, cobra would read os.Args
	reached, err := root.ExecuteContextC(ctx)
	if reached == root && cli.Code(err) == cli.ExitFailure { // a bad flag ahead of the command's name
		err = flagError(root, err)
	}
	return cli.Finish("pfshaper", s, err)
}

// noArguments refuses arguments to a command that takes only flags.
func noArguments(name string, args []string) error {
	if len(args) > 0 {
		return cli.Usagef("%s takes no argument, but got %q; see 'pfshaper %[1]s --help'", name, args[0])
	}
	return nil
}
