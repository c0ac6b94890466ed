// Package spendfile keeps the spend against a data cap on disk, so that it survives restarts and crashes.
//
// The file is saved ahead of the spend: it says what was counted, and how much more may be spent before the next save.
// It also has the device's counters. A start that finds those still running charges exactly what they have counted
// since; otherwise, as after a power cut, it charges the margin. Nothing here stops the daemon: trouble with the file
// becomes a warning, and at worst keeps the pair at standby.
package spendfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/rate/spend"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

// Dir is where the daemon keeps what must outlast it.
const Dir = "/var/lib/pfshaper"

// Suffix follows the interface's name in that of the file.
const Suffix = ".spend"

const (
	// The margin is aheadShare of the cap, up to mostAhead bytes. A save is due when half of it is used, or after saveEvery.
	aheadShare = 0.01
	mostAhead  = 20e6
	saveEvery  = 5 * time.Minute
	retryAfter = 10 * time.Second
	// closeWait is how long Close waits for a disk that hangs.
	closeWait = 2 * time.Second
)

var errHung = errors.New("the disk does not answer")

// An Account counts the spend. Its methods may be called from any goroutine. Only Open and Close wait for the
// disk; a goroutine of the account's own does the saving.
type Account struct {
	path string
	due  chan struct{} // wakes the saver
	done chan struct{} // closed when the saver has ended

	// Tests replace these two.
	write     func(path string, r record) error
	clockBase func() time.Duration

	mu          sync.Mutex // guards all below
	cap         spend.Cap
	ledger      spend.Ledger
	base        time.Duration // clockBase at the last call
	counted     uint64        // since Open
	meter       Meter         // the last reading
	standby     float64       // from the last call of Allows, in bytes a second
	cappedUntil time.Time     // as in record
	closed      bool
	whyAssumed  string // why the file's spend was not taken as it stood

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

// Open returns the account that is kept at path, given the first reading of the device.
func Open(path string, c spend.Cap, m Meter, now time.Time) *Account {
	return open(path, c, m, now, write, clockBase)
}

func open(path string, c spend.Cap, m Meter, now time.Time, write func(string, record) error, clockBase func() time.Duration) *Account {
	a := &Account{
		path: path, due: make(chan struct{}, 1), done: make(chan struct{}), write: write, clockBase: clockBase,
		cap: c, meter: m, base: clockBase(),
	}
	a.load(now)
	now = a.advance(now)
	a.saved.at, a.tried = now, now
	if c.Bytes > 0 {
		a.wake()
	}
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
	a.advance(now)
	a.wake()
}

// load reads the file, and charges what has been spent since it was saved.
func (a *Account) load(now time.Time) {
	r, err := read(a.path)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR):
		return
	case err != nil:
		a.ledger.Assume(uint64(a.cap.Bytes), now)
		a.whyAssumed = fmt.Sprintf("the file could not be read (%v)", err)
		if kept := a.path + ".unread"; os.Rename(a.path, kept) == nil {
			a.whyAssumed += " and is kept as " + kept
		}
		return
	}
	a.ledger, a.cappedUntil = r.Ledger, r.CappedUntil
	exact := r.Meter.Device != "" && a.meter.continues(r.Meter)
	if !exact && r.Ahead > 0 {
		a.ledger.Assume(r.Ahead, r.Latest)
		a.whyAssumed = "the daemon did not stop cleanly"
	}
	now = a.advance(now)
	if exact {
		a.ledger.Spread(a.meter.since(r.Meter), r.Latest, now)
	}
}

// advance moves the ledger to now, and returns that in the ledger's time zone.
func (a *Account) advance(now time.Time) time.Time {
	base := a.clockBase()
	a.ledger.Advance(a.cap, now, (base-a.base).Abs() > time.Second)
	a.base = base
	return a.ledger.Latest
}

