// Package atomicfile replaces the daemon's files whole or not at all, even if the power fails.
package atomicfile

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/renameio/v2"
	"golang.org/x/sys/unix"
)

// Write replaces a file by one that only its owner can read, and makes its folder if need be. A file has one writer.
func Write(path string, content []byte) error {
	dir := filepath.Dir(path)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	removeDrafts(path)
	file, err := renameio.NewPendingFile(path, renameio.WithTempDir(dir), renameio.WithStaticPermissions(0o600))
	if err != nil {
		return err
	}
	defer file.Cleanup()
	if _, err := file.Write(content); err != nil {
		return err
	}
	if err := file.CloseAtomicallyReplace(); err != nil {
		return err
	}
	return syncDir(dir)
}

// Remove removes a file, if it is there.
func Remove(path string) {
	os.Remove(path)
	removeDrafts(path)
}

// removeDrafts clears up after a writer that was killed. A draft's name is a dot, the file's name and a number.
func removeDrafts(path string) {
	dir, name := filepath.Split(path)
	entries, _ := os.ReadDir(dir) // a folder that cannot be read has none that could be removed
	for _, entry := range entries {
		number, isDraft := strings.CutPrefix(entry.Name(), "."+name)
		if isDraft && strings.Trim(number, "0123456789") == "" {
			os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
}

// syncDir makes a new name last, on a file system that can.
func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := dir.Sync(); !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}
