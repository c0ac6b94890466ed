// Package network keeps a machine that has been set up, or has joined, true to its record.
//
//	the record, the surroundings and the state --Want--> a Host --the Keeper--> the kernel
//
// Want is a pure function (server.go, client.go and their two firewalls). The Keeper is one goroutine in the daemon.
// It wakes on the kernel's events and once a second, looks at everything, and mends what differs.
package network

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"pfshaper/internal/linux/nft"
	"pfshaper/internal/network/lan"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
)

const (
	// OutsideMark is on the packets that leave a client outside its tunnel, the encrypted ones first of all.
	// It shares no bit with the marks of Tailscale or Kubernetes.
	OutsideMark = 0x1f66
	// tunnelTable holds a client's routes.
	tunnelTable = OutsideMark
	dnsPort     = 53
	dhcpPort    = 67

	// PortalGroup is the group of the one program that 'pfshaper portal' lets out. No system gives it to anyone.
	PortalGroup = 65527
)

// A Host is all that a machine should have for its tunnel.
type Host struct {
	Firewall  nft.Table
	Device    Device
	Addresses []netip.Prefix
	Settings  []Setting // in the order in which to set them
	Routes    []Route
	Rules     []Rule
	Openings  Openings
	// Answers are the addresses that a server's encrypted packets are turned to. See server.answers.
	Answers []Answer
	// Resolvers get the DNS queries that the firewall gives to the relay.
	Resolvers []netip.Addr

	// On a box, these are the addresses that it gives its networks' interfaces, and what dnsmasq does there.
	LANAddresses []LANAddress
	Services     []lan.Service
}

// A LANAddress is on an interface that is not ours.
type LANAddress struct {
	Device  string
	Address netip.Prefix
}

// An Answer is an address from which the kernel answers what comes by a device.
type Answer struct {
	Device string
	From   netip.Addr
}

// A Device is the WireGuard device.
type Device struct {
	Name       string
	MTU        int
	PrivateKey string
	Port       uint16 // 0 leaves it to the kernel
	Mark       uint32
	Peers      []Peer
}

// A Peer is a far end of the device. Its endpoint is only where to begin, since WireGuard follows a peer that moves.
type Peer struct {
	Name, PublicKey, PresharedKey string
	AllowedIPs                    []netip.Prefix
	Endpoint                      netip.AddrPort
	Keepalive                     time.Duration
}

// A Setting is a file under /proc/sys.
type Setting struct{ Name, Value string }

// A Route leads into the device or, with Throw, on to the next routing rule.
type Route struct {
	Table int
	To    netip.Prefix
	Throw bool
}

// A Rule picks a routing table for some packets. With neither Table nor Goto it does nothing, and is a place to go to.
type Rule struct {
	IPv6      bool
	Priority  int
	Mark      uint32
	From, To  netip.Prefix
	Forwarded bool
	Table     int
	Goto      int
}

// State is what the daemon knows beyond the record.
type State struct {
	Works       bool           // cover runs both ways
	Silent      bool           // the server has not answered for a long time
	Endpoint    netip.AddrPort // where a client sends to, if not where the record says
	Proved      netip.Addr     // where its server last answered, if not where the record says
	PausedUntil time.Time      // zero unless the kill switch is open
	Portal      bool           // PortalGroup may pass it
	UserSpace   bool           // the device is wireguard-go's
	RelayPort   uint16         // 0 while no relay of DNS runs

	Now      time.Time // for invitations that lapse
	HoldsUDP bool      // a server has the fallback port
	// Devices are the machines on a box's networks, by interface.
	Devices map[string][]lan.Device
}

// RoleOf returns a machine's role, as status names it.
func RoleOf(r *record.Record) string {
	switch {
	case r.Client == nil:
		return status.RoleServer
	case len(r.Client.Parts) > 0:
		return status.RoleBox
	}
	return status.RoleClient
}

// Want returns what a machine should be.
func Want(r *record.Record, around Surroundings, state State) Host {
	if r.Server != nil {
		return wantServer(r, around, state)
	}
	return wantClient(r, around, state)
}

// String describes all of a host but its secret keys.
func (h Host) String() string {
	var text strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&text, format+"\n", args...) }
	d := h.Device
	line("device %s mtu %d port %d fwmark %#x", d.Name, d.MTU, d.Port, d.Mark)
	for _, p := range d.Peers {
		at := ""
		if p.Endpoint.IsValid() {
			at = fmt.Sprint(" at ", p.Endpoint)
		}
		line("peer %q%s for %v", p.Name, at, p.AllowedIPs)
	}
	for _, a := range h.Addresses {
		line("address %s", a)
	}
	for _, s := range h.Settings {
		line("setting %s = %s", s.Name, s.Value)
	}
	for _, r := range h.Routes {
		if r.Throw {
			line("route throw %s table %d", r.To, r.Table)
		} else {
			line("route %s dev %s table %d", r.To, d.Name, r.Table)
		}
	}
	for _, r := range h.Rules {
		line("rule %s", r)
	}
	for _, a := range h.LANAddresses {
		line("address %s dev %s", a.Address, a.Device)
	}
	for _, s := range h.Services {
		line("%s %s", lan.Program, strings.Join(s.Arguments(), " "))
	}
	if o := h.Openings; o.Tag != "" {
		line("other firewalls admit %v, and leave what comes from %s to this table", o.Ports, o.Device)
	}
	line("resolvers %v", h.Resolvers)
	return text.String() + h.Firewall.String()
}

func (r Rule) String() string {
	text := fmt.Sprintf("-4 %d:", r.Priority)
	if r.IPv6 {
		text = fmt.Sprintf("-6 %d:", r.Priority)
	}
	if r.Mark != 0 {
		text += fmt.Sprintf(" fwmark %#x", r.Mark)
	}
	if r.From.IsValid() {
		text += fmt.Sprint(" from ", r.From)
	}
	if r.To.IsValid() {
		text += fmt.Sprint(" to ", r.To)
	}
	if r.Forwarded {
		text += " not iif lo"
	}
	switch {
	case r.Goto != 0:
		return text + fmt.Sprint(" goto ", r.Goto)
	case r.Table != 0:
		return text + fmt.Sprint(" lookup ", r.Table)
	}
	return text + " nop"
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}
