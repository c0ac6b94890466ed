package policy

import (
	"net/netip"

	"pfshaper/internal/vpn"
)

// A Link is a kind of device. It decides the frame size, the dummies, and from whom the traffic is hidden.
type Link string

// The kinds of device.
const (
	NoLink    Link = ""          // planning without an interface
	Ethernet  Link = "ethernet"  // any unencrypted layer-2 device
	WiFi      Link = "wifi"      // an 802.11 station or access point
	MACsec    Link = "macsec"    // an 802.1AE device
	Tunnel    Link = "tunnel"    // a TUN device or OpenVPN's kernel device, taken to be encrypted
	Plain     Link = "plain"     // a layer-3 device that encrypts nothing: PPP, GRE, IP in IP, raw IP
	WireGuard Link = "wireguard" // in the kernel or in user space
)

// Layer3 reports whether the device carries bare IP packets.
func (l Link) Layer3() bool { return l == Tunnel || l == Plain || l == WireGuard }

// showsPeers reports whether a plan for the device can select packets by WireGuard peer.
func (l Link) showsPeers() bool { return l == WireGuard || l == NoLink }

// Facts are all that planning knows about the host. The zero value plans without an interface.
type Facts struct {
	Iface    string
	Link     Link
	MTU      int
	Trunk    bool    // VLAN devices send through this one
	SpeedBPS float64 // the link's speed in bit/s, or 0 if unknown
	Host     string  // this host's name, for flows that name one
	CPUs     int     // that the daemon may use, or 0 if unknown

	Addrs  []netip.Prefix // the device's own addresses, each with its subnet's length
	Remote []netip.Addr   // on a tunnel, what is known of the far end: point-to-point addresses, then gateways

	// Peers are a WireGuard device's peers, the longest served first: where not all fit, the last are blocked.
	Peers []Peer
	// InTLS says that some of them are reached through TLS.
	InTLS bool
	// Hub is set for a Tunnel that seems to have several far ends.
	Hub *vpn.Hub
	// VPN is what is known of the settings of the program that runs a Tunnel.
	VPN vpn.Habits
	// Heard are the addresses that have offered pairing, the oldest first, on a tunnel that does not show its peers.
	Heard []netip.Addr
	// Divisions are what far ends have told of their households, by FarEnd.Key. Planning checks them.
	Divisions map[string]Division
	// Users resolves the names that Config.Users lists. A name that is missing does not exist.
	Users map[string]uint32
}

// A Peer is the far end of a WireGuard tunnel.
type Peer = vpn.Peer
