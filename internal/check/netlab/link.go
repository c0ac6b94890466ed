package netlab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// An End is one end of a cable.
type End struct {
	Host  *Host
	Name  string
	Addrs []string // such as "192.0.2.1/24"
}

// Connect joins two hosts with a veth pair, and returns when it carries packets. Offloads are the kernel's defaults.
func Connect(a, b End) error {
	// With one queue, the order of frames does not depend on their flow.
	veth := &netlink.Veth{LinkAttrs: netlink.NewLinkAttrs(), PeerName: b.Name, PeerNamespace: netlink.NsFd(b.Host.ns)}
	veth.Name, veth.NumTxQueues, veth.NumRxQueues = a.Name, 1, 1
	if err := a.Host.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("create the veth pair %s, %s: %w", a.Name, b.Name, err)
	}
	if err := errors.Join(a.raise(), b.raise()); err != nil {
		return err
	}
	return errors.Join(a.awaitCarrier(), b.awaitCarrier())
}

func (e End) raise() error {
	if err := e.Host.AddAddrs(e.Name, e.Addrs...); err != nil {
		return err
	}
	return e.Host.SetUp(e.Name, true)
}

func (e End) awaitCarrier() error {
	return Await(context.Background(), 5*time.Second, func() error {
		return e.Host.OnLink(e.Name, func(link netlink.Link) error {
			if link.Attrs().OperState != netlink.OperUp {
				return errors.New("no carrier")
			}
			return nil
		})
	})
}

// The device and the addresses of a Pair.
const (
	Eth          = "eth0"
	Near4, Near6 = "192.0.2.1", "2001:db8::1"
	Far4, Far6   = "192.0.2.2", "2001:db8::2"
)

// A Pair is two hosts on one cable. Far is Near's default gateway.
type Pair struct{ Near, Far *Host }

// Pair adds two connected hosts.
func (l *Lab) Pair() (p Pair, err error) {
	if p.Near, err = l.Host(); err != nil {
		return p, err
	}
	if p.Far, err = l.Host(); err != nil {
		return p, err
	}
	return p, p.Plug()
}

// Plug creates the pair's cable: at first, and again after it has been deleted.
func (p Pair) Plug() error {
	if err := Connect(p.ends()); err != nil {
		return err
	}
	return p.routeToFar()
}

func (p Pair) ends() (near, far End) {
	return End{p.Near, Eth, []string{Near4 + "/24", Near6 + "/64"}}, End{p.Far, Eth, []string{Far4 + "/24", Far6 + "/64"}}
}

func (p Pair) routeToFar() error {
	return errors.Join(p.Near.Route("0.0.0.0/0", Far4, Eth), p.Near.Route("::/0", Far6, Eth))
}

// OnLink calls f with the named device, and names the device in any error.
func (h *Host) OnLink(name string, f func(netlink.Link) error) error {
	link, err := h.Netlink.LinkByName(name)
	if err == nil {
		err = f(link)
	}
	if err != nil {
		return fmt.Errorf("device %s: %w", name, err)
	}
	return nil
}

// SetUp brings a device up or down.
func (h *Host) SetUp(name string, up bool) error {
	if up {
		return h.OnLink(name, h.Netlink.LinkSetUp)
	}
	return h.OnLink(name, h.Netlink.LinkSetDown)
}

// SetMTU changes a device's MTU.
func (h *Host) SetMTU(name string, mtu int) error {
	return h.OnLink(name, func(link netlink.Link) error { return h.Netlink.LinkSetMTU(link, mtu) })
}

// AddAddrs gives a device addresses such as "192.0.2.1/24". One that it has already is no error.
func (h *Host) AddAddrs(name string, addrs ...string) error {
	return h.OnLink(name, func(link netlink.Link) error {
		for _, text := range addrs {
			addr, err := netlink.ParseAddr(text)
			if err != nil {
				return err
			}
			addr.Flags = unix.IFA_F_NODAD
			if err := h.Netlink.AddrReplace(link, addr); err != nil {
				return fmt.Errorf("add %s: %w", text, err)
			}
		}
		return nil
	})
}

// Route adds or replaces the route to a prefix. With no gateway ("") the prefix is on the link.
func (h *Host) Route(prefix, gateway, device string) error {
	_, dst, err := net.ParseCIDR(prefix)
	if err != nil {
		return err
	}
	return h.OnLink(device, func(link netlink.Link) error {
		route := &netlink.Route{LinkIndex: link.Attrs().Index, Dst: dst, Gw: net.ParseIP(gateway)}
		if gateway == "" {
			route.Scope = netlink.SCOPE_LINK
		}
		return h.Netlink.RouteReplace(route)
	})
}

// Forward makes the host a router for IPv4 and IPv6.
func (h *Host) Forward() error {
	return errors.Join(h.Sysctl("net/ipv4/ip_forward", "1"), h.Sysctl("net/ipv6/conf/all/forwarding", "1"))
}

// Bridge creates a bridge of the host's named devices, and brings it up.
func (h *Host) Bridge(name string, ports ...string) error {
	snooping := false // with it, neighbour discovery waits for the first MLD reports
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: &snooping}
	bridge.Name = name
	if err := h.Netlink.LinkAdd(bridge); err != nil {
		return fmt.Errorf("create the bridge %s: %w", name, err)
	}
	for _, port := range ports {
		if err := h.OnLink(port, func(link netlink.Link) error { return h.Netlink.LinkSetMaster(link, bridge) }); err != nil {
			return err
		}
	}
	return h.SetUp(name, true)
}

// Ethtool calls f with a handle that acts on the host's devices.
func (h *Host) Ethtool(f func(*ethtool.Ethtool) error) error {
	return h.Do(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return f(tool)
	})
}

// Segment turns a device's TCP and UDP segmentation offloads off. A veth otherwise hands over up to
// 64 KiB at once, and a capture shows packets that no wire would carry.
func (h *Host) Segment(name string) error {
	err := h.Ethtool(func(tool *ethtool.Ethtool) error {
		return tool.Change(name, map[string]bool{"tx-udp-segmentation": false, "tx-tcp-segmentation": false, "tx-tcp6-segmentation": false})
	})
	if err != nil {
		return fmt.Errorf("turn off segmentation offload on %s: %w", name, err)
	}
	return nil
}

// At joins an address written in the program and a port. It panics on a bad address.
func At(addr string, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(netip.MustParseAddr(addr), port)
}