// Count books what the device has carried since the last reading.
func (a *Account) Count(m Meter, now time.Time) {
	a.mu.Lock()
	defer a.mu.Unlock()
	bytes := m.since(a.meter)
	a.ledger.Add(bytes, a.advance(now))
	a.counted += bytes
	a.meter = m
	a.saveIfDue()
}

// Allows reports whether the cap has room for one more hold, after standby until the period's end is set aside.
// Both amounts count both directions with their overhead.
func (a *Account) Allows(holdBytes, standbyBytesPerSecond float64, now time.Time) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	now = a.advance(now)
	a.standby = standbyBytesPerSecond
	a.saveIfDue()
	if a.cap.Bytes > 0 && a.trouble() != nil {
		// A reboot would lose what is spent now, so that must be no more than the cap's share of this time.
		if float64(a.counted-a.saved.counted)+holdBytes > float64(a.saved.ahead)+a.cap.Share(a.saved.at, now) {
			return false
		}
	}
	return a.ledger.Allows(a.cap, holdBytes, standbyBytesPerSecond, now)
}

// A Summary is the spend, with warnings about all of it that is not certain.
type Summary struct {
	spend.Summary
	Warnings []status.Warning
}

// Summary returns the spend up to now.
func (a *Account) Summary(now time.Time) Summary {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := Summary{Summary: a.ledger.Summary(a.cap, a.standby, a.advance(now))}
	if a.cap.Bytes == 0 {
		return s
	}
	path := units.Text(a.path)
	if s.AssumedBytes > 0 {
		cause := cmp.Or(units.Text(a.whyAssumed), "an earlier start found the count in doubt")
		w := status.Warnf("data_cap: %s is assumed spent this %s, because %s", units.FormatBytes(float64(s.AssumedBytes)), a.cap.Period, cause)
		s.Warnings = append(s.Warnings, w.Remedyf("to count from zero, stop the daemon and remove %s", path))
	}
	if s.CarriedBytes > 0 {
		w := status.Warnf("data_cap: the clock was moved to another %s, so %s from the one that it left still counts until %s",
			a.cap.Period, units.FormatBytes(float64(s.CarriedBytes)), a.ledger.CarriedUntil.Format(time.DateOnly))
		s.Warnings = append(s.Warnings, w)
	}
	if err := a.trouble(); err != nil {
		w := status.Warnf("data_cap: the spend cannot be saved (%s)", units.Text(err.Error()))
		s.Warnings = append(s.Warnings, w.Remedyf("until %s can be written, holds are rationed to an even share of the cap", path))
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
	since := a.ledger.Latest.Sub(a.tried).Abs()
	marginUsed := a.cap.Bytes > 0 && a.counted-a.saved.counted > a.saved.ahead/2
	switch {
	case a.saveFail != nil && since < retryAfter:
	case a.saveFail != nil || since >= saveEvery || marginUsed:
		a.wake()
	}
}

// saver is the only goroutine that writes the file.
func (a *Account) saver() {
	defer close(a.done)
	for range a.due {
		a.mu.Lock()
		closed := a.closed
		a.save()
		a.mu.Unlock()
		if closed {
			return
		}
	}
}

// save is called with the lock held, and lets go of it while it writes.
func (a *Account) save() {
	next := mark{at: a.ledger.Latest, counted: a.counted}
	if !a.closed {
		next.ahead = uint64(min(aheadShare*a.cap.Bytes, mostAhead))
	}
	if a.cap.Bytes > 0 {
		_, a.cappedUntil = a.cap.Bounds(next.at)
	}
	r := record{Version: version, Ahead: next.ahead, Ledger: a.ledger, Meter: a.meter, CappedUntil: a.cappedUntil}
	r.Days = slices.Clone(r.Days)
	a.tried, a.saving = next.at, true

	a.mu.Unlock()
	err := a.write(a.path, r)
	a.mu.Lock()

	if a.saving, a.saveFail = false, err; err == nil {
		a.saved = next
	}
}
