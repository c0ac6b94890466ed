package spendfile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/daemon/statefile"
	"pfshaper/internal/rate/spend"
)

// MembersSuffix follows the interface's name in that of the file with each member's spend.
const MembersSuffix = ".members"

const (
	mostMembersSize = 64 << 20
	// forgetAfter is how long the spend of a peer that has gone is kept: longer than any cap's period.
	forgetAfter = 32 * 24 * time.Hour
)

// Members counts the spend of each peer of a gateway. Like an Account it is saved ahead of the spend.
// It belongs to one goroutine, and only OpenMembers waits for the disk.
type Members struct {
	// Unread says why the file could not be read. The caps of the peers that were there at the start then count as spent.
	Unread error

	all      map[string]*member
	counters map[string]uint64 // up to which the ledgers have counted, by Reading.Counter
	counted  bool              // since the start
	base     time.Duration
	savedAt  time.Time
	changed  bool // since then
	urgent   bool // some member has used half of its margin
}

// A member's JSON form is stored.
type member struct {
	spend.Ledger
	Ahead uint64 `json:"ahead"` // as in record

	margin, unsaved uint64
	running         bool // it has been counted since the start
}

// A Reading is one peer's counter, for both directions together.
type Reading struct {
	Member  string // names the account, which outlasts the peer's key, and may have several at once
	Counter string // is the same for as long as Bytes does not start again
	Bytes   uint64
	Factor  float64     // adds the headers that the counter leaves out
	Caps    []spend.Cap // that it has
}

// A Snapshot is the file's content. It shares no memory with the Members that made it.
type Snapshot struct {
	Version  int                `json:"version"`
	Members  map[string]*member `json:"members"`
	Counters map[string]uint64  `json:"counters"`
}

// OpenMembers reads the file at path. One that cannot be read is kept under another name.
func OpenMembers(path string) *Members {
	m := &Members{all: map[string]*member{}, base: clockBase()}
	saved, err := readSnapshot(path)
	switch {
	case err == nil:
		m.counters = saved.Counters
		maps.Copy(m.all, saved.Members)
		maps.DeleteFunc(m.all, func(_ string, one *member) bool { return one == nil })
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR):
	default:
		m.Unread = fmt.Errorf("%s could not be read: %w", path, err)
		_ = os.Rename(path, path+".unread") // the next save replaces it either way
	}
	return m
}

func readSnapshot(path string) (s Snapshot, err error) {
	if err := statefile.ReadJSON(path, mostMembersSize, &s); err != nil {
		return s, err
	}
	if s.Version != version {
		return s, fmt.Errorf("it has version %d, and this pfshaper reads version %d", s.Version, version)
	}
	return s, nil
}

// Write replaces the file in one step.
func (s Snapshot) Write(path string) error {
	return statefile.WriteJSON(path, s)
}

// Count books what each peer has carried since its last reading, and returns their ledgers, which callers only read.
func (m *Members) Count(readings []Reading, now time.Time) []*spend.Ledger {
	base := clockBase()
	clockWasSet := (base - m.base).Abs() > time.Second
	ledgers := make([]*spend.Ledger, len(readings))
	counters := make(map[string]uint64, len(readings))
	for i, r := range readings {
		one, fresh := m.all[r.Member], r.Bytes
		switch last, known := m.counters[r.Counter]; {
		case one == nil: // its counter may have run for months
			one, fresh = new(member), 0
			m.all[r.Member] = one
		case known && r.Bytes >= last:
			fresh -= last
		case !one.running && one.Ahead > 0:
			one.Assume(one.Ahead, one.Latest)
		}
		counters[r.Counter] = r.Bytes
		one.count(uint64(math.Ceil(float64(fresh)*r.Factor)), r.Caps, now, clockWasSet)
		if m.Unread != nil && !m.counted {
			one.assumeSpent(r.Caps)
		}
		m.changed = m.changed || one.unsaved > 0
		m.urgent = m.urgent || one.margin > 0 && one.unsaved > one.Ahead/2
		ledgers[i] = &one.Ledger
	}
	m.base, m.counters, m.counted = base, counters, true
	return ledgers
}

func (one *member) count(bytes uint64, caps []spend.Cap, now time.Time, clockWasSet bool) {
	// The longest period is the one that a clock which was set must not cut short.
	var longest spend.Cap
	for _, c := range caps {
		longest.Period = max(longest.Period, c.Period)
	}
	one.margin = uint64(aheadShare * leastOf(caps))
	one.Advance(longest, now, clockWasSet)
	if bytes > 0 {
		one.Add(bytes, one.Latest)
	}
	one.running = true
	one.unsaved += bytes
}

func (one *member) assumeSpent(caps []spend.Cap) {
	if len(caps) > 0 {
		one.Assume(uint64(leastOf(caps)), one.Latest)
		one.unsaved++
	}
}

// leastOf returns the bytes of the smallest cap, or 0 if there is none.
func leastOf(caps []spend.Cap) (bytes float64) {
	for _, c := range caps {
		bytes = min(cmp.Or(bytes, c.Bytes), c.Bytes)
	}
	return bytes
}

// SaveIsDue reports whether a Snapshot should be written.
func (m *Members) SaveIsDue(now time.Time) bool {
	return m.urgent || m.changed && now.Sub(m.savedAt).Abs() >= saveEvery
}

// Snapshot returns what to save. Unless it is the last, it gives a margin to each member that is spending.
func (m *Members) Snapshot(now time.Time, last bool) Snapshot {
	maps.DeleteFunc(m.all, func(_ string, one *member) bool { return now.Sub(one.Latest) > forgetAfter })
	s := Snapshot{Version: version, Members: make(map[string]*member, len(m.all)), Counters: maps.Clone(m.counters)}
	for id, one := range m.all {
		switch {
		case !one.running:
		case last || one.unsaved == 0 && now.Sub(m.savedAt) >= saveEvery:
			one.Ahead = 0
		case one.unsaved > 0:
			one.Ahead = one.margin
		}
		one.unsaved = 0
		twin := *one
		twin.Days = slices.Clone(one.Days)
		s.Members[id] = &twin
	}
	m.savedAt, m.changed, m.urgent = now, false, false
	return s
}
