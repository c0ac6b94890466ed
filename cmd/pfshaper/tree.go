package main

// This file turns the table of commands into cobra's tree, which parses the command line and prints the help.

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"pfshaper/internal/cli"
)

const helpTemplate = `Usage: {{.UseLine}}

{{.Long | trimTrailingWhitespaces}}
{{- range $group := .Groups}}

{{.Title}}:{{range $.Commands}}{{if eq .GroupID $group.ID}}
  {{rpad .Name 11}} {{.Short}}{{end}}{{end}}{{end}}
{{- if not .AllChildCommandsHaveGroup}}

More:{{range .Commands}}{{if and (not .GroupID) .IsAvailableCommand}}
  {{rpad .Name 11}} {{.Short}}{{end}}{{end}}

'{{.CommandPath}} COMMAND --help' describes one command.{{end}}

{{flagHelp .Flags}}`

func init() { cobra.AddTemplateFunc("flagHelp", flagHelp) }

// newRoot returns the tree of all commands. A tree holds its flags' values, so it serves one command line.
func newRoot(s cli.Streams) *cobra.Command {
	root := &cobra.Command{
		Use:   "pfshaper COMMAND [FLAGS]",
		Short: "plan, inspect and control pfshaperd",
		Long:  "The companion of pfshaperd, which hides when and how much a host sends.",
		Args:  cobra.ArbitraryArgs,
		RunE: func(root *cobra.Command, args []string) error {
			if len(args) > 0 {
				return unknownCommand(args[0])
			}
			root.SetOut(s.Err)
			root.HelpFunc()(root, nil)
			return cli.Exit(cli.ExitUsage)
		},
		TraverseChildren: true, // a command's flags go after its name
		SilenceErrors:    true, // cli.Finish prints them
		SilenceUsage:     true,
	}
	applyConventions(root)
	root.Flags().SetInterspersed(false) // a mistyped command is the error, whatever flags follow it
	root.SetHelpTemplate(helpTemplate)
	root.SetVersionTemplate("pfshaper {{.Version}}\n")
	root.SetFlagErrorFunc(flagError)
	root.SetHelpCommand(newHelpCommand())
	for _, g := range groups {
		for name, c := range commands {
			if c.group != g {
				continue
			}
			if !root.ContainsGroup(string(g)) {
				root.AddGroup(&cobra.Group{ID: string(g), Title: string(g)})
			}
			root.AddCommand(c.node(name, s))
		}
	}
	root.AddCommand(newCompletionCommand(), newManualCommand())
	return root
}

// node returns the command as a node of the tree.
func (c command) node(name string, s cli.Streams) *cobra.Command {
	node := &cobra.Command{Use: strings.TrimSpace(name + " " + c.args), Short: c.summary, Long: c.help, GroupID: string(c.group)}
	act := c.setup(node.Flags())
	node.RunE = func(node *cobra.Command, args []string) error { return act(node.Context(), s, args) }
	return applyConventions(node)
}

// applyConventions gives c what every command has, once its own flags are declared. The flags --help and
// --version are declared here because cobra's own would also take -v.
func applyConventions(c *cobra.Command) *cobra.Command {
	c.Version = cli.Version()
	c.DisableFlagsInUseLine = true
	c.DisableAutoGenTag = true
	c.Flags().SortFlags = false
	c.Flags().BoolP("help", "h", false, "show this help")
	c.Flags().Bool("version", false, "show the version")
	completeInterfaces(c)
	// In "pfshaper --help unload", the flag is the root's. It must still keep the command from running.
	c.PreRunE = func(c *cobra.Command, _ []string) error {
		switch root := c.Root(); {
		case root == c:
			return nil
		case root.Flags().Changed("help"):
			root.HelpFunc()(root, nil)
		case root.Flags().Changed("version"):
			fmt.Fprintln(c.OutOrStdout(), "pfshaper", c.Version)
		default:
			return nil
		}
		return cli.Exit(0)
	}
	return c
}

// newHelpCommand replaces cobra's, which exits with 0 when asked about a command that does not exist.
func newHelpCommand() *cobra.Command {
	return applyConventions(&cobra.Command{
		Use:       "help [COMMAND]",
		Short:     "describe a command",
		Long:      "Describes a command, or lists them all.",
		ValidArgs: commandNames(),
		RunE: func(help *cobra.Command, args []string) error {
			c, _, err := help.Root().Find(args)
			if err != nil || len(args) > 0 && !c.HasParent() {
				return unknownCommand(args[0])
			}
			return c.Help()
		},
	})
}

func commandNames() []string { return slices.Sorted(maps.Keys(commands)) }

func unknownCommand(name string) error {
	return cli.Usagef("no command %q; the commands are %s", name, strings.Join(commandNames(), ", "))
}

func flagError(c *cobra.Command, err error) error {
	return cli.Usagef("%v; see '%s --help'", err, c.CommandPath())
}
