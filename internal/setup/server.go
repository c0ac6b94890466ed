package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/cli"
	"pfshaper/internal/network"
	"pfshaper/internal/network/carrier"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/internal/wire"
)

const wireGuardPort = 51820

// ServerOptions are the flags of setup. A zero value keeps the present setting, or else takes the default.
type ServerOptions struct {
	Address            string
	Port               uint16
	RateBPS, RateInBPS float64
	Resolvers          []netip.Addr
	Subnet             netip.Prefix
	Batched            *bool
	DataCap            *string // empty for none
	Fallback           *bool
	From               *record.Record // a server's record from another machine, which this one replaces
	Reach              []netip.Prefix // if not nil, it replaces what clients reach beyond the public Internet
}

// Setup makes this machine a server, or changes the settings of the one that it is.
func (m *Machine) Setup(ctx context.Context, o ServerOptions) error {
	return m.withRecord(ctx, func(last *record.Record) error {
		around, err := m.Look()
		if err != nil {
			return err
		}
		r, err := m.serverRecord(last, around, o)
		if err != nil {
			return err
		}
		if err := m.checkSettings(r, given{o.RateBPS != 0, "--rate", []string{"rate", "budget"}}, given{o.RateInBPS != 0, "--rate-in", []string{"rate_in"}},
			given{o.DataCap != nil, "--data-cap", []string{"data_cap"}}); err != nil {
			return err
		}
		changed, err := m.attempt(ctx, func(c *change) error { return c.apply(ctx, r, last) })
		if err == nil && m.sayOutcome(changed) {
			m.describeServer(r, cmp.Or(last, o.From), around)
		}
		return err
	})
}

// serverRecord returns the record that the options call for.
func (m *Machine) serverRecord(last *record.Record, around network.Surroundings, o ServerOptions) (r *record.Record, err error) {
	switch {
	case o.From != nil && o.From.Server == nil:
		return nil, cli.Usagef("--from takes a server's record, and that one is a client's")
	case o.From != nil && last == nil:
		if r, err = m.movedServer(around, o); err != nil {
			return nil, err
		}
	case o.From != nil && (last.Server == nil || last.Server.PrivateKey != o.From.Server.PrivateKey):
		return nil, errors.New("this machine has a set-up of its own, which --from would replace; run 'sudo pfshaper leave' first")
	case last == nil && (o.Address == "" || o.RateBPS == 0):
		return nil, cli.Usagef("give --address, by which clients reach this machine, and --rate, the most that it may send, " +
			"as in 'pfshaper setup --address vpn.example.org --rate 100mbit'")
	case last == nil:
		if r, err = m.newRecord(around); err != nil {
			return nil, err
		}
		if r.Server, err = m.newServer(around, o); err != nil {
			return nil, err
		}
	case last.Server == nil:
		return nil, errors.New("this machine has joined a server, and cannot be one too; run 'sudo pfshaper leave' first")
	default:
		r = last.Clone()
	}
	s := r.Server
	if o.Subnet.IsValid() && o.Subnet != s.Subnets[0] {
		return nil, cli.Usagef("the subnet is %s, and every invitation depends on it; to change it, run 'sudo pfshaper leave' and start again", s.Subnets[0])
	}
	if o.Port != 0 && o.Port != s.Port && !m.PortFree("udp", o.Port) {
		return nil, fmt.Errorf("another program has UDP port %d; choose another with --port", o.Port)
	}
	if o.RateInBPS == 0 && s.RateInBPS == s.RateBPS { // it follows --rate unless it was set apart
		o.RateInBPS = o.RateBPS
	}
	s.Address, s.Port = cmp.Or(o.Address, s.Address), cmp.Or(o.Port, s.Port)
	s.RateBPS, s.RateInBPS = cmp.Or(o.RateBPS, s.RateBPS), cmp.Or(o.RateInBPS, s.RateInBPS)
	for port := uint16(wireGuardPort); s.Port == 0; port++ {
		if port == 0 {
			return nil, errors.New("no UDP port is free; name one with --port")
		} else if m.PortFree("udp", port) {
			s.Port = port
		}
	}
	if len(o.Resolvers) > 0 {
		s.Resolvers = o.Resolvers
	}
	r.Down = false
	setIfGiven(&r.Batched, o.Batched)
	setIfGiven(&s.DataCap, o.DataCap)
	m.chooseFallbacks(r, o.Fallback)
	if o.Reach != nil {
		s.Reach = o.Reach
		s.Closed = slices.DeleteFunc(s.Closed, func(closed netip.Prefix) bool { return slices.Contains(o.Reach, closed) })
	}
	for _, port := range m.sshPorts() {
		if !slices.Contains(s.SSHPorts, port) {
			s.SSHPorts = append(s.SSHPorts, port)
		}
	}
	if len(s.Subnets) > 1 {
		m.noteForwarding6(&s.Sysctls, around)
	}
	return r, nil
}

