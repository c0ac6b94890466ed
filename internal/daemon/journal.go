package daemon

import (
	"maps"
	"time"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

func (s *supervisor) logState() {
	s.Log.Info("state", "state", s.state.phase, "rate", units.FormatRate(s.configuredBPS()), "flows", len(s.wanted.plan.Flows))
	s.notifier.send("STATUS=" + string(s.state.phase))
}

// publish logs the warnings that are new, and refreshes the metrics.
func (s *supervisor) publish() {
	plan := s.wanted.plan
	// The notice says what shows. That changes with the kind of device and of cover.
	if shown := string(plan.Link) + string(plan.Pairing.Cover); s.state.phase == shaping && shown != s.journal.noticed {
		s.journal.noticed = shown
		s.Notice(status.Notice(plan))
	}
	s.journal.note(s.warnings(s.view()), func(text string) { s.Log.Warn(text) })
	if s.services.metrics != nil {
		s.services.latest.Store(s.report())
	}
}

const (
	// The far end gets this long to make itself heard before the log complains of it.
	hearingTime = 3 * time.Second
	// A warning that comes and goes is logged again only after this long without it.
	forgetTime = time.Minute
)

// A journal keeps the log from repeating itself.
type journal struct {
	noticed string
	seen    map[string]*logEntry
}

type logEntry struct {
	first, last time.Time
	logged      bool
}

func (j *journal) note(warnings []warning, log func(string)) {
	now := time.Now()
	if j.seen == nil {
		j.seen = map[string]*logEntry{}
	}
	for _, w := range warnings {
		s := j.seen[w.kind]
		if s == nil {
			s = &logEntry{first: now}
			j.seen[w.kind] = s
		}
		s.last = now
		tooEarly := w.ofFarEnd && now.Sub(s.first) < hearingTime
		if !s.logged && !tooEarly {
			s.logged = true
			log(w.Error())
		}
	}
	maps.DeleteFunc(j.seen, func(_ string, s *logEntry) bool {
		return now.Sub(s.last) > forgetTime || !s.logged && s.last != now
	})
}
