package probe

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"pfshaper/internal/vpn"
)

func prefixList(list string) (out []netip.Prefix) {
	for s := range strings.FieldsSeq(list) {
		out = append(out, netip.MustParsePrefix(s))
	}
	slices.SortFunc(out, netip.Prefix.Compare)
	return out
}

func TestRecogniseHubs(t *testing.T) {
	for _, c := range []struct{ what, name, addrs, remote, routes, socket, want string }{
		{"point to point", "tun0", "10.8.0.1/32", "10.8.0.2", "10.8.0.2/32 192.168.1.0/24 10.0.0.0/8", "", ""},
		{"a /30", "tun0", "10.8.0.1/30", "", "10.8.0.0/30", "", ""},
		{"a subnet client", "tun0", "10.8.0.2/24 fd00::1/64", "", "10.8.0.0/24 0.0.0.0/1 128.0.0.0/1", "", ""},
		{"a net30 client", "tun0", "10.8.0.6/32", "10.8.0.5", "10.8.0.5/32 10.8.0.0/24", "", ""},
		{"a client with one address", "tun0", "100.64.0.7/32", "", "0.0.0.0/0", "/run/wireguard/tun1.sock", ""},
		{"a subnet server", "tun0", "10.8.0.1/24", "", "10.8.0.0/24", "", "server 10.8.0.2 []"},
		{"an IPv6 server", "tun0", "fd00::1/64", "", "fd00::/64", "", "server fd00::2 []"},
		{"a net30 server", "tun0", "10.8.0.1/32", "10.8.0.2", "10.8.0.2/32 10.8.0.0/24", "", "server 10.8.0.6 [10.8.0.0/24]"},
		{"no address", "tun0", "", "", "0.0.0.0/0", "", "unaddressed"},
		{"a link-local address", "tun0", "fe80::1/64", "", "fe80::/64", "", "unaddressed"},
		{"link-local, with a peer", "tun0", "fe80::1/128", "fe80::2", "", "", ""},
		{"WireGuard by its socket", "office", "10.8.0.2/24", "", "", "/var/run/wireguard/office.sock", "hidden wireguard"},
		{"WireGuard by its name", "wg0", "10.8.0.2/24", "", "", "", "hidden wireguard"},
		{"Tailscale, logged out", "tailscale0", "", "", "", "", "tailscale"},
		{"Tailscale by its IPv6 address", "ts0", "100.64.0.1/32 fd7a:115c:a1e0::1/128", "", "", "", "tailscale"},
		{"Tailscale by MagicDNS", "ts0", "100.64.0.1/32", "", "100.100.100.100/32", "", "tailscale"},
	} {
		v := tunnelView{name: c.name, kind: "tuntap", addrs: prefixList(c.addrs), routes: prefixList(c.routes), sockets: strings.Fields(c.socket)}
		v.program.oneFarEnd = c.want == "" || c.want == "unaddressed" // these are OpenVPN's clients
		if c.remote != "" {
			v.remote = []netip.Addr{netip.MustParseAddr(c.remote)}
		}
		got := ""
		if hub := v.hub(); hub != nil && hub.Kind == vpn.Server {
			got = fmt.Sprintf("%s %s %v", hub.Kind, hub.FirstClient, hub.Pools)
		} else if hub != nil {
			got = string(hub.Kind)
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", c.what, got, c.want)
		}
	}
}

const tailscaleStatus = `{"TailscaleIPs": ["100.64.0.1"], "Peer": {
	"b": {"TailscaleIPs": ["fd7a:115c:a1e0::3", "100.64.0.3"], "PrimaryRoutes": ["192.168.3.0/24", "192.168.4.0/24"]},
	"a": {"TailscaleIPs": ["100.64.0.2"], "PrimaryRoutes": ["0.0.0.0/0"], "ExitNode": true}}}`

func allow(protos, sources, dst string, lastPort int) string {
	return fmt.Sprintf(`[{"IPProto": [%s], "Srcs": [%s], "Dsts": [{"Net": %q, "Ports": {"First": 0, "Last": %d}}]}]`, protos, sources, dst, lastPort)
}

