package spendfile

import (
	"bytes"
	"fmt"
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

var devices atomic.Int64

// newDevice returns the first reading of a device that no file knows of, as after a reboot.
func newDevice() Meter { return Meter{Device: fmt.Sprint(devices.Add(1))} }

// add has the device carry some bytes.
func (a *Account) add(bytes uint64, now time.Time) {
	m := a.meter
	m.Bytes += bytes
	a.Count(m, now)
}

// saved returns the file that an account leaves when it stops cleanly after spending so much.
func saved(t *testing.T, bytes uint64) []byte {
	path := filepath.Join(t.TempDir(), "new", "wg0.spend")
	a := Open(path, monthly, newDevice(), noon)
	a.add(bytes, noon)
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
func reopen(t *testing.T, content []byte, now time.Time) Summary {
	a := Open(place(t, content), monthly, newDevice(), now)
	defer a.Close()
	return a.Summary(now)
}

func warns(s Summary, text string) bool {
	return strings.Contains(fmt.Sprint(s.Warnings), text)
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

// The file was saved by a daemon that had counted 5 GB. Its device has carried another 1 GB since.
func TestVersion1KeepsOpening(t *testing.T) {
	path := place(t, must(os.ReadFile("testdata/version1.spend")))
	if !StillCounts(path, noon) {
		t.Error("the file's capped period was not read")
	}
	later := noon.Add(time.Hour)
	a := Open(path, monthly, Meter{Device: "stored", Bytes: 6e9}, later)
	defer a.Close()
	if s := a.Summary(later); s.PeriodBytes != 6e9 || s.TodayBytes != 6e9 || len(s.Warnings) > 0 {
		t.Errorf("the summary is %+v, want 6 GB today and no warning", s)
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
				a := Open(path, monthly, newDevice(), noon)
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

// afterKill returns what the next start would find, given its first reading.
func (d *disk) afterKill(t *testing.T, c spend.Cap, m Meter, now time.Time) Summary {
	path := filepath.Join(t.TempDir(), "wg0.spend")
	if err := write(path, *d.last.Load()); err != nil {
		t.Fatal(err)
	}
	a := open(path, c, m, now, new(disk).write, steadyClock)
	defer a.Close()
	return a.Summary(now)
}

func steadyClock() time.Duration { return 0 }

func TestAKillNeverLowersTheSpend(t *testing.T) {
	const hold, standby = 111e6, 21e3
	for _, fills := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var d disk
			a := open(filepath.Join(t.TempDir(), "none"), monthly, newDevice(), noon, d.write, steadyClock)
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
					a.add(perSecond, now)
				}
				if round%10 != 0 {
					continue
				}
				synctest.Wait()
				if s := d.afterKill(t, monthly, a.meter, now); s.PeriodBytes != spent || len(s.Warnings) > 0 {
					t.Fatalf("killed after spending %d: %+v", spent, s)
				}
				// A power cut loses the device's counters. What could not be saved is then lost, and so it is rationed.
				least := spent
				if d.full.Load() {
					least -= uint64(monthly.Share(d.last.Load().Latest, now))
				}
				s := d.afterKill(t, monthly, newDevice(), now)
				if s.PeriodBytes < least || s.PeriodBytes > spent+20e6 || !warns(s, "did not stop cleanly") {
					t.Fatalf("a power cut after spending %d: %+v", spent, s)
				}
			}
			if warns(a.Summary(now), "no space") != fills || holds < 24 || d.saves.Load() > int64(spent/10e6)+30 {
				t.Errorf("full disk %v: %d holds, %d saves, %+v", fills, holds, d.saves.Load(), a.Summary(now))
			}
			d.full.Store(false)
			a.add(0, now.Add(retryAfter))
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
		a := open(filepath.Join(t.TempDir(), "none"), monthly, newDevice(), noon, func(string, record) error { <-release; return nil }, steadyClock)
		synctest.Wait()
		a.add(5e9, noon)
		if s := a.Summary(noon.Add(time.Minute)); s.PeriodBytes != 5e9 || !warns(s, "does not answer") || a.Close() == nil {
			t.Error("the account did not count, or did not report the disk")
		}
	})
}

func TestTheSpendIsKeptWithNoCapToo(t *testing.T) {
	path := place(t, saved(t, 5e9))
	a := Open(path, spend.Cap{}, newDevice(), noon)
	a.add(7, noon)
	if s := a.Summary(noon); s.TodayBytes != 5e9+7 || !a.Allows(1e18, 1e9, noon) || a.Close() != nil {
		t.Errorf("%+v", s)
	}
	a = Open(path, spend.Cap{}, newDevice(), noon)
	a.add(7, noon)
	a.SetCap(spend.Cap{Bytes: 5e9, Period: units.Week}, noon)
	if a.Allows(1, 0, noon) || a.Close() != nil {
		t.Error("a cap that is set later forgets the file's spend")
	}
	if s := reopen(t, must(os.ReadFile(path)), noon); s.PeriodBytes != 5e9+14 {
		t.Errorf("%+v", s)
	}
}

func TestAFileCountsUntilItsCappedPeriodEnds(t *testing.T) {
	capped, uncapped := place(t, saved(t, 5e9)), filepath.Join(t.TempDir(), "wg0.spend")
	for _, path := range []string{capped, uncapped} {
		Open(path, spend.Cap{}, newDevice(), noon).Close()
	}
	if !StillCounts(capped, noon.AddDate(0, 0, 21)) || StillCounts(capped, noon.AddDate(0, 0, 22)) || StillCounts(uncapped, noon) {
		t.Error("want a file to count to the end of the month that had a cap, and no longer")
	}
}

func TestWhatTheNextStartIsCharged(t *testing.T) {
	daily, evening := spend.Cap{Bytes: 10e9, Period: units.Day}, noon.Add(11*time.Hour)
	east, west := time.FixedZone("east", 9*3600), time.FixedZone("west", -12*3600)
	synctest.Test(t, func(t *testing.T) {
		var d disk
		a := open(filepath.Join(t.TempDir(), "none"), daily, newDevice(), evening, d.write, steadyClock)
		defer a.Close()
		a.add(5e9, evening)
		synctest.Wait()
		busy := a.meter
		busy.Bytes += 4e9
		for name, c := range map[string]struct {
			meter Meter
			now   time.Time
			want  uint64
		}{
			"after a power cut":              {newDevice(), evening.Add(time.Minute), 5e9 + 20e6},
			"the next morning":               {newDevice(), evening.Add(9 * time.Hour), 0},
			"after the far end has sent on":  {busy, evening.Add(time.Minute), 9e9},
			"and on past midnight":           {busy, evening.Add(4 * time.Hour), 3e9},
			"where it is tomorrow already":   {a.meter, evening.Add(time.Minute).In(east), 5e9},
			"there, once the day has ended":  {a.meter, evening.Add(2 * time.Hour).In(east), 0},
			"where the day lasts far longer": {a.meter, evening.Add(2 * time.Hour).In(west), 5e9},
		} {
			if s := d.afterKill(t, daily, c.meter, c.now); s.PeriodBytes != c.want {
				t.Errorf("%s: %+v, want %d", name, s, c.want)
			}
		}
	})
}

func TestAFileOfTheFirstReleaseOpens(t *testing.T) {
	text := []byte(`{"version":1,"ahead":300000000,"days":[{"d":20270110,"b":5000000000}],"latest":"2027-01-10T12:00:00Z"}`)
	if s := reopen(t, fmt.Appendf(nil, "%s %s\n", checksum(text), text), noon); s.TodayBytes != 5e9 || s.PeriodBytes != 5.3e9 {
		t.Errorf("%+v", s)
	}
}

func TestSettingTheClockAheadGivesNoNewCap(t *testing.T) {
	var base time.Duration
	a := open(place(t, saved(t, 310e9)), monthly, newDevice(), noon, new(disk).write, func() time.Duration { return base })
	defer a.Close()
	base = 40 * 24 * time.Hour
	if now := noon.Add(base); a.Allows(1, 0, now) || !warns(a.Summary(now), "clock was moved") {
		t.Errorf("%+v", a.Summary(now))
	}
}

func TestTheLargestLedgerFitsInACopy(t *testing.T) {
	r := record{Version: version, Ahead: math.MaxUint64, Ledger: spend.Ledger{Latest: noon, Carried: math.MaxUint64, CarriedUntil: noon}}
	r.Meter = Meter{Device: strings.Repeat("d", 100), Bytes: math.MaxUint64, Packets: math.MaxUint64}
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
