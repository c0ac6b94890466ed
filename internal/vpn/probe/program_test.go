package probe

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/vpn"
)

func TestNoAddressShowsOneFarEnd(t *testing.T) {
	for _, c := range []struct{ addrs, remote, want string }{
		{"10.9.0.5/24", "", "unknown 10.9.0.1"},
		{"10.9.0.5/24", "10.9.0.7", "unknown 10.9.0.7"},
		{"10.9.0.6/32", "10.9.0.5", "unknown 10.9.0.5"},
		{"10.9.0.1/30", "", "unknown 10.9.0.2"},
		{"10.9.0.1/31", "", "unknown 10.9.0.0"},
		{"fd00::5/64", "", "unknown fd00::1"},
		{"10.9.0.5/32", "", "unknown invalid IP"},
		{"", "fe80::1", "unknown invalid IP"},
		{"10.9.0.1/24", "", "server 10.9.0.2"},
	} {
		v := tunnelView{name: "mesh0", kind: "tuntap", addrs: prefixList(c.addrs), routes: prefixList("0.0.0.0/0")}
		if c.remote != "" {
			v.remote = []netip.Addr{netip.MustParseAddr(c.remote)}
		}
		hub := v.hub()
		if hub == nil || fmt.Sprintf("%s %s", hub.Kind, hub.FirstClient) != c.want || len(hub.Routes) > 0 {
			t.Errorf("%s: got %+v, want %s and no route", c.addrs, hub, c.want)
		}
	}
}

func TestOpenVPNsOptionsAreRead(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"client.conf":   "client\r\ndev tun\r\n# server 10.8.0.0 255.255.255.0\r\n;client-to-client\r\nallow-compression asym\r\n",
		"server.conf":   "dev \"vpn0\"\n\tmode server\nconfig 'and more.conf'\n",
		"and more.conf": "client-to-client\nallow-compression yes\n",
		"loop.conf":     "config loop.conf\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if err := unix.Mkfifo(filepath.Join(dir, "pipe"), 0o600); err != nil {
		t.Fatal(err)
	}
	for args, want := range map[string]openVPNOptions{
		"--dev tun0 --client":             {device: "tun0"},
		"--dev tun0 --server 10.8.0.0":    {device: "tun0", server: true},
		"DIR/client.conf":                 {device: "tun"},
		"--cd DIR --config server.conf":   {device: "vpn0", server: true, compresses: true, relays: true},
		"--dev tun0 --config client.conf": {device: "tun0", unread: true},
		"--cd DIR --config loop.conf":     {unread: true},
		"--config DIR/pipe":               {unread: true},
	} {
		process := t.TempDir()
		line := strings.ReplaceAll(strings.ReplaceAll("openvpn "+args+" ", " ", "\x00"), "DIR", dir)
		if err := os.WriteFile(filepath.Join(process, "cmdline"), []byte(line), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := readOpenVPN(process); got != want {
			t.Errorf("%s: got %+v, want %+v", args, got, want)
		}
	}
}

func TestADeviceIsOpenVPNsOnlyIfThatIsShown(t *testing.T) {
	says := func(device string) openVPNProcess { return openVPNProcess{options: openVPNOptions{device: device}} }
	holds := func(device string) openVPNProcess {
		return openVPNProcess{options: openVPNOptions{device: "tun"}, held: device, shown: true}
	}
	server := openVPNProcess{options: openVPNOptions{device: "tun", server: true}}
	for what, c := range map[string]struct {
		all     []openVPNProcess
		tunnels string
		want    bool
	}{
		"no OpenVPN":                      {nil, "tun0", false},
		"it holds the device":             {[]openVPNProcess{holds("tun0")}, "tun0 tun1", true},
		"it holds another":                {[]openVPNProcess{holds("tun1")}, "tun0 tun1", false},
		"it names the device":             {[]openVPNProcess{says("tun0")}, "tun0 tun1", true},
		"it has the only one":             {[]openVPNProcess{says("tun")}, "tun0", true},
		"another names the other":         {[]openVPNProcess{says("tun"), says("tun1")}, "tun0 tun1", true},
		"one of two is another program's": {[]openVPNProcess{says("tun")}, "tun0 tun1", false},
		"it may be the server's":          {[]openVPNProcess{says("tun"), server}, "tun0 tun1", false},
	} {
		found := runnerOf("tun0", c.all, func() []string { return strings.Fields(c.tunnels) })
		if (found != nil) != c.want {
			t.Errorf("%s: found %+v", what, found)
		}
	}
}

func TestIPsecsFarEndsAreCounted(t *testing.T) {
	to := func(ifid int, outer string, proto netlink.Proto) netlink.XfrmPolicy {
		step := netlink.XfrmPolicyTmpl{Dst: net.ParseIP(outer), Proto: proto, Mode: netlink.XFRM_MODE_TUNNEL}
		return netlink.XfrmPolicy{Ifid: ifid, Dir: netlink.XFRM_DIR_OUT, Tmpls: []netlink.XfrmPolicyTmpl{step}}
	}
	const esp, comp = netlink.XFRM_PROTO_ESP, netlink.XFRM_PROTO_COMP
	policies := []netlink.XfrmPolicy{
		to(1, "192.0.2.1", esp), to(1, "192.0.2.1", esp), to(2, "192.0.2.2", esp), to(2, "192.0.2.3", esp), to(3, "192.0.2.4", comp),
	}
	for ifid, want := range map[int]program{1: {oneFarEnd: true}, 2: {}, 3: {oneFarEnd: true, Habits: vpn.Habits{Compresses: true}}} {
		if got := ipsecProgram(policies, ifid); got != want {
			t.Errorf("device %d: got %+v, want %+v", ifid, got, want)
		}
	}
}

func TestAnEndpointHasOneSession(t *testing.T) {
	shared, own := netip.MustParseAddrPort("192.0.2.2:1"), netip.MustParseAddrPort("192.0.2.2:2")
	w := WireGuard{
		Peers:    []vpn.Peer{{PublicKey: "old", Endpoint: shared}, {PublicKey: "new", Endpoint: shared}, {PublicKey: "other", Endpoint: own}},
		Sessions: map[string]Session{"old": {Live: true, Handshake: 2}, "new": {Live: true, Handshake: 3}, "other": {Live: true, Handshake: 1}},
	}
	w.endSuperseded()
	if w.Sessions["old"].Live || !w.Sessions["new"].Live || !w.Sessions["other"].Live {
		t.Errorf("the sessions are %+v", w.Sessions)
	}
}