func TestFullAccess(t *testing.T) {
	const usual, all = "6, 17, 1, 58", `"0.0.0.0/0", "::/0"`
	for _, c := range []struct{ what, prefs, filter, want string }{
		{"all may reach all", `{}`, allow(usual, all, "0.0.0.0/0", 65535), "[true true]"},
		{"one node may", `{}`, allow(usual, `"100.64.0.2/32"`, "100.64.0.1/32", 65535), "[true false]"},
		{"a router may, but not its subnet", `{}`, allow(usual, `"100.64.0.0/10", "fd7a:115c:a1e0::/48"`, "0.0.0.0/0", 65535), "[true false]"},
		{"some ports", `{}`, allow(usual, all, "0.0.0.0/0", 443), "[false false]"},
		{"only TCP", `{}`, allow("6", all, "0.0.0.0/0", 65535), "[false false]"},
		{"this node, but not its subnet", `{"AdvertiseRoutes": ["10.1.0.0/16"]}`, allow(usual, all, "100.64.0.1/32", 65535), "[false false]"},
		{"shields up", `{"ShieldsUp": true}`, allow(usual, all, "0.0.0.0/0", 65535), "[false false]"},
		{"unread settings", `null`, allow(usual, all, "0.0.0.0/0", 65535), "[false false]"},
		{"unread rules", `{}`, `null`, "[false false]"},
	} {
		var a tailscaleAnswer
		if err := json.Unmarshal(fmt.Appendf(nil, `{"Status": %s, "Prefs": %s, "Filter": %s}`, tailscaleStatus, c.prefs, c.filter), &a); err != nil {
			t.Fatal(err)
		}
		nodes := a.tailnet(prefixList("0.0.0.0/0 192.168.3.0/24"), nil).Nodes
		if got := fmt.Sprint([]bool{nodes[0].FullAccess, nodes[1].FullAccess}); got != c.want {
			t.Errorf("%s: full access is %s, want %s", c.what, got, c.want)
		}
		got := fmt.Sprintf("%v %v %v %v", nodes[0].Exit, nodes[0].Prefixes, nodes[1].Addr, nodes[1].Prefixes)
		if want := "true [100.64.0.2/32] 100.64.0.3 [fd7a:115c:a1e0::3/128 100.64.0.3/32 192.168.3.0/24]"; got != want {
			t.Fatalf("the nodes are %s, want %s", got, want)
		}
	}
}

func TestAnExitNodeKeepsItsNetworksToItself(t *testing.T) {
	var a tailscaleAnswer
	if err := json.Unmarshal(fmt.Appendf(nil, `{"Status": %s, "Prefs": {"AdvertiseRoutes": ["10.1.0.0/16", "0.0.0.0/0"]}}`, tailscaleStatus), &a); err != nil {
		t.Fatal(err)
	}
	accepts := a.accepts(func() ([]netip.Prefix, error) { return prefixList("127.0.0.1/8 203.0.113.5/24"), nil })
	for text, want := range map[string]bool{
		"100.64.0.1": true, "1.1.1.1": true, "203.0.113.5": true, "10.1.2.3": true,
		"203.0.113.6": false, "10.2.0.1": false, "127.0.0.1": false, "100.64.0.2": false, "2001:db8::1": false,
	} {
		if accepts.Contains(netip.MustParseAddr(text)) != want {
			t.Errorf("%s is accepted: %v", text, !want)
		}
	}
}

func TestTailscaledIsAskedSparingly(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "tailscaled.sock")
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	var asked atomic.Int32
	server := http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if path.Base(r.URL.Path) != "status" {
			http.NotFound(w, r)
			return
		}
		asked.Add(1)
		fmt.Fprint(w, tailscaleStatus)
	})}
	go server.Serve(listener)
	defer server.Close()
	if sockets, err := listeningSockets(); !slices.Contains(sockets, socket) {
		t.Errorf("%s is not among the listening sockets (%v)", socket, err)
	}

	var cache tailnetCache
	v := tunnelView{addrs: prefixList("100.64.0.1/32"), sockets: []string{socket}}
	step := func(what string, wantAsked int32, wantAnswer bool) {
		t.Helper()
		if answer := cache.read(v); asked.Load() != wantAsked || (answer != nil) != wantAnswer {
			t.Errorf("%s: asked %d times, with the answer %v", what, asked.Load(), answer)
		}
	}
	step("at first", 1, true)
	cache.asked = time.Now().Add(time.Hour) // however slow this machine is
	step("soon after", 1, true)
	v.routes = prefixList("0.0.0.0/0")
	step("with new routes", 2, true)
	v.addrs = prefixList("100.64.0.9/32")
	step("for another node's device", 3, false)
	server.Close()
	v.addrs = prefixList("100.64.0.1/32")
	step("just after tailscaled stopped", 3, true)
	cache.answered = cache.answered.Add(-2 * tailnetGrace)
	step("long after", 3, false)
}
