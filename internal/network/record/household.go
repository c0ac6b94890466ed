package record

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"
)

// The server must tell a household's networks and devices apart, to give each its share of what comes back. So the box
// does not hide them behind one address. It gets a block of addresses, and gives each part of the household 256 of them.
// They appear only inside the tunnel.
const (
	// MostParts is how many networks, and devices set apart, one box can have.
	MostParts = 16

	partBits  = 8
	blockBits = partBits + 4
	// blocksBegin is 240.0.0.0. That range is reserved, so no network of the box's or the server's uses it.
	blocksBegin = 240 << 24
)

// A Part is a network behind a box, or a device that is set apart. It has its own schedule in both directions.
// Its place in Client.Parts is its number. The first part is a network, and carries the box's own traffic too.
type Part struct {
	Device string `json:"device,omitempty"` // the box's interface to the network
	Apart  string `json:"apart,omitempty"`  // or else the device's IPv4 address or its MAC address

	Weight   float64       `json:"weight,omitempty"`    // 0 means 1
	MaxDelay time.Duration `json:"max_delay,omitempty"` // 0 means the default

	// The rest is for a network. Addresses are those that the box gives itself there, since it had none.
	Addresses []netip.Prefix `json:"addresses,omitempty"`
	Serves    Services       `json:"serves,omitzero"`
}

// Services are what a network's devices need of their router.
type Services struct {
	DHCP    bool `json:"dhcp,omitempty"`
	DNS     bool `json:"dns,omitempty"`
	Adverts bool `json:"adverts,omitempty"` // IPv6's router advertisements
}

// Any reports whether there is a service.
func (s Services) Any() bool { return s != Services{} }

// LeasePath names the file in which the box keeps the leases that it has given on a part's network.
func (r *Record) LeasePath(p Part) string { return Dir + "/" + r.Iface + "." + p.Device + ".leases" }

// Name is what status calls the part's flow.
func (p Part) Name() string { return p.Device + p.Apart }

// IsPart reports whether an interface leads to one of the household's networks.
func (c *Client) IsPart(device string) bool {
	return slices.ContainsFunc(c.Parts, func(p Part) bool { return p.Device == device })
}

// Block returns the addresses that belong to the member with a host number, in each of the tunnel's subnets.
// An IPv6 address there ends in the IPv4 address of the same device.
func Block(subnets []netip.Prefix, host int) []netip.Prefix {
	return within(subnets, blocksBegin+uint32(host)<<blockBits, blockBits)
}

// PartBlock returns the addresses from which a part sends into the tunnel: IPv4, and then IPv6 if the tunnel has that.
func (c *Client) PartBlock(part int) []netip.Prefix {
	return within(c.Addresses, blocksBegin+uint32(c.host())<<blockBits+uint32(part)<<partBits, partBits)
}

// host returns this machine's number in the server's subnets.
func (c *Client) host() int {
	own, first := c.Addresses[0].Addr().As4(), c.Addresses[0].Masked().Addr().As4()
	return int(binary.BigEndian.Uint32(own[:]) - binary.BigEndian.Uint32(first[:]))
}

func within(subnets []netip.Prefix, first uint32, hostBits int) (all []netip.Prefix) {
	for _, subnet := range subnets {
		bytes := subnet.Masked().Addr().AsSlice()
		binary.BigEndian.PutUint32(bytes[len(bytes)-4:], first)
		a, _ := netip.AddrFromSlice(bytes)
		all = append(all, netip.PrefixFrom(a, a.BitLen()-hostBits))
	}
	return all
}
