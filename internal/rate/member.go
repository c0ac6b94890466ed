package rate

import (
	"bytes"
	"cmp"
	"sync"
	"time"

	"pfshaper/internal/pace"
	"pfshaper/internal/rate/demand"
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
	// OfferedBytes is a running total of the private packets for it. It reaches nothing but the gauge of cover on demand.
	OfferedBytes uint64
}

// A Status is what has been decided for a far end, and what is known of the path to it.
type Status struct {
	Pair  pairing.Decision // without its message; zero unless the file says pair = true
	Level demand.Decision  // likewise
	// Message is for its frames to carry. It is valid until the next step.
	Message []byte

	Online     bool
	Standby    bool // it is sent the least: it is at standby, or silent
	FrameSize  int
	SendingBPS float64
	ShareBPS   float64 // what it could be sent if neither it nor the path set a limit
	AskBPS     float64 // its part of rate_in, or 0
	Stretch    float64 // of its flows' deadlines
}

// Silent reports whether a paired end has not been heard for a while.
func (s *Status) Silent() bool {
	return s.Pair.Presence == pairing.Away || s.Pair.Presence == pairing.Gone
}

// LimitedBy names what sets the rate: "share", "peer", "path" or "standby".
func (s *Status) LimitedBy() string {
	switch {
	case s.Silent():
		return pairing.Peer.String()
	case s.Standby:
		return demand.LevelStandby.String()
	case s.SendingBPS < 0.99*s.Pair.CapBPS:
		return pairing.Share.String()
	}
	return s.Pair.LimitedBy.String()
}

// A Member is the state of one far end, which lasts from one plan to the next.
// Hear may be called from one goroutine while another steps the group.
type Member struct {
	mu   sync.Mutex
	seed uint64

	// These are nil unless the file says pair = true.
	pair  *pairing.Pair
	level *demand.Machine

	settings  policy.Pairing // that those two were configured with
	frameSize int
	gauge     demand.Gauge
	session   uint32 // of the peer that level has heard, or 0
	message   []byte
	heard     []byte // the last message that level was given
}

// NewMember returns the state of a far end of which nothing is known. The seed must be random.
func NewMember(seed uint64) *Member { return &Member{seed: seed} }

// Hear takes in a cover frame. Its message is a length byte, that many bytes for pairing, and the rest for the level.
// It reports whether the peer says anything new of its level, for which the group should be stepped soon.
func (m *Member) Hear(now int64, f pairing.Frame) (news bool) {
	var forLevel []byte
	if whole := f.Message; len(whole) > 0 && int(whole[0]) < len(whole) {
		f.Message, forLevel = whole[1:1+int(whole[0])], whole[1+int(whole[0]):]
	} else {
		f.Message = nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.pair != nil && m.pair.Hear(now, f) {
		m.level.Hear(now, forLevel)
		news, m.heard = !bytes.Equal(forLevel, m.heard), append(m.heard[:0], forLevel...)
	}
	return news
}

var modes = map[policy.Cover]demand.Mode{policy.OnDemand: demand.OnDemand, policy.AsAsked: demand.AsAsked}

func (m *Member) configure(plan *policy.Plan, now int64) {
	s := plan.Pairing
	if s == m.settings && plan.FrameSize == m.frameSize {
		return
	}
	m.settings, m.frameSize = s, plan.FrameSize
	forPair := pairing.Config{Follow: s.Follow, FrameSize: plan.FrameSize}
	forLevel := demand.Config{Mode: modes[s.Cover], StandbyBPS: s.StandbyBPS, Hold: s.Hold}
	if s.Cover == policy.AsAsked && s.StandbyBPS == demand.DefaultStandbyBPS {
		forLevel.MostStandbyBPS = demand.MaxStandbyBPS // the file sets no limit of its own, so the peer's share is the limit
	}
	switch {
	case !s.Enabled:
		m.pair, m.level, m.session = nil, nil, 0
	case m.pair == nil:
		m.seed++
		m.pair, m.level = pairing.New(forPair, m.seed, now), demand.New(forLevel, m.seed, now)
	default:
		m.pair.Configure(forPair)
		m.level.Configure(forLevel)
	}
}

// step moves the two state machines on, updates s, and returns what that means for the shares.
func (m *Member) step(now int64, plan *policy.Plan, in Input, o Observation, s *Status) (c policy.EndCondition) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.configure(plan, now)
	if m.pair == nil {
		s.Pair, s.Level, s.Message = pairing.Decision{}, demand.Decision{}, nil
	} else {
		m.decide(now, in, o, s)
	}

	s.Online, s.Standby = o.Present, s.Level.Level == demand.LevelStandby
	c.Offline, c.CapBPS = plan.ShareOnline && !o.Present, s.Pair.CapBPS
	if s.Pair.Version > 1 {
		c.FrameSize = s.Pair.FrameSize
	}
	if s.Pair.Paired || s.Silent() {
		s.Online, c.Offline = !s.Silent(), plan.ShareOnline && s.Pair.Presence == pairing.Gone
	}
	switch {
	case s.Silent():
		s.Standby, c.FrameSize = true, pairing.MinFrame
		c.CapBPS = 8 * pairing.MinFrame * float64(time.Second) / float64(awayInterval)
	case s.Standby:
		c.CapBPS = pairing.Least(c.CapBPS, s.Level.StandbyBPS)
		if s.Pair.Version > 1 {
			c.FrameSize = min(pace.StandbyFrame(c.CapBPS), s.Pair.FrameSize)
		}
	}
	s.FrameSize = cmp.Or(c.FrameSize, plan.FrameSize)
	return c
}

func (m *Member) decide(now int64, in Input, o Observation, s *Status) {
	s.Pair = m.pair.Step(now, pairing.Input{
		SendingBPS: s.SendingBPS, ShareBPS: s.ShareBPS, AskBPS: s.AskBPS, OtherHeardAt: o.HeardAt, Handshake: o.Handshake,
	})
	if session := s.Pair.Session; session != m.session {
		if m.session != 0 { // the peer has restarted, or is no longer paired
			m.level.Reset(now)
		}
		m.session = session
	}
	forLevel := demand.Input{HoldUntil: in.HoldUntil, Spent: in.Spent}
	if s.Level.Agreed {
		forLevel.Busy = m.gauge.Busy(now, o.OfferedBytes, s.Level.StandbyBPS)
	} else {
		m.gauge = demand.Gauge{}
	}
	s.Level = m.level.Step(now, forLevel)
	m.message = append(append(append(m.message[:0], byte(len(s.Pair.Message))), s.Pair.Message...), s.Level.Message...)
	s.Message, s.Pair.Message, s.Level.Message = m.message, nil, nil
}
