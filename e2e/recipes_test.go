package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// A kitchen is the network on which the listings of docs/recipes.md are tried.
//
//	client ---- nat ---- server ---- web
type kitchen struct {
	lab                      *netlab.Lab
	client, nat, server, web *netlab.Host
	page                     string
}

const (
	serverAddress = "203.0.113.2"
	natAddress    = "192.0.2.1"
	web4, web6    = "203.0.113.130", "2001:db8:2::2"
)

func newKitchen(t *testing.T) kitchen {
	t.Helper()
	k := kitchen{lab: labtest.New(t)}
	for _, program := range []string{"wg-quick", "nft", "sysctl"} {
		labtest.Program(t, program)
	}
	if !inGuest {
		labtest.Program(t, "wireguard-go")
	}
	k.nat, k.web = labtest.Must(k.lab.Host())(t), labtest.Must(k.lab.Host())(t)
	k.plugClient(t)
	k.plugServer(t, serverAddress)
	labtest.Check(t, k.nat.Forward())
	script(t, k.nat, `nft 'table ip nat { chain out { type nat hook postrouting priority srcnat; oifname "wan" masquerade random; }; }'`)

	server, laptop := labtest.Must(wgtypes.GeneratePrivateKey())(t), labtest.Must(wgtypes.GeneratePrivateKey())(t)
	k.page = strings.NewReplacer(
		"SERVER_PRIVATE_KEY", server.String(), "SERVER_PUBLIC_KEY", server.PublicKey().String(),
		"LAPTOP_PRIVATE_KEY", laptop.String(), "LAPTOP_PUBLIC_KEY", laptop.PublicKey().String(),
		"SERVER_ADDRESS", serverAddress, "10.9.0.", "198.51.100.", "fd09::", "2001:db8:1::", "192.168.1.", "192.0.2.",
	).Replace(shippedFile(t, "docs/recipes.md", "/usr/share/doc/pfshaper/docs/recipes.md"))
	return k
}

func linkEnd(h *netlab.Host, name string, addrs ...string) netlab.End {
	return netlab.End{Host: h, Name: name, Addrs: addrs}
}

// plugClient connects a new client.
func (k *kitchen) plugClient(t *testing.T) {
	t.Helper()
	k.client = labtest.Must(k.lab.Host())(t)
	labtest.Check(t, errors.Join(
		netlab.Connect(linkEnd(k.client, netlab.Eth, "192.0.2.2/25"), linkEnd(k.nat, netlab.Eth, natAddress+"/25")),
		k.client.Route("0.0.0.0/0", natAddress, netlab.Eth), k.client.Segment(netlab.Eth)))
}

// plugServer connects a new server.
func (k *kitchen) plugServer(t *testing.T, address string) {
	t.Helper()
	k.server = labtest.Must(k.lab.Host())(t)
	labtest.Check(t, errors.Join(
		netlab.Connect(linkEnd(k.nat, "wan", "203.0.113.1/25"), linkEnd(k.server, netlab.Eth, address+"/25")),
		netlab.Connect(linkEnd(k.server, "eth1", "203.0.113.129/25", "2001:db8:2::1/64"), linkEnd(k.web, netlab.Eth, web4+"/25", web6+"/64")),
		k.nat.Route("0.0.0.0/0", address, "wan"), k.server.Segment(netlab.Eth)))
}

// exchange sends a little each way over a new TCP connection.
func exchange(t *testing.T, from, to *netlab.Host, address string, port uint16, limit time.Duration) error {
	ctx := labtest.Context(t, limit)
	conn, err := netlab.Dial(ctx, from, to, netlab.At(address, port))
	if err != nil {
		return err
	}
	defer conn.Close()
	return errors.Join(conn.Upload(ctx, 2000), conn.Download(ctx, 2000))
}

// listing returns the page's listing of a file on a machine.
func (k kitchen) listing(t *testing.T, file, machine string) string {
	t.Helper()
	_, rest, found := strings.Cut(k.page, fmt.Sprintf("\n# %s on the %s\n", file, machine))
	if !found {
		t.Fatalf("the recipes have no %s for the %s", file, machine)
	}
	text, _, _ := strings.Cut(rest, "```")
	return text
}

