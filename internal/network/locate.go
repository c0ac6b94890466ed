package network

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/network/invitation"
)

const (
	// lookupTime is what one resolver gets.
	lookupTime = 3 * time.Second
	// mostEndpoints bounds the time that a name with many addresses can cost.
	mostEndpoints = 4
)

// A Locator finds the addresses at which a server can be tried from here.
type Locator struct {
	Lookup   func(ctx context.Context, name string) ([]netip.Addr, error)
	Routable func(netip.Addr) bool
}

// Outside is the Locator that asks the local network, outside the tunnel.
var Outside = Locator{lookupOutside, routable}

// Locate returns the addresses to which this machine has a route, those of IPv4 first. If it has only IPv6 and the
// server only IPv4, that is the address under which a NAT64 would reach the server.
func (l Locator) Locate(ctx context.Context, server string) ([]netip.Addr, error) {
	a, err := netip.ParseAddr(server)
	found := []netip.Addr{a}
	if err != nil {
		if found, err = l.Lookup(ctx, server); err != nil {
			return nil, fmt.Errorf("the server's name cannot be resolved (%w); check this machine's connection, and the --address that the server was set up with", err)
		}
	}
	for i, a := range found {
		found[i] = a.Unmap()
	}
	found = slices.DeleteFunc(found, func(a netip.Addr) bool { return !invitation.Reachable(a) })
	slices.SortFunc(found, netip.Addr.Compare)
	all := slices.Clone(found)
	if len(found) > 0 && found[0].Is4() && !slices.ContainsFunc(found, l.Routable) && l.Routable(wellKnownNAT64.Addr()) {
		all = append(all, embed(l.translator(ctx), found[0]))
	}
	var usable []netip.Addr
	families := map[bool]int{}
	for _, a := range all {
		if l.Routable(a) && !slices.Contains(usable, a) && families[a.Is4()] < mostEndpoints/2 {
			usable = append(usable, a)
			families[a.Is4()]++
		}
	}
	if len(usable) == 0 {
		return nil, fmt.Errorf("this machine has no route to a server at %v; connect to a network first", found)
	}
	return usable, nil
}

var wellKnownNAT64 = netip.MustParsePrefix("64:ff9b::/96")

// translator finds the network's NAT64 prefix as RFC 7050 says: by where its resolver puts two known IPv4 addresses.
func (l Locator) translator(ctx context.Context) netip.Prefix {
	answers, _ := l.Lookup(ctx, "ipv4only.arpa.") // without an answer, the usual prefix is the best guess
	for _, a := range answers {
		for _, bits := range []int{96, 64, 56, 48, 40, 32} {
			p, _ := a.Prefix(bits)
			if a.Is6() && (embed(p, netip.AddrFrom4([4]byte{192, 0, 0, 170})) == a || embed(p, netip.AddrFrom4([4]byte{192, 0, 0, 171})) == a) {
				return p
			}
		}
	}
	return wellKnownNAT64
}

// embed puts an IPv4 address behind a prefix, and leaves the ninth byte empty, as RFC 6052 says.
func embed(prefix netip.Prefix, a netip.Addr) netip.Addr {
	const reserved = 8
	bytes, at := prefix.Addr().As16(), prefix.Bits()/8
	for _, b := range a.As4() {
		if at == reserved {
			at++
		}
		bytes[at] = b
		at++
	}
	return netip.AddrFrom16(bytes)
}

func routable(a netip.Addr) bool {
	_, err := host.RouteTo(a, OutsideMark)
	return err == nil
}

// outsideDialer makes connections that pass the kill switch.
var outsideDialer = net.Dialer{Control: func(_, _ string, conn syscall.RawConn) (err error) {
	trouble := conn.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, OutsideMark) })
	return errors.Join(trouble, err)
}}

// lookupOutside asks the local network's resolvers in turn.
func lookupOutside(ctx context.Context, name string) (_ []netip.Addr, err error) {
	// With no resolver, the library still reads /etc/hosts.
	for _, resolver := range append(Resolvers(""), netip.IPv6Loopback()) {
		dial := func(ctx context.Context, network, _ string) (net.Conn, error) {
			return outsideDialer.DialContext(ctx, network, netip.AddrPortFrom(resolver, dnsPort).String())
		}
		ctx, cancel := context.WithTimeout(ctx, lookupTime)
		found, trouble := (&net.Resolver{PreferGo: true, Dial: dial}).LookupNetIP(ctx, "ip", name)
		cancel()
		if trouble == nil {
			return found, nil
		} else if err == nil {
			err = trouble
		}
	}
	return nil, err
}
