package retimer

import "testing"

// A tunnel is a queue of 500 packets that is served by the millisecond.
type tunnel struct {
	window                 window
	queued, overflow, back int
	now                    int64
}

// run offers some frames each millisecond for a second. Of those that the tunnel serves, it loses some.
func (m *tunnel) run(offered, served, lost int) (refused int) {
	const lag = 6
	m.overflow, m.back = 0, 0
	for range 1000 {
		m.now += 1e6
		for range offered {
			if !m.window.open(m.now, lag*offered) {
				refused++
			} else if m.window.enter(1); m.queued < 500 {
				m.queued++
			} else {
				m.overflow++
			}
		}
		n := min(served, m.queued)
		m.queued -= n
		for range n - min(n, lost) {
			m.window.leave()
			m.back++
		}
		m.window.starved = m.window.starved || n-lost < offered*9/10
	}
	return refused
}

func TestWindowKeepsASlowTunnelBusyAndLosesNothing(t *testing.T) {
	var m tunnel
	m.run(70, 40, 0)
	if m.overflow != 0 || m.back != 40*1000 {
		t.Errorf("%d frames overflowed and %d came back, want 0 and all 40000 that the tunnel can serve", m.overflow, m.back)
	}
}

func TestWindowNeverClosesOnATunnelThatKeepsUp(t *testing.T) {
	for _, c := range []struct{ offered, lost int }{{1, 0}, {60, 0}, {60, 2}, {490, 0}} {
		var m tunnel
		if refused := m.run(c.offered, c.offered, c.lost); refused != 0 {
			t.Errorf("%d frames a millisecond, %d of them lost: %d were refused", c.offered, c.lost, refused)
		}
	}
}

func TestWindowRecoversFromAnyLoss(t *testing.T) {
	for lost := 1; lost <= 60; lost++ {
		var m tunnel
		if m.run(60, 60, lost); lost == 60 && m.window.inside > tunnelRoom {
			t.Errorf("%d frames are awaited from a dead tunnel", m.window.inside)
		}
		if refused := m.run(60, 60, 0); refused > 60*100 {
			t.Errorf("after losing %d of 60: %d frames were refused, more than two reviews' worth", lost, refused)
		}
		if refused := m.run(60, 60, 0); refused != 0 {
			t.Errorf("after losing %d of 60: %d frames are still refused a second later", lost, refused)
		}
	}
}
