package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/google/nftables"
	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// snapshot describes all of near that a daemon might change, one fact a line.
func (s *site) snapshot() (facts []string) {
	s.Helper()
	add := func(values ...any) { facts = append(facts, strings.TrimSpace(fmt.Sprintln(values...))) }
	nl := s.Near.Netlink
	for _, device := range labtest.Must(nl.LinkList())(s) {
		a := device.Attrs()
		add("device", a.Name, a.MTU, a.HardwareAddr, a.Flags&^net.FlagRunning, a.Promisc, a.TxQLen, a.Alias, a.GSOMaxSize, a.Xdp != nil && a.Xdp.Attached)
		for _, qdisc := range labtest.Must(nl.QdiscList(device))(s) {
			add("qdisc", a.Name, qdisc.Type())
		}
		for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
			add("filters", a.Name, parent, len(labtest.Must(nl.FilterList(device, parent))(s)))
		}
		add("tcx", a.Name, len(s.tcxPrograms(a.Index, ebpf.AttachTCXIngress)), len(s.tcxPrograms(a.Index, ebpf.AttachTCXEgress)))
		for _, addr := range labtest.Must(nl.AddrList(device, netlink.FAMILY_ALL))(s) {
			if !addr.IP.IsLinkLocalUnicast() { // the kernel adds that one in its own time
				add("address", a.Name, addr.IPNet)
			}
		}
		for _, n := range labtest.Must(nl.NeighList(a.Index, netlink.FAMILY_ALL))(s) {
			if n.State&netlink.NUD_PERMANENT != 0 || n.FlagsExt&netlink.NTF_EXT_MANAGED != 0 {
				add("fixed neighbour", n.IP)
			}
		}
		s.check(s.Near.Ethtool(func(tool *ethtool.Ethtool) error {
			features, err := tool.Features(a.Name)
			for name, on := range features {
				add("offload", a.Name, name, on)
			}
			return err
		}))
	}
	for _, route := range labtest.Must(nl.RouteList(nil, netlink.FAMILY_ALL))(s) {
		if route.Protocol != unix.RTPROT_KERNEL {
			add("route", route.Dst, route.Gw)
		}
	}
	for _, table := range s.firewallTables() {
		add("firewall table", table)
	}
	var namespace unix.Stat_t
	s.check(s.Near.Do(func() error { return unix.Stat("/proc/thread-self/ns/net", &namespace) }))
	for _, file := range labtest.Must(filepath.Glob(fmt.Sprintf("/run/pfshaper/*%d*", namespace.Ino)))(s) {
		add("file", file)
	}
	return facts
}

// wantUnchanged compares near with an earlier snapshot.
func (s *site) wantUnchanged(when string, before []string) {
	s.Helper()
	after := s.snapshot()
	// A namespace's number is used again, so at first it may have files that another run left.
	before = slices.DeleteFunc(slices.Clone(before), func(fact string) bool { return strings.HasPrefix(fact, "file ") && !slices.Contains(after, fact) })
	only := func(a, b []string) []string {
		return slices.DeleteFunc(slices.Clone(a), func(fact string) bool {
			return slices.Contains(b, fact) || strings.HasPrefix(fact, "offload pfs")
		})
	}
	if gone, added := only(before, after), only(after, before); len(gone)+len(added) > 0 {
		s.Fatalf("%s the host has lost %q and gained %q", when, gone, added)
	}
}

// tcxPrograms lists a hook's programs in order. A kernel without tcx has none.
func (s *site) tcxPrograms(index int, hook ebpf.AttachType) (ids []ebpf.ProgramID) {
	s.Helper()
	s.check(s.Near.Do(func() error {
		result, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: hook})
		if errors.Is(err, unix.EINVAL) {
			return nil
		}
		for i := 0; err == nil && i < len(result.Programs); i++ {
			ids = append(ids, result.Programs[i].ID)
		}
		return err
	}))
	return ids
}

func (s *site) firewall(use func(*nftables.Conn) error) {
	s.Helper()
	s.check(s.Near.Do(func() error {
		conn, err := nftables.New()
		if err != nil {
			return err
		}
		return use(conn)
	}))
}

func (s *site) firewallTables() (names []string) {
	s.Helper()
	s.firewall(func(conn *nftables.Conn) error {
		tables, err := conn.ListTables()
		for _, table := range tables {
			names = append(names, table.Name)
		}
		return err
	})
	return names
}

func (s *site) device(h *netlab.Host, name string) netlink.Link {
	s.Helper()
	return labtest.Must(h.Netlink.LinkByName(name))(s)
}

// helpers lists the daemons' own devices.
func (s *site) helpers() []netlink.Link {
	s.Helper()
	return slices.DeleteFunc(labtest.Must(s.Near.Netlink.LinkList())(s), func(l netlink.Link) bool { return !strings.HasPrefix(l.Attrs().Name, "pfs") })
}

// bpfObjects are programs and maps, as "prog 12" or "map 34". They belong to no namespace, so a
// test follows those of its own daemons by id.
type bpfObjects map[string]bool

var bpfDescriptor = regexp.MustCompile(`(?m)^(prog|map)_id:\s+(\d+)$`)

// note adds what a daemon holds open.
func (objects bpfObjects) note(d *netlab.Daemon) {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", d.PID()))
	for _, file := range files {
		info, _ := os.ReadFile(file) // a descriptor may have closed meanwhile
		for _, match := range bpfDescriptor.FindAllStringSubmatch(string(info), -1) {
			objects[match[1]+" "+match[2]] = true
		}
	}
}

// alive returns those that the kernel still has.
func (objects bpfObjects) alive() (names []string) {
	for name := range objects {
		kind, number, _ := strings.Cut(name, " ")
		id, _ := strconv.Atoi(number)
		// Listing takes no reference, which would keep an object alive.
		next := func() int { n, _ := ebpf.ProgramGetNextID(ebpf.ProgramID(id - 1)); return int(n) }
		if kind == "map" {
			next = func() int { n, _ := ebpf.MapGetNextID(ebpf.MapID(id - 1)); return int(n) }
		}
		if next() == id {
			names = append(names, name)
		}
	}
	return names
}

// wantAtMost waits until no more than n of the objects are left.
func (s *site) wantAtMost(n int, objects bpfObjects) {
	s.Helper()
	if len(objects) <= n {
		s.Fatalf("only %d BPF objects were ever seen", len(objects))
	}
	s.eventually(func() error {
		if left := objects.alive(); len(left) > n {
			return fmt.Errorf("still loaded: %q, want at most %d", left, n)
		}
		return nil
	})
}
