package e2e

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// busySite is shaped at a slot each millisecond, with private chatter that a control has shown bare.
func (s *site) busySite() (*netlab.Daemon, *netlab.Probe) {
	s.Helper()
	probe := s.probe(netlab.Far4, privatePort)
	s.chatter(probe)
	s.wantBare("the control", probe)
	return s.shape(slotEachMS), probe
}

func (s *site) wantRecovery(what string, probe *netlab.Probe) {
	s.Helper()
	s.awaitState("shaping")
	s.reach(probe)
	s.wantStream(what, fullFrame, 1000)
}

func TestLinkFlap(t *testing.T) {
	onBothHooks(t, func(s *site) {
		_, probe := s.busySite()
		var returns stopwatch
		s.wantSize("through the flaps", s.record(func() {
			// Far's end going down is a pulled cable.
			for _, h := range []*netlab.Host{s.Near, s.Far} {
				s.check(h.SetUp(netlab.Eth, false))
				s.awaitState("waiting")
				s.check(h.SetUp(netlab.Eth, true))
				returns.time(func() { s.catch(1, netlab.Frame.Dummy, func() {}) })
				s.wantRecovery("after a flap", probe)
			}
			for range 20 {
				s.check(errors.Join(s.Near.SetUp(netlab.Eth, false), s.Near.SetUp(netlab.Eth, true)))
				time.Sleep(5 * time.Millisecond)
			}
			s.wantRecovery("after rapid flaps", probe)
		}), fullFrame)
		s.wantWithin("shaping again", 2*time.Second, returns)
	})
}

func TestDeviceDeletedAndRecreated(t *testing.T) {
	onBothHooks(t, func(s *site) {
		d, probe := s.busySite()
		s.check(s.Near.OnLink(netlab.Eth, s.Near.Netlink.LinkDel))
		s.awaitState("waiting")
		s.check(s.Plug())
		s.wantRecovery("the new device", probe)
		s.wantDummiesTo("the new device", s.device(s.Far, netlab.Eth).Attrs().HardwareAddr)

		s.check(s.Near.OnLink(netlab.Eth, s.Near.Netlink.LinkDel))
		s.awaitState("waiting")
		s.stop(d, syscall.SIGTERM)
		if helpers := s.helpers(); len(helpers) > 0 {
			s.Errorf("%d helper devices are left", len(helpers))
		}
	})
}

// The name is what was asked for: a device that loses it is no longer ours, and one that gains it is.
func TestDeviceRenamed(t *testing.T) {
	s := newSite(t)
	before := s.snapshot()
	d, probe := s.busySite()
	rename := func(from, to string) {
		s.check(s.Near.SetUp(from, false))
		s.check(s.Near.Netlink.LinkSetName(s.device(s.Near, from), to))
	}
	rename(netlab.Eth, "other0")
	s.awaitState("waiting")
	rename("other0", netlab.Eth)
	s.check(s.Near.SetUp(netlab.Eth, true))
	s.wantRecovery("under its old name", probe)
	rename(netlab.Eth, "other0")
	s.stop(d, syscall.SIGTERM)
	rename("other0", netlab.Eth)
	s.check(s.Near.SetUp(netlab.Eth, true))
	s.check(s.Near.AddAddrs(netlab.Eth, netlab.Near6+"/64"))
	s.check(errors.Join(s.Near.Route("0.0.0.0/0", netlab.Far4, netlab.Eth), s.Near.Route("::/0", netlab.Far6, netlab.Eth)))
	s.wantBare("after the daemon", probe)
	s.wantUnchanged("after the daemon", before)
}

func TestWaitForADevice(t *testing.T) {
	s := newSite(t)
	probe := s.probe(netlab.Far4, privatePort)
	s.check(s.Near.OnLink(netlab.Eth, s.Near.Netlink.LinkDel))
	labtest.Launch(t, s.shaper(slotEachMS, "--wait"))
	s.awaitState("waiting")
	s.check(s.Plug())
	s.wantRecovery("once the device exists", probe)
}

