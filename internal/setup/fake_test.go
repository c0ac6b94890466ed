package setup

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/network"
	"pfshaper/internal/network/desk"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/lan"
	"pfshaper/internal/network/reach"
	"pfshaper/internal/network/record"
	"pfshaper/internal/setup/proof"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

const (
	recordFile = record.Dir + "/cover0.json"
	ownFile    = "/etc/pfshaper/cover0.toml"
)

// A fake is a host whose files are in a temporary folder, and whose kernel is a map.
type fake struct {
	*Machine
	t   *testing.T
	out bytes.Buffer
	now time.Time

	// kernel holds what runs or is loaded. A daemon's value is the settings that it has read, and a tunnel's is its host.
	kernel map[string]string
	did    []string // the steps that changed something
	// before is called ahead of each such step, which fails if it returns an error.
	before func(step string) error

	systemd   bool
	namespace string
	links     []network.Link
	names     map[string][]netip.Addr
	answers   bool // the server does
	sample    proof.Sample
	reached   reach.Result

	sampled    bool   // the wire has been looked at
	overloaded bool   // the daemon blocks the tunnel from then on
	fault      string // of the daemon's keeper

	trouble string // the connection's state, unless it works
	cause   string
	offers  map[string][]lan.Offer
	taken   record.Services // by another program
	told    []desk.Request
	noDesk  bool
}

var publicAddress = netip.MustParseAddr("203.0.113.7")

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func steady(perPhase, size int) (s proof.Stream) {
	for i := range s {
		s[i] = slices.Repeat([]int{size}, perPhase)
	}
	return s
}

