package engine

import (
	"math"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/policy"
)

// An OfferFunc is told that a frame from an address offers to pair. It must return at once.
type OfferFunc func(source netip.Addr, now int64)

// A receiver listens to the cover frames of daemons at the far ends. It learns from them who shapes and who unpacks,
// passes their headers on to each peer's listener, and hands unpacked packets to the stack. It has a goroutine of its
// own, and keeps off the clock's thread, since the stack does its receiving inside that call.
type receiver struct {
	ports   *ports
	onOffer OfferFunc
	sources atomic.Pointer[sources]
	refused atomic.Uint64
	merging bool // the frame is one of a batch
	recent  [2]lookup
	done    chan struct{}
}

const (
	// gatherTime is how long frames that come in batches are left to gather. A VPN hands them on a few at a time, and
	// waking for each few costs more than unpacking them.
	gatherTime = 500 * time.Microsecond
	// readsPerFlush bounds how long a packet waits for the reads behind it.
	readsPerFlush = 64
)

type lookup struct {
	in      *sources
	address netip.Addr
	peer    *Peer
}

// sources say whose each source address is. The most specific prefix decides, as in WireGuard.
type sources struct {
	plan    *policy.Plan // says who may pair, and what the tunnel itself would let in
	owners  map[netip.Prefix]*Peer
	lengths []int // of those prefixes, the longest first
	// unpackUntil outlasts a reload that turns packing off, since the far end packs until it has heard of that.
	unpackUntil int64
}

const unpackGraceNS = 5e9

func (s *sources) owner(a netip.Addr) *Peer {
	for _, length := range s.lengths {
		if p, err := a.Prefix(length); err == nil && s.owners[p] != nil {
			return s.owners[p]
		}
	}
	return nil
}

func startReceiver(p *ports, onOffer OfferFunc) *receiver {
	r := &receiver{ports: p, onOffer: onOffer, done: make(chan struct{})}
	r.sources.Store(&sources{plan: new(policy.Plan)})
	go r.run()
	return r
}

func (r *receiver) apply(ends []End, plan *policy.Plan) {
	s := &sources{plan: plan, owners: map[netip.Prefix]*Peer{}, unpackUntil: math.MaxInt64}
	if !plan.Pack {
		s.unpackUntil = r.sources.Load().unpackUntil
		s.unpackUntil = min(s.unpackUntil, r.ports.now()+unpackGraceNS)
	}
	for _, end := range ends {
		for _, p := range end.Sources {
			s.owners[p.Masked()] = end.Peer
			s.lengths = append(s.lengths, p.Bits())
		}
	}
	slices.SortFunc(s.lengths, func(a, b int) int { return b - a })
	s.lengths = slices.Compact(s.lengths)
	r.sources.Store(s)
}

func (r *receiver) run() {
	defer close(r.done)
	for b := make([]byte, 1<<16); r.ports.tap.Wait(); {
		for r.drain(b) {
			r.ports.tap.Pause(gatherTime)
		}
	}
}

// drain delivers what waits in the tap, and reports whether that was in batches, so that more will follow at once.
func (r *receiver) drain(b []byte) (batches bool) {
	defer r.ports.deliver.Flush()
	for range readsPerFlush {
		n := r.ports.tap.Take(b)
		if n == 0 {
			return batches
		}
		r.merging = cover.IsBatch(b[:n])
		batches = batches || r.merging
		now := r.ports.now()
		cover.EachFrame(b[:n], func(frame []byte) { r.take(frame, now) })
	}
	return false
}

// owner is sources.owner. A fast stream has the same two addresses again and again: its frames' and its packets'.
func (r *receiver) owner(s *sources, a netip.Addr) *Peer {
	for _, known := range r.recent {
		if known.in == s && known.address == a {
			return known.peer
		}
	}
	r.recent = [2]lookup{{s, a, s.owner(a)}, r.recent[0]}
	return r.recent[0].peer
}

// take reads one packet from the tap: a cover frame, or a sample of a far end's other packets.
func (r *receiver) take(packet []byte, now int64) {
	s := r.sources.Load()
	source, _ := cover.Source(packet)
	body, isCover := cover.Body(packet)
	h, wellFormed := cover.ParseHeader(body)
	if wellFormed && h.Offers && r.onOffer != nil && s.plan.Pairable(source) {
		r.onOffer(source, now)
	}
	p := r.owner(s, source)
	if p == nil {
		return
	}
	p.wake(now)
	if !isCover {
		p.PlainAt.Store(now)
		return
	}
	if wellFormed && p.listener != nil {
		p.listener.Hear(now, h, cover.Length(packet))
	}
	p.takesBatches.Store(h.Batches)
	if h.Version > 1 {
		p.FrameBytesIn.Add(uint64(cover.Length(packet)))
	}
	if p.unpacker == nil {
		p.unpacker = r.newUnpacker(p)
	}
	before := p.unpacker.Stats().Refused
	p.unpacker.SetUnpack(now < s.unpackUntil)
	p.unpacker.Take(int(p.ID), &p.Far, packet, now)
	after := p.unpacker.Stats()
	r.refused.Add(after.Refused - before)
	p.PackedIn.Store(after.Frames)
	p.PackedLost.Store(p.unpacker.Lost())
}

// newUnpacker returns a peer's own reassembly, which accepts only the sources that are that peer's.
func (r *receiver) newUnpacker(p *Peer) *cover.Receiver {
	allowed := func(_ int, source netip.Addr) bool { return r.owner(r.sources.Load(), source) == p }
	return cover.NewReceiver(false, allowed, func(packet []byte) {
		if !r.sources.Load().plan.Delivers(packet) {
			r.refused.Add(1)
			return
		}
		p.RealBytesIn.Add(uint64(len(packet)))
		r.ports.deliver.Add(packet, r.merging)
	})
}

func (r *receiver) stop() {
	r.ports.tap.Close()
	<-r.done
}