// A device that is down gets its gate at once, so nothing leaves when it comes up.
func TestStartOnADeviceThatIsDown(t *testing.T) {
	s := newSite(t)
	probe := s.probe(netlab.Far4, privatePort)
	s.chatter(probe)
	s.check(s.Near.SetUp(netlab.Eth, false))
	labtest.Launch(t, s.shaper(slotEachMS))
	s.awaitState("waiting")
	s.wantSize("from the first frame", s.record(func() {
		s.check(s.Near.SetUp(netlab.Eth, true))
		s.wantRecovery("once the device is up", probe)
	}), fullFrame)
}

func TestMTUChange(t *testing.T) {
	s := newSite(t)
	_, probe := s.busySite()
	s.check(s.Far.SetMTU(netlab.Eth, 9001))
	sizes := s.record(func() {
		for _, mtu := range []int{1300, 3000} {
			s.check(s.Near.SetMTU(netlab.Eth, mtu))
			s.catch(1, func(f netlab.Frame) bool { return f.Len == mtu+14 }, func() {})
			s.wantStream(fmt.Sprint("MTU ", mtu), mtu+14, 1000*fullFrame/float64(mtu+14))
			labtest.Must(netlab.Transfer(s.deadline(), s.Near, s.Far, netlab.At(netlab.Far4, 80), 100_000))(t)
		}
		// No frame holds this one, and what cannot be shaped is dropped.
		s.check(s.Near.SetMTU(netlab.Eth, 9001))
		s.eventually(func() error {
			if status := s.status(); status.State == "shaping" || len(status.Warnings) == 0 {
				return fmt.Errorf("at MTU 9001 the state is %s, with the warnings %q", status.State, status.Warnings)
			}
			return nil
		})
		s.wantSilence("MTU 9001")
		s.check(s.Near.SetMTU(netlab.Eth, 1500))
		s.wantRecovery("MTU 1500 again", probe)
	}).Sizes()
	if len(sizes) != 3 {
		t.Errorf("frames by size are %v, want one size for each MTU", sizes)
	}
}

func TestAddressAndGatewayChange(t *testing.T) {
	s := newSite(t)
	_, probe := s.busySite()
	s.wantSize("through the changes", s.record(func() {
		// Another network: a new address, and a gateway with another hardware address.
		router := net.HardwareAddr{2, 0, 0, 0, 0, 7}
		s.check(s.Far.Netlink.LinkSetHardwareAddr(s.device(s.Far, netlab.Eth), router))
		s.check(s.Far.AddAddrs(netlab.Eth, "198.51.100.7/24"))
		for _, old := range []string{netlab.Near4 + "/24", netlab.Near6 + "/64"} {
			s.check(s.Near.Netlink.AddrDel(s.device(s.Near, netlab.Eth), labtest.Must(netlink.ParseAddr(old))(t)))
		}
		s.check(s.Near.AddAddrs(netlab.Eth, "198.51.100.1/24"))
		s.check(s.Near.Route("0.0.0.0/0", "198.51.100.7", netlab.Eth))
		s.wantDummiesTo("a new gateway", router)
		s.wantRecovery("a new gateway", probe)

		s.check(s.Near.Netlink.LinkSetHardwareAddr(s.device(s.Near, netlab.Eth), net.HardwareAddr{2, 0, 0, 0, 0, 1}))
		s.wantDummiesTo("a new hardware address of our own", router)
		s.wantRecovery("a new hardware address of our own", probe)
	}), fullFrame)
}

func TestHelperDeviceIsRepaired(t *testing.T) {
	s := newSite(t)
	_, probe := s.busySite()
	s.wantSize("through the damage", s.record(func() {
		for what, damage := range map[string]func(netlink.Link) error{"deleted": s.Near.Netlink.LinkDel, "down": s.Near.Netlink.LinkSetDown} {
			s.check(damage(s.helpers()[0]))
			time.Sleep(100 * time.Millisecond) // what was queued would pass for a recovery
			s.wantRecovery("the helper was "+what, probe)
		}
	}), fullFrame)
}

