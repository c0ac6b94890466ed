// Package demand decides whether one end sends to one paired peer at the standby rate or at the full rate.
//
// It is a pure state machine: it has no clock, does no I/O and starts no goroutine. Times are nanoseconds of the local
// monotonic clock, which need not agree with the peer's. One goroutine owns a Machine and its Gauge.
//
// One end leads: the one that says "as-asked", since most backlogs build up at the server, or else the one that drew the
// lower rank. Both ends report when they were last busy. The leader alone begins, renews and ends holds, on its grid,
// and the follower shifts when it hears the leader shift. So the path shows one order, whichever end was busy.
//
//	           the pair agrees             either end is busy, neither bars it
//	always  ------------------->  standby  ------------------------------------>  hold --+ busy near the end:
//	        <-------------------           <------------------------------------    ^----+ one more whole hold
//	     either end says "always"                   the hold runs out
//
// Where the pair does not run on demand the level never depends on private traffic. It is standby while either end
// bars the full rate, as a spent data cap does, and otherwise it is always.
package demand

import (
	"math"
	"math/rand/v2"
	"time"
)

const (
	// busyLasts is how long a busy instant can still begin a hold. It covers the loss of a run of messages.
	busyLasts = time.Second
	// grace is how far the end of a hold, as the follower hears it, may be from when the follower expects it.
	grace = time.Second
	// longestKeep is how far ahead one message can ask for a manual hold, so that a peer that vanishes is soon let go.
	longestKeep = time.Minute

	never = math.MinInt64 / 2
)

// Input is what this end knows at a step.
type Input struct {
	Busy      bool  // from the Gauge: the only input that depends on private traffic
	HoldUntil int64 // from `pfshaper hold`, or 0
	Spent     bool  // this end's data cap allows no further hold
	// Quiet lets no new run of holds begin, but for HoldUntil. Only the mode OnDemand heeds it.
	Quiet     bool
	Timetable Timetable // for the mode ByHours
}

// A Decision is what this end does until the next step.
type Decision struct {
	Level      Level
	StandbyBPS float64       // what this end sends at standby
	Agreed     bool          // the pair runs on demand
	Hold       time.Duration // the length of the pair's holds
	HoldEnds   int64         // when the present hold ends unless it is renewed, or 0
	Message    []byte        // for the peer; valid until the next Step
	GridPoint  int64         // the next instant at which a leader could begin a hold
	Next       int64         // the next instant at which Step must run exactly, or 0

	Runs, Holds uint32 // running totals. A run is a hold and its renewals
	Asked       bool   // either end's user is asking for holds
	Quiet       bool   // either end's quiet, or its timetable, keeps the pair at standby

	Leads          bool    // this end leads the pair
	PeerKnown      bool    // the peer has said its mode
	PeerMode       Mode    // only if PeerKnown
	PeerSpent      bool    // the peer's data cap keeps the pair at standby
	PeerStandbyBPS float64 // what the peer sends at standby; this end's rate until the peer is known
}

// A Machine is one end's level for one peer.
type Machine struct {
	config Config
	rank   uint32
	phase  int64 // an instant on the grid; random, so that the grid does not show the host's clock

	known     bool    // peer is valid
	peer      message // the newest
	heard     int64   // when peer came
	heardPrev int64   // when the last message came that did not name peer's hold
	busy      int64   // when this end was last busy
	pairBusy  int64   // when either end was; only the leader keeps it

	holding bool
	ends    int64 // of the present or the last hold
	serial  uint8 // of the present or the last hold; for a follower, only if seen
	seen    bool  // the follower has joined or refused the hold that serial names
	refused bool
	starts  int64 // the grid point at which the leader will shift, or never

	runs, holds uint32

	out [MessageSize]byte
}

// New returns a machine that has not heard its peer yet. The seed must differ between the two ends.
func New(c Config, seed uint64, now int64) *Machine {
	random := rand.New(rand.NewPCG(seed, 0))
	m := &Machine{config: c, rank: random.Uint32() & rankMask, phase: now - random.Int64N(int64(Grid)), busy: never}
	m.Reset()
	return m
}

// Configure changes the settings. A hold that has begun keeps its length.
func (m *Machine) Configure(c Config) { m.config = c }

// Reset forgets the peer, which has restarted or is no longer paired.
func (m *Machine) Reset() {
	m.known, m.peer, m.heard, m.heardPrev = false, message{}, never, never
	m.pairBusy = never
	m.leaveHold()
}

func (m *Machine) leaveHold() {
	m.holding, m.seen, m.refused, m.ends, m.starts = false, false, false, never, never
}

// Hear takes the peer's newest message, repeats included. It ignores bytes that are no message.
func (m *Machine) Hear(now int64, bytes []byte) {
	peer, ok := decode(bytes)
	if !ok {
		return
	}
	if peer.serial != m.peer.serial || !m.peer.holding {
		m.heardPrev = m.heard
	}
	m.known, m.peer, m.heard = true, peer, now
}

