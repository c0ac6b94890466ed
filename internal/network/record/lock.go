package record

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/rundir"
)

// RunDir holds the lock, and what else of a set-up lasts only until the next boot.
const RunDir = rundir.Dir + "/setup"

// ErrBusy says that another process is changing the set-up.
var ErrBusy = errors.New("a command is changing the set-up")

// TryLock keeps other writers away until the file is closed. It does not wait.
func (s Store) TryLock() (*os.File, error) {
	if err := os.MkdirAll(s.Root+RunDir, 0o700); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(s.Root+RunDir+"/lock", os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if err == nil {
		return file, nil
	}
	file.Close()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return nil, ErrBusy
	}
	return nil, err
}

// Change reads a record, has edit change it, and writes it if it differs. It does all that under the lock, or returns ErrBusy.
func (s Store) Change(iface string, edit func(*Record) error) error {
	lock, err := s.TryLock()
	if err != nil {
		return err
	}
	defer lock.Close()
	r, err := s.Read(iface)
	if err != nil {
		return err
	}
	before := r.Encode()
	if err := edit(r); err != nil || r.Encode() == before {
		return err
	}
	return s.Write(r)
}

// ChangeFrom is Change for an edit that was decided on a known record. It returns ErrBusy if the stored one differs from that.
func (s Store) ChangeFrom(known *Record, edit func(*Record)) error {
	return s.Change(known.Iface, func(r *Record) error {
		if r.Encode() != known.Encode() {
			return ErrBusy
		}
		edit(r)
		return nil
	})
}
