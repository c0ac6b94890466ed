package network

import (
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
)

// The kernel's settings that turn forwarding on for a whole machine.
const (
	Forwarding4 = "net/ipv4/ip_forward"
	Forwarding6 = "net/ipv6/conf/all/forwarding"
)

// Forwards4 names the setting by which one device forwards IPv4.
func Forwards4(device string) string { return "net/ipv4/conf/" + device + "/forwarding" }

// AcceptRA names the setting by which one device takes routers' advertisements.
func AcceptRA(device string) string { return "net/ipv6/conf/" + device + "/accept_ra" }

// A server is what its host is made from.
type server struct {
	*record.Server
	tunnel string
	around Surroundings
	state  State
}

func wantServer(r *record.Record, around Surroundings, state State) Host {
	s := server{r.Server, r.Iface, around.Without(r.Iface), state}
	h := Host{
		Firewall: s.firewall(r.Table()), Device: Device{Name: r.Iface, MTU: r.TunnelMTU(), PrivateKey: s.PrivateKey, Port: s.Port},
		Settings: s.settings(), Answers: s.answers(), Resolvers: s.resolvers(), Openings: s.openings(r.Table()),
	}
	for _, subnet := range s.subnets() {
		h.Addresses = append(h.Addresses, netip.PrefixFrom(invitation.Gateway(subnet), subnet.Bits()))
		h.Routes = append(h.Routes, Route{Table: unix.RT_TABLE_MAIN, To: subnet})
	}
	for _, m := range s.Admitted(state.Now) {
		h.Device.Peers = append(h.Device.Peers, Peer{
			Name: m.Name, PublicKey: m.PublicKey, PresharedKey: m.PresharedKey, AllowedIPs: s.AllowedIPs(m),
			Endpoint: m.FixedAt, Keepalive: time.Duration(m.KeepaliveS) * time.Second,
		})
		for _, behind := range s.AllowedIPs(m) {
			if behind.Bits() > 0 && !slices.ContainsFunc(s.Subnets, behind.Overlaps) && (behind.Addr().Is4() || around.IPv6) {
				h.Routes = append(h.Routes, Route{Table: unix.RT_TABLE_MAIN, To: behind})
			}
		}
	}
	return h
}

func (s server) openings(tag string) Openings {
	o := Openings{Tag: tag, Device: s.tunnel, Serves: true, Ports: []Port{{Protocol: "udp", Number: s.Port}}}
	if s.Fallback != nil && s.Fallback.TLS { // UDP on that port has been turned to the usual one before any filter sees it
		o.Ports = append(o.Ports, Port{Protocol: "tcp", Number: invitation.FallbackPort})
	}
	return o
}

func (s server) subnets() []netip.Prefix {
	if !s.around.IPv6 {
		return s.Subnets[:1]
	}
	return s.Subnets
}

// forwards6 needs the record to know how the machine was before.
func (s server) forwards6() bool {
	_, recorded := s.Sysctls.Find(Forwarding6)
	return recorded && len(s.subnets()) > 1 && s.around.RoutesIPv6()
}

// turnedOn reports whether a setting is on only for the tunnel's sake.
func (s server) turnedOn(name string) bool {
	noted, found := s.Sysctls.Find(name)
	return found && noted.Was != noted.Value
}

// settings turn IPv4 forwarding on for each device, and leave the machine's own switch alone: Docker closes the
// forward chain only if it finds that off. IPv6 has only the machine's switch.
func (s server) settings() []Setting {
	all := []Setting{{Forwards4(s.tunnel), "1"}}
	for _, l := range s.around.Links {
		if slices.ContainsFunc(l.Addrs, func(p netip.Prefix) bool { return p.Addr().Is4() }) {
			all = append(all, Setting{Forwards4(l.Name), "1"})
		}
	}
	if !s.forwards6() {
		return all
	}
	return append(all, forwarding6(s.Sysctls, s.around)...)
}

// forwarding6 turns forwarding on. A kernel that forwards ignores advertisements unless told otherwise, and would lose its own route.
func forwarding6(noted record.Sysctls, around Surroundings) (all []Setting) {
	for _, l := range around.Links {
		if _, found := noted.Find(AcceptRA(l.Name)); found && l.HearsRouters {
			all = append(all, Setting{AcceptRA(l.Name), "2"})
		}
	}
	return append(all, Setting{Forwarding6, "1"})
}

// answers serve a client that knows the server by another address than its first. wireguard-go may answer from the
// first, which no NAT lets back in. So the packets are turned to that one, and the kernel turns the answers back.
func (s server) answers() (all []Answer) {
	if !s.state.UserSpace {
		return nil
	}
	for _, l := range s.around.Links {
		for _, source := range l.Sources {
			all = append(all, Answer{l.Name, source})
		}
	}
	return all
}

func (s server) resolvers() []netip.Addr {
	if len(s.Resolvers) > 0 {
		return s.Resolvers
	}
	return s.around.Resolvers
}
