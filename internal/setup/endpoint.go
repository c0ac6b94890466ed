package setup

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"pfshaper/internal/setup/invitation"
)

const (
	// sessionLife is how old a handshake can be while the tunnel works.
	sessionLife = 3 * time.Minute
	// handshakeTime covers two of WireGuard's attempts, which are 5 s apart.
	handshakeTime = 12 * time.Second
	// maxEndpoints bounds the time that a name with many addresses can cost.
	maxEndpoints = 4
)

// locate returns the addresses of a server to which this machine has a route, those of IPv4 first.
// Behind the kill switch it asks the local network's resolvers, outside the tunnel.
func (m *Machine) locate(ctx context.Context, server string, behindKillSwitch bool) ([]netip.Addr, error) {
	a, err := netip.ParseAddr(server)
	found := []netip.Addr{a}
	if err != nil {
		var resolvers []netip.Addr
		if behindKillSwitch {
			resolvers = m.resolvers()
		}
		if found, err = m.Lookup(ctx, server, resolvers); err != nil {
			return nil, fmt.Errorf("the server's name cannot be resolved (%w); check this machine's connection, and the --address that the server was set up with", err)
		}
	}
	usable := slices.DeleteFunc(slices.Clone(found), func(a netip.Addr) bool {
		_, err := m.Uplink(a)
		return err != nil || !invitation.Reachable(a)
	})
	if len(usable) == 0 {
		return nil, fmt.Errorf("this machine has no route to a server at %s; connect to a network first", list(found))
	}
	slices.SortFunc(usable, netip.Addr.Compare)
	return usable[:min(len(usable), maxEndpoints)], nil
}

func (m *Machine) awaitHandshake(ctx context.Context, r *record, limit time.Duration) bool {
	return m.await(ctx, limit, func() bool {
		handshakes, _ := m.Handshakes(r.Iface) // a tunnel that is down has none
		return m.Now().Sub(handshakes[r.Client.ServerKey]) < sessionLife
	})
}

// tryEndpoints points the tunnel at one address after another. Only an address at which the server proves
// its key is written to the files, so a resolver that lies gains nothing.
func (c *change) tryEndpoints(ctx context.Context, r *record, addresses []netip.Addr) (moved bool, err error) {
	home := r.Client.Endpoint
	aim := func(a netip.Addr) error {
		return c.run("wg", "set", r.Iface, "peer", r.Client.ServerKey, "endpoint", netip.AddrPortFrom(a, r.Client.Port).String())
	}
	addresses = slices.DeleteFunc(slices.Clone(addresses), func(a netip.Addr) bool { return a == home })
	for _, a := range addresses {
		if err := aim(a); err != nil {
			return false, err
		}
		if c.awaitHandshake(ctx, r, handshakeTime) {
			r.Client.Endpoint = a
			if _, err := c.writeFiles(r); err != nil {
				return false, err
			}
			return true, c.firewallPart(r).reload()
		}
	}
	if len(addresses) > 0 {
		err = aim(home)
	}
	return false, err
}
