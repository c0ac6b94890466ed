package sim

// A schedule is the daemon's, or a block.
type schedule interface {
	Peek() int64
	Next() (slot int64, flow int)
	Skip(slot int64) (skipped int64)
}

// A block is the paper's schedule: the first g slots of every tau.
type block struct{ g, tau, taken int64 }

func (b *block) Peek() int64 { return b.taken/b.g*b.tau + b.taken%b.g }

func (b *block) Next() (slot int64, flow int) {
	slot = b.Peek()
	b.taken++
	return slot, 0
}

func (b *block) Skip(slot int64) (skipped int64) {
	skipped = max(slot/b.tau*b.g+min(slot%b.tau, b.g)-b.taken, 0)
	b.taken += skipped
	return skipped
}
