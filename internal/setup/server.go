package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/cli"
	"pfshaper/internal/setup/invitation"
	"pfshaper/internal/units"
)

const (
	wireGuardPort = 51820
	forwarding4   = "net/ipv4/ip_forward"
	forwarding6   = "net/ipv6/conf/all/forwarding"
)

// ServerOptions are the flags of setup. A zero value keeps the present setting, or else takes the default.
type ServerOptions struct {
	Address            string
	Port               uint16
	RateBPS, RateInBPS float64
	Resolvers          []netip.Addr
	Subnet             netip.Prefix
}

// Setup makes this machine a server, or changes the settings of the one that it is.
func (m *Machine) Setup(ctx context.Context, o ServerOptions) error {
	if err := m.needPrograms(); err != nil {
		return err
	}
	return m.withRecord(ctx, func(last *record) error {
		network, err := m.Network()
		if err != nil {
			return err
		}
		r, err := m.serverRecord(last, network, o)
		if err != nil {
			return err
		}
		var opened []string
		changed, err := m.attempt(ctx, func(c *change) (err error) {
			if last == nil {
				c.undo = append(c.undo, func() error { return c.restoreSysctls(r) })
			}
			c.again = append(c.again, func() error { _, err := c.setOpenings(cmp.Or(last, r), last != nil); return err })
			if err := c.apply(ctx, r); err != nil {
				return err
			}
			if opened, err = c.setOpenings(r, true); err != nil {
				return err
			}
			if err := c.awaitShaping(ctx, r); err != nil {
				return err
			}
			return c.startRefresher(r)
		})
		if err == nil && m.sayOutcome(changed) {
			m.describeServer(r, last, network, opened)
		}
		return err
	})
}

// sayOutcome ends a dry run or notes a run without effect, and reports whether there is a result to describe.
func (m *Machine) sayOutcome(changed bool) bool {
	switch {
	case !changed:
		m.sayf("Nothing needed to change.")
	case m.DryRun:
		m.sayf("This was a dry run: nothing has changed.")
	}
	return !m.DryRun
}

// serverRecord returns the record that the options call for.
func (m *Machine) serverRecord(last *record, network Network, o ServerOptions) (r *record, err error) {
	switch {
	case last == nil && (o.Address == "" || o.RateBPS == 0):
		return nil, cli.Usagef("give --address, by which clients reach this machine, and --rate, the most that it may send, " +
			"as in 'pfshaper setup --address vpn.example.org --rate 100mbit'")
	case last == nil:
		r = m.newRecord(network)
		if r.Server, err = m.newServer(network, o); err != nil {
			return nil, err
		}
	case last.Server == nil:
		return nil, errors.New("this machine has joined a server, and cannot be one too; run 'sudo pfshaper leave' first")
	default:
		r = last.clone()
	}
	s := r.Server
	if o.Subnet.IsValid() && o.Subnet != s.Subnets[0] {
		return nil, cli.Usagef("the subnet is %s, and every invitation depends on it; to change it, run 'sudo pfshaper leave' and start again", s.Subnets[0])
	}
	if o.Port != 0 && o.Port != s.Port && !m.PortFree(o.Port) {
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
		} else if m.PortFree(port) {
			s.Port = port
		}
	}
	if len(o.Resolvers) > 0 {
		s.Resolvers = oneOfEachFamily(o.Resolvers)
	} else if len(s.Resolvers) == 0 {
		s.Resolvers = oneOfEachFamily(m.resolvers())
	}
	return r, nil
}

// oneOfEachFamily leaves out IPv6 addresses on a link, to which nothing can be forwarded.
func oneOfEachFamily(all []netip.Addr) (chosen []netip.Addr) {
	for _, a := range all {
		if (a.Is4() || invitation.Reachable(a)) && !slices.ContainsFunc(chosen, func(b netip.Addr) bool { return a.Is4() == b.Is4() }) {
			chosen = append(chosen, a)
		}
	}
	return chosen
}

// plainDevice matches the names of devices that can stand in a command or a rule without quoting.
var plainDevice = regexp.MustCompile(`^[\w.-]+$`)

