// Package pairing holds what two paired ends tell each other, and the rate and frame size that follow from it.
//
// A Pair is one end's state for one peer. It is a pure state machine: it does no I/O and reads no clock, and none of
// its inputs tells of traffic or queues. Times are nanoseconds of the local monotonic clock, which stops in suspend.
//
//	version 1 --an offer, or any version 2 frame--> version 2 --the peer echoes our session--> paired: Here
//	Here --10 s of silence--> Away --3 min--> Gone, and back to Here with the first frame heard
//	any state --a version 1 frame without the offer, or packets but no cover frames--> version 1
//	version 2, not yet paired --10 s of silence--> version 1
package pairing

import (
	"math"
	"time"
)

const (
	millisecond = int64(time.Millisecond)
	second      = int64(time.Second)

	// AwayAfter and GoneAfter are how long a paired peer must be silent to be called away, and gone.
	AwayAfter = 10 * second
	GoneAfter = 180 * second

	// A peer is a stock VPN if the tunnel hears from it twice, at least stockAfter and at most stockWithin apart,
	// with no cover frame in between. Once is not enough: a laptop may wake for no more than a handshake.
	stockAfter  = 3 * second
	stockWithin = 40 * second

	// resyncAfter is how long every message must look out of date before the numbering is taken to have moved.
	resyncAfter = second
)

// Config is what the configuration and the device decide.
type Config struct {
	Follow    bool // whether the rate that we send follows the path
	FrameSize int  // the largest frame, in bytes
}

// A Frame is a cover frame that arrived from the peer, real or dummy alike.
type Frame struct {
	Version int    // 1 or 2
	Offers  bool   // version 1: the flag that says "I speak version 2"
	Seq     uint32 // version 2: counts all frames to this peer, from a random start, and wraps
	SentUS  uint32 // version 2: the sender's monotonic clock at the frame's slot, in µs, and wraps
	Size    int    // in bytes
	Message []byte // version 2: nil in most frames
	// AfterOverrun says that this host may have missed the frames just before it, which the path is not to blame for.
	AfterOverrun bool
}

// Input is what the daemon knows at a step. Rates count frame bytes.
type Input struct {
	SendingBPS   float64 // what the schedule really sends to this peer now
	ShareBPS     float64 // the most that this end could send it, were path and peer no limit
	OtherHeardAt int64   // when the tunnel last received anything from the peer, cover or not, or 0 for never
	Handshake    int64   // when the tunnel's session with the peer began, by any clock, or 0 if none is known

	// Room is what the path's MTU leaves for a frame and the tunnel's padding, in bytes, or 0 if that is unknown.
	// TunnelMTU is the size beyond which the tunnel does not pad, or 0 for none.
	Room, TunnelMTU int
	// InTCP says that TCP carries the frames.
	InTCP bool

	// The rest is for the peer to read.
	AskBPS   float64 // the most that this end wants to receive, or 0 for no limit
	OfferBPS float64 // the most that it could send, were the path no limit
	LimitBPS float64 // the limit that binds what it sends
	Reasons  Reasons
}

// Reasons are an end's numbers, each under 16, for why it sends and asks for no more. 0 is unknown.
type Reasons struct{ Limit, Ask uint8 }

// Presence says whether a paired peer is there.
type Presence uint8

// The values of Presence.
const (
	Unpaired Presence = iota
	Here
	Away
	Gone
)

func (p Presence) String() string { return [...]string{"unpaired", "here", "away", "gone"}[p] }

// A Decision is what to send to the peer until the next step, and what is known of the path.
type Decision struct {
	Version  int // of the frames to send: 1, with the offer flag, or 2
	Paired   bool
	Presence Presence

	RequestBPS float64 // the most that the peer wants to receive, or 0 for no limit
	PathBPS    float64 // the most that the path carries, or 0 for no limit
	FrameSize  int     // of the version 2 frames to send
	Probe      int     // if not 0, send one dummy of this size in the next slot
	Message    []byte  // for the frames to carry; valid until the next step, and nil in version 1

	RTT          int64   // smoothed, queues included
	Loss         float64 // of what we send, over the last few seconds
	LossIn       float64 // of what the peer sends
	RateInBPS    float64 // of what arrives
	PeerShareBPS float64 // the most that the peer says it could send us whatever we ask, or 0 if unknown
	PeerLimitBPS float64 // the limit that it says binds what it sends, or 0 if unknown
	PeerReasons  Reasons
	Why          string // when not paired, the reason in plain words
}

// CapBPS returns the lesser of what the peer asked for and what the path carries, or 0 for no limit.
func (d Decision) CapBPS() float64 { return Least(d.RequestBPS, d.PathBPS) }

// The reasons for not being paired.
const (
	whyNothing = "no cover frames arrive from the far end: it is off, or runs no pfshaperd"
	whyOld     = "the far end does not offer to pair: it needs pair = true, and a version of pfshaperd that has it"
	whyStock   = "the far end sends packets but no cover frames: pfshaperd is not running there"
	whyUnheard = "the far end offers to pair, but has not heard this end yet"
)

