package setup

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"pfshaper/internal/setup/invitation"
)

// outsideMark is the firewall mark of packets that leave a client outside its tunnel, the encrypted ones first
// of all. wg-quick routes them by the main table. It shares no bit with the marks of Tailscale or Kubernetes.
const outsideMark = 0x1f66

// files returns the text that the record calls for in each file.
func (r *record) files() map[string]string {
	if s := r.Server; s != nil {
		return map[string]string{r.wireGuardPath(): s.wireGuardFile(), r.shaperPath(): s.shaperFile(), r.firewallPath(): s.firewallFile(r)}
	}
	c := r.Client
	return map[string]string{r.wireGuardPath(): c.wireGuardFile(), r.shaperPath(): c.shaperFile(), r.firewallPath(): c.firewallFile(r)}
}

func (s *server) wireGuardFile() string {
	var addresses []netip.Prefix
	for _, subnet := range s.Subnets {
		addresses = append(addresses, netip.PrefixFrom(invitation.Gateway(subnet), subnet.Bits()))
	}
	var settings []string
	for _, setting := range s.Sysctls {
		settings = append(settings, setting.Name+"="+setting.Value)
	}
	text := fmt.Sprintf(`# Written by 'pfshaper setup'. 'pfshaper invite' and 'pfshaper revoke' add and remove peers.
[Interface]
PrivateKey = %s
Address = %s
ListenPort = %d
MTU = %d
PostUp = sysctl -q -e -w %s
`, s.PrivateKey, list(addresses), s.Port, tunnelMTU, strings.Join(settings, " "))
	for _, p := range s.Members {
		text += s.peerSection(p)
	}
	return text
}

func (s *server) peerSection(p member) string {
	return fmt.Sprintf("\n[Peer]\n# Invited as %q\nPublicKey = %s\nAllowedIPs = %s\n", p.Name, p.PublicKey, list(s.allowedIPs(p)))
}

func (s *server) allowedIPs(p member) (single []netip.Prefix) {
	for _, subnet := range s.Subnets {
		single = append(single, netip.PrefixFrom(hostIn(subnet, p.Host), subnet.Addr().BitLen()))
	}
	return single
}

// hostIn returns the address with a number below 65536 in a subnet that has room for it.
func hostIn(subnet netip.Prefix, number int) netip.Addr {
	bytes := subnet.Masked().Addr().AsSlice()
	bytes[len(bytes)-2] |= byte(number >> 8)
	bytes[len(bytes)-1] |= byte(number)
	a, _ := netip.AddrFromSlice(bytes)
	return a
}

// addresses are those of the invitation that this machine can have.
func (c *client) addresses() []netip.Prefix {
	if !c.IPv6 {
		return c.Addresses[:1]
	}
	return c.Addresses
}

func (c *client) endpoint() netip.AddrPort { return netip.AddrPortFrom(c.Endpoint, c.Port) }

func (c *client) wireGuardFile() string {
	everything := []string{"0.0.0.0/0", "::/0"}[:len(c.addresses())]
	return fmt.Sprintf(`# Written by 'pfshaper join'.
[Interface]
PrivateKey = %s
Address = %s
MTU = %d
FwMark = %#x

[Peer]
PublicKey = %s
# An address, so that the tunnel starts behind the kill switch. 'pfshaper refresh' follows a server that has a name.
Endpoint = %s
AllowedIPs = %s
PersistentKeepalive = 25
`, c.PrivateKey, list(c.addresses()), tunnelMTU, outsideMark, c.ServerKey, c.endpoint(), list(everything))
}

func list[T any](items []T) string {
	var words []string
	for _, item := range items {
		words = append(words, fmt.Sprint(item))
	}
	return strings.Join(words, ", ")
}

// setting reads a line of a WireGuard file as wg does, which ignores comments, spaces and the case of keys.
func setting(line string) (key, value string) {
	line, _, _ = strings.Cut(line, "#")
	key, value, _ = strings.Cut(strings.Join(strings.Fields(line), ""), "=")
	return strings.ToLower(key), value
}

// values returns all that a WireGuard file gives for a key in lower case, with lists taken apart.
func values(text, key string) (found []string) {
	for line := range strings.Lines(text) {
		if k, value := setting(line); k == key {
			found = append(found, strings.Split(value, ",")...)
		}
	}
	return found
}

// withoutPeer removes a peer's section from a WireGuard file, however the administrator has changed it.
// Comments after its last setting stay, since they may describe the next peer.
func withoutPeer(text, publicKey string) string {
	lines := slices.Collect(strings.Lines(text))
	start, end, found := 0, 0, false
	for i, line := range lines {
		key, value := setting(line)
		if strings.HasPrefix(key, "[") {
			if found {
				break
			}
			start = i
		}
		if key != "" {
			end = i + 1
		}
		found = found || key == "publickey" && value == publicKey
	}
	if !found {
		return text
	}
	if start > 0 && strings.TrimSpace(lines[start-1]) == "" {
		start--
	}
	return withoutPeer(strings.Join(slices.Delete(lines, start, end), ""), publicKey)
}
