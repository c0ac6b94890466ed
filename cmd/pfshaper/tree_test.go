package main

import (
	"bytes"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
)

// typed runs a command line, split at spaces, and returns its exit code and what it printed.
func typed(t *testing.T, line string) (code int, stdout, stderr string) {
	var out, errs bytes.Buffer
	code = run(t.Context(), cli.Streams{In: strings.NewReader(""), Out: &out, Err: &errs}, strings.Split(line, " ")[1:])
	return code, out.String(), errs.String()
}

func TestExitCodesAndStreamsOfTheCommandLine(t *testing.T) {
	const overview, planUsage = "Usage: pfshaper COMMAND [FLAGS]", "Usage: pfshaper plan [--config FILE]"
	version := "pfshaper " + cli.Version() + "\n"
	for _, c := range []struct {
		line string
		code int
		want string // on standard output if the code is 0, and else on standard error
	}{
		{"pfshaper", 2, overview},
		{"pfshaper --help", 0, overview},
		{"pfshaper -h", 0, overview},
		{"pfshaper help", 0, overview},
		{"pfshaper --help plan", 0, overview},
		{"pfshaper help plan", 0, planUsage},
		{"pfshaper plan -h", 0, planUsage},
		{"pfshaper --version", 0, version},
		{"pfshaper --version plan", 0, version},
		{"pfshaper plan --version", 0, version},
		{"pfshaper -v", 2, "see 'pfshaper --help'"},
		{"pfshaper paln", 2, `no command "paln"; the commands are advise, `},
		{"pfshaper paln --json", 2, `no command "paln"`},
		{"pfshaper paln --help", 2, `no command "paln"`},
		{"pfshaper help paln", 2, `no command "paln"`},
		{"pfshaper --rate 5mbit plan", 2, "unknown flag: --rate; see 'pfshaper --help'"},
		{"pfshaper plan --speed 1", 2, "unknown flag: --speed; see 'pfshaper plan --help'"},
		{"pfshaper plan --rate", 2, "needs an argument"},
		{"pfshaper plan extra", 2, "takes no argument"},
		{"pfshaper completion bash", 0, "__start_pfshaper"},
		{"pfshaper completion", 2, "bash, fish or zsh"},
		{"pfshaper __complete pl", 0, "plan\t"},
		{"pfshaper __complete plan --j", 0, "--json\t"},
		{"pfshaper __complete-daemon --lock", 0, "--lockdown\t"},
	} {
		code, got, other := typed(t, c.line)
		if c.code != 0 {
			got, other = other, got
		}
		if code != c.code || !strings.Contains(got, c.want) || other != "" && !strings.Contains(c.line, "__complete") {
			t.Errorf("%s: exit %d, printed %q, and on the other stream %q; want exit %d and %q", c.line, code, got, other, c.code, c.want)
		}
	}
}

func TestIfaceCompletesToInterfaces(t *testing.T) {
	interfaces, err := net.Interfaces()
	if err != nil {
		t.Fatal(err)
	}
	for _, line := range []string{"pfshaper __complete status --iface ", "pfshaper __complete-daemon --iface "} {
		if _, got, _ := typed(t, line); !slices.Contains(strings.Fields(got), interfaces[0].Name) {
			t.Errorf("%q offers %q, without %s", line, got, interfaces[0].Name)
		}
	}
}

func TestEveryCommandAndFlagIsInTheHelpAndTheManual(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "share")
	if code, _, stderr := typed(t, "pfshaper __manual "+dir); code != 0 {
		t.Fatal(stderr)
	}
	read := func(name string) string {
		text, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	_, overview, _ := typed(t, "pfshaper --help")
	for name, c := range commands {
		if !strings.Contains(overview, "\n  "+name+" ") {
			t.Errorf("the list of commands lacks %s", name)
		}
		_, help, _ := typed(t, "pfshaper help "+name)
		page := read("pfshaper-" + name + ".1")
		if !strings.Contains(page, c.args) {
			t.Errorf("the man page of %s does not show its arguments as %q:\n%s", name, c.args, page)
		}
		flags := pflag.NewFlagSet(name, pflag.ContinueOnError)
		c.setup(flags)
		flags.VisitAll(func(f *pflag.Flag) {
			if !f.Hidden && !(strings.Contains(help, "--"+f.Name) && strings.Contains(page, "--"+f.Name)) {
				t.Errorf("the help or the man page of %s lacks --%s", name, f.Name)
			}
		})
	}
	if page := read("pfshaperd.8"); !strings.Contains(page, "--lockdown") || !strings.Contains(page, ".SH EXIT STATUS") {
		t.Errorf("the daemon's man page lacks its flags or its exit status:\n%s", page)
	}
	for _, name := range []string{"bash/pfshaperd", "fish/pfshaperd.fish", "zsh/_pfshaperd"} {
		if script := read(name); !strings.Contains(script, "pfshaper "+completeDaemon) || strings.Contains(script, " __complete ") {
			t.Errorf("%s asks the daemon, which cannot answer", name)
		}
	}
}
