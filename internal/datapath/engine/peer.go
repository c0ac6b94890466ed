package engine

import (
	"math/rand/v2"
	"sync/atomic"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/retimer"
)

// A WireGuard peer without a session gets no frame onto the link, yet its frames take room in the tunnel from those
// of live peers. So it is dormant: one slot in every trickleNS is used, which keeps WireGuard trying for a handshake.
// Anything that comes from it, or any of its ciphertext, wakes it for awakeNS, in which the supervisor sees the session.
const (
	trickleNS = 5e9
	awakeNS   = 5e9
)

// A Listener is told of each cover frame from a peer, by the receiver. It must not keep the header's message.
type Listener interface {
	Hear(now int64, h cover.Header, size int)
}

// A Peer is the data path's state for one far end of a tunnel. It lasts from one policy to the next, and serves one engine.
type Peer struct {
	ID      uint16 // what the tags of its ciphertext carry
	Lane    retimer.Lane
	Far     cover.Far
	Stamper *cover.Stamper
	// Sessionless is set by the supervisor while WireGuard has no keys for the peer.
	Sessionless atomic.Bool

	// Offered counts the bytes of the packets that its private flows have been given. It is the one signal of private
	// traffic that may reach a rate, and only under cover on demand.
	Offered atomic.Uint64
	// PlainAt is about when a packet that is no cover frame last came from it, or 0.
	PlainAt atomic.Int64
	// FrameBytesIn counts its frames of version 2, and RealBytesIn the packets that were unpacked.
	FrameBytesIn, RealBytesIn atomic.Uint64
	// PackedIn counts its packed frames, and PackedLost those that their numbers show to be missing.
	PackedIn, PackedLost atomic.Uint64

	listener     Listener
	awakeUntil   atomic.Int64
	takesBatches atomic.Bool     // as its last frame said
	trickleAt    int64           // the clock's thread's
	unpacker     *cover.Receiver // the receiver's; nil until a frame comes
}

// NewPeer returns a peer with an id below loader.FlowIDs. The listener may be nil.
func NewPeer(id uint16, listener Listener) *Peer {
	return &Peer{ID: id, Stamper: cover.NewStamper(rand.Uint32()), listener: listener}
}

// Dormant reports whether the peer's slots go unused, but for a trickle.
func (p *Peer) Dormant(now int64) bool { return p.Sessionless.Load() && now >= p.awakeUntil.Load() }

// usesSlot reports whether a slot carries a frame. It never depends on what is queued. p may be nil.
func (p *Peer) usesSlot(at int64) bool {
	if p == nil || !p.Dormant(at) {
		return true
	}
	if at < p.trickleAt {
		return false
	}
	p.trickleAt = at + trickleNS
	return true
}

func (p *Peer) wake(now int64) { p.awakeUntil.Store(now + awakeNS) }
