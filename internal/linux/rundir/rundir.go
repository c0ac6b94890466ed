// Package rundir names the files that stand for one interface in one network namespace, and
// says which process, if any, is in charge of it.
package rundir

import (
	"errors"
	"fmt"
	"io/fs"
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

func prefix() string {
	var st unix.Stat_t
	_ = unix.Stat("/proc/thread-self/ns/net", &st) // without /proc, all namespaces share the number 0
	return fmt.Sprintf("%d-", st.Ino)
}

// Path returns the interface's file of one kind: "lock", "sock" or "json".
func Path(iface, kind string) string { return filepath.Join(Dir, prefix()+iface+"."+kind) }

// Ifaces lists the interfaces of this namespace that have any file.
func Ifaces() ([]string, error) {
	entries, err := os.ReadDir(Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var names []string
	own := prefix()
	for _, entry := range entries {
		if name, ok := strings.CutPrefix(entry.Name(), own); ok {
			names = append(names, strings.TrimSuffix(name, filepath.Ext(name)))
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// A BusyError says that another process is in charge of the interface.
type BusyError struct {
	Iface string
	PID   int
}

func (e *BusyError) Error() string {
	return fmt.Sprintf("another pfshaperd (process %d) is already shaping %s; see 'pfshaper status --iface %[2]s', "+
		"change it with 'pfshaper reload', or stop it with 'pfshaper unload'", e.PID, e.Iface)
}

// A Lock puts one process in charge of an interface, until it is released or the process ends.
type Lock struct{ file *os.File }

// Claim takes the interface's lock, or returns a *BusyError.
func Claim(iface string) (*Lock, error) {
	if err := os.MkdirAll(Dir, 0o700); err != nil {
		return nil, err
	}
	if info, err := os.Stat(Dir); err == nil && info.Mode().Perm() != 0o700 {
		if err := os.Chmod(Dir, 0o700); err != nil {
			return nil, err
		}
	}
	path := Path(iface, "lock")
	for {
		file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
		if err != nil {
			return nil, err
		}
		err = unix.FcntlFlock(file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
		if err == nil && isAt(file, path) {
			return &Lock{file}, nil
		}
		holder := unix.Flock_t{Type: unix.F_WRLCK}
		busy := errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES)
		if busy {
			err = unix.FcntlFlock(file.Fd(), unix.F_GETLK, &holder)
		}
		file.Close()
		switch {
		case err != nil:
			return nil, fmt.Errorf("lock %s: %w", path, err)
		case busy && holder.Type != unix.F_UNLCK:
			return nil, &BusyError{iface, int(holder.Pid)}
		}
		// The holder left, and took the file with it: try again.
	}
}

func isAt(file *os.File, path string) bool {
	held, err := file.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(path)
	return err == nil && os.SameFile(held, named)
}

// Release gives the interface up.
func (l *Lock) Release() {
	os.Remove(l.file.Name())
	l.file.Close()
}
