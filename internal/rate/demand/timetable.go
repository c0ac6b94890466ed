package demand

// A Timetable says when an end in the mode ByHours wants the full rate. It reaches as far as the next change, so that the
// instant of that does not depend on when the daemon last looked at the time of day.
type Timetable struct {
	Inside  bool  // the hours are on, until Changes
	Changes int64 // 0 for never
}

// On reports whether the hours are on at an instant.
func (t Timetable) On(now int64) bool {
	changed := t.Changes != 0 && now >= t.Changes
	return t.Inside != changed
}

// A stance is what an end's settings and inputs come to at one step. The peer hears no more than this.
type stance struct {
	mode Mode // never ByHours
	// barred keeps the pair at standby once any hold has run out. quiet says that the reason is not the data cap.
	barred, quiet bool
	kept          int64 // until when this end's user has asked for holds, or 0
}

func (m *Machine) stance(now int64, in Input) stance {
	s := stance{mode: m.config.Mode, kept: in.HoldUntil}
	asked := in.HoldUntil != 0 && in.HoldUntil > now
	switch s.mode {
	case OnDemand:
		// A pair that is always on must not show when the screen is locked.
		agreed := m.known && m.peer.mode != Always
		s.quiet = in.Quiet && agreed && !m.holding && !asked
	case ByHours:
		// It is always on or barred, so no traffic can move its level. Barred, it says OnDemand to be granted its standby rate.
		s = stance{mode: Always, quiet: !asked && !in.Timetable.On(now)}
		if s.quiet || in.Spent {
			s.mode = OnDemand
		}
	}
	s.barred, s.quiet = s.quiet || in.Spent, s.quiet && !in.Spent
	return s
}
