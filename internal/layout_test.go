// Package internal has no code. Its tests hold the whole tree to the layout in docs/architecture.md.
package internal

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// layers lists the tree from the top down. An entry stands for a package and all below its folder.
// A package may import from its own row and from the rows under it.
var layers = [][]string{
	{"cmd", "scripts", "e2e"},
	{"internal/setup", "internal/ui"},
	{"internal/check"},
	{"internal/study"},
	{"internal/daemon"},
	{"internal/network"},
	{"internal/status"},
	{"internal/rate"},
	{"internal/datapath"},
	{"loader"},
	{"internal/linux", "internal/vpn/probe", "bpf"},
	{"policy", "slotclock"},
	{"internal/vpn"},
	{"solver", "internal/units", "internal/wire", "internal/cli"},
}

// A ban keeps packages from others that the layers alone would allow.
type ban struct {
	who, from []string
	direct    bool // only the package's own imports count, and not what those bring along
	why       string
}

var bans = []ban{
	{
		who: []string{"cmd/pfshaperd"},
		from: []string{
			"internal/check", "internal/study", "internal/setup", "internal/ui", "testing",
			"gonum.org", "github.com/gopacket", "github.com/spf13/cobra", "github.com/chromedp",
			"golang.zx2c4.com/wireguard/device", "golang.zx2c4.com/wireguard/tun", "golang.zx2c4.com/wireguard/conn",
		},
		why: "the daemon runs with privileges, so it links only what it needs",
	},
	{
		who:  []string{"internal/rate"},
		from: []string{"internal/datapath/queue", "internal/datapath/stream", "internal/datapath/engine"},
		why:  "whatever sets rates must have no way to read a queue",
	},
	{
		who:  []string{"internal/rate", "internal/study", "internal/status"},
		from: []string{"loader", "internal/linux", "github.com/cilium/ebpf", "github.com/vishvananda"},
		why:  "it works without root and without the kernel",
	},
	{
		who:    []string{"internal/rate"},
		from:   []string{"os", "net", "syscall", "log", "golang.org/x/sys"},
		direct: true,
		why:    "the rates need no I/O, so that a simulation can run it",
	},
}

// A pkg is what go list says of a package, without its tests. Our own paths lack the module's name.
type pkg struct {
	ImportPath    string
	Imports, Deps []string
}

func within(path string, roots []string) bool {
	return slices.ContainsFunc(roots, func(root string) bool { return path == root || strings.HasPrefix(path, root+"/") })
}

func layerOf(path string) int {
	return slices.IndexFunc(layers, func(row []string) bool { return within(path, row) })
}

// violations returns a sentence for each rule that p breaks.
func violations(p pkg) (found []string) {
	own := layerOf(p.ImportPath)
	if own < 0 {
		return []string{p.ImportPath + " is in no layer: give it a row in internal/layout_test.go"}
	}
	for _, path := range p.Imports {
		if layer := layerOf(path); layer >= 0 && layer < own {
			found = append(found, p.ImportPath+" imports "+path+", which is in a higher layer")
		}
	}
	for _, b := range bans {
		paths := p.Deps
		if b.direct {
			paths = p.Imports
		}
		for _, path := range paths {
			// The package net/netip holds addresses as values, and opens nothing.
			if within(p.ImportPath, b.who) && within(path, b.from) && path != "net/netip" {
				found = append(found, p.ImportPath+" depends on "+path+", but "+b.why)
			}
		}
	}
	return found
}

func TestImportsFollowTheLayout(t *testing.T) {
	// Go caches a test's result until a folder that the test has read changes. It cannot see what go list reads.
	if err := filepath.WalkDir("..", func(_ string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && d.Name() == ".git" {
			return fs.SkipDir
		}
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	list := exec.Command("go", "list", "-buildvcs=false", "-json=ImportPath,Imports,Deps", "pfshaper/...")
	list.Stderr = os.Stderr
	out, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	var seen []string
	for packages := json.NewDecoder(bytes.NewReader(bytes.ReplaceAll(out, []byte(`"pfshaper/`), []byte(`"`)))); packages.More(); {
		var p pkg
		if err := packages.Decode(&p); err != nil {
			t.Fatal(err)
		}
		if p.ImportPath == "internal" {
			continue
		}
		seen = append(seen, p.ImportPath)
		for _, v := range violations(p) {
			t.Error(v)
		}
	}
	// A rule about a package that has been renamed would hold for ever.
	for _, b := range bans {
		for _, root := range slices.Concat(b.who, b.from) {
			if layerOf(root) >= 0 && !within(root, []string{"internal/setup", "internal/ui"}) &&
				!slices.ContainsFunc(seen, func(path string) bool { return within(path, []string{root}) }) {
				t.Errorf("a rule names %s, which does not exist", root)
			}
		}
	}
}

func TestLayoutRulesCatchWhatTheyShould(t *testing.T) {
	for want, p := range map[string]pkg{
		"in no layer":  {ImportPath: "internal/misc"},
		"higher layer": {ImportPath: "internal/datapath/engine", Imports: []string{"internal/daemon/admin"}},
		"privileges":   {ImportPath: "cmd/pfshaperd", Deps: []string{"github.com/spf13/cobra"}},
		"read a queue": {ImportPath: "internal/rate/demand", Deps: []string{"internal/datapath/queue"}},
		"without root": {ImportPath: "internal/study/sim", Deps: []string{"internal/linux/rt"}},
		"no I/O":       {ImportPath: "internal/rate", Imports: []string{"net/netip", "os"}},
	} {
		if got := violations(p); len(got) != 1 || !strings.Contains(got[0], want) {
			t.Errorf("%+v: got %q, want one violation with %q", p, got, want)
		}
	}
}

func TestInternalHasFewFolders(t *testing.T) {
	const most = 14
	entries, err := os.ReadDir(".")
	if err != nil {
		t.Fatal(err)
	}
	if folders := slices.DeleteFunc(entries, func(e fs.DirEntry) bool { return !e.IsDir() }); len(folders) > most {
		t.Errorf("internal/ has %d folders, and may have %d: put the new one inside the wing that it serves", len(folders), most)
	}
}