// A Pair is one end's state for one peer. It is not safe for concurrent use.
type Pair struct {
	config  Config
	session uint32

	version int
	paired  bool
	why     string
	heardAt int64 // when the last cover frame arrived
	otherAt int64 // when the tunnel first heard something else after cover frames stopped, or 0

	peer       message // the newest that was taken
	peerSeq    uint32  // of the frame that carried it
	peerAt     int64   // when that arrived
	formerPeer uint32  // the session before peer.session, whose frames may still be on their way
	staleSince int64   // since when all messages have looked out of date, or 0
	staleAt    int64   // when the last such message arrived

	in       meter
	out      gauge
	control  controller
	brake    brake
	tcp      *tcpFollower // in place of those two, while TCP carries the frames
	size     sizer
	greeting greeter
	offerBPS float64 // what we tell the peer that the path could carry, or 0 for no limit

	buffer [MessageSize]byte
}

// New returns the state for a peer of which nothing is known. The seed must be random for each start and peer.
func New(c Config, seed uint64, now int64) *Pair {
	const golden = 0x9e3779b97f4a7c15 // spreads every bit of the seed over the upper half
	p := &Pair{session: max(uint32((seed+1)*golden>>32), 1), version: 1, why: whyNothing, heardAt: now}
	p.greeting.open(now)
	p.Configure(c)
	return p
}

// Configure applies a new configuration, and keeps what is known of the peer.
func (p *Pair) Configure(c Config) {
	c.FrameSize = min(max(c.FrameSize, MinFrame), math.MaxUint16)
	if !c.Follow {
		p.control, p.brake = controller{}, brake{}
	}
	p.config = c
}

// Hear takes in a frame from the peer. It reports whether the frame's message was taken, as the newest so far of the
// peer's current session. It allocates nothing and keeps no reference to the message.
func (p *Pair) Hear(now int64, f Frame) (fresh bool) {
	if f.Version != 1 && f.Version != 2 {
		return false
	}
	p.heardAt, p.otherAt = now, 0
	p.greeting.answered = true
	if f.Version == 1 && !f.Offers {
		p.unpair(whyOld)
		return false
	}
	if p.version == 1 {
		p.version, p.why = 2, whyUnheard
		p.size.restart(now)
	}
	if f.Version == 1 {
		return false
	}
	p.in.note(f.Seq)
	m, ok := parseMessage(f.Message)
	fresh = ok && p.admit(now, f, m.session)
	if p.peer.session != 0 || fresh {
		p.in.count(now, f, fresh)
	}
	if fresh {
		p.take(now, f, m)
	}
	return fresh
}

// PeerSession returns the number that the peer drew at its start, or 0 if that is unknown.
func (p *Pair) PeerSession() uint32 { return p.peer.session }

// admit reports whether a message is newer than all before it, and starts the counts afresh if the peer restarted.
func (p *Pair) admit(now int64, f Frame, session uint32) bool {
	current := session == p.peer.session
	stale := session == p.formerPeer || current && int32(f.Seq-p.peerSeq) <= 0
	if stale {
		if p.staleSince == 0 || now-p.staleAt > 2*resyncAfter {
			p.staleSince = now
		}
		p.staleAt = now
		if now-p.staleSince < resyncAfter {
			return false
		}
	}
	if stale || !current {
		p.in.restart(now, f)
	}
	if !current {
		p.in.forgive(f)
		p.formerPeer = p.peer.session
		p.out = gauge{}
	}
	p.staleSince = 0
	return true
}

// take acts on the peer's newest message.
func (p *Pair) take(now int64, f Frame, m message) {
	p.peer, p.peerSeq, p.peerAt = m, f.Seq, now
	if m.echo != p.session {
		return
	}
	p.paired, p.why = true, ""
	r, ok := p.out.read(now, m.report, f.SentUS, p.in.delayUS())
	if !ok {
		return
	}
	p.size.confirm(now, r.sentAt, int(m.largest))
	if p.config.Follow && p.tcp != nil {
		p.tcp.observe(now, r)
	} else if p.config.Follow {
		p.control.observe(now, r, &p.out)
		p.brake.hear(r, p.control.wire)
	}
}

// unpair goes back to version 1, and forgets the peer and the path.
func (p *Pair) unpair(why string) {
	p.why = why
	if p.version == 2 {
		p.version, p.paired = 1, false
		p.peer, p.formerPeer, p.staleSince = message{}, 0, 0
		p.in, p.out, p.control, p.brake, p.tcp = meter{}, gauge{}, controller{}, brake{}, nil
	}
}

