package daemon

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/datapath/engine"
	"pfshaper/internal/linux/host"
	"pfshaper/loader"
	"pfshaper/policy"
)

// routesPerSurvey bounds a gateway's work: the routes that were looked up longest ago go first.
const routesPerSurvey = 256

// tunnel is a session's knowledge of its far ends, and of the way to them.
type tunnel struct {
	ends     ends
	routes   map[netip.Addr]route
	outers   []string // the devices on which the re-timer runs
	problems []string // why it does not run for some peer
}

type route struct {
	host.Egress
	err  error
	seen time.Time
}

// retime points the re-timer at wherever the peers' ciphertext leaves now.
func (t *tunnel) retime(s *session, device host.Device) {
	wg, plan := device.WireGuard, s.running.Plan
	if wg == nil {
		return
	}
	endpoints := map[string]netip.AddrPort{}
	for _, peer := range device.Facts.Peers {
		if peer.Endpoint.IsValid() && plan.RetimeLag > 0 {
			endpoints[peer.PublicKey] = peer.Endpoint
		}
	}
	t.lookUpRoutes(endpoints, wg.Mark)

	private, foreign := endTraffic(s.running)
	var outlets []loader.Outlet
	var indices []int
	problems := map[string]int{}
	for i, end := range s.running.Ends {
		endpoint, known := endpoints[t.ends.keys[i]]
		r := t.routes[endpoint.Addr()]
		switch {
		case !known || !private[i]:
		case foreign[i] != "":
			problems[fmt.Sprintf("the packets of flow %q reach the peer outside its slots; make that flow private, or open and for one peer", foreign[i])]++
		case r.err != nil:
			problems[r.err.Error()]++
		case r.Index == device.Index:
			problems["the route to the endpoint leads into the tunnel, whose socket may be in another network namespace"]++
		default:
			outlets = append(outlets, loader.Outlet{Ifindex: r.Index, Layer3: r.Layer3, LocalPort: wg.ListenPort, Remote: endpoint, Lane: end.ID})
			indices = append(indices, i)
		}
	}
	failed := s.path.Retime(outlets, s.engine.ReleaseCookie())
	retimed, outers := make([]bool, len(s.running.Ends)), map[string]bool{}
	for n, o := range outlets {
		if err := failed[o.Ifindex]; err != nil {
			problems[err.Error()]++
			continue
		}
		retimed[indices[n]], outers[t.routes[o.Remote.Addr()].Name] = true, true
	}
	for i, end := range s.running.Ends {
		end.Retimed.Store(retimed[i])
	}
	t.outers, t.problems = slices.Sorted(maps.Keys(outers)), nil
	for _, why := range slices.Sorted(maps.Keys(problems)) {
		t.problems = append(t.problems, fmt.Sprintf("the re-timer cannot run for %s, so the time that encryption takes may show this host's load: %s",
			countPeers(problems[why]), why))
	}
}

func (t *tunnel) lookUpRoutes(endpoints map[string]netip.AddrPort, mark uint32) {
	routes := make(map[netip.Addr]route, len(endpoints))
	for _, endpoint := range endpoints {
		routes[endpoint.Addr()] = t.routes[endpoint.Addr()]
	}
	oldest := slices.SortedFunc(maps.Keys(routes), func(a, b netip.Addr) int { return routes[a].seen.Compare(routes[b].seen) })
	for n, a := range oldest {
		if n >= routesPerSurvey && !routes[a].seen.IsZero() {
			break
		}
		egress, err := host.RouteTo(a, mark)
		routes[a] = route{egress, err, time.Now()}
	}
	t.routes = routes
}

// endTraffic says, for each far end, whether it has a private flow, and names a flow whose packets reach it
// without being announced to its lane. Their ciphertext would take the slots of the private flows.
func endTraffic(p engine.Policy) (private []bool, foreign []string) {
	private, foreign = make([]bool, len(p.Ends)), make([]string, len(p.Ends))
	for i, f := range p.Plan.Flows {
		switch end := p.EndOf[i]; {
		case f.Elsewhere || f.Mode == policy.Blocked:
		case end >= 0 && f.Mode != policy.Bypass:
			private[end] = private[end] || f.Mode == policy.Private
		default:
			for end := range p.Ends {
				if reaches(&f.Match, end, p.Ends[end].Sources) {
					foreign[end] = f.Name
				}
			}
		}
	}
	return private, foreign
}

func reaches(m *policy.Match, peer int, allowed []netip.Prefix) bool {
	return (len(m.Peers) == 0 || slices.Contains(m.Peers, peer)) &&
		(len(m.Dst) == 0 || slices.ContainsFunc(m.Dst, func(dst netip.Prefix) bool { return slices.ContainsFunc(allowed, dst.Overlaps) }))
}

func countPeers(n int) string {
	if n == 1 {
		return "1 peer"
	}
	return fmt.Sprint(n, " peers")
}

// retimer describes the re-timer for status.
func (t *tunnel) retimer(plan *policy.Plan) string {
	switch {
	case plan.Link != policy.WireGuard:
		return ""
	case len(t.outers) == 0:
		return "off"
	}
	return "on " + strings.Join(t.outers, ", ")
}