// chooseFallbacks takes the ports that no other program has. wanted is nil unless the administrator has said.
func (m *Machine) chooseFallbacks(r *record.Record, wanted *bool) {
	s := r.Server
	if s.Fallback == nil {
		s.Fallback = &record.Fallback{Identity: carrier.NewIdentity()}
	}
	f := s.Fallback
	if wanted != nil {
		f.Refused = !*wanted
	}
	var held []string
	if seen, err := m.Status(r.Iface); err == nil && seen.Live != nil && seen.Network != nil {
		held = seen.Network.Fallbacks
	}
	available := func(way, protocol string) bool {
		return !f.Refused && (slices.Contains(held, way) || m.PortFree(protocol, invitation.FallbackPort))
	}
	f.UDP = s.Port != invitation.FallbackPort && available(status.ByFallback, "udp")
	f.TLS = available(status.ByTLS, "tcp")
}

// movedServer keeps all of a record that is not about the machine that it was on.
func (m *Machine) movedServer(around network.Surroundings, o ServerOptions) (*record.Record, error) {
	r, err := m.newRecord(around)
	if err != nil {
		return nil, err
	}
	from := o.From.Clone()
	s := from.Server
	here, err := m.newServer(around, ServerOptions{Subnet: s.Subnets[0]})
	if err != nil {
		return nil, fmt.Errorf("the server cannot move here, since this machine has routes into its subnet, %s", s.Subnets[0])
	}
	if o.Port == 0 && !m.PortFree("udp", s.Port) {
		return nil, fmt.Errorf("another program has UDP port %d, at which the members look for the server; stop that program first", s.Port)
	}
	s.Sysctls, s.SSHPorts, s.Devices, s.Bridges, s.Routers = nil, nil, here.Devices, here.Bridges, here.Routers
	r.Server, r.MTU, r.Batched = s, from.MTU, from.Batched
	return r, nil
}

func (m *Machine) newServer(around network.Surroundings, o ServerOptions) (*record.Server, error) {
	key, err := wgtypes.GeneratePrivateKey()
	if err != nil {
		return nil, err
	}
	subnet, err := chooseSubnet(around, o.Subnet)
	if err != nil {
		return nil, err
	}
	s := &record.Server{PrivateKey: key.String(), Subnets: []netip.Prefix{subnet}}
	for _, l := range around.Links {
		if l.Guests {
			s.Bridges = append(s.Bridges, l.Name)
		} else {
			s.Devices = append(s.Devices, l.Name)
		}
		if !around.Forwards4 && m.sysctl(network.Forwards4(l.Name)) == "1" {
			s.Routers = append(s.Routers, l.Name)
		}
	}
	if around.IPv6 { // a unique local prefix has 40 random bits, for which those of the public key do
		public := key.PublicKey()
		s.Subnets = append(s.Subnets, netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, public[0], public[1], public[2], public[3], public[4]}), 64))
	}
	return s, nil
}

// noteForwarding6 enters in the record how the settings are that forwarding IPv6 changes, if the daemon may come to do that.
func (m *Machine) noteForwarding6(sysctls *record.Sysctls, around network.Surroundings) {
	if _, noted := sysctls.Find(network.Forwarding6); noted {
		return
	}
	was := m.sysctl(network.Forwarding6)
	for _, l := range around.Links {
		if name := network.AcceptRA(l.Name); !l.Guests && was == "0" && m.sysctl(name) == "1" {
			*sysctls = append(*sysctls, record.Sysctl{Name: name, Value: "2", Was: "1"})
		}
	}
	*sysctls = append(*sysctls, record.Sysctl{Name: network.Forwarding6, Value: "1", Was: was})
}