// Step returns what to send from now on. Call it about every 25 ms, or every 100 ms while it says version 1.
func (p *Pair) Step(now int64, in Input) Decision {
	p.noticeStock(in.OtherHeardAt)
	silence := now - p.heardAt
	if p.version == 2 && !p.paired && silence >= AwayAfter {
		p.unpair(whyNothing)
	}
	d := Decision{Version: p.version, Paired: p.paired, Why: p.why, FrameSize: p.config.FrameSize}
	if p.version == 1 {
		d.Probe = p.greeting.step(now, in.Handshake, p.config.FrameSize)
		return d
	}
	switch {
	case !p.paired:
	case silence >= GoneAfter:
		d.Presence = Gone
	case silence >= AwayAfter:
		d.Presence = Away
	default:
		d.Presence = Here
	}

	p.size.setLargest(p.largestFrame(in))
	d.FrameSize, d.Probe = p.size.step(now, p.patience(now, in), p.out.rtt, d.Presence >= Away)
	m := message{session: p.session, echo: p.peer.session, askBPS: in.AskBPS, limitBPS: in.LimitBPS, reasons: in.Reasons}
	m.room = uint16(min(in.Room, math.MaxUint16))
	m.report, m.largest = p.in.step(now)
	p.limit(now, in, m.report, &d)
	m.shareBPS = Least(in.OfferBPS, p.offerBPS)
	d.Message = m.put(&p.buffer)
	d.PeerShareBPS, d.PeerLimitBPS, d.PeerReasons = p.peer.shareBPS, p.peer.limitBPS, p.peer.reasons
	d.RTT, d.Loss = p.out.rtt, p.out.loss.ratio()
	d.LossIn, d.RateInBPS = p.in.loss.ratio(), p.in.rateBPS
	return d
}

// largestFrame returns the largest size that neither end knows to be fragmented.
func (p *Pair) largestFrame(in Input) int {
	own := fit(p.config.FrameSize, in.Room, in.TunnelMTU)
	return fit(own, int(p.peer.room), in.TunnelMTU)
}

// noticeStock unpairs from a far end that goes on sending packets, none of which is a cover frame.
func (p *Pair) noticeStock(otherHeardAt int64) {
	switch {
	case otherHeardAt == 0 || p.why == whyOld && otherHeardAt-p.heardAt < stockWithin:
	case otherHeardAt-p.heardAt < stockAfter+3*p.in.interval:
	case p.otherAt == 0 || otherHeardAt-p.otherAt > stockWithin:
		p.otherAt = otherHeardAt
	case otherHeardAt-p.otherAt >= stockAfter:
		p.unpair(whyStock)
	}
}

// limit sets the two limits, and what is offered to the peer. The report is ours, on the peer's frames.
func (p *Pair) limit(now int64, in Input, inbound report, d *Decision) {
	if d.Presence >= Away {
		p.control, p.tcp = controller{}, nil // It may come back over any path.
	}
	p.chooseController(in.InTCP && p.config.Follow)
	ask := p.peer.askBPS
	sending := in.SendingBPS
	if p.brake.on {
		sending = p.brake.was // The reports are still about that rate, and the lower one is no standby.
	}
	path := p.control.step(sending, Least(in.ShareBPS, ask), d.FrameSize)
	if p.tcp != nil {
		path = p.tcp.step(sending, Least(in.ShareBPS, ask), d.FrameSize)
	}

	// The peer may ask for no more than we offer, so the offer leaves the controller room to find a wider path.
	// It moves in large steps, since each makes the peer divide its rate_in again.
	if path == 0 || p.offerBPS < 1.25*path || p.offerBPS > 2*path {
		p.offerBPS = 1.5 * path
	}
	if p.config.Follow && p.tcp == nil {
		path = Least(path, p.brake.step(now, inbound, p.control.target(), p.out.baseRTT()))
	}
	if p.config.Follow && d.Presence == Here && p.size.unheard(now) {
		path = MinRateBPS // A circuit breaker: the peer is there, and nothing of ours reaches it.
	}
	d.RequestBPS, d.PathBPS = ask, path
}

// patience returns how long the peer may take to confirm a frame, on a path that works.
func (p *Pair) patience(now int64, in Input) int64 {
	ours := frameTime(p.config.FrameSize, in.SendingBPS)
	theirs := max(p.in.interval, frameTime(p.config.FrameSize, Least(in.AskBPS, p.peer.shareBPS)))
	// However slowly the peer sends, its last message said what it had heard by then.
	return 1200*millisecond + min(p.out.rtt+4*ours+min(4*theirs, now-p.peerAt), 6*second)
}

// frameTime returns how long a frame takes at a rate, but at most 10 s. It is 0 if the rate is unknown.
func frameTime(size int, bps float64) int64 {
	if !(bps > 0) {
		return 0
	}
	return int64(min(8e9*float64(size)/bps, 10e9))
}

// Least returns the lesser of two rates, of which 0 means no limit.
func Least(a, b float64) float64 {
	if a > 0 && b > 0 {
		return min(a, b)
	}
	return max(a, b, 0)
}

// microseconds returns a time as frames and messages carry it.
func microseconds(now int64) uint32 { return uint32(now / 1000) }

// between returns the nanoseconds from one wrapping time in µs to another, which is negative if that is earlier.
func between(fromUS, toUS uint32) int64 { return 1000 * int64(int32(toUS-fromUS)) }
