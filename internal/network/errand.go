package network

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"pfshaper/internal/network/desk"
	"pfshaper/internal/network/record"
)

const (
	// greetTime is how long a request is repeated.
	greetTime = 3 * time.Second
	// A server that does not answer is asked again after twice as long each time, up to longestGreetPause. One of 6c5902b never does.
	longestGreetPause = 10 * time.Minute
)

// An errand is a client's visit to its server's desk, after each time that it has connected.
type errand struct {
	greeted string // what the last answer was for
	running bool
	due     time.Time
	pause   time.Duration
	refusal error
}

// DeskOf returns where a server's desk is.
func DeskOf(h record.Home) netip.AddrPort { return netip.AddrPortFrom(h.Gateway(), desk.Port) }

// greet hands in this machine's own key, says whether it is a box, and learns the server's fallbacks. It waits for any
// command to end, since one that fails puts the last record back, and an invitation must then still work.
func (k *Keeper) greet(ctx context.Context, now time.Time) {
	e, c := &k.errand, k.Record.Client
	request := desk.Request{Box: len(c.Parts) > 0}
	if c.Enrolling() {
		request.Key = keyOf(c.OwnKey).PublicKey().String()
	}
	id := targetOf(c.Home).id
	about := fmt.Sprint(id, request)
	if e.running || e.greeted == about || now.Before(e.due) || k.hunt.aim.target != id || commandRuns() {
		return
	}
	e.running = true
	go func() {
		answer, err := desk.Ask(ctx, DeskOf(c.Home), request, greetTime)
		k.post(func() {
			e.running, e.refusal = false, nil
			if k.hunt.aim.target == id && k.takeAnswer(c.Home, answer, err) {
				e.greeted = about
			}
		})
	}()
}

// takeAnswer reports whether the errand is done.
func (k *Keeper) takeAnswer(h record.Home, answer desk.Answer, err error) bool {
	e := &k.errand
	if answer.Error != "" {
		e.refusal = fmt.Errorf("be served by %s, which says %q", h.Server, answer.Error)
	}
	if err != nil {
		e.pause = min(max(2*e.pause, time.Second), longestGreetPause)
		e.due = time.Now().Add(e.pause)
		return false
	}
	e.pause = 0
	if h.Enrolling() {
		k.hunt.moveTo(time.Now(), targetOf(h.Enrolled()).id)
		time.AfterFunc(firstTry, k.poke)
		return true
	}
	if answer.Fallbacks == h.Fallbacks {
		return true
	}
	return k.amend(func(r *record.Record) { r.Client.Fallbacks = answer.Fallbacks }) == nil
}

func commandRuns() bool {
	lock, err := record.Store{}.TryLock()
	if err == nil {
		lock.Close()
	}
	return err == record.ErrBusy
}
