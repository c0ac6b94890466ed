package daemon

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/status"
	"pfshaper/loader"
	"pfshaper/policy"
)

const (
	// routesPerRound bounds a gateway's work: the routes that were looked up longest ago go first.
	routesPerRound = 256
	// outerPeriod is how long it is remembered whether an outer device is shaped itself.
	outerPeriod = 2 * time.Second
	// The re-timer is blind to a peer if it has had none of its ciphertext for blindAfter, and WireGuard then still
	// sends to it and hears from it at blindLooks looks. A path that is cut gives no answers. Another try follows blindRetry.
	blindAfter, blindRetry = 3 * time.Second, time.Minute
	blindLooks             = 4
	// leastDataBytes is more than a handshake and a keepalive, which the re-timer lets pass.
	leastDataBytes = 512
)

// retiming is where the re-timer runs, and why it does not run elsewhere.
type retiming struct {
	outers   []string         // the devices on which it runs
	problems []status.Warning // of the peers in untimed
	// untimed are the peers that need the re-timer and lack it. The fence drops their packets.
	untimed map[*peer]bool
	fault   error // set in place of problems if no peer is left
	watches map[*peer]bypassWatch
	gated   map[string]bool // by name, whether an outer device has a gate of its own
	gatedAt time.Time

	scoutsPaused bool
}

// A bypassWatch notes for how long a peer's ciphertext has gone past the re-timer.
type bypassWatch struct {
	since                      time.Time
	txBytes, rxBytes, released uint64 // at the last look
	missed                     int    // the looks that count towards blindLooks
}

func (s bypassWatch) blind() bool { return s.missed >= blindLooks }

// A route is the way to a peer's endpoint.
type route struct {
	host.Egress
	to   netip.Addr
	err  error
	seen time.Time
}

// follow points the re-timer at wherever the peers' ciphertext leaves now.
func (r *retiming) follow(sh *shaper, device host.Device, alsoFrom uint16) {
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

	var outlets []loader.Outlet
	var caught []*peer
	reasons := map[*peer]string{}
	for _, p := range wanted {
		switch {
		case sharing[p.endpoint] > 1 && !p.session.Live:
		case errors.Is(p.route.err, host.ErrNoRoute): // nothing reaches it
		case p.route.err != nil:
			reasons[p] = p.route.err.Error()
		case p.route.Index == device.Index:
			reasons[p] = "the route to the endpoint leads into the tunnel, whose socket may be in another network namespace"
		case r.shaped(sh.sys, p.route.Name): // that device's own clock decides when the ciphertext leaves
		case live[p.endpoint] > 1:
			reasons[p] = "several peers with sessions have one endpoint, so their packets cannot be told apart; remove any key that is no longer used"
		case p.foreign != "":
			reasons[p] = foreignFlow(p)
		default:
			outlet := p.outlet(device)
			outlets = append(outlets, outlet)
			if alsoFrom != 0 && !p.inTLS() {
				outlet.LocalPort = alsoFrom
				outlets = append(outlets, outlet)
			}
			caught = append(caught, p)
		}
	}
	failed := sh.path.Retime(outlets, sh.engine.ReleaseCookie())
	enabled, outers, watches := map[*peer]bool{}, map[string]bool{}, map[*peer]bypassWatch{}
	for _, p := range caught {
		if err := failed[p.route.Index]; err != nil {
			reasons[p] = err.Error()
			continue
		}
		enabled[p], outers[p.route.Name], watches[p] = true, true, r.look(sh, p)
		if watches[p].blind() {
			reasons[p] = "another program on the outer device takes the tunnel's packets first, or a firewall rule reroutes or rewrites them"
		}
	}
	for _, p := range sh.peers.list {
		p.Lane.Enabled.Store(enabled[p])
	}
	r.outers, r.watches = slices.Sorted(maps.Keys(outers)), watches
	r.withhold(reasons, len(wanted))
}

func foreignFlow(p *peer) string {
	return fmt.Sprintf("the packets of flow %q reach the peer outside its slots; make that flow private, or open and for one peer", p.foreign)
}

// outlet returns where a WireGuard peer's ciphertext leaves.
func (p *peer) outlet(device host.Device) loader.Outlet {
	o := loader.Outlet{Ifindex: p.route.Index, Layer3: p.route.Layer3, LocalPort: device.WireGuard.ListenPort, Remote: p.endpoint, Lane: p.ID}
	if p.inTLS() {
		o.Carrier, o.LocalPort = loader.TCP, p.carried.Local.Port()
	}
	return o
}

// look finds out whether the re-timer gets the ciphertext that WireGuard says it has sent to a peer.
func (r *retiming) look(sh *shaper, p *peer) bypassWatch {
	last, known := r.watches[p]
	now := bypassWatch{since: time.Now(), txBytes: p.session.TxBytes, rxBytes: p.session.RxBytes, released: p.Lane.Released.Load()}
	switch {
	case !known || now.released != last.released:
		return now
	case last.blind() && time.Since(last.since) < blindRetry:
		return last
	case last.blind() || !sh.beating() || !p.session.Live:
		return now
	}
	now.since, now.missed = last.since, last.missed
	sentData := now.txBytes >= last.txBytes+leastDataBytes
	if sentData && now.rxBytes > last.rxBytes && time.Since(last.since) >= blindAfter {
		now.missed++
	}
	return now
}

// withhold notes the peers that lack the re-timer, and why. Without it the time of encryption would show.
func (r *retiming) withhold(reasons map[*peer]string, wanted int) {
	const remedy = "with retime = false it passes, and the time that encryption takes may show this host's load"
	counts := map[string]int{}
	r.untimed, r.problems, r.fault = map[*peer]bool{}, nil, nil
	for p, why := range reasons {
		r.untimed[p] = true
		counts[why]++
	}
	var problems []string
	for _, why := range slices.Sorted(maps.Keys(counts)) {
		problems = append(problems, fmt.Sprintf("the re-timer cannot run for %s, whose traffic is blocked: %s", countPeers(counts[why]), why))
	}
	if wanted > 0 && len(reasons) == wanted {
		r.fault = status.Warning{Problem: strings.Join(problems, "; "), Remedy: remedy}
		return
	}
	for _, problem := range problems {
		r.problems = append(r.problems, status.Warning{Problem: problem, Remedy: remedy})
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

// routedPeers returns the peers whose routes the re-timer or the pairs need.
func (sh *shaper) routedPeers() (routed []*peer) {
	if plan := sh.running.plan; plan.RetimeLag == 0 && !plan.Pairing.Enabled {
		return nil
	}
	for _, p := range sh.peers.list {
		if p.endpoint.IsValid() && len(p.private) > 0 {
			routed = append(routed, p)
		}
	}
	return routed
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
	case plan.Link != policy.WireGuard && plan.RetimeLag == 0:
		return ""
	case len(r.outers) == 0:
		return "off"
	}
	return "on " + strings.Join(r.outers, ", ")
}
