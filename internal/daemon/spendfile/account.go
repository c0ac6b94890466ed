// Package spendfile keeps the spend against a data cap on disk, so that it survives restarts and crashes.
//
// The file is saved ahead of the spend: it says what was counted, and how much more may be spent before the next save.
// A start that finds such a margin knows that the last run did not stop cleanly, and charges it. Nothing here stops the
// daemon: trouble with the file becomes a warning, and at worst keeps the pair at standby.
package spendfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/rate/spend"
	"pfshaper/internal/units"
)

// Dir is where the daemon keeps its spend files.
const Dir = "/var/lib/pfshaper"

const (
	// The margin is the largest of one hold, aheadShare of the cap, and aheadTime at the recent rate.
	// A save is due when half of it is used, or after saveEvery.
	aheadShare = 0.001
	aheadTime  = 10 * time.Second
	saveEvery  = 5 * time.Minute
	retryAfter = 10 * time.Second
	// closeWait is how long Close waits for a disk that hangs.
	closeWait = 2 * time.Second
)

var errHung = errors.New("the disk does not answer")

// An Account counts the spend. Its methods may be called from any goroutine. Only Open, Close and the SetCap that
// first sets a cap wait for the disk; a goroutine of the account's own does the saving.
type Account struct {
	path string
	due  chan struct{} // wakes the saver
	done chan struct{} // closed when the saver has ended

	// Tests replace these two.
	write     func(path string, r record) error
	clockBase func() time.Duration

	mu        sync.Mutex // guards all below
	cap       spend.Cap
	ledger    spend.Ledger
	base      time.Duration // clockBase at the last call
	counted   uint64        // since Open
	holdBytes float64       // from the last call of Allows
	standby   float64       // likewise, in bytes a second
	loaded    bool          // the file has been read
	closed    bool
	doubt     string // why the file's spend was not taken as it stood

	saved    mark      // the last save that worked
	tried    time.Time // when the last save began
	saving   bool      // it has not ended
	saveFail error     // of the last save
}

// A mark is the account at a save.
type mark struct {
	at      time.Time
	counted uint64
	ahead   uint64
}

// Open returns the account that is kept at path. With no cap it only counts, and leaves the file alone.
func Open(path string, c spend.Cap, now time.Time) *Account {
	return open(path, c, now, write, clockBase)
}

func open(path string, c spend.Cap, now time.Time, write func(string, record) error, clockBase func() time.Duration) *Account {
	a := &Account{path: path, due: make(chan struct{}, 1), done: make(chan struct{}), write: write, clockBase: clockBase, base: clockBase()}
	a.SetCap(c, now)
	go a.saver()
	return a
}

// clockBase returns the wall clock less the time since boot. Setting the clock changes it, and a suspend does not.
func clockBase() time.Duration {
	var boot unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &boot) // every supported kernel has this clock
	return time.Duration(time.Now().UnixNano() - boot.Nano())
}

// SetCap changes the cap. What was spent stays spent.
func (a *Account) SetCap(c spend.Cap, now time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if c == a.cap {
		return
	}
	a.cap = c
	if !a.loaded {
		a.load(now)
	}
	a.advance(now)
	a.wake()
}

// load adds the file's spend to what has been counted in memory.
func (a *Account) load(now time.Time) {
	a.loaded = true
	r, err := read(a.path)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR):
		return
	case err != nil:
		a.ledger.Assume(uint64(a.cap.Bytes), now)
		a.doubt = fmt.Sprintf("the file could not be read (%v)", err)
		if kept := a.path + ".unread"; os.Rename(a.path, kept) == nil {
			a.doubt += " and is kept as " + kept
		}
		return
	case r.Ahead > 0:
		// Allows lets a run that cannot save spend the cap's share of the time since its last save.
		r.Assume(r.Ahead, r.Latest.In(now.Location()))
		r.Assume(uint64(a.cap.Share(r.Latest, now)), now)
		a.doubt = "the daemon did not stop cleanly"
	}
	r.Advance(a.cap, now, false)
	r.Merge(a.ledger)
	a.ledger, a.saved = r.Ledger, mark{at: now.Round(0), counted: a.counted}
}

func (a *Account) advance(now time.Time) {
	base := a.clockBase()
	a.ledger.Advance(a.cap, now, (base-a.base).Abs() > time.Second)
	a.base = base
}

// Add counts bytes that were sent or received, with their overhead.
func (a *Account) Add(bytes uint64, now time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.advance(now)
	a.ledger.Add(bytes, now)
	a.counted += bytes
	a.saveIfDue()
}

