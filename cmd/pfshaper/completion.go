package main

// Shell completion, for pfshaper and for pfshaperd. Cobra's scripts hold no flags: at each press of Tab they
// ask the program. The daemon does not link cobra, so its scripts ask pfshaper.

import (
	"io"
	"net"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"pfshaper/internal/cli"
)

// completeDaemon is the hidden first argument with which the daemon's scripts call pfshaper.
const completeDaemon = "__complete-daemon"

// completionScripts write a program's script, by the name of the shell.
var completionScripts = map[string]func(*cobra.Command, io.Writer) error{
	"bash": func(c *cobra.Command, w io.Writer) error { return c.GenBashCompletionV2(w, true) },
	"fish": func(c *cobra.Command, w io.Writer) error { return c.GenFishCompletion(w, true) },
	"zsh":  (*cobra.Command).GenZshCompletion,
}

func newCompletionCommand() *cobra.Command {
	return applyConventions(&cobra.Command{
		Use:   "completion bash|fish|zsh",
		Short: "print the script that completes commands and flags in a shell",
		Long: `Prints the script that completes pfshaper's commands and flags. The packages and 'make install' put it
in place already. To use it in this shell alone:

  source <(pfshaper completion bash)`,
		ValidArgs: []string{"bash", "fish", "zsh"},
		RunE: func(c *cobra.Command, args []string) error {
			write, ok := completionScripts[strings.Join(args, " ")]
			if !ok {
				return cli.Usagef("completion takes the name of a shell: bash, fish or zsh")
			}
			return write(c.Root(), c.OutOrStdout())
		},
	})
}

// newDaemonRoot describes pfshaperd to cobra, for its man page and its completion. It starts no daemon.
func newDaemonRoot() *cobra.Command {
	c := &cobra.Command{
		Use:               cli.DaemonUsage,
		Short:             "hide when and how much a host sends",
		Long:              cli.DaemonHelp,
		ValidArgsFunction: cobra.NoFileCompletions,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
	}
	new(cli.DaemonFlags).Declare(c.Flags())
	return applyConventions(c)
}

// completionRequest matches where a script calls the program being completed, in each shell's words.
var completionRequest = regexp.MustCompile(`(\$\{words\[[01]\]\}|\$args\[1\]) ` + cobra.ShellCompRequestCmd + ` `)

// askPfshaper turns cobra's script for the daemon into one that calls pfshaper.
func askPfshaper(script []byte) []byte {
	return completionRequest.ReplaceAllLiteral(script, []byte("pfshaper "+completeDaemon+" "))
}

// completeInterfaces has c's flag --iface, if it has one, offer the host's interfaces.
func completeInterfaces(c *cobra.Command) {
	// The only error here is that c has no such flag.
	_ = c.RegisterFlagCompletionFunc("iface", func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		interfaces, _ := net.Interfaces() // at a press of Tab, a failure is no more than an empty list
		var names []string
		for _, i := range interfaces {
			names = append(names, i.Name)
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	})
}
