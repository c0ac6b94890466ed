package spendfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/daemon/statefile"
	"pfshaper/internal/linux/atomicfile"
	"pfshaper/internal/rate/spend"
)

// The file is two copies of one record, each a line of copySize bytes: a CRC-32, a space, JSON, and padding.
// They are overwritten in place, one after the other. So a kill or a power cut leaves one of them whole, and a save
// needs no free space on most file systems.
const (
	version  = 1
	copySize = 8192
	copies   = 2
)

// A record is what one save writes.
type record struct {
	Version int `json:"version"`
	// Ahead is how many bytes the daemon may spend beyond the ledger before it saves again. It is 0 after a clean stop.
	Ahead uint64 `json:"ahead"`
	spend.Ledger
	Meter Meter `json:"meter,omitzero"` // the reading that the ledger has counted up to
	// CappedUntil is the end of the last period that had a cap.
	CappedUntil time.Time `json:"capped_until,omitzero"`
}

// StillCounts reports whether the file holds the spend of a capped period that has not ended.
func StillCounts(path string, now time.Time) bool {
	r, err := read(path)
	return err == nil && now.Before(r.CappedUntil)
}

func checksum(text []byte) []byte { return fmt.Appendf(nil, "%08x", crc32.ChecksumIEEE(text)) }

// read returns the first whole copy, which is never older than the second.
func read(path string) (record, error) {
	content, err := statefile.Read(path, 2*copies*copySize)
	if err != nil {
		return record{}, err
	}
	for line := range bytes.Lines(content) {
		sum, text, _ := bytes.Cut(bytes.TrimSpace(line), []byte(" "))
		if !bytes.Equal(sum, checksum(text)) {
			continue
		}
		var r record
		err := json.Unmarshal(text, &r)
		if r.Version > version {
			return record{}, fmt.Errorf("a newer pfshaper wrote it, in version %d", r.Version)
		}
		if err == nil && r.Version == version {
			return r, nil
		}
	}
	return record{}, errors.New("it is damaged")
}

// write saves the record, in place if the file has its shape, and otherwise as a new file.
func write(path string, r record) error {
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	line := fmt.Appendf(nil, "%s %-*s\n", checksum(text), copySize-len("01234567 \n"), text)
	if info, err := os.Stat(path); err == nil && info.Size() == copies*copySize {
		return overwriteCopies(path, line)
	}
	return atomicfile.Write(path, bytes.Repeat(line, copies))
}

func overwriteCopies(path string, line []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|unix.O_DSYNC, 0)
	if err != nil {
		return err
	}
	for i := 0; i < copies && err == nil; i++ {
		_, err = file.Write(line)
	}
	return errors.Join(err, file.Close())
}