// chooseSubnet returns the wanted subnet, or else a little used one with room for 1021 clients.
func chooseSubnet(around network.Surroundings, wanted netip.Prefix) (netip.Prefix, error) {
	candidates := []netip.Prefix{wanted}
	if !wanted.IsValid() {
		candidates = nil
		for _, text := range []string{"10.137.72.0/22", "10.173.152.0/22", "172.27.184.0/22", "192.168.228.0/22"} {
			candidates = append(candidates, netip.MustParsePrefix(text))
		}
	}
	for _, subnet := range candidates {
		if !slices.ContainsFunc(around.Links, func(l network.Link) bool { return slices.ContainsFunc(l.Routes, subnet.Overlaps) }) {
			return subnet, nil
		}
	}
	return netip.Prefix{}, cli.Usagef("this machine has routes to %s already; name a free private subnet with --subnet", list(candidates))
}

func (m *Machine) describeServer(r, last *record.Record, around network.Surroundings) {
	s := r.Server
	m.sayf("This server shapes %s, and takes clients at %s, UDP port %d.", r.Iface, s.Address, s.Port)
	m.sayf("Clients that are online share %s: at most %s.", units.FormatRate(s.RateBPS), units.FormatCost(wire.BytesPerDay(s.RateBPS, r.TunnelMTU(), wire.WireGuardOverIPv4)))
	if s.DataCap != "" {
		m.sayf("To keep within %s, half is set aside for the traffic's way on to the Internet, which some providers bill too. "+
			"Each member has a part of the rest by its weight, and falls to standby when that is spent.", s.DataCap)
	}
	m.sayFallbacks(s)
	m.sayOwnSettings(r)
	if len(s.Reach) > 0 {
		m.sayf("Clients reach the public Internet, this server's resolver and SSH, and %s.", list(s.Reach))
	} else {
		m.sayf("Clients reach the public Internet, and this server's resolver and SSH; --clients-reach opens more.")
	}
	if status, err := m.Status(r.Iface); err == nil && status.Live != nil && status.Network != nil && len(status.Network.Opened) > 0 {
		m.sayf("These firewalls drop by default, and now admit the tunnel: %s.", list(status.Network.Opened))
	}
	if a, err := netip.ParseAddr(s.Address); err != nil {
		m.sayf("%s must lead to this machine, and a router or a cloud's firewall in front of it must pass UDP port %d.", s.Address, s.Port)
	} else if !around.Owns(a) {
		m.sayf("%s is not on this machine, so a router or a cloud's firewall must forward UDP port %d here.", a, s.Port)
	}
	if len(s.Resolvers) == 0 && len(around.Resolvers) == 0 {
		m.sayf("This machine names no resolver that clients can use. Name one with 'pfshaper setup --dns ADDRESS'; for one that runs here, that is %s.", invitation.Gateway(s.Subnets[0]))
	}
	if len(s.Subnets) == 1 || !around.Without(r.Iface).RoutesIPv6() {
		m.sayf("This machine has no IPv6 route, so clients reach the Internet by IPv4 alone.")
	}
	if last != nil && len(s.Members) > 0 && (last.Server.Address != s.Address || last.Server.Port != s.Port) {
		m.sayf("The invitations have changed: run 'pfshaper invite' again for each client, and 'pfshaper join' there.")
	}
	m.sayIfFleeting(r, "setup")
	if len(s.Members) == 0 {
		m.sayf("Next: sudo pfshaper invite laptop > laptop.invite")
	}
}

func (m *Machine) sayFallbacks(s *record.Server) {
	var taken []string
	if s.Fallback.UDP {
		taken = append(taken, "UDP")
	}
	if s.Fallback.TLS {
		taken = append(taken, "TCP")
	}
	if len(taken) > 0 {
		m.sayf("For clients on strict networks it also takes port %d (%s). Before you add a web server, free that with --fallback=false.",
			invitation.FallbackPort, list(taken))
	}
	if !s.Fallback.TLS && !s.Fallback.Refused {
		m.sayf("Another program has TCP port %d, so clients cannot connect from a network that blocks UDP.", invitation.FallbackPort)
	}
}