func newFake(t *testing.T, systemd bool) *fake {
	f := &fake{
		t: t, now: time.Unix(1_800_000_000, 0), kernel: map[string]string{}, systemd: systemd, answers: true,
		names:   map[string][]netip.Addr{"vpn.example.org": {publicAddress}},
		sample:  proof.Sample{Out: steady(150, 1480), In: steady(1300, 1480), Seconds: 2.4, Answers: 8},
		reached: reach.Result{Route: reach.Finding{Works: true}, Name: reach.Finding{Works: true}},
		links: []network.Link{{
			Name: "eth0", Uplink: true, HearsRouters: true, Addrs: prefixes("192.168.1.5/24", "2001:db8:1::5/64"), Routes: prefixes("192.168.1.0/24", "2001:db8:1::/64"),
		}},
	}
	f.Machine = &Machine{System: f, Root: t.TempDir(), Out: &f.out}
	for name, value := range map[string]string{
		network.Forwarding4: "0", network.Forwarding6: "0", network.Forwards4("eth0"): "0", network.AcceptRA("eth0"): "1",
		"net/ipv6/conf/default/disable_ipv6": "0", "net/ipv4/conf/all/src_valid_mark": "0", "net/ipv4/conf/all/arp_ignore": "0",
	} {
		f.put("/proc/sys/"+name, value)
	}
	f.put("/etc/resolv.conf", "nameserver 192.168.1.1\n")
	f.put(networkManagerDir+"/other.conf", "")
	f.put("/var/lib/other", "")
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

// state is every file but the lock, and all that the kernel holds.
func (f *fake) state() map[string]string {
	state := maps.Clone(f.kernel)
	f.check(filepath.WalkDir(f.Root, func(path string, entry fs.DirEntry, err error) error {
		if name := strings.TrimPrefix(path, f.Root); !strings.HasPrefix(record.RunDir+"/lock", name) {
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

// do notes a step, and takes it unless the test has it fail.
func (f *fake) do(step string, act func()) error {
	f.did = append(f.did, step)
	if f.before != nil {
		if err := f.before(step); err != nil {
			return err
		}
	}
	act()
	return nil
}

func (f *fake) record(iface string) *record.Record {
	f.t.Helper()
	r, err := f.records().Read(iface)
	f.check(err)
	return r
}

// keep does what a daemon does with the record.
func (f *fake) keep(iface string) {
	r := f.record(iface)
	around, _ := f.Look()
	want := network.Want(r, around, network.State{})
	f.kernel["daemon "+iface], f.kernel["gate "+iface], f.kernel["table "+iface], f.kernel["tunnel "+iface] = r.Settings(), "", "", want.String()
	f.set(want.Settings)
	f.setPeers(r)
}

func (f *fake) setPeers(r *record.Record) {
	var keys []string
	for _, p := range network.Want(r, network.Surroundings{}, network.State{Now: f.now}).Device.Peers {
		keys = append(keys, p.PublicKey)
	}
	f.kernel["peers "+r.Iface] = strings.Join(keys, " ")
}

func (f *fake) set(settings []network.Setting) {
	for _, s := range settings {
		if f.exists("/proc/sys/" + s.Name) {
			f.put("/proc/sys/"+s.Name, s.Value)
		}
	}
}

func (f *fake) Run(argv ...string) (string, error) {
	switch {
	case argv[0] == "systemctl" && argv[1] == "--quiet" && !f.has(argv[2]+" "+argv[3]):
		return "", errors.New("no")
	case argv[1] == "--quiet", argv[0] == "journalctl", argv[1] == "cat", argv[1] == "reset-failed", argv[0] == "nmcli":
		return "", nil
	}
	return "", f.do(strings.Join(argv, " "), func() {
		for _, unit := range argv[2:] {
			switch template, iface, _ := strings.Cut(unit, "@"); argv[1] {
			case "enable":
				f.kernel["is-enabled "+unit] = ""
			case "disable":
				delete(f.kernel, "is-enabled "+unit)
			case "start":
				if f.kernel["is-active "+unit] = ""; template == "pfshaperd" {
					f.keep(iface)
				}
			case "stop":
				if delete(f.kernel, "is-active "+unit); template == "pfshaper-firewall" && f.has("is-enabled "+unit) {
					f.t.Error("the kill switch's unit was stopped while the network requires it")
				}
			default:
				f.t.Fatalf("the fake has no command %q", argv)
			}
		}
	})
}

func (f *fake) Spawn(_ string, argv ...string) error {
	return f.do(strings.Join(argv, " "), func() { f.keep(argv[2]) })
}

func (f *fake) Ask(iface string, r admin.Request) (admin.Answer, error) {
	if !f.has("daemon " + iface) {
		return admin.Answer{}, admin.ErrNoDaemon
	}
	err := f.do("ask "+r.Op, func() {
		switch r.Op {
		case admin.Pause:
			f.pause(r.Pause)
		case admin.Portal:
			if delete(f.kernel, "portal"); r.Open && f.trouble != "" {
				f.kernel["portal"] = ""
			}
		default:
			_ = f.records().Change(iface, func(r *record.Record) error { // it waits while a command holds the lock
				if r.Client != nil && r.Client.Enrolling() {
					r.Client.MoveTo(r.Client.Enrolled())
				}
				return nil
			})
			f.keep(iface)
		}
	})
	status, _ := f.Status(iface)
	return admin.Answer{Report: status}, err
}

func (f *fake) pause(length time.Duration) {
	if delete(f.kernel, "pause"); length > 0 {
		f.kernel["pause"] = length.String()
	}
}

func (f *fake) drop(keys ...string) func() {
	return func() {
		for _, key := range keys {
			delete(f.kernel, key)
		}
	}
}

func (f *fake) StopDaemon(iface string) error {
	if !f.has("daemon " + iface) {
		return nil
	}
	return f.do("stop daemon", f.drop("daemon "+iface, "is-active pfshaperd@"+iface))
}

func (f *fake) Unload(iface string) error { return f.do("unload", f.drop("gate "+iface)) }
func (f *fake) EndHolder(string) error    { return f.do("end refresher", f.drop("refresher")) }

func (f *fake) RemoveWgQuick(r *record.Record) error {
	return f.do("remove wg-quick", f.drop("wg-quick", "tunnel "+r.Iface, "peers "+r.Iface))
}

func (f *fake) Remove(r *record.Record, restore []network.Setting) error {
	return f.do("remove network", func() {
		f.drop("tunnel "+r.Iface, "peers "+r.Iface, "table "+r.Iface, "pause")()
		f.set(restore)
	})
}

func (f *fake) LoadFirewall(_ *record.Record, pause time.Duration) error {
	return f.do("load firewall", func() { f.pause(pause) })
}

func (f *fake) SetPeers(r *record.Record) error {
	return f.do("set peers", func() { f.setPeers(r) })
}

func (f *fake) Has(string) bool                { return true }
func (f *fake) Namespace() string              { return f.namespace }
func (f *fake) Systemd() bool                  { return f.systemd }
func (f *fake) Now() time.Time                 { return f.now }
func (f *fake) OtherVPN() bool                 { return f.has("wg-quick") }
func (f *fake) HasTable(r *record.Record) bool { return f.has("table " + r.Iface) }

func (f *fake) PortFree(protocol string, port uint16) bool {
	return !f.has(fmt.Sprint(protocol, " port ", port))
}

func (f *fake) Offers(_ context.Context, device string) ([]lan.Offer, error) {
	return f.offers[device], nil
}

func (f *fake) FreeServices(string, netip.Addr) record.Services {
	return record.Services{DHCP: !f.taken.DHCP, DNS: !f.taken.DNS}
}

func (f *fake) AskDesk(_ context.Context, _ record.Home, r desk.Request, _ time.Duration) (desk.Answer, error) {
	if f.noDesk {
		return desk.Answer{}, desk.ErrSilent
	}
	f.told = append(f.told, r)
	return desk.Answer{}, nil
}

func (f *fake) Sleep(ctx context.Context, d time.Duration) error {
	f.now = f.now.Add(d)
	return ctx.Err()
}

func (f *fake) Look() (network.Surroundings, error) {
	return network.Surroundings{
		Links: f.links, IPv6: f.sysctl("net/ipv6/conf/default/disable_ipv6") == "0", Forwards4: f.sysctl(network.Forwarding4) == "1", Resolvers: network.Resolvers(f.Root),
	}, nil
}

func (f *fake) Locate(ctx context.Context, server string, _ bool) ([]netip.Addr, error) {
	lookup := func(_ context.Context, name string) ([]netip.Addr, error) {
		if f.names[name] == nil {
			return nil, errors.New("no such host")
		}
		return slices.Clone(f.names[name]), nil
	}
	return network.Locator{Lookup: lookup, Routable: func(netip.Addr) bool { return true }}.Locate(ctx, server)
}

func (f *fake) Handshakes(iface string) (map[string]time.Time, error) {
	if !f.has("peers " + iface) {
		return nil, fs.ErrNotExist
	}
	times := map[string]time.Time{}
	for _, key := range strings.Fields(f.kernel["peers "+iface]) {
		if times[key] = (time.Time{}); f.answers {
			times[key] = f.now
		}
	}
	return times, nil
}

func (f *fake) Status(iface string) (*status.Report, error) {
	live := &status.Live{Network: &status.Network{Fault: f.fault, Cause: f.cause, PortalOpen: f.has("portal")}}
	switch {
	case !f.has("daemon " + iface):
		return &status.Report{State: status.Blocked, Paused: f.has("pause")}, nil
	case f.has("pause"):
		return &status.Report{State: status.Paused, Paused: true, Live: live}, nil
	case f.overloaded && f.sampled:
		return &status.Report{State: status.Blocked, Live: live, Warnings: []status.Warning{{Problem: "this host is too slow"}}}, nil
	}
	return &status.Report{
		State: status.Shaping, Role: status.RoleClient, Connection: cmp.Or(f.trouble, status.Connected), Live: live, Peers: []status.Peer{{Paired: true}},
	}, nil
}

func (f *fake) Capture(ctx context.Context, _ string, _ netip.Addr, length time.Duration) (proof.Sample, error) {
	f.sampled = true
	return f.sample, f.Sleep(ctx, length)
}

func (f *fake) Reach(context.Context, netip.Addr, time.Duration) (reach.Result, error) {
	return f.reached, nil
}

// plan returns what the daemon would run.
func (f *fake) plan() *policy.Plan {
	f.t.Helper()
	config, err := policy.ParseOver(f.kernel["daemon cover0"], ownFile, []byte(f.text(ownFile)))
	f.check(err)
	plan, err := planFor(f.record("cover0"), config)
	f.check(err)
	return plan
}

var serverOptions = ServerOptions{Address: "vpn.example.org", RateBPS: 100e6}

func newServerFake(t *testing.T, systemd bool) *fake {
	f := newFake(t, systemd)
	f.check(f.Setup(t.Context(), serverOptions))
	return f
}

func (f *fake) tryInvite(ctx context.Context, name string, o InviteOptions, w io.Writer) error {
	return f.Invite(ctx, []string{name}, o, func(v invitation.Invitation) error { return v.Write(w) })
}

func (f *fake) invite(name string) invitation.Invitation { return f.inviteWith(name, InviteOptions{}) }

// lasting returns an invitation as 6c5902b made them, whose key the machine keeps.
func lasting(v invitation.Invitation) invitation.Invitation {
	v.Lapses = time.Time{}
	return v
}

func (f *fake) inviteWith(name string, o InviteOptions) invitation.Invitation {
	f.t.Helper()
	var file bytes.Buffer
	f.check(f.tryInvite(f.t.Context(), name, o, &file))
	v, err := invitation.Read(&file)
	f.check(err)
	return v
}

func (f *fake) join(v invitation.Invitation, o JoinOptions) error {
	o.Timeout = 20 * time.Second
	return f.Join(f.t.Context(), &v, o)
}

func newClientFake(t *testing.T, systemd bool) (*fake, invitation.Invitation) {
	f, v := newFake(t, systemd), newServerFake(t, false).invite("laptop")
	f.check(f.join(v, JoinOptions{}))
	return f, v
}
