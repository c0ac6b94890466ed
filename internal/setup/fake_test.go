package setup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/report"
	"pfshaper/internal/setup/invitation"
	"pfshaper/internal/setup/wire"
)

// A fake is a host whose files are in a temporary folder, and whose programs act on a map.
type fake struct {
	*Machine
	t   *testing.T
	out bytes.Buffer
	now time.Time

	// kernel holds what runs or is loaded. A part's value is the text that it has read from its file.
	kernel map[string]string
	did    []string // the commands that changed something
	// before is called ahead of each such command, which fails if it returns an error.
	before func(command string) error

	systemd   bool
	namespace string
	network   Network
	names     map[string][]netip.Addr
	askedVia  []netip.Addr // the resolvers of the last lookup
	serverAt  netip.Addr   // where a server answers
	sample    wire.Sample

	sampled    bool // the wire has been looked at
	overloaded bool // the daemon blocks the tunnel from then on
}

var publicAddress = netip.MustParseAddr("203.0.113.7")

func steady(perPhase, size int) (s wire.Stream) {
	for i := range s {
		s[i] = slices.Repeat([]int{size}, perPhase)
	}
	return s
}

func newFake(t *testing.T, systemd bool) *fake {
	f := &fake{
		t: t, now: time.Unix(1_800_000_000, 0), kernel: map[string]string{}, systemd: systemd, serverAt: publicAddress,
		names:  map[string][]netip.Addr{"vpn.example.org": {publicAddress}},
		sample: wire.Sample{Out: steady(150, 1480), In: steady(1300, 1480), Seconds: 2.4, Answers: 8},
		network: Network{Devices: []string{"lo", "eth0"}, Addrs: []netip.Addr{netip.MustParseAddr("192.168.1.5")}, Routes: []Route{
			{netip.MustParsePrefix("0.0.0.0/0"), "eth0"}, {netip.MustParsePrefix("192.168.1.0/24"), "eth0"}, {netip.MustParsePrefix("::/0"), "eth0"}}},
	}
	f.Machine = &Machine{System: f, Root: t.TempDir(), Out: &f.out}
	for name, text := range map[string]string{
		"/proc/sys/" + forwarding4: "0", "/proc/sys/" + forwarding6: "0", "/proc/sys/net/ipv6/conf/default/disable_ipv6": "0",
		"/proc/sys/net/ipv4/conf/all/accept_redirects": "1",
		"/proc/sys/net/ipv6/conf/eth0/accept_ra":       "1", "/etc/resolv.conf": "nameserver 192.168.1.1\n", "/var/lib/other": "",
	} {
		f.put(name, text)
	}
	return f
}

func (f *fake) check(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatalf("%v\n%s", err, &f.out)
	}
}

func (f *fake) put(name, text string) {
	f.t.Helper()
	f.check(os.MkdirAll(filepath.Dir(f.path(name)), 0o755))
	f.check(os.WriteFile(f.path(name), []byte(text), 0o600))
}

func (f *fake) edit(name, from, to string) {
	f.t.Helper()
	f.wantIn(name, f.text(name), from)
	f.put(name, strings.Replace(f.text(name), from, to, 1))
}

func (f *fake) wantIn(what, text string, words ...string) {
	f.t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			f.t.Errorf("%s lacks %q:\n%s", what, word, text)
		}
	}
}

func (f *fake) wantError(err error, words ...string) {
	f.t.Helper()
	if err == nil {
		f.t.Fatalf("no error, want one with %q", words)
	}
	f.wantIn("the error", err.Error(), words...)
}

// state is every file but the locks, and all that the kernel holds.
func (f *fake) state() map[string]string {
	state := maps.Clone(f.kernel)
	f.check(filepath.WalkDir(f.Root, func(path string, entry fs.DirEntry, err error) error {
		if name := strings.TrimPrefix(path, f.Root); !strings.HasPrefix(runDir+"/lock", name) {
			state[name] = f.text(name)
		}
		return err
	}))
	return state
}

func (f *fake) wantState(when string, want map[string]string) {
	f.t.Helper()
	got := f.state()
	for _, name := range slices.Concat(slices.Collect(maps.Keys(got)), slices.Collect(maps.Keys(want))) {
		a, has := got[name]
		if b, had := want[name]; a != b || has != had {
			f.t.Fatalf("%s, %s (there: %v) is:\n%s\nwant (there: %v):\n%s\nafter: %q", when, name, has, a, had, b, f.did)
		}
	}
}

func (f *fake) has(key string) bool { _, ok := f.kernel[key]; return ok }

