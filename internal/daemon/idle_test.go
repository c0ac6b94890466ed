package daemon

import (
	"testing"
	"time"

	"pfshaper/internal/status"
	"pfshaper/policy"
)

// sleeper has nothing to send once its peers' sessions have ended.
const sleeper = tunnelRate + "pair = 'optional'\ncover = 'on-demand'\nlockdown = true\n[peers]\nshare = 'online'"

// The least looks in a minute, outside idle mode and in it. A look at either edge of the minute may fall outside it.
const usualLooks, idleLooks = int(time.Minute/reconcilePeriod) - 1, int(time.Minute/idlePeriod) - 1

// looksInAMinute counts the supervisor's looks at the host.
func (w *world) looksInAMinute() (n int) {
	w.do(func() { w.looks = 0 })
	time.Sleep(time.Minute)
	w.do(func() { n = w.looks })
	return n
}

func TestIdleModeSavesLooksButStillGuardsTheGate(t *testing.T) {
	inWorld(t, policy.WireGuard, sleeper, []policy.Peer{alice}, func(t *testing.T, w *world) {
		busy := w.looksInAMinute()
		w.change(func() { w.dead[alice.PublicKey] = true })
		if n := w.looksInAMinute(); 2*n > busy || n < idleLooks {
			t.Errorf("%d looks a minute in idle mode, and %d otherwise", n, busy)
		}
		for range 5 {
			w.do(func() { w.displaced, w.lockdown = true, false })
			w.rulesChanged <- struct{}{}
			time.Sleep(checkPeriod)
			w.do(func() {
				if w.displaced || !w.lockdown {
					t.Errorf("after %v: displaced %v, lockdown %v", checkPeriod, w.displaced, w.lockdown)
				}
			})
		}
		w.change(func() { w.failing["guard"] = true })
		if n := w.looksInAMinute(); n < usualLooks {
			t.Errorf("%d looks a minute while the rule cannot be set, and %d otherwise", n, busy)
		}
		w.change(func() { clear(w.failing); clear(w.dead) })
		if n := w.looksInAMinute(); n < usualLooks {
			t.Errorf("%d looks a minute after idle mode, and %d before", n, busy)
		}
	})
}

func TestOnlyALaptopWithAWatchHasAnIdleMode(t *testing.T) {
	for name, c := range map[string]struct {
		config, failing string
		peers           []policy.Peer
	}{
		"no watch":  {sleeper, "watch", []policy.Peer{alice}},
		"a cgroup":  {sleeper + "\n[[flow]]\nname = 'browser'\ncgroup = '/browser'", "", []policy.Peer{alice}},
		"a gateway": {sleeper, "", []policy.Peer{alice, bob}},
	} {
		inWorld(t, policy.WireGuard, c.config, c.peers, func(t *testing.T, w *world) {
			w.change(func() { w.failing[c.failing], w.dead[alice.PublicKey], w.dead[bob.PublicKey] = true, true, true })
			if n := w.looksInAMinute(); n < usualLooks {
				t.Errorf("with %s: %d looks a minute", name, n)
			}
			w.want(status.Shaping)
		})
	}
}
