package retimer

import "math"

// tunnelRoom is a little less than a TUN device's queue, which drops what comes beyond 500 packets.
const tunnelRoom = 448

// A window estimates how many of a lane's frames are inside the tunnel, and closes while the tunnel is too far behind.
// Without it a VPN program that is short of CPU loses real packets as readily as dummies, and TCP all but stops.
// It closes only when the slots that are led have their frames, so it makes no gap of its own. The zero value is open.
type window struct {
	inside   int // frames that went in and have not come back, lost ones included
	reopenAt int // while it is closed, the level at which it opens; otherwise 0

	reviewAt int64
	least    int  // of inside, since the last review
	heard    bool // a frame has come back since then
	starved  bool // a slot has found none
}

// open reports whether a frame may go in for a slot that leaves at a time. wanted is how many the led slots still lack.
func (w *window) open(at int64, wanted int) bool {
	if at >= w.reviewAt {
		w.review(at)
	}
	switch {
	case w.inside <= w.reopenAt:
		w.reopenAt = 0
	case w.reopenAt == 0 && w.inside >= tunnelRoom && w.inside > wanted:
		// By half, so that it stays closed until a review if the frames were lost and not late.
		w.reopenAt = w.inside / 2
	}
	return w.reopenAt == 0
}

// review writes off lost frames: all, if none came back; and if the tunnel kept up, those that were always missing.
func (w *window) review(at int64) {
	switch {
	case !w.heard:
		w.inside = 0
	case !w.starved:
		w.inside -= min(w.least, w.inside)
	}
	w.reviewAt, w.least, w.heard, w.starved = at+reviewNS, math.MaxInt, false, false
}

func (w *window) enter(frames int) { w.inside += frames }

func (w *window) leave() {
	w.inside = max(w.inside-1, 0)
	w.least, w.heard = min(w.least, w.inside), true
}
