package spendfile

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"pfshaper/internal/rate/spend"
	"pfshaper/internal/units"
)

func TestAMembersSpendIsNeverLostToACrash(t *testing.T) {
	path, now := filepath.Join(t.TempDir(), "wg0"+MembersSuffix), time.Date(2026, 3, 10, 12, 0, 0, 0, time.UTC)
	limit := spend.Cap{Bytes: 1e9, Period: units.Month}
	var m *Members
	count := func(counter string, bytes uint64) uint64 {
		now = now.Add(time.Second)
		ledger := m.Count([]Reading{{Member: "a", Counter: counter, Bytes: bytes, Factor: 1, Caps: []spend.Cap{limit}}}, now)[0]
		if m.SaveIsDue(now) && m.Snapshot(now, false).Write(path) != nil {
			t.Fatal("the file cannot be written")
		}
		return ledger.Summary(limit, 0, now).PeriodBytes
	}
	m = OpenMembers(path)
	for megabytes := range uint64(100) {
		count("first", 5e9+megabytes*1e6)
	}

	m = OpenMembers(path)
	if got := count("first", 5e9+101e6); got != 101e6 {
		t.Errorf("after a crash under running counters, %d bytes are counted", got)
	}
	count("first", 5e9+105e6)
	m = OpenMembers(path)
	afterCut := count("second", 0)
	if afterCut < 105e6 || afterCut > 115e6 {
		t.Errorf("after a power cut %d bytes are counted, want 105 MB and at most 1%% of the cap", afterCut)
	}
	if m.Snapshot(now, true).Write(path) != nil {
		t.Fatal("the file cannot be written")
	}
	m = OpenMembers(path)
	if got := count("third", 0); got != afterCut {
		t.Errorf("after a clean stop %d bytes are counted, want %d", got, afterCut)
	}
	now = now.AddDate(0, 0, 25)
	if got := count("third", 1000); got != 1000 {
		t.Errorf("in the next month %d bytes are counted", got)
	}

	if os.WriteFile(path, []byte("{"), 0o600) != nil {
		t.Fatal("the file cannot be damaged")
	}
	m = OpenMembers(path)
	if got := count("third", 1000); got != 1e9 || m.Unread == nil {
		t.Errorf("with a damaged file %d bytes are counted", got)
	}
}

func TestTwoKeysOfOneMemberAddUp(t *testing.T) {
	m, now := OpenMembers(filepath.Join(t.TempDir(), "none")), time.Now()
	var ledger *spend.Ledger
	for n := range uint64(11) {
		old, renewed := Reading{Member: "a", Counter: "old", Bytes: 5e9 + n, Factor: 1}, Reading{Member: "a", Counter: "new", Bytes: 10 * n, Factor: 1}
		ledger = m.Count([]Reading{old, renewed}, now)[0]
	}
	if got := ledger.Summary(spend.Cap{}, 0, now).PeriodBytes; got != 110 {
		t.Errorf("%d bytes are counted, want 110", got)
	}
}