// passAll is a TC program that lets every packet out, so that no later program sees it.
func (s *site) passAll() *ebpf.Program {
	program := labtest.Must(ebpf.NewProgram(&ebpf.ProgramSpec{Name: "pass_all", Type: ebpf.SchedCLS, License: "MIT",
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_OK)), asm.Return()}}))(s)
	s.Cleanup(func() { program.Close() })
	return program
}

// wantToldOfPassAll waits until status gives the state, with a warning that names the other program.
func (s *site) wantToldOfPassAll(what, state string) {
	s.Helper()
	s.eventually(func() error {
		if status := s.status(); status.State != state || !strings.Contains(strings.Join(status.Warnings, "\n"), "pass_all") {
			return fmt.Errorf("%s: status says %s with the warnings %q, want %s and one about pass_all", what, status.State, status.Warnings, state)
		}
		return nil
	})
}

// wantGateBackInFront waits until the gate has overtaken the other program. Packets left unshaped until then,
// so status must tell of it.
func (s *site) wantGateBackInFront(what string, probe *netlab.Probe) {
	s.Helper()
	s.wantToldOfPassAll(what, "shaping")
	s.wantRecovery(what, probe)
}

func TestAnotherProgramGetsAhead(t *testing.T) {
	onBothHooks(t, func(s *site) {
		d, probe := s.busySite()
		index := s.device(s.Near, netlab.Eth).Attrs().Index
		var other link.Link
		err := s.Near.Do(func() (err error) {
			other, err = link.AttachTCX(link.TCXOptions{Interface: index, Program: s.passAll(), Attach: ebpf.AttachTCXEgress, Anchor: link.Head()})
			return err
		})
		if errors.Is(err, ebpf.ErrNotSupported) {
			labtest.Missing(s, "tcx")
		}
		s.check(err)
		defer other.Close()
		if s.env == nil {
			s.wantGateBackInFront("behind a tcx program", probe)
		} else { // a gate on clsact cannot overtake tcx
			s.wantToldOfPassAll("behind a tcx program", "exposed")
		}
		s.stop(d, syscall.SIGTERM)
		if left := s.tcxPrograms(index, ebpf.AttachTCXEgress); len(left) != 1 {
			s.Errorf("%d programs are left, want the other one alone", len(left))
		}
	})
}

func TestClsactIsSharedAndRepaired(t *testing.T) {
	s := newSite(t)
	s.env = []string{"PFSHAPER_CLSACT=1"}
	index := s.device(s.Near, netlab.Eth).Attrs().Index
	qdisc := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
	addFilter := func() {
		s.check(s.Near.Netlink.FilterAdd(&netlink.BpfFilter{Fd: s.passAll().FD(), Name: "pass_all", DirectAction: true,
			FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_EGRESS, Protocol: unix.ETH_P_ALL, Priority: 1}}))
	}
	s.check(s.Near.Netlink.QdiscAdd(qdisc))
	addFilter()
	before := s.snapshot()
	d, probe := s.busySite()
	if programs := s.tcxPrograms(index, ebpf.AttachTCXEgress); len(programs) > 0 {
		t.Fatal("the gate is on tcx, though clsact was asked for")
	}
	s.wantRecovery("with a filter that was there first", probe)
	addFilter()
	s.wantGateBackInFront("behind a newer filter", probe)
	s.stop(d, syscall.SIGTERM)
	if filters := labtest.Must(s.Near.Netlink.FilterList(s.device(s.Near, netlab.Eth), netlink.HANDLE_MIN_EGRESS))(t); len(filters) != 2 {
		t.Errorf("%d filters are left, want the two others", len(filters))
	}

	s.check(errors.Join(s.Near.Netlink.QdiscDel(qdisc), s.Near.Netlink.QdiscAdd(qdisc)))
	addFilter()
	s.stop(s.shape(""), syscall.SIGTERM)
	s.wantUnchanged("beside another's qdisc and filter", before)

	s.shape(slotEachMS)
	s.check(s.Near.Netlink.QdiscDel(qdisc))
	s.catch(1, func(f netlab.Frame) bool { return isReal(f) && f.Len == fullFrame }, func() {})
	s.wantRecovery("after the qdisc was deleted", probe)
}
