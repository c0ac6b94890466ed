package engine

import (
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

// An Arrival is a cover frame from a peer, real or dummy alike.
type Arrival struct {
	cover.Header
	At   int64 // by the kernel's stamp
	Size int
	// AfterOverrun says that the listener may have missed frames just before this one.
	AfterOverrun bool
}

// A Listener is told of each cover frame from a paired peer, and of a sample of another's. It must not keep the message.
type Listener interface {
	Hear(Arrival)
}

// A Peer is the data path's state for one far end of a tunnel. It lasts from one policy to the next, and serves one engine.
type Peer struct {
	ID       uint16 // what the tags of its ciphertext carry
	Lane     retimer.Lane
	Far      cover.Far
	Stamper  *cover.Stamper
	Listener Listener // may be nil
	// Sessionless is set by the supervisor while WireGuard has no keys for the peer.
	Sessionless atomic.Bool

	// Offered counts the bytes of the packets that its private flows have been given. It is the one signal of private
	// traffic that may reach a rate, and only under cover on demand.
	Offered atomic.Uint64
	// Talker knows which connection has begun a hold.
	Talker Talker
	// PlainAt is about when a packet that is no cover frame last came from it, or 0.
	PlainAt atomic.Int64
	// FrameBytesIn counts its frames of version 2, and RealBytesIn the packets that were unpacked.
	FrameBytesIn, RealBytesIn atomic.Uint64
	// PackedIn counts its packed frames, and PackedLost those that their numbers show to be missing.
	PackedIn, PackedLost atomic.Uint64

	awakeUntil   atomic.Int64
	takesBatches atomic.Bool     // as its last frame said
	trickleAt    int64           // the clock's thread's
	overruns     uint32          // the listener's: the ring's count at the last frame
	unpacker     *cover.Receiver // the receiver's; nil until a frame comes
}

// NewPeer returns a peer with an id below loader.FlowIDs, whose frames are counted from a random number.
func NewPeer(id uint16, count uint32, listener Listener) *Peer {
	return &Peer{ID: id, Stamper: cover.NewStamper(count), Listener: listener}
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