// A cook is a machine with a recipe's firewall and kernel settings loaded, and its wg0.conf written.
type cook struct {
	host        *netlab.Host
	iface, conf string // wg0 has another name, since wireguard-go's sockets are shared by all namespaces
}

const (
	wireGuardFile = "/etc/wireguard/wg0.conf"
	firewallFile  = "/etc/nftables.conf"
	sysctlFile    = "/etc/sysctl.d/99-wg0.conf"

	routersServer = "router's server"
)

// recipeFile returns a machine's whole file. Two of the router's listings are additions to the laptop's, and its server adds one.
func (k kitchen) recipeFile(t *testing.T, file, machine string) string {
	t.Helper()
	if machine == routersServer && file == wireGuardFile {
		return k.listing(t, file, "server") + k.listing(t, file, machine)
	}
	if machine == routersServer {
		return k.listing(t, file, "server")
	}
	text := k.listing(t, file, machine)
	if machine != "router" || file == firewallFile {
		return text
	}
	before, peer, found := strings.Cut(k.listing(t, file, "laptop"), "[Peer]")
	if found {
		return before + text + "[Peer]" + peer
	}
	return before + text
}

func (k kitchen) prepare(t *testing.T, h *netlab.Host, machine string) cook {
	t.Helper()
	iface, dir := fmt.Sprintf("wg%08x", rand.Uint32()), t.TempDir()
	c := cook{h, iface, filepath.Join(dir, iface+".conf")}
	labtest.Check(t, os.WriteFile(c.conf, []byte(k.recipeFile(t, wireGuardFile, machine)), 0o600))
	rules, settings := filepath.Join(dir, "nftables.conf"), filepath.Join(dir, "sysctl.conf")
	labtest.Check(t, os.WriteFile(rules, []byte(strings.ReplaceAll(k.recipeFile(t, firewallFile, machine), "wg0", iface)), 0o600))
	labtest.Check(t, os.WriteFile(settings, []byte(k.recipeFile(t, sysctlFile, machine)), 0o600))
	load := fmt.Sprintf("nft -f %q; nft list ruleset", rules)
	if first, second := script(t, h, "%s", load), script(t, h, "%s", load); second != first {
		t.Errorf("loading the %s's firewall again changes it from:\n%s\nto:\n%s", machine, first, second)
	}
	script(t, h, "sysctl -p %q", settings)
	t.Cleanup(func() { _, _ = h.Run("wg-quick", "down", c.conf) }) // wireguard-go ends with its device
	return c
}

func (c cook) wgQuick(t *testing.T, action string) {
	t.Helper()
	script(t, c.host, "wg-quick %s %q", action, c.conf)
}

// up starts the daemon and then the tunnel, in the order of a boot.
func (c cook) up(t *testing.T, config string) *netlab.Daemon {
	t.Helper()
	args := []string{"--wait"}
	if inGuest {
		args = append(args, "--rate", fmt.Sprintf("%.0fbit", tunnelSlots()*tunnelMTU*8), "--max-delay", "1s")
	}
	d := labtest.Launch(t, labtest.Shaper(t, c.host, c.iface, config, args...))
	labtest.Check(t, d.AwaitState(t.Context(), "waiting"))
	c.wgQuick(t, "up")
	labtest.Check(t, d.AwaitShaping(t.Context()))
	return d
}

// slotsOf is the number of frames a second for a rate in a listing.
func slotsOf(megabits float64) float64 {
	if inGuest {
		return tunnelSlots()
	}
	return megabits * 1e6 / 8 / tunnelMTU
}

// watch returns what the path sees in each direction, handshakes aside.
func (k kitchen) watch(t *testing.T, during func()) (up, down netlab.Frames) {
	t.Helper()
	up = wireAt(t, k.nat, func() { down = labtest.Record(t, k.nat, netlab.Tap{Iface: "wan"}, during).Traffic() })
	return withoutHandshakes(up), withoutHandshakes(down)
}

