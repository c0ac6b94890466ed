package daemon

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/linux/host"
	"pfshaper/loader"
	"pfshaper/policy"
)

const (
	// routesPerRound bounds a gateway's work: the routes that were looked up longest ago go first.
	routesPerRound = 256
	// outerPeriod is how long it is remembered whether an outer device is shaped itself.
	outerPeriod = 2 * time.Second
)

// retiming is where the re-timer runs, and why it does not run elsewhere.
type retiming struct {
	outers   []string // the devices on which it runs
	problems []string
	gated    map[string]bool // by name, whether an outer device has a gate of its own
	gatedAt  time.Time
}

// A route is the way to a peer's endpoint.
type route struct {
	host.Egress
	to   netip.Addr
	err  error
	seen time.Time
}

// follow points the re-timer at wherever the peers' ciphertext leaves now.
func (r *retiming) follow(sh *shaper, device host.Device) {
	var wanted []*peer
	// The kernel tells the peers' ciphertext apart by its endpoint alone. Only a peer with a session has any.
	sharing, live := map[netip.AddrPort]int{}, map[netip.AddrPort]int{}
	for _, p := range sh.peers.list {
		if sharing[p.endpoint]++; p.session.Live {
			live[p.endpoint]++
		}
		if p.endpoint.IsValid() && len(p.private) > 0 && sh.running.plan.RetimeLag > 0 {
			wanted = append(wanted, p)
		}
	}
	lookUpRoutes(sh.sys, wanted, device.WireGuard.Mark)

	var outlets []loader.Outlet
	var caught []*peer
	problems := map[string]int{}
	for _, p := range wanted {
		switch {
		case sharing[p.endpoint] > 1 && !p.session.Live:
		case live[p.endpoint] > 1:
			problems["several peers with sessions have one endpoint, so their packets cannot be told apart; remove any key that is no longer used"]++
		case p.foreign != "":
			problems[fmt.Sprintf("the packets of flow %q reach the peer outside its slots; make that flow private, or open and for one peer", p.foreign)]++
		case p.route.err != nil:
			problems[p.route.err.Error()]++
		case p.route.Index == device.Index:
			problems["the route to the endpoint leads into the tunnel, whose socket may be in another network namespace"]++
		case r.shaped(sh.sys, p.route.Name): // that device's own clock decides when the ciphertext leaves
		default:
			outlets = append(outlets, loader.Outlet{Ifindex: p.route.Index, Layer3: p.route.Layer3, LocalPort: device.WireGuard.ListenPort, Remote: p.endpoint, Lane: p.ID})
			caught = append(caught, p)
		}
	}
	failed := sh.path.Retime(outlets, sh.engine.ReleaseCookie())
	enabled, outers := map[*peer]bool{}, map[string]bool{}
	for _, p := range caught {
		if err := failed[p.route.Index]; err != nil {
			problems[err.Error()]++
		} else {
			enabled[p], outers[p.route.Name] = true, true
		}
	}
	for _, p := range sh.peers.list {
		p.Lane.Enabled.Store(enabled[p])
	}
	r.outers, r.problems = slices.Sorted(maps.Keys(outers)), nil
	for _, why := range slices.Sorted(maps.Keys(problems)) {
		r.problems = append(r.problems, fmt.Sprintf("the re-timer cannot run for %s, so the time that encryption takes may show this host's load: %s",
			countPeers(problems[why]), why))
	}
}

// shaped reports whether another daemon shapes an outer device, as with one tunnel inside another.
func (r *retiming) shaped(sys system, outer string) bool {
	if time.Since(r.gatedAt) > outerPeriod {
		r.gated, r.gatedAt = map[string]bool{}, time.Now()
	}
	gated, known := r.gated[outer]
	if !known {
		found, _ := sys.inspect(outer)
		gated, r.gated[outer] = found.Gate, found.Gate
	}
	return gated
}

// lookUpRoutes finds the way to each endpoint that is new, and to the stalest of the others.
func lookUpRoutes(sys system, peers []*peer, mark uint32) {
	for _, p := range peers {
		if p.route.to != p.endpoint.Addr() {
			p.route = route{to: p.endpoint.Addr()}
		}
	}
	found := map[netip.Addr]route{}
	for _, p := range slices.SortedFunc(slices.Values(peers), func(a, b *peer) int { return a.route.seen.Compare(b.route.seen) }) {
		to := p.route.to
		if _, known := found[to]; !known {
			if len(found) >= routesPerRound && !p.route.seen.IsZero() {
				return
			}
			egress, err := sys.routeTo(to, mark)
			found[to] = route{egress, to, err, time.Now()}
		}
		p.route = found[to]
	}
}

func countPeers(n int) string {
	if n == 1 {
		return "1 peer"
	}
	return fmt.Sprint(n, " peers")
}

// describe is for status.
func (r *retiming) describe(plan *policy.Plan) string {
	switch {
	case plan.Link != policy.WireGuard:
		return ""
	case len(r.outers) == 0:
		return "off"
	}
	return "on " + strings.Join(r.outers, ", ")
}
