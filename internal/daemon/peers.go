package daemon

import (
	"net/netip"
	"slices"
	"sync/atomic"

	"pfshaper/internal/daemon/memory"
	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/network/carrier"
	"pfshaper/internal/rate"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/status"
	"pfshaper/internal/vpn/probe"
	"pfshaper/policy"
)

// A peer is everything that the daemon has for one far end of a tunnel. It lasts for as long as the plans have its key.
type peer struct {
	key          string
	memoryID     string
	*engine.Peer              // its lane, its unpacker and its counters
	member       *rate.Member // its pairing and its level, which the governor steps
	hurry        func()       // tells the governor that it has news
	heardAt      atomic.Int64 // when WireGuard had last received something from it, at the earliest
	handshake    atomic.Int64 // as in session
	inTCP        atomic.Bool  // as inTLS, for the governor
	arrivals     arrivalMeter
	pathMTU      pathMTU
	quota        atomic.Pointer[rate.Quota]

	// The rest belongs to the supervisor.
	role
	endpoint netip.AddrPort
	route    route
	carried  carrier.Connection // as in carriage.byKey
	search   search
	session  probe.Session
	seenAt   int64 // when session was read
	counts   peerCounts
	arrived  arrivalCounts // at the last sample

	data         *status.PeerData // nil unless that is counted
	countedFrame int              // the size of its frames at the last count
}

// A role is what one plan makes of a peer.
type role struct {
	name    string
	private []uint16 // the ids of its private flows
	// foreign names a flow whose packets reach it without being announced to its lane.
	// Their ciphertext would take the slots of the private flows.
	foreign string
}

func (s *supervisor) newPeer(key string, id uint16, hurry func()) *peer {
	p := &peer{key: key, memoryID: memory.ID(key), hurry: hurry}
	p.member = rate.NewMember(s.sys.random(), s.memory.Paired[p.memoryID])
	p.Peer = engine.NewPeer(id, uint32(s.sys.random()), p)
	return p
}

// Hear implements engine.Listener.
func (p *peer) Hear(a engine.Arrival) {
	if a.Version > 1 {
		p.arrivals.count(a.Count, a.Size)
		p.pathMTU.noteFrame(a.Size)
	}
	frame := pairing.Frame{
		Version: a.Version, Offers: a.Offers, Seq: a.Count, SentUS: a.SentUS, Size: a.Size, Message: a.Message, AfterOverrun: a.AfterOverrun,
	}
	if p.member.Hear(a.At, frame) {
		p.hurry()
	}
}

// observation is for the governor, and reads only atomic fields.
func (p *peer) observation(now int64) rate.Observation {
	return rate.Observation{
		Present: !p.Dormant(now), HeardAt: max(p.heardAt.Load(), p.PlainAt.Load()), Handshake: p.handshake.Load(), OfferedBytes: p.Offered.Load(),
		InTCP: p.inTCP.Load(),
		Room:  int(p.pathMTU.room.Load()), TunnelMTU: int(p.pathMTU.tunnelMTU.Load()), NoteWaits: p.Stamper.NoteWaits(), Quota: p.quota.Load(),
	}
}

// peers is the one table of a shaper's far ends.
type peers struct {
	list  []*peer // in the order of Plan.FarEnds
	byKey map[string]*peer
	ids   numbering
	endOf []int // for each flow, as in Plan.FarEnds
}

// A draftPeers is the table for a plan that does not run yet. Making one changes no peer that exists.
type draftPeers struct {
	peers
	roles  []role
	policy engine.Policy
}

func (old *peers) draft(plan *policy.Plan, flowIDs []uint16, device host.Device, newPeer func(key string, id uint16) *peer) draftPeers {
	ends, endOf := plan.FarEnds()
	keys := make([]string, len(ends))
	for i, end := range ends {
		keys[i] = end.Key
	}
	d := draftPeers{
		peers: peers{byKey: make(map[string]*peer, len(ends)), ids: old.ids.assign(keys), endOf: endOf},
		roles: make([]role, len(ends)), policy: engine.Policy{Plan: plan, IDs: flowIDs, EndOf: endOf},
	}
	for i, end := range ends {
		p := old.byKey[end.Key]
		if p == nil {
			p = newPeer(end.Key, d.ids.list[i])
			p.Sessionless.Store(device.WireGuard != nil && !device.WireGuard.Sessions[end.Key].Live)
			p.setScouted(device.WireGuard == nil && plan.RetimeLag > 0)
		}
		d.list, d.byKey[end.Key], d.roles[i].name = append(d.list, p), p, end.Name
		d.policy.Ends = append(d.policy.Ends, engine.End{Peer: p.Peer, Sources: end.Sources})
	}
	for i := range plan.Flows {
		switch f, end := &plan.Flows[i], endOf[i]; {
		case f.Elsewhere || f.StaysHere || f.Mode == policy.Blocked:
		case end != policy.NoEnd && f.Mode == policy.Private:
			d.roles[end].private = append(d.roles[end].private, flowIDs[i])
		case end == policy.NoEnd || f.Mode == policy.Bypass:
			for end := range ends {
				if reaches(&f.Match, end, ends[end].Sources) {
					d.roles[end].foreign = f.Name
				}
			}
		}
	}
	return d
}

func (t *peers) commit(d draftPeers) {
	*t = d.peers
	for i, p := range t.list {
		p.role = d.roles[i]
	}
}

func reaches(m *policy.Match, peer int, allowed []netip.Prefix) bool {
	return (len(m.Peers) == 0 || slices.Contains(m.Peers, peer)) &&
		(len(m.Dst) == 0 || slices.ContainsFunc(m.Dst, func(dst netip.Prefix) bool { return slices.ContainsFunc(allowed, dst.Overlaps) }))
}

// divisions returns what the peers have told of their households, as planning takes it.
func (t *peers) divisions() (all map[string]policy.Division) {
	for _, p := range t.list {
		told := p.member.Division()
		if told == nil {
			continue
		}
		if all == nil {
			all = map[string]policy.Division{}
		}
		all[p.key] = told
	}
	return all
}

// observe takes in what WireGuard says of its peers.
func (t *peers) observe(device host.Device, carried map[string]carrier.Connection, now int64) {
	for _, p := range t.list {
		session := device.WireGuard.Sessions[p.key]
		if p.seenAt != 0 && session.RxBytes != p.session.RxBytes {
			p.heardAt.Store(p.seenAt)
		}
		p.session, p.seenAt, p.endpoint = session, now, netip.AddrPort{}
		p.carried = carried[p.key]
		p.inTCP.Store(p.inTLS())
		p.Sessionless.Store(!session.Live)
		p.handshake.Store(session.Handshake)
	}
	for _, known := range device.Facts.Peers {
		if p := t.byKey[known.PublicKey]; p != nil {
			p.endpoint = known.Endpoint
		}
	}
}
