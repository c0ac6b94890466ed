package pairing

const (
	greetFor   = 3 * second
	greetEvery = 400 * millisecond

	// WireGuard shakes hands every 2 minutes, but every 15 s while nothing answers what it sends. So many handshakes in
	// a row, each between these times after the last, mean that small packets pass and full frames do not.
	blockedAfter             = 2
	leastRetry, longestRetry = 10 * second, 60 * second
)

// A greeter sends a few small dummies to a peer that is not heard, in case no full frame can reach it. It does so in the
// first seconds of the daemon and of the tunnel, and when the handshakes show that frames are blocked. So a stock peer
// on a working path is sent one size from then on.
//
// Only handshakes move it, since those are plain to see on the wire. The peer's packets may be private.
type greeter struct {
	from, next int64
	answered   bool // whether a cover frame has arrived

	handshake int64 // the latest, or 0 if there has been none
	retries   int   // how many in a row have come early
}

func (g *greeter) open(now int64) { g.from, g.next = now, now+greetEvery/2 }

// step returns the size of the dummy that is due, or 0.
func (g *greeter) step(now, handshake int64, frameSize int) int {
	if handshake != 0 && handshake != g.handshake {
		g.noteHandshake(now, handshake)
	}
	if g.answered || now < g.next || now > g.from+greetFor || frameSize == MinFrame {
		return 0
	}
	g.next = now + greetEvery
	return MinFrame
}

func (g *greeter) noteHandshake(now, handshake int64) {
	switch gap := handshake - g.handshake; {
	case g.handshake == 0:
		if now > g.from+greetFor {
			g.open(now) // The daemon started before the network did.
		}
	case gap < leastRetry || gap > longestRetry:
		g.retries = 0
	default:
		if g.retries++; g.retries >= blockedAfter {
			g.answered = false
			g.open(now)
		}
	}
	g.handshake = handshake
}
