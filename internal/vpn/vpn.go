// Package vpn turns what is known of a tunnel into one list of far ends, with the addresses that lead to each.
//
// The outer address of a tunnel's packet shows which far end it is for, so a private packet may leave only in a stream
// whose dummies go to the same one. Each kind of VPN tells its far ends in its own way, and has an adapter here:
// wireguard.go, tailscale.go, hub.go for OpenVPN's servers and other tunnels with several, and single.go for the rest.
//
// All of it is pure. The package probe reads the facts from the kernel and from the VPNs' programs.
package vpn

import (
	"net/netip"

	"go4.org/netipx"
)

// A Device is what is known of a layer-3 device.
type Device struct {
	Name   string
	Addrs  []netip.Prefix // its own addresses, each with its subnet's length
	Remote []netip.Addr   // what is known of the far end: point-to-point addresses, then gateways
	Heard  []netip.Addr   // the addresses that have offered pairing, the oldest first
	Hub    *Hub           // set if it seems to have several far ends, and does not show them as WireGuard does
	Habits Habits
}

// A Protocol is the kind of ciphertext that a VPN sends.
type Protocol string

// The protocols that the re-timer knows.
const (
	OpenVPNProtocol   Protocol = "openvpn"
	WireGuardProtocol Protocol = "wireguard"
)

// Habits are the settings of a VPN that bear on its cover.
type Habits struct {
	Protocol      Protocol // "" if it is unknown
	AwaitsClients bool     // by UDP, so a far end for which nothing leaves is just not connected

	Compresses bool // what it sends
	Relays     bool // between its far ends, without crossing the device
	CopiesDF   bool // IPv4's don't-fragment bit, to the outer header
}

// Services names what the VPN sends without crossing its device, or returns "".
func (d Device) Services() (services, remedy string) {
	switch {
	case d.Habits.Relays:
		return "OpenVPN's client-to-client", "remove that option and let the kernel forward between the clients"
	case d.Hub != nil && d.Hub.Tailnet.runsServers():
		return "Tailscale SSH or serve", "use sshd and servers that listen on the node's address"
	}
	return "", ""
}

// A FarEnd is a machine at the other side of a tunnel.
type FarEnd struct {
	// Key identifies it from one plan to the next. On WireGuard it is the peer's public key, so it is never shown.
	Key     string
	Name    string
	Sources []netip.Prefix // the addresses that it may send from
}

// An Entry is a far end in a List.
type Entry struct {
	FarEnd
	Label     string     // stands for it in the names of flows
	Addresses Table      // those that lead to it
	DummyDst  netip.Addr // leads to it; on WireGuard it is invalid, and Device.PeerDummyDst chooses one for each flow
	Main      bool       // the traffic that no flow names is for it, as against one client among many
	Routes    []Route    // divide its addresses, if the VPN may move some of them to another far end unannounced
}

// A Route is a set of addresses that always lead to one and the same far end.
type Route struct {
	Name      string // "" for the far end's own addresses
	Addresses *netipx.IPSet
	DummyDst  netip.Addr // invalid if no dummy can follow it
}

// A List holds the far ends of a tunnel that can be given cover.
type List struct {
	Ends  []Entry
	Table Table // where each address leads, as an index of Ends

	// ByPeer says that the ends are WireGuard's peers, in their order, so that the gate can select a packet by its peer.
	// Otherwise a flow is kept to its far end by destination, and the tunnel may have more far ends than are listed.
	ByPeer bool
	// Unlisted is the warning for a plan that blocks traffic to those others.
	Unlisted string

	Local     []netip.Prefix // the destinations that the VPN answers for itself, on this host
	LocalName string         // of that service

	Pairable  []netip.Prefix // an offer of pairing from one of these could add a far end
	Awaits    bool           // it is in order that no far end has offered pairing yet
	NoPacking bool           // packed frames would get past the VPN's access rules
	Inbound   Filter
	Warnings  []string
}

// A Filter says which packets a VPN lets in from a far end's own sources. It cannot see into a packed frame, so
// whoever unpacks one applies the filter in its place. The zero value lets in everything.
type Filter struct {
	Filtered bool           // only ICMP, TCP and UDP get in, and only to Dst
	Dst      []netip.Prefix // sorted, without overlaps
}

func newList(ends []Entry, table Table) *List {
	for _, run := range table {
		ends[run.End].Addresses = append(ends[run.End].Addresses, run)
	}
	return &List{Ends: ends, Table: table}
}

// Settings are what a configuration says of a tunnel's far ends.
type Settings struct {
	Count   Count
	Flows   []Claim // of this host's private flows, in their order
	Default Claim   // the top-level dummy_dst

	Pack, Pair bool
	MaxEnds    int // how many far ends are sure to fit in a plan
	MaxFlows   int // the limit from which that follows

	// CountErrorf returns an error that names the place of far_ends in the file.
	CountErrorf func(format string, args ...any) error
}

// A Count is the value of far_ends. The empty one leaves it to what shows of the device.
type Count string

// The counts.
const (
	One     Count = "one"
	Several Count = "several"
)

// A Claim is what a flow says of its far end.
type Claim struct {
	Dst      []netip.Prefix
	DummyDst netip.Addr
	// Errorf returns an error that names the flow's place in the file.
	Errorf func(format string, args ...any) error
}
