package daemon

// This file points the re-timer at the ciphertext of OpenVPN and Tailscale. Neither says in time where it sends a far
// end's packets, so scouts find that out (loader/scout.go). No frame is sent to a far end until they have.

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/vpn"
	"pfshaper/loader"
	"pfshaper/policy"
)

const (
	// searchesPerRound keeps the scouts from crowding the frames out of the tunnel's queue.
	searchesPerRound = 8
	// The first scouts for a far end are waited for, in sightingLooks looks that are sightingPause apart.
	sightingLooks, sightingPause = 25, 2 * time.Millisecond
	// unseenTime is how long a far end is searched for before it counts as out of reach.
	unseenTime = 3 * time.Second
	// The searches for one far end grow further apart, since a relay or TCP may carry the scouts at a cost.
	shortestSearchPeriod, longestSearchPeriod = 400 * time.Millisecond, 5 * time.Second
)

// A search is what is known of the way to one far end.
type search struct {
	outlet           loader.Outlet // where its scouts were last seen; not valid if nowhere
	began, scoutedAt time.Time     // zero while its ciphertext comes
}

// due reports whether to send scouts again. Those for a server's absent client go nowhere, and cost nothing.
func (s search) due(free bool) bool {
	period := shortestSearchPeriod
	if !free {
		period = min(max(period, s.scoutedAt.Sub(s.began)/8), longestSearchPeriod)
	}
	return time.Since(s.scoutedAt) >= period
}

// pauseScouts stops the searches while private traffic is blocked for another cause, and has them go on at once after a block.
func (s *supervisor) pauseScouts() {
	sh := s.shaper
	if sh == nil || s.device.Facts.Link != policy.Tunnel {
		return
	}
	blocked := s.failure.severity >= unsafe
	sh.retiming.scoutsPaused = blocked && !errors.Is(s.failure.cause, sh.retiming.fault)
	if sh.blocking && !blocked {
		s.requestReconcile()
	}
}

// setScouted says whether the peer's frames must wait for scouts.
func (p *peer) setScouted(scouted bool) {
	if p.Lane.Scouted.Swap(scouted) != scouted {
		p.search = search{}
		p.Lane.Lost.Store(scouted)
		p.Lane.Enabled.Store(scouted)
	}
}

// followScouts is follow for a tunnel that does not show its peers.
func (r *retiming) followScouts(sh *shaper, device host.Device) {
	lookouts, err := r.lookouts(sh, device)
	needed := sh.running.plan.RetimeLag > 0 && (len(lookouts) > 0 || !r.anyShaped())
	var wanted, served []*peer
	reasons := map[*peer]string{}
	for _, p := range sh.peers.list {
		scouted := needed && len(p.private) > 0
		p.setScouted(scouted)
		switch {
		case !scouted:
			continue
		case p.foreign != "":
			reasons[p], p.search = foreignFlow(p), search{}
			p.Lane.Lost.Store(true)
		default:
			served = append(served, p)
		}
		wanted = append(wanted, p)
	}

	way := scoutedWay{sh, device.Facts.VPN, lookouts, served}
	err = cmp.Or(err, way.find())
	outers := map[string]bool{}
	for _, p := range served {
		switch unseen := !p.search.began.IsZero() && time.Since(p.search.began) >= unseenTime; {
		case unseen && err != nil:
			reasons[p] = err.Error()
		case unseen && r.anyShaped():
			reasons[p] = "its packets are not seen to leave, as happens if they leave by another device that is shaped"
		case unseen && !device.Facts.VPN.AwaitsClients:
			reasons[p] = "nothing for it leaves this host by UDP, so it is not connected, or a relay or TCP carries it"
		case p.search.outlet.Remote.IsValid():
			outers[lookouts[p.search.outlet.Ifindex].Name] = true
		}
	}
	delete(outers, "")
	r.outers = slices.Sorted(maps.Keys(outers))
	r.withhold(reasons, len(wanted))
}

