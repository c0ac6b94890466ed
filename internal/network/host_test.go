package network

import (
	"flag"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/network/lan"
	"pfshaper/internal/network/record"
)

var update = flag.Bool("update", false, "write the hosts in testdata anew")

// An example is all that a host is made from.
type example struct {
	name   string
	record *record.Record
	around Surroundings
	state  State
}

func (e example) want() Host { return Want(e.record, e.around, e.state) }

func released(t *testing.T, role string) *record.Record {
	t.Helper()
	store := record.Store{Root: t.TempDir()}
	if err := os.CopyFS(store.Root+record.Dir, os.DirFS("record/testdata/6c5902b/"+role)); err != nil {
		t.Fatal(err)
	}
	r, err := store.Read("cover0")
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func examples(t *testing.T) []example {
	uplink := Link{
		Name: "eth0", Uplink: true, HearsRouters: true,
		Addrs: prefixes("192.168.1.2/24", "2001:db8:1::2/64"), Routes: prefixes("192.168.1.0/24", "203.0.113.0/24", "2001:db8:1::/64"),
	}
	guests := Link{Name: "guests", Bridge: true, Guests: true, Addrs: prefixes("172.17.0.1/16"), Routes: prefixes("172.17.0.0/16")}
	plain := Surroundings{Links: []Link{uplink}, IPv6: true, Resolvers: []netip.Addr{netip.MustParseAddr("192.168.1.1")}}
	docker := Surroundings{Links: []Link{uplink, guests}, IPv6: true, Forwards4: true, Resolvers: []netip.Addr{netip.MustParseAddr("127.0.0.53")}}
	noIPv6 := Surroundings{Links: []Link{{Name: "eth0", Uplink: true, Addrs: uplink.Addrs[:1], Routes: uplink.Routes[:1], Sources: []netip.Addr{uplink.Addrs[0].Addr()}}}}

	client, generous := released(t, "client"), released(t, "client")
	generous.Client.LAN, generous.Client.Discovery, generous.Client.OwnSSHPorts = prefixes("192.168.1.0/24", "192.168.9.0/24"), true, []uint16{22}
	server, upgraded := released(t, "server"), released(t, "server")
	server.Server.Resolvers = nil
	server.Server.Sysctls = []record.Sysctl{{Name: AcceptRA("eth0"), Value: "2", Was: "1"}, {Name: Forwarding6, Value: "1", Was: "0"}}
	open := server.Clone()
	open.Server.Reach = prefixes("192.168.1.0/24", "100.64.0.0/10")

	open.Server.Fallback, open.Server.Members[0].Box = &record.Fallback{UDP: true, TLS: true}, true

	box, all := released(t, "client"), record.Services{DHCP: true, DNS: true, Adverts: true}
	box.Client.Sysctls = server.Server.Sysctls
	box.Client.Parts = []record.Part{{Device: "lan0", Serves: all}, {Device: "guest0"}, {Apart: "192.168.77.20"}}
	home := Surroundings{IPv6: true, Links: []Link{
		uplink,
		{Name: "lan0", Bridge: true, Guests: true, Addrs: prefixes("192.168.77.1/24", "fd00:77::1/64"), Routes: prefixes("192.168.77.0/24", "fd00:77::/64")},
		{Name: "guest0", Addrs: prefixes("192.168.78.1/24"), Routes: prefixes("192.168.78.0/24")},
	}}
	devices := map[string][]lan.Device{"lan0": {{MAC: lan.MAC{2, 5: 1}, Address: netip.MustParseAddr("192.168.77.20")}}}

	working := State{Works: true, RelayPort: 953}
	moved := netip.MustParseAddr("2001:db8:2::2")
	return []example{
		{"client", client, plain, working},
		{"client-at-boot", client, Surroundings{IPv6: true}, State{}},
		{"client-silent", client, noIPv6, State{Silent: true, Endpoint: netip.AddrPortFrom(moved, 51820), Proved: moved}},
		{"client-paused", client, plain, State{RelayPort: 953, PausedUntil: time.Unix(4_000_000_000, 0)}},
		{"client-with-guests-and-lan", generous, docker, working},
		{"client-at-a-portal", client, plain, State{Portal: true, RelayPort: 953}},
		{"box", box, home, State{Works: true, RelayPort: 953, Devices: devices}},
		{"server", server, plain, working},
		{"server-with-docker", open, docker, State{RelayPort: 953, HoldsUDP: true}},
		{"server-upgraded", upgraded, Surroundings{Links: noIPv6.Links, Forwards4: true}, State{UserSpace: true, HoldsUDP: true}},
	}
}

func TestTheWholeHostInEachState(t *testing.T) {
	for _, e := range examples(t) {
		path, got := "testdata/"+e.name+".txt", e.want().String()
		if *update {
			if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if want, err := os.ReadFile(path); err != nil || got != string(want) {
			t.Errorf("%s (%v): if this is right, run the test with -update:\n%s", path, err, got)
		}
	}
}

func TestSSHGoesRoundOnlyATunnelThatIsDown(t *testing.T) {
	for _, e := range examples(t) {
		round := strings.Contains(e.want().String(), "ip daddr 198.51.100.2 meta l4proto tcp th dport 22 goto outside")
		if want := e.record.Client != nil && !e.state.Works; round != want {
			t.Errorf("%s: SSH goes round the tunnel: %v", e.name, round)
		}
	}
}

// These addresses are only looked up in the lists. Nothing is sent to them.
func TestWhatClientsMayNotReach(t *testing.T) {
	closed := func(text string) bool {
		a := netip.MustParseAddr(text)
		return slices.ContainsFunc(slices.Concat(notPublic, metadata), func(p netip.Prefix) bool { return p.Contains(a) })
	}
	for _, text := range strings.Fields("10.1.1.1 172.31.0.1 192.168.0.1 100.100.100.200 169.254.169.254 168.63.129.16 fd00:ec2::254 fe80::1 64:ff9b::a00:1 2002:a00:1::1") {
		if !closed(text) {
			t.Errorf("%s is open", text)
		}
	}
	for _, text := range strings.Fields("172.32.0.1 100.128.0.1 203.0.113.2 2001:db8::1") {
		if closed(text) {
			t.Errorf("%s is closed", text)
		}
	}
}

func TestMetadataOpensOnlyByItsOwnAddress(t *testing.T) {
	for reach, opens := range map[string]bool{"0.0.0.0/0": false, "100.64.0.0/10": false, "100.100.100.200/32": true} {
		rules := server{Server: &record.Server{Reach: prefixes(reach)}}.granted().Rules
		if first := rules[0].String(); strings.HasSuffix(first, "accept") != opens {
			t.Errorf("with %s the first rule is %q", reach, first)
		}
	}
}
