package daemon

import (
	"testing"
	"time"

	"pfshaper/internal/status"
	"pfshaper/policy"
)

func TestStatusDoesNotLookAtTheWholeHost(t *testing.T) {
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice}, func(t *testing.T, w *world) {
		time.Sleep(time.Minute + checkPeriod/2) // between two ticks
		w.do(func() { w.looks = 0 })
		for range 100 {
			w.want(status.Shaping)
		}
		w.do(func() {
			if w.looks != 0 {
				t.Errorf("100 calls made %d looks", w.looks)
			}
		})
	})
}

// No time passes between the change and the call, and in idle mode the next tick is seconds away.
func TestStatusIsTrueOfTheGateAtOnce(t *testing.T) {
	for name, lose := range map[string]func(*world){
		"detached":  func(w *world) { w.gate = nil },
		"displaced": func(w *world) { w.displaced = true },
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, policy.WireGuard, sleeper, []policy.Peer{alice}, func(t *testing.T, w *world) {
				w.change(func() { w.dead[alice.PublicKey] = true })
				w.want(status.Shaping)
				w.do(func() {
					lose(w)
					w.failing["attach"] = true
				})
				w.want(status.Exposed)
			})
		})
	}
}

func TestStatusWaitsForAnEventThatHasCome(t *testing.T) {
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice}, func(t *testing.T, w *world) {
		for range 10 {
			for _, want := range []string{status.Waiting, status.Shaping} {
				w.do(func() { w.down = want == status.Waiting })
				w.changed <- struct{}{}
				w.want(want)
			}
		}
	})
}
