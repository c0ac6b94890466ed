package daemon

import (
	"testing"
	"time"

	"pfshaper/internal/report"
	"pfshaper/policy"
)

// idleGateway has nothing to send once its peer's session has ended.
const idleGateway = tunnelRate + "lockdown = true\n[peers]\nshare = 'online'"

// looksInAMinute counts the supervisor's looks at the host.
func (w *world) looksInAMinute() (n int) {
	w.do(func() { w.looks = 0 })
	time.Sleep(time.Minute)
	w.do(func() { n = w.looks })
	return n
}

func TestALullSavesLooksButStillGuardsTheGate(t *testing.T) {
	inWorld(t, policy.WireGuard, idleGateway, []policy.Peer{alice}, func(t *testing.T, w *world) {
		busy := w.looksInAMinute()
		w.change(func() { w.dead[alice.PublicKey] = true })
		if n := w.looksInAMinute(); 2*n > busy || n < int(time.Minute/lullPeriod) {
			t.Errorf("%d looks a minute in a lull, and %d otherwise", n, busy)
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
		if n := w.looksInAMinute(); n < busy-1 {
			t.Errorf("%d looks a minute while the rule cannot be set, and %d otherwise", n, busy)
		}
		w.change(func() { clear(w.failing); clear(w.dead) })
		if n := w.looksInAMinute(); n < busy-1 {
			t.Errorf("%d looks a minute after the lull, and %d before", n, busy)
		}
	})
}

func TestThereIsNoLullWithoutAWatchOrWithACgroup(t *testing.T) {
	for failing, flow := range map[string]string{"watch": "", "nothing": "\n[[flow]]\nname = 'browser'\ncgroup = '/browser'"} {
		inWorld(t, policy.WireGuard, idleGateway+flow, []policy.Peer{alice}, func(t *testing.T, w *world) {
			busy := w.looksInAMinute()
			w.change(func() { w.failing[failing], w.dead[alice.PublicKey] = true, true })
			if n := w.looksInAMinute(); n < busy-1 {
				t.Errorf("with %s failing: %d looks a minute, and %d before", failing, n, busy)
			}
			w.want(report.Shaping)
		})
	}
}
