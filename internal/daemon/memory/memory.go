// Package memory keeps on disk what a daemon must still know after a restart: which peers have paired, a hold or quiet
// that the user has asked for, and where the server is.
package memory

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/daemon/statefile"
)

const (
	version = 1
	// Suffix follows the interface's name in that of the file.
	Suffix   = ".state"
	mostSize = 4 << 20
)

// A Record is the file's content.
type Record struct {
	Version   int       `json:"version"`
	HoldUntil time.Time `json:"hold_until,omitzero"`
	// Quiet is from 'pfshaper quiet', and lasts until QuietUntil if that is set.
	Quiet      bool      `json:"quiet,omitempty"`
	QuietUntil time.Time `json:"quiet_until,omitzero"`
	// Server is where the server that this machine has joined last answered.
	Server netip.Addr `json:"server,omitzero"`
	// Paired holds, by ID, each peer that has paired, with the most that it is sent while it is not, in bit/s.
	Paired map[string]float64 `json:"paired,omitempty"`
}

// ID names a peer in the file, without giving its key.
func ID(key string) string {
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:8])
}

// Read returns an empty record if there is no file. One that cannot be read is kept under another name.
func Read(path string) (Record, error) {
	r, err := decode(path)
	if err == nil || errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR) {
		return r, nil
	}
	if kept := path + ".unread"; os.Rename(path, kept) == nil {
		err = fmt.Errorf("%w; it is kept as %s", err, kept)
	}
	return Record{}, fmt.Errorf("%s could not be read: %w", path, err)
}

func decode(path string) (r Record, err error) {
	if err := statefile.ReadJSON(path, mostSize, &r); err != nil {
		return r, err
	}
	if r.Version != version {
		return r, fmt.Errorf("it has version %d, and this pfshaper reads version %d", r.Version, version)
	}
	return r, nil
}

// Write replaces the file in one step.
func Write(path string, r Record) error {
	r.Version = version
	return statefile.WriteJSON(path, r)
}
