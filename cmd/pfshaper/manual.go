package main

// The hidden command behind `make manual`, which writes both programs' man pages and completion scripts.

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
)

// These sections, in Markdown, follow a page's description.
const (
	exitStatusSection = `
# EXIT STATUS
0 on success, 1 on failure, 2 for bad usage or configuration, and 3 from **pfshaper status** when the interface is not being shaped.
`
	toolSections = `
# DAEMON
**pfshaperd(8)** does the shaping. The manual is in *share/doc/pfshaper/*.
`
	daemonSections = `
# FILES
*/etc/pfshaper/NAME.toml* is the configuration of the interface NAME.

*/run/pfshaper/* holds locks, control sockets, and a record of what is loaded in the kernel.

*/var/lib/pfshaper/* holds what must survive a reboot.

# SERVICE
**systemctl enable --now pfshaperd@NAME** shapes NAME from now on and at every boot.
**pfshaper(1)** inspects and controls the daemon. The manual is in *share/doc/pfshaper/*.
`
)

func newManualCommand() *cobra.Command {
	return applyConventions(&cobra.Command{
		Use:    "__manual DIR",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE:   func(c *cobra.Command, args []string) error { return writeManual(c.Root(), args[0]) },
	})
}

// writeManual writes the man pages to dir, and the completion scripts to a folder in it for each shell.
// It rewrites the texts of root's tree as Markdown, so the tree is of no further use.
func writeManual(root *cobra.Command, dir string) error {
	daemon := newDaemonRoot()
	for shell, write := range completionScripts {
		if err := os.MkdirAll(filepath.Join(dir, shell), 0o755); err != nil {
			return err
		}
		for _, program := range []*cobra.Command{root, daemon} {
			var buffer bytes.Buffer
			if err := write(program, &buffer); err != nil {
				return err
			}
			script := buffer.Bytes()
			if program == daemon {
				script = askPfshaper(script)
			}
			name := map[string]string{"bash": "%s", "fish": "%s.fish", "zsh": "_%s"}[shell]
			if err := os.WriteFile(filepath.Join(dir, shell, fmt.Sprintf(name, program.Name())), script, 0o644); err != nil {
				return err
			}
		}
	}

	for _, c := range root.Commands() {
		rewriteAsMarkdown(c, "")
	}
	rewriteAsMarkdown(root, toolSections)
	rewriteAsMarkdown(daemon, daemonSections)
	for program, section := range map[*cobra.Command]string{root: "1", daemon: "8"} {
		header := &doc.GenManHeader{Section: section, Source: "pfshaper " + cli.Version(), Manual: "pfshaper"}
		if err := doc.GenManTree(program, header, dir); err != nil {
			return fmt.Errorf("write the man pages of %s: %w", program.Name(), err)
		}
	}
	return nil
}

var (
	markdownSyntax = regexp.MustCompile("[][\\\\`*_<>|~#]")
	indentedLines  = regexp.MustCompile(`(?m)(^[ \t].*\n)+`)
)

func escapeMarkdown(text string) string { return markdownSyntax.ReplaceAllString(text, `\$0`) }

// rewriteAsMarkdown prepares c's plain texts for cobra's man pages, which read them as Markdown.
// Indented lines are examples or tables, and keep their layout.
func rewriteAsMarkdown(c *cobra.Command, sections string) {
	var long strings.Builder
	text, done := c.Long+"\n", 0
	for _, span := range indentedLines.FindAllStringIndex(text, -1) {
		fmt.Fprintf(&long, "%s\n```\n%s```\n", escapeMarkdown(text[done:span[0]]), text[span[0]:span[1]])
		done = span[1]
	}
	c.Long = long.String() + escapeMarkdown(text[done:]) + exitStatusSection + sections
	c.Short = escapeMarkdown(c.Short)
	name, args, _ := strings.Cut(c.Use, " ")
	c.Use = name + " " + escapeMarkdown(args)

	// Cobra shows --rate="" where a reader expects --rate="RATE".
	c.Flags().VisitAll(func(f *pflag.Flag) {
		placeholder, usage := pflag.UnquoteUsage(f)
		if placeholder != "" {
			if f.DefValue != "" && f.DefValue != "0" && f.DefValue != "[]" {
				usage += " (default " + f.DefValue + ")"
			}
			f.DefValue = placeholder
		}
		f.Usage = "\n> " + escapeMarkdown(usage) // a quotation is indented below the flag
	})
}