// query answers the commands that change nothing.
func (f *fake) query(argv []string) (out string, ok bool, err error) {
	switch line := strings.Join(argv, " "); {
	case line == "nft list tables inet":
		for key := range f.kernel {
			if iface, ok := strings.CutPrefix(key, "table "); ok {
				out += "table inet pfshaper_" + iface + "\n"
			}
		}
	case line == "ip rule":
		out = f.kernel["rules"]
	case line == "nft -j list chains":
		out = `{"nftables": []}`
	case strings.HasPrefix(line, "iptables -w -S FORWARD"):
		out = "-P FORWARD DROP\n"
		for key := range f.kernel {
			if rule, ok := strings.CutPrefix(key, "iptables "); ok {
				out += "-A " + rule + "\n"
			}
		}
	case argv[0] == "systemctl" && argv[1] == "--quiet":
		if !f.has(argv[2] + " " + argv[3]) {
			err = errors.New("no")
		}
	case slices.Contains(argv, "-S"), argv[0] == "journalctl", argv[1] == "cat", argv[1] == "reset-failed":
	default:
		return "", false, nil
	}
	return out, true, err
}

func (f *fake) Run(argv ...string) (string, error) {
	if out, ok, err := f.query(argv); ok {
		return out, err
	}
	line := strings.Join(argv, " ")
	f.did = append(f.did, line)
	if f.before != nil {
		if err := f.before(line); err != nil {
			return "", err
		}
	}
	return "", f.act(argv)
}

func (f *fake) Spawn(_ string, argv ...string) error { _, err := f.Run(argv...); return err }

func (f *fake) act(argv []string) error {
	last := argv[len(argv)-1]
	switch argv[0] + " " + argv[1] {
	case "nft -f":
		f.kernel["table "+strings.TrimSuffix(filepath.Base(last), ".nft")] = f.text(last)
		delete(f.kernel, "pause")
	case "nft delete":
		delete(f.kernel, "table "+strings.TrimPrefix(last, "pfshaper_"))
		delete(f.kernel, "pause")
	case "pfshaper lockdown":
		f.kernel["lockdown "+last] = ""
	case "pfshaperd --iface":
		f.kernel["daemon "+argv[2]] = f.text("/etc/pfshaper/" + argv[2] + ".toml")
	case "pfshaper reload":
		return f.act([]string{"pfshaperd", "--iface", last})
	case "pfshaper unload":
		delete(f.kernel, "daemon "+last)
		delete(f.kernel, "lockdown "+last)
	case "pfshaper refresh":
		f.kernel["refresher "+argv[3]] = ""
	case "kill 4242":
		maps.DeleteFunc(f.kernel, func(key, _ string) bool { return strings.HasPrefix(key, "refresher ") })
	case "wg-quick up":
		return f.tunnelUp(last)
	case "wg-quick down":
		maps.DeleteFunc(f.kernel, func(key, _ string) bool { return strings.HasPrefix(key, "wg "+last) })
	case "wg set":
		if key := "wg " + argv[2] + " " + argv[4]; last == "remove" {
			delete(f.kernel, key)
		} else if argv[5] == "endpoint" {
			f.kernel[key] = last
		} else {
			f.kernel[key] = ""
		}
	case "sysctl -q":
		for _, word := range argv {
			if name, value, ok := strings.Cut(word, "="); ok {
				f.put("/proc/sys/"+name, value)
			}
		}
	case "iptables -w":
		if rule := "iptables " + strings.Join(argv[3:], " "); argv[2] == "-I" {
			f.kernel[rule] = ""
		} else {
			delete(f.kernel, rule)
		}
	case "systemctl enable", "systemctl restart", "systemctl disable":
		return f.systemctl(argv[1], argv[2:])
	default:
		if !strings.HasPrefix(last, "flush chain") {
			f.t.Fatalf("the fake has no command %q", argv)
		}
		if delete(f.kernel, "pause"); strings.Contains(last, "add rule") {
			f.kernel["pause"] = last
		}
	}
	return nil
}

func (f *fake) tunnelUp(iface string) error {
	if f.has("wg " + iface) {
		return errors.New("the device exists")
	}
	text := f.text("/etc/wireguard/" + iface + ".conf")
	f.kernel["wg "+iface] = fmt.Sprint(values(text, "privatekey"), values(text, "listenport"))
	for _, key := range values(text, "publickey") {
		f.kernel["wg "+iface+" "+key] = strings.Join(values(text, "endpoint"), "")
	}
	if _, hook, ok := strings.Cut(text, "PostUp = "); ok {
		hook, _, _ = strings.Cut(hook, "\n")
		return f.act(strings.Fields(hook))
	}
	return nil
}

