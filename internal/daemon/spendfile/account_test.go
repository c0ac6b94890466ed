package spendfile

import (
	"bytes"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/rate/spend"
	"pfshaper/internal/units"
)

var (
	monthly = spend.Cap{Bytes: 310e9, Period: units.Month}
	noon    = time.Date(2027, 1, 10, 12, 0, 0, 0, time.UTC)
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// saved returns the file that an account leaves when it stops cleanly after spending so much.
func saved(t *testing.T, bytes uint64) []byte {
	path := filepath.Join(t.TempDir(), "new", "wg0.spend")
	a := Open(path, monthly, noon)
	a.Add(bytes, noon)
	if err := a.Close(); err != nil {
		t.Fatal(err)
	}
	if mode := must(os.Stat(path)).Mode(); mode != 0o600 {
		t.Errorf("the file, which shows the user's activity, has the mode %v", mode)
	}
	return must(os.ReadFile(path))
}

func place(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "wg0.spend")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// reopen returns what a daemon makes of a file.
func reopen(t *testing.T, content []byte, now time.Time) spend.Summary {
	a := Open(place(t, content), monthly, now)
	defer a.Close()
	return a.Summary(now)
}

func warns(s spend.Summary, text string) bool {
	return strings.Contains(strings.Join(s.Warnings, "\n"), text)
}

func TestAFileThatHasOneWholeCopyIsExact(t *testing.T) {
	file := saved(t, 5e9)
	flip := func(at int) []byte { b := bytes.Clone(file); b[at] ^= 1; return b }
	for name, content := range map[string][]byte{
		"whole": file, "first copy damaged": flip(50), "second copy damaged": flip(copySize + 50), "cut": file[:copySize],
		"saved by an editor": append([]byte("\ufeff"), bytes.ReplaceAll(file, []byte("\n"), []byte("\r\n"))...),
	} {
		if s := reopen(t, content, noon.Add(time.Hour)); s.PeriodBytes != 5e9 || s.TodayBytes != 5e9 || len(s.Warnings) > 0 {
			t.Errorf("%s: %+v", name, s)
		}
	}
}

func TestAFileThatCannotBeReadSpendsTheCap(t *testing.T) {
	newer := []byte(`{"version":2,"days":"other"}`)
	for cause, contents := range map[string][][]byte{
		"damaged": {{}, make([]byte, copies*copySize), saved(t, 5e9)[:40], bytes.ReplaceAll(saved(t, 5e9), []byte(":5"), []byte(":1"))},
		"newer":   {append(append(checksum(newer), ' '), newer...)},
	} {
		for _, content := range contents {
			path := place(t, content)
			for _, want := range []string{cause, "an earlier start"} {
				a := Open(path, monthly, noon)
				if s := a.Summary(noon); a.Allows(1, 0, noon) || !warns(s, want) || !warns(s, "remove "+path) {
					t.Errorf("%s: %+v", cause, s)
				}
				a.Close()
			}
			if !bytes.Equal(must(os.ReadFile(path+".unread")), content) {
				t.Errorf("%s: the file was not kept", cause)
			}
			if s := reopen(t, must(os.ReadFile(path)), noon.AddDate(0, 1, 0)); s.PeriodBytes != 0 || len(s.Warnings) > 0 {
				t.Errorf("%s, a month later: %+v", cause, s)
			}
		}
	}
}

// A disk holds a record in memory, and can be full.
type disk struct {
	full  atomic.Bool
	saves atomic.Int64
	last  atomic.Pointer[record]
}

func (d *disk) write(_ string, r record) error {
	if d.full.Load() {
		return unix.ENOSPC
	}
	d.saves.Add(1)
	d.last.Store(&r)
	return nil
}

// afterKill returns what the next start would find.
func (d *disk) afterKill(t *testing.T, now time.Time) spend.Summary {
	path := filepath.Join(t.TempDir(), "wg0.spend")
	if err := write(path, *d.last.Load()); err != nil {
		t.Fatal(err)
	}
	a := open(path, monthly, now, new(disk).write, steadyClock)
	defer a.Close()
	return a.Summary(now)
}

func steadyClock() time.Duration { return 0 }

func TestAKillNeverLowersTheSpend(t *testing.T) {
	const hold, standby = 111e6, 21e3
	for _, fills := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var d disk
			a := open(filepath.Join(t.TempDir(), "none"), monthly, noon, d.write, steadyClock)
			defer a.Close()
			random := rand.New(rand.NewPCG(1, 1))
			var spent, holds uint64
			now := noon
			for round := range 240 {
				d.full.Store(fills && round >= 40)
				perSecond := uint64(standby)
				if a.Allows(hold, standby, now) && random.IntN(2) == 0 {
					perSecond, holds = hold/30, holds+1
				}
				for range 30 {
					synctest.Wait()
					now, spent = now.Add(time.Second), spent+perSecond
					a.Add(perSecond, now)
				}
				if round%10 != 0 {
					continue
				}
				if s := d.afterKill(t, now); s.PeriodBytes < spent || s.PeriodBytes > spent+1e9 || !warns(s, "did not stop cleanly") {
					t.Fatalf("killed after spending %d: %+v", spent, s)
				}
			}
			if warns(a.Summary(now), "no space") != fills || holds < 25 || d.saves.Load() > 120 {
				t.Errorf("full disk %v: %d holds, %d saves, %+v", fills, holds, d.saves.Load(), a.Summary(now))
			}
			d.full.Store(false)
			a.Add(0, now.Add(retryAfter))
			if synctest.Wait(); !a.Allows(hold, standby, now) || len(a.Summary(now).Warnings) > 0 {
				t.Errorf("with room on the disk: %+v", a.Summary(now))
			}
		})
	}
}

func TestADiskThatHangsHoldsNothingUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		defer close(release)
		a := open(filepath.Join(t.TempDir(), "none"), monthly, noon, func(string, record) error { <-release; return nil }, steadyClock)
		synctest.Wait()
		a.Add(5e9, noon)
		if s := a.Summary(noon.Add(time.Minute)); s.PeriodBytes != 5e9 || !warns(s, "does not answer") || a.Close() == nil {
			t.Error("the account did not count, or did not report the disk")
		}
	})
}

func TestWithNoCapNothingIsWritten(t *testing.T) {
	file := saved(t, 5e9)
	path := place(t, file)
	a := Open(path, spend.Cap{}, noon)
	a.Add(7, noon)
	if s := a.Summary(noon); s.TodayBytes != 7 || !a.Allows(1e18, 1e9, noon) || a.Close() != nil || !bytes.Equal(must(os.ReadFile(path)), file) {
		t.Errorf("%+v", s)
	}
	a = Open(path, spend.Cap{}, noon)
	a.Add(7, noon)
	a.SetCap(monthly, noon)
	a.SetCap(spend.Cap{Bytes: 5e9, Period: units.Week}, noon)
	if a.Allows(1, 0, noon) || a.Close() != nil {
		t.Error("a cap that is set later forgets the file's spend")
	}
	if s := reopen(t, must(os.ReadFile(path)), noon); s.PeriodBytes != 5e9+7 {
		t.Errorf("%+v", s)
	}
}

func TestSettingTheClockAheadGivesNoNewCap(t *testing.T) {
	var base time.Duration
	a := open(place(t, saved(t, 310e9)), monthly, noon, new(disk).write, func() time.Duration { return base })
	defer a.Close()
	base = 40 * 24 * time.Hour
	if now := noon.Add(base); a.Allows(1, 0, now) || !warns(a.Summary(now), "clock was moved") {
		t.Errorf("%+v", a.Summary(now))
	}
}

func TestTheLargestLedgerFitsInACopy(t *testing.T) {
	r := record{Version: version, Ahead: math.MaxUint64, Ledger: spend.Ledger{Latest: noon, Carried: math.MaxUint64, CarriedUntil: noon}}
	for day := range 2 * spend.MostDays {
		r.Add(math.MaxUint64, noon.AddDate(0, 0, day))
		r.Assume(math.MaxUint64, noon.AddDate(0, 0, day))
	}
	path := filepath.Join(t.TempDir(), "wg0.spend")
	if err := write(path, r); err != nil {
		t.Fatal(err)
	}
	before := must(os.Stat(path))
	if err := write(path, r); err != nil || before.Size() != copies*copySize || !os.SameFile(before, must(os.Stat(path))) {
		t.Errorf("%d bytes, saved again in place: %v", before.Size(), err)
	}
}
