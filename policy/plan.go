// Package policy turns a user's configuration and the host's facts into a checked plan.
// Planning is a pure function: it needs neither the kernel nor root.
package policy

import (
	"net/netip"
	"slices"
	"time"

	"pfshaper/internal/vpn"
)

// NoEnd is the End of a flow that has no single far end.
const NoEnd = vpn.NoEnd

// A Plan is what a daemon runs. It is plain data, which goroutines may share as long as none changes it.
type Plan struct {
	Iface     string
	Link      Link
	RateBPS   float64
	FrameSize int     // bytes, as the interface counts them
	WireSize  int     // bytes that one frame costs, the tunnel's overhead included
	SlotNS    float64 // the time of one frame at RateBPS

	// Flows are in the file's order, and the first that matches a packet takes it. One that none matches is dropped.
	Flows []Flow
	Peers []Peer // as in Facts
	// Ends are a tunnel's far ends. On WireGuard they are its peers, in their order, and elsewhere those that have cover.
	Ends []vpn.FarEnd
	// Pairable are the addresses from which an offer of pairing could add a far end.
	// Whoever keeps a bounded list of offers looks here first, so that one far end cannot fill the list.
	Pairable      []netip.Prefix
	AwaitsPairing bool       // it is in order that no far end has a flow yet
	Inbound       vpn.Filter // what may be unpacked

	RescuePorts []uint16      // local TCP ports that pass while the state is blocked
	Lockdown    bool          // keep the gate when the daemon stops, and guard the device's name
	PowerSave   bool          // let the CPU sleep, and do not spin
	Batched     bool          // frames may leave in batches, at rates where they could be spaced only with a CPU for the clock
	MostSlots   float64       // how many slots a second the clock may serve; 0 for any number
	ClockCPU    int           // the CPU that the clock keeps to, or -1 for the daemon's choice
	RetimeLag   time.Duration // how long after its slot a tunnel's packet is released; 0 without the re-timer
	Pack        bool
	AckFilter   bool

	Pairing Pairing
	// ShareOnline says that only the peers that are there have a share. Flows has the shares of when all are; see Shares.
	ShareOnline bool

	Terms    map[string]Terms    // by FarEnd.Key; nil unless the file has members
	Division Division            // of the household behind this end, or nil
	Divided  map[string]Division // those of Facts.Divisions that are in force

	Metrics         string // the address to serve metrics on, or ""
	MetricsActivity bool   // include the counters that reveal activity

	BytesPerDay   float64 // what this host's private flows send, at WireSize a frame
	BudgetPerDay  float64 // the bytes a day that set RateBPS, or 0
	WireEstimated bool    // the tunnel is of an unknown kind, and WireSize is a guess on the high side
	// OpenOverhead is set under a budget: the tunnel adds this to a packet of any size, so an open flow's
	// share must pay for it packet by packet.
	OpenOverhead int
	Warnings     []string

	// SetDF gives every IPv4 packet the don't-fragment bit, which the tunnel copies outwards and the dummies have.
	SetDF bool

	AcceptedLeaks []Leak
}

// Accepts reports whether the file accepts a leak.
func (p *Plan) Accepts(l Leak) bool { return slices.Contains(p.AcceptedLeaks, l) }

// FarEnds returns Ends, and each flow's End.
func (p *Plan) FarEnds() (ends []vpn.FarEnd, endOf []int) {
	endOf = make([]int, len(p.Flows))
	for i := range p.Flows {
		endOf[i] = p.Flows[i].End
	}
	return p.Ends, endOf
}

// Uncovered reports whether the plan blocks private traffic and covers none: no far end is known that dummies could go to.
// That is not so for a server that waits for its clients to pair.
func (p *Plan) Uncovered() bool {
	has := func(mode Mode) bool {
		return slices.ContainsFunc(p.Flows, func(f Flow) bool { return f.Mode == mode && !f.Elsewhere })
	}
	return has(Blocked) && !has(Private) && !p.AwaitsPairing
}

// A Flow is a class of packets with a queue and a share of its own.
type Flow struct {
	Name string // unique in the plan
	// Key identifies the flow from one plan to the next. It may hold a peer's key, so it is never shown.
	Key   string
	Mode  Mode
	Match Match
	End   int // the index in Plan.Ends of the one far end that it talks to, or NoEnd

	Host      string // the host that the flow names, or ""
	Elsewhere bool   // another host runs it: it has a share, and takes no packet here
	StaysHere bool   // the VPN takes its packets for itself, so they never leave the host

	Share, P, D float64       // the exact optimum c, and its real and dummy parts, in frames a slot
	G, Tau      uint32        // what runs: G slots in every Tau. 0 and 1 for a flow with no share.
	Psi         float64       // link_rate over rate
	MaxDelay    time.Duration // the deadline on the mean delay; 0 unless private
	Burst       int
	Weight      float64
	Cap         float64 // max_rate over rate, or 1

	DummySrc, DummyDst netip.Addr // of one family; set for private flows on layer-3 devices

	Piece    Piece // zero unless it serves one part of a household
	leftover bool  // it takes what no rule has
}

func (f *Flow) share() Share { return Share{f.Share, f.P, f.D, f.G, f.Tau, f.Psi, f.MaxDelay} }
