package lan

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"pfshaper/internal/network/record"
)

const (
	// ListenTime outlasts the 3 s for which a DHCP server may test an address before it offers that.
	ListenTime = 4500 * time.Millisecond
	// mostOffers bounds a list that anyone on the network can add to.
	mostOffers = 16
)

// probeMAC is the made-up device for which the box asks. Its own dnsmasq ignores that.
var probeMAC = MAC{0x02, 'p', 'f', 's', 'h', 0}

// An Offer is a machine's answer to a new device on the network.
type Offer struct {
	From   netip.Addr // IPv4 for DHCP, and IPv6 for an advertisement
	Router netip.Addr // the way out that it names, if any
}

// Offers asks a network for an address and for IPv6 routers, as a new device would, and returns all that is offered
// for a while. It takes no lease. news, if not nil, is called with each offer as soon as that is heard.
func Offers(ctx context.Context, iface string, wait time.Duration, news func(Offer)) (offers []Offer, err error) {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	var mu sync.Mutex
	note := func(offer Offer) {
		mu.Lock()
		defer mu.Unlock()
		if len(offers) == mostOffers || slices.Contains(offers, offer) {
			return
		}
		offers = append(offers, offer)
		if news != nil {
			news(offer)
		}
	}
	var group errgroup.Group
	group.Go(func() error { return askDHCP(ctx, iface, note) })
	group.Go(func() error { return solicit(ctx, iface, note) })
	if err := group.Wait(); err != nil {
		return offers, fmt.Errorf("look for other routers on %s: %w", iface, err)
	}
	return offers, nil
}

// listenOn opens a socket that belongs to one device, and shares its port.
func listenOn(ctx context.Context, iface, network, address string) (net.PacketConn, error) {
	config := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) (err error) {
		trouble := conn.Control(func(fd uintptr) {
			err = errors.Join(unix.BindToDevice(int(fd), iface), unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
		})
		return errors.Join(trouble, err)
	}}
	return config.ListenPacket(ctx, network, address)
}

// FreeServices returns which of DHCP and DNS no program on this machine serves on a network. own may be invalid.
func FreeServices(iface string, own netip.Addr) record.Services {
	free := func(a netip.Addr, port int) bool {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return false
		}
		defer unix.Close(fd)
		return unix.BindToDevice(fd, iface) == nil && unix.Bind(fd, &unix.SockaddrInet4{Addr: a.As4(), Port: port}) == nil
	}
	// Only a program that has taken every address has the broadcast address too.
	everyone := netip.AddrFrom4([4]byte{255, 255, 255, 255})
	return record.Services{DHCP: free(everyone, dhcpv4.ServerPort), DNS: free(cmp.Or(own, everyone), 53)}
}

// readAll reads until the context ends, and then closes the socket.
func readAll(ctx context.Context, conn net.PacketConn, read func(packet []byte, from net.Addr)) {
	context.AfterFunc(ctx, func() { conn.Close() })
	for buffer := make([]byte, 1500); ; {
		n, from, err := conn.ReadFrom(buffer)
		if err != nil {
			return
		}
		read(buffer[:n], from)
	}
}

// askDHCP hears only broadcasts, so it takes nothing from a DHCP client on the box.
func askDHCP(ctx context.Context, iface string, note func(Offer)) error {
	discover, err := dhcpv4.NewDiscovery(probeMAC[:], dhcpv4.WithBroadcast(true))
	if err != nil {
		return err
	}
	conn, err := listenOn(ctx, iface, "udp4", fmt.Sprint(net.IPv4bcast, ":", dhcpv4.ClientPort))
	if err != nil {
		return err
	}
	_, _ = conn.WriteTo(discover.ToBytes(), &net.UDPAddr{IP: net.IPv4bcast, Port: dhcpv4.ServerPort}) // nobody is on a link that is down
	readAll(ctx, conn, func(packet []byte, from net.Addr) {
		if offer, ok := readLease(packet, from.(*net.UDPAddr).AddrPort().Addr().Unmap()); ok {
			note(offer)
		}
	})
	return nil
}

// readLease takes any offer or lease, whichever device it is for.
func readLease(packet []byte, from netip.Addr) (Offer, bool) {
	reply, err := dhcpv4.FromBytes(packet)
	if err != nil || reply.OpCode != dhcpv4.OpcodeBootReply || reply.YourIPAddr.IsUnspecified() {
		return Offer{}, false
	}
	offer := Offer{From: from}
	if routers := reply.Router(); len(routers) > 0 {
		offer.Router, _ = netip.AddrFromSlice(routers[0].To4())
	}
	return offer, true
}

func solicit(ctx context.Context, iface string, note func(Offer)) error {
	conn, err := listenOn(ctx, iface, "ip6:ipv6-icmp", "::")
	if errors.Is(err, unix.EAFNOSUPPORT) { // this kernel has no IPv6, and cannot tell
		return nil
	}
	if err != nil {
		return err
	}
	const onLinkOnly = 255
	var filter ipv6.ICMPFilter
	filter.SetAll(true)
	filter.Accept(ipv6.ICMPTypeRouterAdvertisement)
	options := ipv6.NewPacketConn(conn)
	if err := errors.Join(options.SetICMPFilter(&filter), options.SetMulticastHopLimit(onLinkOnly)); err != nil {
		conn.Close()
		return err
	}
	solicitation := []byte{byte(ipv6.ICMPTypeRouterSolicitation), 7: 0}
	_, _ = conn.WriteTo(solicitation, &net.IPAddr{IP: net.IPv6linklocalallrouters, Zone: iface}) // routers also speak unasked
	readAll(ctx, conn, func(packet []byte, from net.Addr) {
		a, _ := netip.AddrFromSlice(from.(*net.IPAddr).IP)
		if offer, ok := readAdvert(packet, a); ok {
			note(offer)
		}
	})
	return nil
}

// readAdvert takes an advertisement that offers a way to the Internet: a default route, or a route to public addresses.
// That of a Thread border router, such as a television's box, leads only to its own private network.
func readAdvert(packet []byte, from netip.Addr) (Offer, bool) {
	const header, routeOption = 16, 24
	if len(packet) < header || packet[0] != byte(ipv6.ICMPTypeRouterAdvertisement) {
		return Offer{}, false
	}
	leadsOut := binary.BigEndian.Uint16(packet[6:]) > 0
	for options := packet[header:]; len(options) >= 8 && options[1] > 0 && 8*int(options[1]) <= len(options); {
		option := options[:8*int(options[1])]
		options = options[len(option):]
		if option[0] != routeOption || binary.BigEndian.Uint32(option[4:]) == 0 {
			continue
		}
		var to [16]byte
		copy(to[:], option[8:])
		leadsOut = leadsOut || netip.PrefixFrom(netip.AddrFrom16(to), int(option[2])).Overlaps(public6)
	}
	return Offer{from, from}, leadsOut
}

var public6 = netip.MustParsePrefix("2000::/3")