// lookouts returns the devices that could carry the tunnel, by index. One that is shaped itself needs no re-timer, and shows no scouts.
func (r *retiming) lookouts(sh *shaper, device host.Device) (map[int]host.Egress, error) {
	if sh.running.plan.RetimeLag == 0 {
		return nil, nil
	}
	outers, err := sh.sys.outers()
	lookouts := map[int]host.Egress{}
	for _, outer := range outers {
		if outer.Index != device.Index && !r.shaped(sh.sys, outer.Name) {
			lookouts[outer.Index] = outer
		}
	}
	return lookouts, err
}

func (r *retiming) anyShaped() bool {
	return slices.Contains(slices.Collect(maps.Values(r.gated)), true)
}

// A scoutedWay is one round of looking for the peers' ciphertext.
type scoutedWay struct {
	sh       *shaper
	vpn      vpn.Habits
	lookouts map[int]host.Egress
	peers    []*peer
}

// find takes in what the last scouts have found, and sends more for the peers whose ciphertext does not come.
func (w scoutedWay) find() error {
	err := w.takeSightings(w.sh.path.Sightings())
	searches, fresh := w.searches()
	if len(searches) == 0 {
		return err
	}
	if failed := w.sh.path.Scout(searches); failed != nil {
		return cmp.Or(err, failed)
	}
	if fresh == 0 {
		return err
	}
	var seen []loader.Outlet
	for looks := 0; looks < sightingLooks && len(seen) < fresh; looks++ {
		time.Sleep(sightingPause)
		seen = append(seen, w.sh.path.Sightings()...)
	}
	return w.takeSightings(seen)
}

// takeSightings points the re-timer at all the outlets that are known, and then lets the frames go to the new ones.
func (w scoutedWay) takeSightings(seen []loader.Outlet) error {
	var found []*peer
	for _, outlet := range seen {
		for _, p := range w.peers {
			switch old := p.search.outlet; {
			case p.ID == outlet.Lane:
				p.search, found = search{outlet: outlet}, append(found, p)
			case old.Remote == outlet.Remote && old.LocalPort == outlet.LocalPort:
				p.search.outlet = loader.Outlet{}
			}
		}
	}
	failed := w.sh.path.Retime(w.outlets(), w.sh.engine.ReleaseCookie())
	for _, p := range found {
		p.Lane.Lost.Store(w.sh.blocking) // the kernel diverts nothing then
	}
	for _, index := range slices.Sorted(maps.Keys(failed)) {
		return fmt.Errorf("on %s: %w", w.lookouts[index].Name, failed[index])
	}
	return nil
}

func (w scoutedWay) outlets() (all []loader.Outlet) {
	if len(w.peers) == 0 {
		return nil
	}
	for _, device := range w.lookouts {
		all = append(all, loader.Outlet{Ifindex: device.Index, Layer3: device.Layer3, Lookout: true})
	}
	for _, p := range w.peers {
		outlet := p.search.outlet
		if w.vpn.Protocol == vpn.OpenVPNProtocol {
			outlet.Carrier = loader.OpenVPN
		}
		if _, watched := w.lookouts[outlet.Ifindex]; watched {
			all = append(all, outlet)
		}
	}
	return all
}

// searches returns those that are due, the stalest first, and how many of them are the first for their peer.
func (w scoutedWay) searches() (due []loader.Search, fresh int) {
	stalestFirst := func(a, b *peer) int { return a.search.scoutedAt.Compare(b.search.scoutedAt) }
	for _, p := range slices.SortedFunc(slices.Values(w.peers), stalestFirst) {
		s := &p.search
		switch {
		case !p.Lane.Lost.Load() || w.sh.retiming.scoutsPaused:
			s.began, s.scoutedAt = time.Time{}, time.Time{}
		case len(due) < searchesPerRound && s.due(w.vpn.AwaitsClients):
			s.scoutedAt = time.Now()
			if s.began.IsZero() {
				s.began = s.scoutedAt
				fresh++
			}
			due = append(due, w.searchFor(p))
		}
	}
	return due, fresh
}

// searchFor addresses a peer's scouts as the dummies of its first private flow.
func (w scoutedWay) searchFor(p *peer) loader.Search {
	flow := &w.sh.running.plan.Flows[slices.Index(w.sh.ids.list, p.private[0])]
	return loader.Search{Lane: p.ID, PutDummy: func(packet []byte) { cover.PutIPHeader(packet, flow.DummySrc, flow.DummyDst, len(packet)) }}
}
