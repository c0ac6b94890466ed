package ui

import (
	"context"
	"strings"
	"time"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

// How long the outcome of a press shows at most. It also goes when the machine's state changes.
const (
	successShows = 6 * time.Second
	failureShows = 30 * time.Second
)

// A press is one use of a button. The server's mutex guards it.
type press struct {
	*button
	done chan struct{} // closed when the source has returned

	ended   time.Time
	state   string // the machine's, at that time
	outcome note
}

// A note is what the page says of the last press.
type note struct {
	Button string      `json:"button"`
	Place  string      `json:"place"`
	Busy   bool        `json:"busy"`
	Tone   status.Tone `json:"tone"`
	Text   string      `json:"text"`
}

// note returns nil when there is nothing to say any more.
func (p *press) note(v *view) *note {
	if p == nil {
		return nil
	}
	if p.ended.IsZero() {
		if p.taken != nil && v.report != nil && p.taken(v.report) {
			return nil
		}
		return &note{Button: p.Name, Place: p.Place, Busy: true, Tone: status.Unknown, Text: p.doing}
	}
	shows := successShows
	if p.outcome.Tone == status.Bad {
		shows = failureShows
	}
	if p.state != v.state() || time.Since(p.ended) > shows {
		p.outcome.Text = ""
	}
	if p.outcome.Text == "" {
		return nil
	}
	return new(p.outcome)
}

func (v *view) state() string {
	if v.report == nil {
		return ""
	}
	return v.report.State + " " + v.report.Connection
}

// press begins what a button does, and returns at once.
func (s *Server) press(ctx context.Context, b *button, seen *status.Report) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before, p := s.pressed, &press{button: b, done: make(chan struct{})}
	s.pressed = p
	s.working.Go(func() {
		defer close(p.done)
		// The requests for holds must arrive in order. Nothing else waits, so a daemon that is stuck can be started anew.
		if before != nil && before.Place == underLevel && b.Place == underLevel {
			<-before.done
		}
		outcome := note{Button: b.Name, Place: b.Place, Tone: status.Good}
		text, err := b.do(ctx, s.source, seen.Iface)
		if err != nil {
			outcome.Tone, text = status.Bad, failure(seen.Role, err)
		}
		outcome.Text = text
		s.look(false)

		s.mu.Lock()
		defer s.mu.Unlock()
		p.ended, p.state, p.outcome = time.Now(), s.latest.state(), outcome
	})
}

func failure(role string, err error) string {
	lines := strings.Split(status.WarningOf(err).For(role).Error(), "\n")
	for i, line := range lines {
		lines[i] = units.Text(line)
	}
	return "That did not work. " + sentence(strings.Join(lines, "\n"))
}
