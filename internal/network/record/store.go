package record

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/units"
)

// Dir holds the records.
const Dir = "/var/lib/pfshaper/setup"

// mostBytes is more than the record of the largest subnet's members takes.
const mostBytes = 64 << 20

// Path returns where an interface's record is.
func Path(iface string) string { return Dir + "/" + iface + ".json" }

// SparePath names a file that keeps room on the disk for the next record.
func SparePath(iface string) string { return Dir + "/" + iface + ".spare" }

// A Store is the records of a machine.
type Store struct {
	Root string // goes before every path; empty outside tests
}

// Read returns an interface's record, in the present version. The error for a missing one matches fs.ErrNotExist.
func (s Store) Read(iface string) (*Record, error) {
	return s.read(Path(iface), iface)
}

// ReadCopy reads a record that has been copied from another machine, under any name.
func ReadCopy(path string) (*Record, error) { return Store{}.read(path, "") }

// read takes a record of any interface if iface is empty.
func (s Store) read(path, iface string) (*Record, error) {
	file, err := os.Open(s.Root + path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(units.DecodeText(file), mostBytes))
	if err != nil {
		return nil, err
	}
	r := new(Record)
	err = json.Unmarshal(text, r)
	switch {
	case r.Version > Version:
		return nil, fmt.Errorf("a newer pfshaper wrote %s; upgrade this one", path)
	case err != nil || iface != "" && r.Iface != iface || !r.whole():
		return nil, fmt.Errorf("%s is damaged; restore it from a backup, or remove the set-up by hand as setup.md in the manual describes", path)
	case r.Version == 1:
		s.migrate(r)
	}
	return r, nil
}

func (r *Record) whole() bool {
	isKey := func(text string) bool {
		_, err := wgtypes.ParseKey(text)
		return err == nil
	}
	s, c := r.Server, r.Client
	switch {
	case r.Version < 1 || (s == nil) == (c == nil):
		return false
	case s != nil:
		badKey := slices.ContainsFunc(s.Members, func(m Member) bool { return !isKey(m.PublicKey) })
		return len(s.Subnets) > 0 && s.Subnets[0].Addr().Is4() && isKey(s.PrivateKey) && !badKey
	}
	broken := func(h Home) bool {
		return len(h.Addresses) == 0 || !h.Addresses[0].Addr().Is4() || !h.Endpoint.IsValid() || !isKey(h.Key()) || !isKey(h.ServerKey)
	}
	return !slices.ContainsFunc(c.Homes(), broken) && len(c.Parts) <= MostParts
}

// Find returns a network namespace's record, or nil. Namespaces that share their files each have their own.
func (s Store) Find(namespace string) (*Record, error) {
	entries, err := os.ReadDir(s.Root + Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		if iface, ok := strings.CutSuffix(entry.Name(), ".json"); ok {
			if r, err := s.Read(iface); err != nil || r.Namespace == namespace {
				return r, err
			}
		}
	}
	return nil, nil
}

// Of returns the record by which an interface of this network namespace is kept, or nil.
// A user who may not read the records has none.
func Of(iface string) (*Record, error) {
	r, err := Store{}.Read(iface)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.ENOTDIR):
		return nil, nil
	case err != nil || r.Namespace != Namespace():
		return nil, err
	}
	return r, nil
}

// Write replaces a record whole or not at all, even if the power fails. One that is no longer than the last is
// written on a full disk too, since it takes the spare file's room. The caller keeps other writers away.
func (s Store) Write(r *Record) error {
	path, spare, text := s.Root+Path(r.Iface), s.Root+SparePath(r.Iface), []byte(r.Encode())
	err := overwrite(spare, text)
	if err == nil {
		err = os.Rename(spare, path)
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", Path(r.Iface), err)
	}
	if dir, err := os.Open(filepath.Dir(path)); err == nil {
		_ = dir.Sync() // the change has happened, and some file systems cannot sync a folder
		dir.Close()
	}
	_ = overwrite(spare, make([]byte, len(text))) // without it, only a full disk stops the next write
	return nil
}

// overwrite uses the blocks that the file has.
func overwrite(path string, data []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if _, err := file.Write(data); err != nil {
		file.Close()
		return err
	}
	return errors.Join(file.Truncate(int64(len(data))), file.Sync(), file.Close())
}

// Namespace names this process's network namespace. It is empty for the one that the machine boots in.
func Namespace() string {
	own, err := os.Stat("/proc/self/ns/net")
	if err != nil {
		return ""
	}
	first, err := os.Stat("/proc/1/ns/net")
	if err == nil && os.SameFile(own, first) {
		return ""
	}
	named, _ := filepath.Glob("/run/netns/*") // the pattern is well formed
	for _, path := range named {
		if info, err := os.Stat(path); err == nil && os.SameFile(own, info) {
			return "ip netns " + filepath.Base(path)
		}
	}
	if err != nil { // a container or a unit's sandbox may hide the first process
		return ""
	}
	return fmt.Sprint("inode ", own.Sys().(*syscall.Stat_t).Ino)
}
