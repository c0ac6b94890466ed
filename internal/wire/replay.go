package wire

// MaxReplaySpan is the most sequence numbers that a ReplayWindow remembers.
const MaxReplaySpan = 1024

// A ReplayWindow admits each sequence number once, though frames may come out of order. It is a ring of bits, as in
// IPsec and WireGuard. The numbers wrap around.
type ReplayWindow struct {
	newest uint32
	seen   [MaxReplaySpan / 64]uint64
}

// Restart forgets all numbers, and makes next the one that follows in order.
func (w *ReplayWindow) Restart(next uint32) { *w = ReplayWindow{newest: next - 1} }

// Newest returns the highest number that was admitted.
func (w *ReplayWindow) Newest() uint32 { return w.newest }

// Ahead returns how far a number is beyond the newest: 1 for the next in order, and 0 or less for a late one.
func (w *ReplayWindow) Ahead(number uint32) int32 { return int32(number - w.newest) }

// Admit reports whether a number is new and less than span behind the newest, and then remembers it.
// The span is at most MaxReplaySpan.
func (w *ReplayWindow) Admit(number uint32, span int32) bool {
	word, bit := w.bitOf(number)
	switch ahead := w.Ahead(number); {
	case ahead > 0:
		w.slideTo(number)
	case ahead <= -span, *word&bit != 0:
		return false
	}
	*word |= bit
	return true
}

// slideTo makes a number the newest, and clears the bits of those that it skips.
func (w *ReplayWindow) slideTo(number uint32) {
	if w.Ahead(number) >= MaxReplaySpan {
		clear(w.seen[:])
	} else {
		for skipped := w.newest + 1; skipped != number; skipped++ {
			word, bit := w.bitOf(skipped)
			*word &^= bit
		}
	}
	w.newest = number
}

func (w *ReplayWindow) bitOf(number uint32) (word *uint64, bit uint64) {
	return &w.seen[number%MaxReplaySpan/64], 1 << (number % 64)
}