func (m *Machine) newServer(network Network, o ServerOptions) (*server, error) {
	key, err := wgtypes.GeneratePrivateKey()
	if err != nil {
		return nil, err
	}
	subnet, err := chooseSubnet(network, o.Subnet)
	if err != nil {
		return nil, err
	}
	s := &server{PrivateKey: key.String(), Subnets: []netip.Prefix{subnet}}
	for _, device := range network.Devices {
		if isBridge(device) {
			s.Bridges = append(s.Bridges, device)
		} else if device != "lo" && plainDevice.MatchString(device) {
			s.Devices = append(s.Devices, device)
		}
	}
	need := func(name, value string) { s.Sysctls = append(s.Sysctls, sysctl{name, value, m.sysctl(name)}) }
	if m.sysctl(forwarding4) == "0" {
		need("net/ipv4/conf/all/accept_redirects", "0") // the kernel sets it whenever forwarding changes
	}
	need(forwarding4, "1")
	if !m.hasIPv6() {
		return s, nil
	}
	// A unique local prefix has 40 random bits, for which those of the public key do.
	public := key.PublicKey()
	s.Subnets = append(s.Subnets, netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, public[0], public[1], public[2], public[3], public[4]}), 64))
	if slices.ContainsFunc(network.Routes, func(r Route) bool { return r.To.Addr().Is6() && !r.To.Addr().IsLinkLocalUnicast() }) {
		// A kernel that forwards ignores router advertisements unless told otherwise, and would lose its own route.
		for _, device := range s.Devices {
			if name := "net/ipv6/conf/" + device + "/accept_ra"; m.sysctl(name) == "1" && m.sysctl(forwarding6) == "0" {
				need(name, "2")
			}
		}
		need(forwarding6, "1")
	}
	return s, nil
}

// chooseSubnet returns the wanted subnet, or else a little used one with room for 1021 clients.
func chooseSubnet(network Network, wanted netip.Prefix) (netip.Prefix, error) {
	candidates := []netip.Prefix{wanted}
	if !wanted.IsValid() {
		candidates = nil
		for _, text := range []string{"10.137.72.0/22", "10.173.152.0/22", "172.27.184.0/22", "192.168.228.0/22"} {
			candidates = append(candidates, netip.MustParsePrefix(text))
		}
	}
	for _, subnet := range candidates {
		// Routes as wide as a half of all addresses are default routes in disguise.
		if !slices.ContainsFunc(network.Routes, func(r Route) bool { return r.To.Bits() > 1 && r.To.Overlaps(subnet) }) {
			return subnet, nil
		}
	}
	return netip.Prefix{}, cli.Usagef("this machine has routes to %s already; name a free private subnet with --subnet", list(candidates))
}

func matches(pattern, device string) bool {
	return strings.HasPrefix(device, strings.TrimSuffix(pattern, "*"))
}

func isBridge(device string) bool {
	return slices.ContainsFunc(bridges, func(pattern string) bool { return matches(pattern, device) })
}

// restoreSysctls puts the kernel's settings back. Forwarding stays on if containers or guests may have come to need it.
func (c *change) restoreSysctls(r *record) (err error) {
	network, err := c.Network()
	if err != nil {
		return err
	}
	var settings []sysctl
	if r.Client != nil {
		settings = r.Client.Sysctls
	} else if i := slices.IndexFunc(network.Devices, func(d string) bool { return isBridge(d) && !slices.Contains(r.Server.Bridges, d) }); i >= 0 {
		c.sayf("Forwarding stays on, since %s has come since the set-up and may need it.", units.Text(network.Devices[i]))
	} else {
		settings = r.Server.Sysctls
	}
	for _, setting := range slices.Backward(settings) {
		if now := c.sysctl(setting.Name); now != setting.Was && now != "" { // a device's settings go with the device
			err = errors.Join(err, c.run("sysctl", "-q", "-w", setting.Name+"="+setting.Was))
		}
	}
	return err
}

func (m *Machine) describeServer(r, last *record, network Network, opened []string) {
	s := r.Server
	m.sayf("This server shapes %s, and takes clients at %s, UDP port %d.", r.Iface, s.Address, s.Port)
	m.sayf("Clients that are online share %s: at most %s.", units.FormatRate(s.RateBPS), units.FormatCost(bytesPerDay(s.RateBPS, tunnelMTU)))
	m.sayf("Its settings are in %s.", list(r.paths()))
	if len(opened) > 0 {
		m.sayf("These firewall chains drop by default, and now admit the tunnel: %s.", list(opened))
	}
	m.adviseFirewalld(r)
	if a, err := netip.ParseAddr(s.Address); err != nil {
		m.sayf("%s must lead to this machine, and a router or a cloud's firewall in front of it must pass UDP port %d.", s.Address, s.Port)
	} else if !slices.Contains(network.Addrs, a) {
		m.sayf("%s is not on this machine, so a router or a cloud's firewall must forward UDP port %d here.", a, s.Port)
	}
	if !slices.ContainsFunc(s.Resolvers, netip.Addr.Is4) {
		m.sayf("This machine names no IPv4 resolver that clients can use. Run one on %s, or name one with 'pfshaper setup --dns ADDRESS'.", invitation.Gateway(s.Subnets[0]))
	}
	if !slices.ContainsFunc(s.Sysctls, func(c sysctl) bool { return c.Name == forwarding6 }) {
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
