package network

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/linux/nft"
)

// A bench is a test host with a device that stands in for the tunnel.
type bench struct {
	*testing.T
	host *netlab.Host
	conn *nft.Conn
}

func newBench(t *testing.T, lab *netlab.Lab) *bench {
	b := &bench{T: t, host: labtest.Must(lab.Host())(t)}
	b.run("ip link add cover0 type veth peer name other; ip link set other up; ip link set cover0 up")
	labtest.Check(t, b.host.Do(func() (err error) { b.conn, err = nft.Open(); return err }))
	t.Cleanup(b.conn.Close)
	return b
}

func (b *bench) run(commands string) string {
	b.Helper()
	result := labtest.Must(b.host.Run("sh", "-ec", commands))(b)
	if result.Code != 0 {
		b.Fatalf("%s: %s", commands, result.Err)
	}
	return result.Out
}

// keep reports whether anything had to change.
func (b *bench) keep(h Host) (changed bool) {
	b.Helper()
	labtest.Check(b, b.host.Do(func() error {
		link, err := netlink.LinkByName("cover0")
		if err != nil {
			return err
		}
		note := func(did bool, trouble error) { changed, err = changed || did, errors.Join(err, trouble) }
		note(b.conn.Keep(h.Firewall))
		note(keepRules(h.Rules))
		note(keepAddresses(link, h.Addresses))
		note(keepRoutes(link.Attrs().Index, h.Routes))
		return err
	}))
	return changed
}

// passing matches what differs between two hosts with the same tables.
var passing = regexp.MustCompile(`(?m) # progname.*|^\s*flags owner.*\n|^\s*elements = .*\n|^\s*\n`)

func (b *bench) firewall() string { return passing.ReplaceAllString(b.run("nft list ruleset"), "") }

func (b *bench) state() string {
	lines := strings.Split(b.run("for f in -4 -6; do ip $f rule; ip $f route show table all; done; ip -br address show cover0 scope global"), "\n")
	lines = slices.DeleteFunc(lines, func(line string) bool { return strings.Contains(line, "fe80:") })
	slices.Sort(lines)
	return strings.Join(lines, "\n") + b.firewall()
}

func TestTheKernelIsTheSameByWhicheverWayAStateIsReached(t *testing.T) {
	lab, all := labtest.New(t), examples(t)
	labtest.Program(t, "nft")
	var direct []string
	for _, e := range all {
		fresh := newBench(t, lab)
		fresh.keep(e.want())
		direct = append(direct, fresh.state())
	}
	mischief := []string{
		"true", "nft flush ruleset", "ip rule delete pref 105 || true", "ip route flush table 8038 || true", "ip address flush cover0 scope global",
		"ip route add 198.51.100.0/24 dev other table 8038", "nft flush table inet pfshaper_cover0 || true",
	}
	walker, random := newBench(t, lab), rand.New(rand.NewPCG(23, 1))
	for range 40 {
		i, undo := random.IntN(len(all)), mischief[random.IntN(len(mischief))]
		walker.run(undo)
		walker.keep(all[i].want())
		if got := walker.state(); got != direct[i] {
			t.Fatalf("after %q, %s is:\n%s\nwant:\n%s", undo, all[i].name, got, direct[i])
		}
		if walker.keep(all[i].want()) {
			t.Fatalf("a second pass over %s changed something", all[i].name)
		}
	}
}

// A dry run and the tests read a table's text, so that must say what the kernel is given.
func TestATablesTextMeansWhatIsLoaded(t *testing.T) {
	lab := labtest.New(t)
	labtest.Program(t, "nft")
	// nft leaves out the test of a family that an action implies.
	plain := strings.NewReplacer("meta nfproto ipv4 dnat", "dnat", "meta nfproto ipv6 dnat", "dnat", "meta nfproto ipv4 snat", "snat", "meta nfproto ipv6 snat", "snat")
	for _, e := range examples(t) {
		ours, theirs, file := newBench(t, lab), newBench(t, lab), filepath.Join(t.TempDir(), "table")
		ours.keep(e.want())
		labtest.Check(t, os.WriteFile(file, []byte(e.want().Firewall.String()), 0o600))
		theirs.run("nft -f " + file)
		if got, want := plain.Replace(ours.firewall()), plain.Replace(theirs.firewall()); got != want {
			t.Errorf("%s is loaded as:\n%s\nbut its text means:\n%s", e.name, got, want)
		}
	}
}

func TestOpeningsFollowAnotherFirewall(t *testing.T) {
	b := newBench(t, labtest.New(t))
	labtest.Program(t, "iptables")
	b.run(`nft 'table inet mine { chain in { type filter hook input priority 0; counter reject; }; chain through { type filter hook forward priority 0; }; }'
		iptables -P FORWARD DROP`)
	before := b.firewall()
	keep := func(o Openings) (open []string) {
		labtest.Check(t, b.host.Do(func() (err error) { open, err = o.keep(b.conn); return err }))
		return open
	}
	o := Openings{Tag: "pfshaper_cover0", Device: "cover0", Serves: true, Ports: []Port{{"udp", 1, ""}}}
	keep(o)
	o.Ports = []Port{{"udp", 51820, ""}, {"tcp", 53, "lan0"}}
	if open := keep(o); len(open) != 2 || strings.Count(b.run("nft list table inet mine; iptables -S"), o.comment()) != 5 || strings.Contains(b.firewall(), "dport 1 ") {
		t.Errorf("%q are open:\n%s", open, b.firewall())
	}
	o.Shut = true
	if keep(o); b.firewall() != before {
		t.Errorf("the openings left:\n%s", b.firewall())
	}
}

func TestABridgeOfGuestsIsKnownByWhereItLeads(t *testing.T) {
	lab := labtest.New(t)
	b, container := newBench(t, lab), labtest.Must(lab.Host())(t)
	labtest.Check(t, errors.Join(
		netlab.Connect(netlab.End{Host: b.host, Name: "port0"}, netlab.End{Host: container, Name: "eth0"}), b.host.Bridge("pods", "port0"),
		netlab.Connect(netlab.End{Host: b.host, Name: "port1"}, netlab.End{Host: container, Name: "eth1"}), b.host.Bridge("docker0", "port1"),
		b.host.Bridge("br-wired", "other"), b.host.Bridge("virbr0")))
	b.run("ip address add 192.0.2.2/24 dev docker0; ip route add default via 192.0.2.1")
	var survey Survey
	for _, change := range []string{"true", "ip route del default"} {
		b.run(change)
		var names []string
		labtest.Check(t, b.host.Do(func() error {
			around, err := survey.Look()
			for _, l := range around.guests() {
				names = append(names, l.Name)
			}
			return err
		}))
		if !slices.Equal(names, []string{"pods", "virbr0"}) {
			t.Errorf("after %q the guests are behind %q", change, names)
		}
	}
}