func (f *fake) systemctl(verb string, units []string) (err error) {
	for _, unit := range units {
		template, iface, _ := strings.Cut(unit, "@")
		start := map[string]string{"pfshaper-firewall": "nft -f /etc/pfshaper/%s.nft", "pfshaper-lockdown": "pfshaper lockdown --iface %s",
			"pfshaperd": "pfshaperd --iface %s", "wg-quick": "wg-quick up %s"}[template]
		if verb != "enable" && template == "wg-quick" && f.has("is-active "+unit) {
			err = f.act([]string{"wg-quick", "down", iface})
		}
		switch verb {
		case "enable":
			f.kernel["is-enabled "+unit] = ""
		case "restart":
			f.kernel["is-active "+unit] = ""
			err = errors.Join(err, f.act(strings.Fields(fmt.Sprintf(start, iface))))
		case "disable":
			delete(f.kernel, "is-enabled "+unit)
			delete(f.kernel, "is-active "+unit)
		}
	}
	return err
}

func (f *fake) Has(program string) bool           { return program != "ip6tables" }
func (f *fake) Namespace() string                 { return f.namespace }
func (f *fake) Systemd() bool                     { return f.systemd }
func (f *fake) PortFree(port uint16) bool         { return !f.has(fmt.Sprint("port ", port)) }
func (f *fake) Uplink(netip.Addr) (string, error) { return f.network.Devices[1], nil }
func (f *fake) Now() time.Time                    { return f.now }

func (f *fake) Sleep(ctx context.Context, d time.Duration) error {
	f.now = f.now.Add(d)
	return ctx.Err()
}

func (f *fake) Holder(lockFile string) int {
	if f.has("refresher " + strings.TrimSuffix(filepath.Base(lockFile), ".refresh")) {
		return 4242
	}
	return 0
}

func (f *fake) Network() (Network, error) {
	n := f.network
	n.Devices = slices.Clone(n.Devices)
	for key := range f.kernel {
		if words := strings.Fields(key); len(words) == 2 && words[0] == "wg" {
			n.Devices = append(n.Devices, words[1])
		}
	}
	return n, nil
}

func (f *fake) Lookup(_ context.Context, name string, resolvers []netip.Addr) ([]netip.Addr, error) {
	if f.askedVia = resolvers; f.names[name] == nil {
		return nil, errors.New("no such host")
	}
	return f.names[name], nil
}

func (f *fake) Handshakes(iface string) (map[string]time.Time, error) {
	times := map[string]time.Time{}
	for key, endpoint := range f.kernel {
		at, err := netip.ParseAddrPort(endpoint)
		if peer, ok := strings.CutPrefix(key, "wg "+iface+" "); ok && err == nil && at.Addr() == f.serverAt {
			times[peer] = f.now
		}
	}
	return times, nil
}

func (f *fake) Status(iface string) (*report.Report, error) {
	if !f.has("daemon " + iface) {
		return &report.Report{State: report.Off}, nil
	}
	if f.overloaded && f.sampled {
		return &report.Report{State: report.Blocked, Live: &report.Live{}, Warnings: []string{"this host is too slow"}}, nil
	}
	return &report.Report{State: report.Shaping, Live: &report.Live{}, Peers: []report.Peer{{Paired: true}}}, nil
}

func (f *fake) Capture(ctx context.Context, _ string, _ netip.Addr, length time.Duration) (wire.Sample, error) {
	f.sampled = true
	return f.sample, f.Sleep(ctx, length)
}

var serverOptions = ServerOptions{Address: "vpn.example.org", RateBPS: 100e6}

func newServerFake(t *testing.T, systemd bool) *fake {
	f := newFake(t, systemd)
	f.check(f.Setup(t.Context(), serverOptions))
	return f
}

func (f *fake) invite(name string) invitation.Invitation {
	f.t.Helper()
	var file bytes.Buffer
	f.check(f.Invite(f.t.Context(), name, "", &file))
	v, err := invitation.Read(&file)
	f.check(err)
	return v
}

func (f *fake) join(v invitation.Invitation, o JoinOptions) error {
	o.Timeout = 20 * time.Second
	return f.Join(f.t.Context(), v, o)
}

func newClientFake(t *testing.T, systemd bool) (*fake, invitation.Invitation) {
	f, v := newFake(t, systemd), newServerFake(t, false).invite("laptop")
	f.check(f.join(v, JoinOptions{}))
	return f, v
}
