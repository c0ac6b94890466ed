package probe

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/nlx"
)

// A Route is how this host reaches an address.
type Route struct {
	Src, Dst netip.Addr
	Gateway  netip.Addr // invalid if Dst is on the link
	Mark     uint32
	Device   netlink.LinkAttrs
}

// Lookup asks the kernel for the route that packets with a firewall mark take to another host.
func Lookup(dst netip.Addr, mark uint32) (Route, error) {
	found, err := netlink.RouteGetWithOptions(dst.AsSlice(), &netlink.RouteGetOptions{Mark: mark, Oif: dst.Zone()})
	if err != nil {
		return Route{}, fmt.Errorf("no route to %s: %w", dst, err)
	}
	if len(found) == 0 || found[0].Type != unix.RTN_UNICAST {
		return Route{}, fmt.Errorf("%s is not another host: it is this one, or a broadcast address", dst)
	}
	link, err := netlink.LinkByIndex(found[0].LinkIndex)
	if err != nil {
		return Route{}, fmt.Errorf("find the device that leads to %s: %w", dst, err)
	}
	src, _ := netip.AddrFromSlice(found[0].Src)
	gateway, _ := netip.AddrFromSlice(found[0].Gw)
	return Route{src.Unmap(), dst, gateway.Unmap(), mark, *link.Attrs()}, nil
}

// direct hands packets to a device's driver, behind its TC programs.
type direct struct {
	fd int
	to unix.SockaddrLinklayer
}

// Direct makes the probes skip the device's gate, which would pad or drop them. Nothing else passes that way.
// On a layer-2 device the next hop must be known: an ordinary probe makes the kernel find it.
func (p *Prober) Direct() error {
	r := p.Route
	d := &direct{to: unix.SockaddrLinklayer{Ifindex: r.Device.Index, Protocol: afpacket.NetworkOrder(unix.ETH_P_IP)}}
	if r.Dst.Is6() {
		d.to.Protocol = afpacket.NetworkOrder(unix.ETH_P_IPV6)
	}
	if r.Device.EncapType == "ether" {
		neighbours, _ := nlx.List(func() ([]netlink.Neigh, error) { return netlink.NeighList(r.Device.Index, netlink.FAMILY_ALL) })
		for _, n := range neighbours {
			if n.IP.Equal(cmp.Or(r.Gateway, r.Dst).AsSlice()) {
				d.to.Halen = uint8(copy(d.to.Addr[:], n.HardwareAddr))
			}
		}
		if d.to.Halen == 0 {
			return errors.New("the next hop's link address is not known")
		}
	}
	var err error
	if d.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
		return fmt.Errorf("open a packet socket: %w", err)
	}
	if err := unix.SetsockoptInt(d.fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1); err != nil {
		unix.Close(d.fd)
		return fmt.Errorf("set up the packet socket: %w", err)
	}
	p.Normal()
	p.direct = d
	return nil
}

// Normal undoes Direct.
func (p *Prober) Normal() {
	if p.direct != nil {
		unix.Close(p.direct.fd)
		p.direct = nil
	}
}

func (d *direct) send(r Route, message []byte) {
	const hops = 64
	var header gopacket.SerializableLayer = &layers.IPv4{
		Version: 4, Flags: layers.IPv4DontFragment, TTL: hops, Protocol: layers.IPProtocolICMPv4, SrcIP: r.Src.AsSlice(), DstIP: r.Dst.AsSlice(),
	}
	if r.Dst.Is6() {
		header = &layers.IPv6{Version: 6, HopLimit: hops, NextHeader: layers.IPProtocolICMPv6, SrcIP: r.Src.AsSlice(), DstIP: r.Dst.AsSlice()}
	}
	packet := gopacket.NewSerializeBuffer()
	if gopacket.SerializeLayers(packet, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, header, gopacket.Payload(message)) == nil {
		_ = unix.Sendto(d.fd, packet.Bytes(), 0, &d.to)
	}
}
