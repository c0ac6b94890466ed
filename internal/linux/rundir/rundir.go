// Package rundir names the files and sockets that stand for one interface in one network namespace, and
// says which process, if any, is in charge of it. Each file has a twin that works while /run is full or read-only.
package rundir

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Dir is root's alone. It is emptied at boot, as is all that it describes.
const Dir = "/run/pfshaper"

// HelperAlias starts the alias of every helper device. The layout's version follows.
const HelperAlias = "pfshaper v"

// CheckName refuses what the kernel would not take as an interface's name, so that a name is safe in a path.
func CheckName(iface string) error {
	if iface == "" || iface == "." || iface == ".." || len(iface) >= unix.IFNAMSIZ ||
		strings.ContainsFunc(iface, func(r rune) bool { return r <= ' ' || r == 0x7f || r == '/' || r == ':' }) {
		return fmt.Errorf("%q is not an interface's name; 'ip link' lists them", iface)
	}
	return nil
}

// prefix starts the names of the calling thread's network namespace.
func prefix() string {
	var st unix.Stat_t
	_ = unix.Stat("/proc/thread-self/ns/net", &st) // without /proc, all namespaces share the number 0
	return fmt.Sprintf("%d-", st.Ino)
}

// Path returns the interface's file of one kind: "lock", "sock" or "json".
func Path(iface, kind string) string { return filepath.Join(Dir, prefix()+iface+"."+kind) }

// Ifaces lists the interfaces of this namespace that have any file.
func Ifaces() []string {
	entries, _ := os.ReadDir(Dir) // a folder that cannot be read holds nothing of use
	var names []string
	own := prefix()
	for _, entry := range entries {
		if name, ok := strings.CutPrefix(entry.Name(), own); ok {
			names = append(names, strings.TrimSuffix(name, filepath.Ext(name)))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Writable reports whether files can be removed from Dir. Where they cannot, they outlast what they describe.
func Writable() bool { return unix.Access(Dir, unix.W_OK) == nil }

// makeDir creates Dir, and closes it to other users.
func makeDir() error {
	if err := os.MkdirAll(Dir, 0o700); err != nil {
		return err
	}
	return os.Chmod(Dir, 0o700)
}
