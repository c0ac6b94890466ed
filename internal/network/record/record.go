// Package record holds what 'pfshaper setup' or 'pfshaper join' has decided for a machine.
// The commands write it, and the daemon keeps the machine true to it. The daemon itself enters only what the other
// end has told it: a key that a member has handed in, a server's fallbacks, and that a spare has taken over.
package record

import (
	"cmp"
	"encoding/json"
	"net/netip"
	"slices"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/policy"
)

// Version is that of the records that are written.
const Version = 2

// DefaultMTU leaves room for WireGuard over IPv6 on a path of 1500 bytes.
const DefaultMTU = 1420

// A Record is one machine's set-up, as a server or as a client. It holds private keys, so only root may read it.
// Nobody changes a record that the daemon has been given.
type Record struct {
	Version   int    `json:"version"`
	Iface     string `json:"iface"`
	Namespace string `json:"namespace,omitempty"` // as from Namespace
	Units     bool   `json:"units"`               // systemd runs the daemon
	MTU       int    `json:"mtu,omitempty"`       // if not DefaultMTU

	Batched bool `json:"batched,omitempty"` // rates at which the clock's timing leaks are allowed
	Down    bool `json:"down,omitempty"`    // 'pfshaper down' has switched everything off

	Server *Server `json:"server,omitempty"`
	Client *Client `json:"client,omitempty"`

	// Dirs are the directories that the commands have made.
	Dirs []string `json:"dirs,omitempty"`
	// Written holds the files of a set-up of version 1, as it wrote them, until they have been cleared away.
	Written map[string]string `json:"written,omitempty"`
}

// A Server takes clients.
type Server struct {
	Address    string         `json:"address"`
	Port       uint16         `json:"port"`
	PrivateKey string         `json:"private_key"`
	Subnets    []netip.Prefix `json:"subnets"` // IPv4, and then IPv6 if the machine has that
	RateBPS    float64        `json:"rate_bps"`
	RateInBPS  float64        `json:"rate_in_bps"`
	DataCap    string         `json:"data_cap,omitempty"`  // for all members together, such as "1TB/month"
	Resolvers  []netip.Addr   `json:"resolvers,omitempty"` // with none, the machine's own are used
	SSHPorts   []uint16       `json:"ssh_ports,omitempty"`

	// Fallback is nil until the ports have been looked at.
	Fallback *Fallback `json:"fallback,omitempty"`

	// Clients reach the public Internet and Reach, but never Closed.
	Reach  []netip.Prefix `json:"reach,omitempty"`
	Closed []netip.Prefix `json:"closed,omitempty"`

	// Sysctls are the kernel's settings that forwarding may change, as they were before.
	Sysctls Sysctls `json:"sysctls"`
	// Devices were there before the set-up, and lead to no guest. Bridges were there too, and do.
	Devices []string `json:"devices,omitempty"`
	Bridges []string `json:"bridges,omitempty"`
	// Routers are the devices that forwarded IPv4 before, although the machine as a whole did not.
	Routers []string `json:"routers,omitempty"`

	Members  []Member `json:"members,omitempty"`
	LastHost int      `json:"last_host,omitempty"` // the host number that was given out last
}

// A Fallback says what a server takes on invitation.FallbackPort.
type Fallback struct {
	Refused  bool   `json:"refused,omitempty"` // the administrator wants neither port taken
	UDP      bool   `json:"udp,omitempty"`
	TLS      bool   `json:"tls,omitempty"`
	Identity string `json:"identity"` // the secret behind its certificate
}

// A Sysctl is a setting under /proc/sys, with the value that the set-up needs and the one that it found.
type Sysctl struct {
	Name  string `json:"name"`
	Value string `json:"value"`
	Was   string `json:"was"`
}

// Sysctls are in the order in which to set them.
type Sysctls []Sysctl

// Find returns the setting of a name, or the zero value if the record has none.
func (all Sysctls) Find(name string) (s Sysctl, found bool) {
	for _, s := range all {
		if s.Name == name {
			return s, true
		}
	}
	return Sysctl{}, false
}

// A Member is a machine that the server admits.
type Member struct {
	Name      string `json:"name"`
	PublicKey string `json:"public_key"`
	Host      int    `json:"host"` // its number in each subnet; 0 if it was never invited
	// Lapses is set until its invitation has been used. PublicKey is the invitation's so long, and admits nobody after this time.
	Lapses time.Time `json:"lapses,omitzero"`
	Terms
	// Box says that a household is behind it, so that it sends from the addresses of its Block too.
	Box bool `json:"box,omitempty"`
	Extras
}