// Step decides the level. Call it about every 25 ms, or at standby just before each grid point; at Decision.Next;
// and soon after Hear. It does not allocate.
func (m *Machine) Step(now int64, in Input) Decision {
	if in.Busy && m.config.Mode != ByHours {
		m.busy = now
	}
	own, wasHolding := m.stance(now, in), m.holding
	d := m.terms(own.mode)
	switch {
	case !d.Agreed:
		m.leaveHold()
	case d.Leads:
		d.Next = m.lead(now, own, d.Hold)
	default:
		d.Next = m.follow(now, own, d.Hold)
	}
	if m.holding && !wasHolding {
		m.runs++
	}
	own = m.stance(now, in) // Quiet bars the next run from the instant at which one ends.
	switch {
	case m.holding:
		d.Level, d.HoldEnds = LevelHold, m.ends
	case d.Agreed || own.barred || m.peer.barred:
		d.Level, d.Quiet = LevelStandby, own.quiet || m.peer.quiet
	}
	d.Runs, d.Holds, d.Asked = m.runs, m.holds, m.asked(now, own)
	d.GridPoint, d.Message = m.gridAfter(now), m.report(now, own, d)
	return d
}

// terms returns what follows from the two ends' settings alone. Both ends work out the same.
func (m *Machine) terms(own Mode) Decision {
	peer := m.peer.mode
	d := Decision{
		StandbyBPS: m.config.standbyFor(m.peer), Hold: max(m.config.wantedHold(), m.peer.hold),
		PeerKnown: m.known, PeerMode: peer, PeerSpent: m.peer.barred && !m.peer.quiet, PeerStandbyBPS: m.peer.standbyBPS,
	}
	if !m.known {
		d.PeerStandbyBPS = d.StandbyBPS
		return d
	}
	d.Agreed = own != Always && peer != Always && (own == OnDemand || peer == OnDemand)
	// If the ranks are equal both ends lead. Each still holds when either is busy, but on a grid of its own.
	d.Leads = d.Agreed && (own == AsAsked || peer == OnDemand && m.rank <= m.peer.rank)
	return d
}

// lead begins, renews and ends holds. It returns the next instant at which the level may change, or 0.
func (m *Machine) lead(now int64, own stance, hold time.Duration) (next int64) {
	m.seen, m.refused = false, false
	m.pairBusy = max(m.pairBusy, m.busy)
	if m.peer.sinceBusy != longAgo {
		m.pairBusy = max(m.pairBusy, m.heard-int64(m.peer.sinceBusy))
	}
	barred := own.barred || m.peer.barred
	if m.holding && m.peer.refused && m.peer.serial == m.serial {
		// The follower barred holds just as this one began, and it pays for both directions.
		m.ends = min(m.ends, m.gridAfter(now))
	}
	if m.holding && now >= m.ends {
		m.holding = !barred && m.wanted(m.ends, own, LookBack(hold)) && now < m.ends+int64(hold)
		if m.holding {
			m.ends += int64(hold)
			m.serial++
			m.holds++
		}
	}
	switch {
	case m.holding:
		return m.ends
	case barred:
		m.starts = never
	case m.starts != never && now >= m.starts:
		m.holding, m.starts, m.ends = true, never, m.gridAfter(now)-int64(Grid)+int64(hold)
		m.serial++
		m.holds++
		return m.ends
	case m.starts != never || m.wanted(now, own, busyLasts):
		m.starts = m.gridAfter(now)
		return m.starts
	}
	return 0
}

// wanted reports whether either end was busy within the window before at, or asks for holds.
func (m *Machine) wanted(at int64, own stance, window time.Duration) bool {
	return m.asked(at, own) || m.pairBusy > at-int64(window)
}

// asked reports whether either end has a manual hold that lasts beyond at.
func (m *Machine) asked(at int64, own stance) bool {
	here := own.kept != 0 && own.kept > at
	there := m.peer.keep > 0 && m.heard+int64(m.peer.keep) > at
	return here || there
}

// gridAfter returns the first grid point that is later than now.
func (m *Machine) gridAfter(now int64) int64 { return now + int64(Grid) - (now-m.phase)%int64(Grid) }

// follow shifts with the leader. It returns the instant at which it will stop waiting for the leader, or 0.
func (m *Machine) follow(now int64, own stance, hold time.Duration) (next int64) {
	m.starts = never
	leaderEnds := m.heard + int64(min(m.peer.remaining, hold))
	if m.peer.holding && now < leaderEnds {
		isNew := !m.seen || m.peer.serial != m.serial
		// A leader that was suspended goes on with a hold that has run out here.
		resumed := now >= m.ends && leaderEnds > m.ends+int64(grace)
		if isNew || resumed {
			m.seen, m.serial, m.refused = true, m.peer.serial, own.barred
			if !own.barred {
				m.holding, m.ends = true, leaderEnds
			}
			if !own.barred && isNew {
				// The hold began after the last message that did not name it, so the leader cannot pass off a shorter one.
				m.ends = max(m.ends, m.heardPrev+int64(hold))
				m.holds++
			}
		}
	}
	leaderDone := !m.peer.holding || m.refused
	deadline := m.ends + int64(grace)
	if leaderDone {
		deadline = m.ends - int64(grace)
	}
	if m.holding = m.holding && now < deadline; m.holding {
		return deadline
	}
	return 0
}

// report writes this end's state for the peer.
func (m *Machine) report(now int64, own stance, d Decision) []byte {
	said := message{
		mode: own.mode, holding: m.holding, barred: own.barred, quiet: own.quiet, refused: m.refused, serial: m.serial, rank: m.rank,
		hold: m.config.wantedHold(), standbyBPS: d.StandbyBPS, sinceBusy: longAgo,
	}
	if m.holding {
		said.remaining = time.Duration(m.ends - now)
	}
	if since := time.Duration(now - m.busy); d.Agreed && since <= LookBack(d.Hold) {
		said.sinceBusy = since
	}
	if own.kept != 0 {
		said.keep = min(time.Duration(own.kept-now), longestKeep)
	}
	said.encode(&m.out)
	return m.out[:]
}