// browse is a pause, and then a request and a page over each of the addresses.
func (k kitchen) browse(t *testing.T, from *netlab.Host, addresses ...string) {
	t.Helper()
	aWhile()
	ctx := labtest.Context(t, 3*tunnelPatience)
	for _, address := range addresses {
		conn := labtest.Must(netlab.Dial(ctx, from, k.web, netlab.At(address, 443)))(t)
		labtest.Check(t, conn.Upload(ctx, 10_000))
		labtest.Check(t, conn.Download(ctx, 100_000))
		conn.Close()
	}
}

const shaperFile = "/etc/pfshaper/wg0.toml"

func TestRecipeLaptopAndServer(t *testing.T) {
	k := newKitchen(t)
	script(t, k.client, "sysctl -w net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.eth0.rp_filter=1")
	const pppoe = 1492
	labtest.Check(t, errors.Join(k.nat.SetMTU("wan", pppoe), k.server.SetMTU(netlab.Eth, pppoe)))
	server, laptop := k.prepare(t, k.server, "server"), k.prepare(t, k.client, "laptop")
	chatter := labtest.Must(netlab.NewProbe(k.client, k.web, netlab.At(web4, 4000)))(t)
	size := wgFrameSize(serverAddress)

	// The laptop talks from before the tunnel exists until after it has gone and come back.
	var serverDaemon *netlab.Daemon
	up, down := k.watch(t, func() {
		defer chatter.Stream(tunnelSlots()/10, 100)()
		serverDaemon = server.up(t, k.listing(t, shaperFile, "server"))
		d := laptop.up(t, k.listing(t, shaperFile, "laptop"))
		labtest.Check(t, chatter.Reach(t.Context(), tunnelPatience))
		k.browse(t, k.client, web4, web6)

		// The network pushes a route that is narrower than the tunnel's.
		labtest.Check(t, k.client.Route(web4+"/32", natAddress, netlab.Eth))
		labtest.Check(t, exchange(t, k.client, k.web, web4, 80, tunnelPatience))

		laptop.wgQuick(t, "down")
		labtest.Check(t, d.AwaitState(t.Context(), "waiting"))
		laptop.wgQuick(t, "up")
		labtest.Check(t, d.AwaitShaping(t.Context()))
		labtest.Check(t, chatter.Reach(t.Context(), tunnelPatience))

		// wg-quick routes ciphertext by its firewall mark, and the re-timer must find that route too.
		labtest.Check(t, os.WriteFile(d.ConfigFile, []byte(retimedConfig()+"lockdown = true\n"), 0o600))
		labtest.Must(d.Control("reload"))(t)
	})
	expectConstant(t, "up", up, size, slotsOf(2))
	expectConstant(t, "down", down, size, slotsOf(8))
	awaitHeld(t, chatter, k.web, netlab.Eth, true)

	// With the server's daemon stopped nothing comes back through the tunnel, and its owner must still get in.
	serverDaemon.Stop(syscall.SIGTERM)
	script(t, k.nat, "ip neighbour flush dev eth0")
	labtest.Check(t, exchange(t, k.client, k.server, serverAddress, 22, tunnelPatience))
}

func TestRecipeServerForwardsOnlyToTheInternet(t *testing.T) {
	k := newKitchen(t)
	k.prepare(t, k.server, "server").wgQuick(t, "up")
	k.prepare(t, k.client, "laptop").wgQuick(t, "up")
	labtest.Check(t, k.web.Route("0.0.0.0/0", "203.0.113.129", netlab.Eth))

	// The web host also stands for the server's private neighbours.
	private := []string{"10.20.0.2/32", "100.64.7.7/32", "169.254.7.7/32", "172.16.7.7/32", "192.168.7.7/32", "fd20::2/128"}
	labtest.Check(t, k.web.AddAddrs(netlab.Eth, private...))
	for _, prefix := range private {
		labtest.Check(t, k.server.Route(prefix, "", "eth1"))
	}
	reach := func(from *netlab.Host, prefix string, limit time.Duration) error {
		address, _, _ := strings.Cut(prefix, "/")
		return exchange(t, from, k.web, address, 80, limit)
	}
	labtest.Check(t, errors.Join(reach(k.client, web4, tunnelPatience), reach(k.client, web6, tunnelPatience)))
	for _, prefix := range private {
		if reach(k.client, prefix, 300*time.Millisecond) == nil {
			t.Errorf("the laptop reaches %s", prefix)
		}
	}
	if reach(k.nat, web4, 300*time.Millisecond) == nil {
		t.Error("the server forwards for a host that is not its client")
	}

	// The control: only the forward chain stood in the way.
	script(t, k.server, "nft insert rule inet firewall forward accept")
	for _, prefix := range private {
		labtest.Check(t, reach(k.client, prefix, tunnelPatience))
	}
	labtest.Check(t, reach(k.nat, web4, tunnelPatience))
}

