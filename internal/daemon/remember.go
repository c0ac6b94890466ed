package daemon

import (
	"maps"
	"net/netip"
	"path/filepath"
	"sync/atomic"
	"time"

	"pfshaper/internal/daemon/memory"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

const (
	// mostRemembered bounds the peers in the file. Beyond it, those that the device no longer has are forgotten.
	mostRemembered = 2 * policy.MaxFlows
	// saveAgainAfter spaces the attempts to save a file that cannot be written.
	saveAgainAfter = 10 * time.Second
)

// remembered is what outlasts the daemon, beside the spend. The supervisor calls its methods, and a goroutine of its
// own writes the file.
type remembered struct {
	memory.Record
	unread error

	saves   *outbox[memory.Record]
	unsaved bool // the record has changed since it was last handed to saves
	triedAt time.Time
	fault   atomic.Pointer[error] // of the last save, if that failed
}

func startRemembering(dir, iface string) *remembered {
	path := filepath.Join(dir, iface+memory.Suffix)
	m := &remembered{}
	m.Record, m.unread = memory.Read(path)
	if m.Paired == nil {
		m.Paired = map[string]float64{}
	}
	m.saves = newOutbox(1, func(r memory.Record) {
		if err := memory.Write(path, r); err != nil {
			m.fault.Store(&err)
		} else {
			m.fault.Store(nil)
		}
	})
	return m
}

func (m *remembered) noteHold(until time.Time) {
	m.HoldUntil, m.unsaved = until, true
}

func (m *remembered) noteQuiet(quiet bool, until time.Time) {
	m.Quiet, m.QuietUntil, m.unsaved = quiet, until, true
}

func (m *remembered) noteServer(at netip.Addr) {
	if at != m.Server {
		m.Server, m.unsaved = at, true
	}
}

// notePairs takes in which of the peers have paired.
func (m *remembered) notePairs(peers []*peer, unpairedBPS []float64) {
	for i, p := range peers {
		if bps := unpairedBPS[i]; bps > 0 && bps != m.Paired[p.memoryID] {
			m.Paired[p.memoryID], m.unsaved = bps, true
		}
	}
	if len(m.Paired) <= mostRemembered {
		return
	}
	present := map[string]bool{}
	for _, p := range peers {
		present[p.memoryID] = true
	}
	maps.DeleteFunc(m.Paired, func(id string, _ float64) bool { return !present[id] })
}

// save hands the record to the goroutine that writes it, if it has changed or could not be written.
func (m *remembered) save() {
	again := m.fault.Load() != nil && time.Since(m.triedAt) >= saveAgainAfter
	if !m.unsaved && !again {
		return
	}
	r := m.Record
	r.Paired = maps.Clone(r.Paired)
	m.unsaved, m.triedAt = !m.saves.send(r), time.Now()
}

func (m *remembered) close() {
	m.save()
	m.saves.close()
}

func (m *remembered) warn(list *warningList) {
	if m.unread != nil {
		list.add(status.Warnf("any hold is forgotten, and so is which peers have paired, since %v", m.unread))
	}
	if fault := m.fault.Load(); fault != nil {
		list.addAs("memory", status.Warnf("a restart would forget any hold, and which peers have paired").
			Remedyf("make room for the file, or allow it to be written: %v", *fault))
	}
}
