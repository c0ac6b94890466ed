package ui

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/status"
)

// push presses a button, and returns the view that comes in answer.
func push(t *testing.T, s *Server, name string) (v view) {
	t.Helper()
	w := ask(s, "POST", "/TOKEN/press/"+name, ownHost, ownOrigin)
	if err := json.Unmarshal(w.Body.Bytes(), &v); err != nil {
		t.Fatalf("%s: got %d, %s", name, w.Code, w.Body)
	}
	return v
}

func wantAsked(t *testing.T, s *Server, d *fakeDaemon, want ...string) {
	t.Helper()
	s.working.Wait()
	if got := d.asked(); !slices.Equal(got, want) {
		t.Errorf("the source was asked for %q, want %q", got, want)
	}
}

func TestAHoldCanBeEndedBeforeTheDaemonHasAnswered(t *testing.T) {
	d := joined()
	s, answer := listen(t, d), d.stall()
	if v := push(t, s, "hold-1h"); v.Note == nil || !v.Note.Busy || !v.offers(endHold) {
		t.Errorf("a press gave the note %+v and the buttons %q", v.Note, namesOf(v.Buttons))
	}
	push(t, s, "hold-1h")
	push(t, s, endHold)
	answer <- nil
	answer <- nil
	wantAsked(t, s, d, "wg0 1h", "wg0 0s")
	if v := s.current(); v.offers(endHold) || v.Note.Busy || !strings.Contains(v.Note.Text, "No hold is asked for") {
		t.Errorf("then the note is %+v and the buttons are %q", v.Note, namesOf(v.Buttons))
	}
}

func TestAButtonThatIsNotOfferedDoesNothing(t *testing.T) {
	d := laptop()
	s := listen(t, d)
	for _, name := range []string{"down", "up", "login", "end-pause"} {
		push(t, s, name)
	}
	wantAsked(t, s, d)
}

func TestAnErrorClears(t *testing.T) {
	for cause, clear := range map[string]func(*Server, *fakeDaemon){
		"time":          func(s *Server, _ *fakeDaemon) { s.pressed.ended = time.Now().Add(-failureShows - time.Second) },
		"another state": func(_ *Server, d *fakeDaemon) { d.change(goDown) },
	} {
		d := joined()
		s, answer := listen(t, d), d.stall()
		push(t, s, "hold-10m")
		answer <- errors.New("the pfshaperd for wg0 does not answer")
		s.working.Wait()
		if n := s.current().Note; n == nil || n.Tone != status.Bad || !strings.Contains(n.Text, "The daemon for wg0 does not answer") {
			t.Fatalf("the note is %+v", n)
		}
		clear(s, d)
		s.look(true)
		if n := s.current().Note; n != nil {
			t.Errorf("after %s the note is %+v", cause, n)
		}
	}
}

func TestAnOpenLoginWindowKeepsNothingWaiting(t *testing.T) {
	d := joined()
	d.status.Connection = status.Portal
	s, answer := listen(t, d), d.stall()
	if v := push(t, s, "login"); v.Note == nil || !v.Note.Busy {
		t.Errorf("the note is %+v", v.Note)
	}
	d.change(func(r *status.Report) { r.Network = &status.Network{PortalOpen: true} })
	s.look(true)
	if v := s.current(); v.Note != nil || v.offers("login") {
		t.Errorf("while logging in, the note is %+v and the buttons are %q", v.Note, namesOf(v.Buttons))
	}
	push(t, s, "down")
	answer <- nil
	answer <- nil
	s.working.Wait()
	if v := s.current(); !v.offers("up") {
		t.Errorf("the verdict is %+v", v.Verdict)
	}
}