// Allows reports whether the cap has room for one more hold, after standby until the period's end is set aside.
// Both amounts count both directions with their overhead.
func (a *Account) Allows(holdBytes, standbyBytesPerSecond float64, now time.Time) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.advance(now)
	a.holdBytes, a.standby = holdBytes, standbyBytesPerSecond
	a.saveIfDue()
	if a.cap.Bytes > 0 && a.trouble() != nil {
		// Spend no more than the next start would assume.
		if float64(a.counted-a.saved.counted)+holdBytes > float64(a.saved.ahead)+a.cap.Share(a.saved.at, now) {
			return false
		}
	}
	return a.ledger.Allows(a.cap, holdBytes, standbyBytesPerSecond, now)
}

// Summary returns the spend, with warnings about all that is in doubt.
func (a *Account) Summary(now time.Time) spend.Summary {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.advance(now)
	s := a.ledger.Summary(a.cap, a.standby, now)
	if a.cap.Bytes == 0 {
		return s
	}
	warn := func(format string, args ...any) {
		s.Warnings = append(s.Warnings, units.Text(fmt.Sprintf(format, args...)))
	}
	if s.AssumedBytes > 0 {
		cause := a.doubt
		if cause == "" {
			cause = "an earlier start found the count in doubt"
		}
		warn("data_cap: %s is assumed spent this %s, because %s; to count from zero, stop the daemon and remove %s",
			units.FormatBytes(float64(s.AssumedBytes)), a.cap.Period, cause, a.path)
	}
	if s.CarriedBytes > 0 {
		warn("data_cap: the clock was moved to another %s, so %s from the one that it left still counts until %s",
			a.cap.Period, units.FormatBytes(float64(s.CarriedBytes)), a.ledger.CarriedUntil.Format(time.DateOnly))
	}
	if err := a.trouble(); err != nil {
		warn("data_cap: the spend cannot be saved (%v); until %s can be written, holds are rationed to an even share of the cap",
			err, a.path)
	}
	return s
}

// Close saves the exact spend and ends the saver.
func (a *Account) Close() error {
	a.mu.Lock()
	a.closed = true
	a.wake()
	a.mu.Unlock()
	select {
	case <-a.done:
	case <-time.After(closeWait):
		return fmt.Errorf("save the spend in %s: %w", a.path, errHung)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.saveFail != nil {
		return fmt.Errorf("save the spend: %w", a.saveFail)
	}
	return nil
}

// trouble returns why the file is falling behind the spend, or nil.
func (a *Account) trouble() error {
	if a.saving && a.ledger.Latest.Sub(a.tried) > retryAfter {
		return errHung
	}
	return a.saveFail
}

func (a *Account) wake() {
	select {
	case a.due <- struct{}{}:
	default:
	}
}

func (a *Account) saveIfDue() {
	if a.cap.Bytes == 0 {
		return
	}
	since := a.ledger.Latest.Sub(a.tried).Abs()
	if a.saveFail != nil && since < retryAfter {
		return
	}
	if a.saveFail != nil || since >= saveEvery || a.counted-a.saved.counted > a.saved.ahead/2 || a.leastAhead() > a.saved.ahead {
		a.wake()
	}
}

func (a *Account) leastAhead() uint64 {
	return uint64(max(a.cap.Bytes*aheadShare, min(a.holdBytes, a.cap.Bytes), 1))
}

// saver is the only goroutine that writes the file.
func (a *Account) saver() {
	defer close(a.done)
	for range a.due {
		a.mu.Lock()
		closed := a.closed
		// When the cap has been removed, one last save takes the margin out of the file.
		if a.cap.Bytes > 0 || a.saved.ahead > 0 {
			a.save()
		}
		a.mu.Unlock()
		if closed {
			return
		}
	}
}

// save is called with the lock held, and lets go of it while it writes.
func (a *Account) save() {
	next := mark{at: a.ledger.Latest, counted: a.counted}
	if !a.closed && a.cap.Bytes > 0 {
		rate := float64(next.counted-a.saved.counted) / max(next.at.Sub(a.saved.at), time.Second).Seconds()
		next.ahead = max(a.leastAhead(), uint64(rate*aheadTime.Seconds()))
	}
	r := record{Version: version, Ahead: next.ahead, Ledger: a.ledger}
	r.Days = slices.Clone(r.Days)
	a.tried, a.saving = next.at, true

	a.mu.Unlock()
	err := a.write(a.path, r)
	a.mu.Lock()

	if a.saving, a.saveFail = false, err; err == nil {
		a.saved = next
	}
}