func TestRecipeGateway(t *testing.T) {
	k := newKitchen(t)
	k.prepare(t, k.server, "server").up(t, k.listing(t, shaperFile, "gateway"))
	k.prepare(t, k.client, "laptop").up(t, k.listing(t, shaperFile, "laptop"))
	reachingProbe(t, k.client, k.web, netlab.At(web4, 4000))
	_, down := k.watch(t, aWhile)
	expectConstant(t, "down", down, wgFrameSize(serverAddress), slotsOf(4))
}

func TestRecipeRouter(t *testing.T) {
	k := newKitchen(t)
	phone := labtest.Must(k.lab.Host())(t)
	labtest.Check(t, netlab.Connect(netlab.End{Host: k.client, Name: "lan0", Addrs: []string{"192.0.2.129/25"}},
		netlab.End{Host: phone, Name: netlab.Eth, Addrs: []string{"192.0.2.130/25"}}))
	labtest.Check(t, phone.Route("0.0.0.0/0", "192.0.2.129", netlab.Eth))
	server := k.prepare(t, k.server, routersServer).up(t, k.listing(t, shaperFile, routersServer))
	router := k.prepare(t, k.client, "router").up(t, k.listing(t, shaperFile, "router"))
	(&journey{T: t}).awaitPeer("the router", router, hasParts(2))
	reachingProbe(t, phone, k.web, netlab.At(web4, 4000))

	up, down := k.watch(t, func() { k.browse(t, phone, web4) })
	expectConstant(t, "up", up, wgFrameSize(serverAddress), slotsOf(6))
	expectConstant(t, "down", down, wgFrameSize(serverAddress), slotsOf(8))
	for _, d := range []*netlab.Daemon{router, server} {
		if status := labtest.Must(d.Status())(t); status.Flows[0].Real < 10 || status.Flows[1].Real >= status.Flows[0].Real {
			t.Errorf("the phone's packets did not take its part: %s", status.JSON)
		}
	}
}

func TestRecipeCommercialVPN(t *testing.T) {
	k := newKitchen(t)
	k.prepare(t, k.server, "server").wgQuick(t, "up")
	// A provider hands out single addresses, which tell nothing about the far end.
	k.page = strings.Replace(k.page, "198.51.100.2/25, 2001:db8:1::2/64", "198.51.100.2/32, 2001:db8:1::2/128", 1)
	d := k.prepare(t, k.client, "laptop").up(t, k.listing(t, shaperFile, "laptop"))
	reachingProbe(t, k.client, k.web, netlab.At(web4, 4000))

	var answers netlab.Frames
	if passedOn := wireAt(t, k.web, func() { _, answers = k.watch(t, aWhile) }); len(answers)+len(passedOn) > 0 {
		t.Errorf("the provider answered %d dummies and passed on %d", len(answers), len(passedOn))
	}
	up, down := k.watch(t, func() { k.browse(t, k.client, web4) })
	expectConstant(t, "up", up, wgFrameSize(serverAddress), slotsOf(2))
	if got := down.Bytes(); got < 100_000 || got > 150_000 {
		t.Errorf("a page of 100 kB should show on the way back, but that carried %d bytes", got)
	}
	awaitWarning(t, d, inboundWarning, true)
}
