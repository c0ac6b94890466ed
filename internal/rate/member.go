package rate

import (
	"bytes"
	"sync"

	"pfshaper/internal/rate/capacity"
	"pfshaper/internal/rate/demand"
	"pfshaper/internal/rate/household"
	"pfshaper/internal/rate/pairing"
	"pfshaper/policy"
)

// An Observation is what the daemon knows of a far end, apart from its cover frames.
type Observation struct {
	// Present says that it has a WireGuard session, or has just been heard. It is true where the tunnel does not tell.
	Present bool
	// HeardAt is when the tunnel last received anything from it, or 0.
	HeardAt int64
	// Handshake is when its live WireGuard session began, by any clock, or 0.
	Handshake int64
	// Room and TunnelMTU bound the size of its frames, as in pairing.Input.
	Room, TunnelMTU int
	InTCP           bool // likewise
	// OfferedBytes is a running total of the private packets for it. It reaches nothing but the gauge of cover on demand.
	OfferedBytes uint64
	// NoteWaits says that no frame has taken the last Status.Note yet.
	NoteWaits bool
	// Quota is nil until its data has been counted.
	Quota *Quota
}

// A Member is the state of one far end, which lasts from one plan to the next.
// Hear may be called from one goroutine while another steps the group.
type Member struct {
	tunnel      capacity.Limit // of the VPN, for this end's frames
	unpairedBPS float64        // as in Status

	mu   sync.Mutex // for all that follows
	seed uint64

	// These are nil unless the file says pair = true.
	pair  *pairing.Pair
	level *demand.Machine

	settings  policy.Pairing // that those two were configured with
	frameSize int
	gauge     demand.Gauge
	session   uint32 // of the peer that level has heard, or 0
	division  household.Exchange
	message   []byte
	heard     []byte // the last message that level was given
}

// NewMember returns the state of a far end. The seed must be random. unpairedBPS is what its Status last had, also
// before a restart.
func NewMember(seed uint64, unpairedBPS float64) *Member {
	return &Member{seed: seed, unpairedBPS: unpairedBPS}
}

// Hear takes in a cover frame. Its message is a length byte, that many bytes for pairing, and the rest for the level.
// It reports whether the peer says anything new of its level, for which the group should be stepped soon.
func (m *Member) Hear(now int64, f pairing.Frame) (news bool) {
	var forLevel []byte
	whole := f.Message
	if len(whole) > 0 && int(whole[0]) < len(whole) {
		f.Message, forLevel = whole[1:1+int(whole[0])], whole[1+int(whole[0]):]
	} else {
		f.Message = nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.pair == nil {
		return false
	}
	if household.IsNote(whole) {
		m.division.HearNote(now, whole)
	}
	if !m.pair.Hear(now, f) {
		return false
	}
	m.followSession()
	m.division.HearMessage(now)
	m.level.Hear(now, forLevel)
	news = !bytes.Equal(forLevel, m.heard)
	m.heard = append(m.heard[:0], forLevel...)
	return news
}

// Division returns what the peer has told of its household, or nil. Any goroutine may call it, and none may change the result.
func (m *Member) Division() policy.Division {
	m.mu.Lock()
	defer m.mu.Unlock()
	told, _ := m.division.Told()
	return told
}

// followSession makes the level forget a peer that has restarted, or is no longer paired.
func (m *Member) followSession() {
	session := m.pair.PeerSession()
	if session != m.session {
		m.level.Reset()
		m.division.Restart()
		m.session = session
	}
}

var modes = map[policy.Cover]demand.Mode{policy.OnDemand: demand.OnDemand, policy.AsAsked: demand.AsAsked, policy.ByHours: demand.ByHours}

func (m *Member) configure(plan *policy.Plan, c *claim, now int64) {
	m.division.Configure(c.ownDivision, c.heldDivision)
	s := plan.Pairing
	if most := c.terms.StandbyBPS; most > 0 {
		s.StandbyBPS, s.MostStandbyBPS = min(s.StandbyBPS, most), min(s.MostStandbyBPS, most)
	}
	if s == m.settings && plan.FrameSize == m.frameSize {
		return
	}
	m.settings, m.frameSize = s, plan.FrameSize
	forPair := pairing.Config{Follow: s.Follow, FrameSize: plan.FrameSize}
	forLevel := demand.Config{
		Mode: modes[s.Cover], StandbyBPS: s.StandbyBPS, Hold: s.Hold,
		MostStandbyBPS: s.MostStandbyBPS, ShortestHold: s.ShortestHold,
	}
	switch {
	case !s.Enabled:
		m.pair, m.level, m.session, m.division = nil, nil, 0, household.Exchange{}
	case m.pair == nil:
		m.seed++
		m.pair, m.level = pairing.New(forPair, m.seed, now), demand.New(forLevel, m.seed, now)
	default:
		m.pair.Configure(forPair)
		m.level.Configure(forLevel)
	}
}

// step moves the pair and its level on, and puts their decisions into s.
func (m *Member) step(now int64, plan *policy.Plan, c *claim, in Input, o Observation, told disclosure, s *Status) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.configure(plan, c, now)
	m.stepDivision(now, c, o, s)
	if m.pair == nil {
		s.Pair, s.Level, s.Message = pairing.Decision{}, demand.Decision{}, nil
		return
	}
	s.Pair = m.pair.Step(now, pairing.Input{
		SendingBPS: s.SendingBPS, ShareBPS: s.ShareBPS, OtherHeardAt: o.HeardAt, Handshake: o.Handshake,
		Room: o.Room, TunnelMTU: o.TunnelMTU, InTCP: o.InTCP,
		AskBPS: told.ask.BPS, OfferBPS: told.offerBPS, LimitBPS: told.limit.BPS,
		Reasons: pairing.Reasons{Limit: uint8(told.limit.Reason), Ask: uint8(told.ask.Reason)},
	})
	m.followSession()

	forLevel := demand.Input{HoldUntil: in.HoldUntil, Spent: in.Allowance.Spent || s.quota.Spent}
	if s.Level.Agreed {
		forLevel.Busy = m.gauge.Busy(now, o.OfferedBytes, s.Level.StandbyBPS)
	} else {
		m.gauge = demand.Gauge{}
	}
	forLevel.Quiet, forLevel.Timetable = in.Quiet, in.Timetable
	s.Level = m.level.Step(now, forLevel)

	m.message = append(m.message[:0], byte(len(s.Pair.Message)))
	m.message = append(m.message, s.Pair.Message...)
	m.message = append(m.message, s.Level.Message...)
	s.Message, s.Pair.Message, s.Level.Message = m.message, nil, nil
	if s.Pair.Paired {
		m.unpairedBPS = pairing.Least(s.Level.StandbyBPS, s.Pair.RequestBPS)
	}
}

// stepDivision says how the two ends' divisions stand, and makes a note if one is due.
func (m *Member) stepDivision(now int64, c *claim, o Observation, s *Status) {
	_, s.Told = m.division.Told()
	s.DivisionRefused = s.Told != 0 && s.Told != c.heldDivision
	s.DivisionUnconfirmed = !m.division.Confirmed()
	s.Note = nil
	if s.Pair.Paired && !o.NoteWaits {
		s.Note = m.division.Note(now)
	}
}