// Terms are what the administrator grants a member. A zero value sets no limit.
type Terms struct {
	RateBPS float64 `json:"rate_bps,omitempty"` // the most in each direction
	Weight  float64 `json:"weight,omitempty"`   // 0 means 1
	DataCap string  `json:"data_cap,omitempty"` // for both directions, such as "100GB/month"
}

// Extras are a peer's settings that no command makes. They come from edits to a set-up of version 1.
type Extras struct {
	PresharedKey string         `json:"preshared_key,omitempty"`
	AllowedIPs   []netip.Prefix `json:"allowed_ips,omitempty"`
	FixedAt      netip.AddrPort `json:"fixed_at,omitzero"`
	KeepaliveS   int            `json:"keepalive_s,omitempty"`
}

// A Client sends all its traffic through a server.
type Client struct {
	Home
	// Spares are the other servers that it has joined, from the one that it used last.
	Spares     []Home `json:"spares,omitempty"`
	ListenPort uint16 `json:"listen_port,omitempty"` // from an edit to a set-up of version 1

	Cover   policy.Cover `json:"cover"`
	UpBPS   float64      `json:"up_bps"`
	DownBPS float64      `json:"down_bps"`
	DataCap string       `json:"data_cap,omitempty"`
	Hours   string       `json:"hours,omitempty"` // with policy.ByHours

	// Parts are the household behind this machine, if it is a box.
	Parts []Part `json:"parts,omitempty"`

	Sysctls     Sysctls        `json:"sysctls"`
	OwnSSHPorts []uint16       `json:"own_ssh_ports,omitempty"` // by which this machine is administered
	LAN         []netip.Prefix `json:"lan,omitempty"`           // reached outside the tunnel, where they are local
	Discovery   bool           `json:"discovery,omitempty"`     // multicast and broadcast reach LAN too
}

// Table names the firewall's table. It has an underscore, since the tables named pfshaper-* are those of the gate.
func (r *Record) Table() string { return "pfshaper_" + r.Iface }

// TunnelMTU returns the device's MTU.
func (r *Record) TunnelMTU() int { return cmp.Or(r.MTU, DefaultMTU) }

// Encode returns the file's text.
func (r *Record) Encode() string {
	text, _ := json.MarshalIndent(r, "", "  ") // every field has a JSON form
	return string(text) + "\n"
}

// Clone returns a record that shares no memory with r.
func (r *Record) Clone() *Record {
	twin := new(Record)
	_ = json.Unmarshal([]byte(r.Encode()), twin) // it has just been encoded
	return twin
}

// PeerNames returns what to call each peer, by its public key.
func (r *Record) PeerNames() map[string]string {
	if c := r.Client; c != nil {
		names := map[string]string{}
		for _, h := range c.Homes() {
			names[h.ServerKey] = h.Server
		}
		return names
	}
	names := make(map[string]string, len(r.Server.Members))
	for _, m := range r.Server.Members {
		names[m.PublicKey] = m.Name
	}
	return names
}

// PublicKey returns the server's.
func (s *Server) PublicKey() string {
	key, _ := wgtypes.ParseKey(s.PrivateKey) // Read has checked it
	return key.PublicKey().String()
}

// HasKey reports whether a public key is the server's or a member's.
func (s *Server) HasKey(key string) bool {
	return key == s.PublicKey() || slices.ContainsFunc(s.Members, func(m Member) bool { return m.PublicKey == key })
}

// Lapsed reports whether a member's invitation has run out unused.
func (m Member) Lapsed(now time.Time) bool { return !m.Lapses.IsZero() && !now.Before(m.Lapses) }

// Admitted returns the members that may connect.
func (s *Server) Admitted(now time.Time) []Member {
	return slices.DeleteFunc(slices.Clone(s.Members), func(m Member) bool { return m.Lapsed(now) })
}

// AllowedIPs returns the addresses that a member may send from.
func (s *Server) AllowedIPs(m Member) []netip.Prefix {
	if len(m.AllowedIPs) > 0 || m.Host == 0 {
		return m.AllowedIPs
	}
	var single []netip.Prefix
	for _, subnet := range s.Subnets {
		single = append(single, netip.PrefixFrom(HostIn(subnet, m.Host), subnet.Addr().BitLen()))
	}
	if m.Box {
		return append(single, Block(s.Subnets, m.Host)...)
	}
	return single
}

// HostIn returns the address with a number below 65536 in a subnet that has room for it.
func HostIn(subnet netip.Prefix, number int) netip.Addr {
	bytes := subnet.Masked().Addr().AsSlice()
	bytes[len(bytes)-2] |= byte(number >> 8)
	bytes[len(bytes)-1] |= byte(number)
	a, _ := netip.AddrFromSlice(bytes)
	return a
}
