package loader

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/linux/rundir"
	"pfshaper/policy"
)

// onBothHooks runs a test inside its rig's namespace, by the kernel's best hook and by clsact.
func onBothHooks(t *testing.T, test func(t *testing.T, r rig)) {
	for name, forced := range map[string]string{"best": "", "clsact": "1"} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("PFSHAPER_CLSACT", forced)
			r := newRig(t)
			labtest.Check(t, r.host.Do(func() error { test(t, r); return nil }))
		})
	}
}

func (r rig) attach(t *testing.T) {
	labtest.Check(t, r.Attach(r.load(t, planOf(policy.Flow{Mode: policy.Private}))))
}

func (r rig) intrude(t *testing.T) {
	program := labtest.Must(ebpf.NewProgram(&ebpf.ProgramSpec{Name: "intruder", Type: ebpf.SchedCLS,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()}}))(t)
	defer program.Close()
	if useTCX() {
		labtest.Check(t, link.RawAttachProgram(link.RawAttachProgramOptions{Target: r.device.Index, Program: program, Attach: ebpf.AttachTCXEgress, Anchor: link.Head()}))
	} else {
		labtest.Check(t, netlink.FilterAdd(&netlink.BpfFilter{Fd: program.FD(), Name: "intruder", DirectAction: true,
			FilterAttrs: netlink.FilterAttrs{LinkIndex: r.device.Index, Parent: egress, Priority: 1, Protocol: 3}}))
	}
}

func (r rig) names(t *testing.T) (names []string) {
	for _, o := range labtest.Must(egressPrograms(r.device.Index, nil))(t) {
		names = append(names, strings.TrimSuffix(o.name, ownQdisc))
	}
	return names
}

func TestTheGateReturnsToTheFrontAndLeavesOthersAlone(t *testing.T) {
	onBothHooks(t, func(t *testing.T, r rig) {
		r.attach(t)
		r.attach(t)
		labtest.Check(t, r.CheckGate())
		r.intrude(t)
		if err := r.CheckGate(); err == nil || !strings.Contains(err.Error(), "intruder") {
			t.Errorf("with a program ahead of the gate, the check says: %v", err)
		}
		r.attach(t)
		labtest.Check(t, r.CheckGate())
		if got := r.names(t); !slices.Equal(got, []string{gateName, "intruder"}) {
			t.Errorf("the hook holds %q", got)
		}
		labtest.Check(t, Unload(netlab.Eth))
		if got := r.names(t); !slices.Equal(got, []string{"intruder"}) {
			t.Errorf("after Unload the hook holds %q", got)
		}
	})
}

func TestTheWatchSeesAnIntruderAndTheFirewall(t *testing.T) {
	onBothHooks(t, func(t *testing.T, r rig) {
		r.attach(t)
		labtest.Check(t, Guard(netlab.Eth, 0))
		watch := labtest.Must(host.NewRuleWatch(r.device.Index))(t)
		defer watch.Close()
		for what, change := range map[string]func(){
			"an intruder":    func() { r.intrude(t) },
			"a removed rule": func() { labtest.Check(t, Unguard(netlab.Eth)) },
		} {
			if watch.Changed() {
				t.Errorf("a change was seen before %s", what)
			}
			if change(); !watch.Changed() {
				t.Errorf("%s was not seen", what)
			}
		}
	})
}

func TestUnloadFindsTheGateOfARenamedDevice(t *testing.T) {
	onBothHooks(t, func(t *testing.T, r rig) {
		r.attach(t)
		labtest.Check(t, netlink.LinkSetDown(byIndex(r.device.Index)))
		labtest.Check(t, netlink.LinkSetName(byIndex(r.device.Index), "wan0"))
		labtest.Check(t, Unload(netlab.Eth))
		qdiscs := labtest.Must(netlink.QdiscList(nil))(t)
		if got := r.names(t); got != nil || slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" }) {
			t.Errorf("left behind: %q, %v", got, qdiscs)
		}
		if left := labtest.Must(Loaded())(t); slices.Contains(left, netlab.Eth) {
			t.Errorf("still loaded: %q", left)
		}
	})
}

func TestUnloadNeedsNoRecord(t *testing.T) {
	onBothHooks(t, func(t *testing.T, r rig) {
		r.attach(t)
		removeRecord(netlab.Eth)
		labtest.Check(t, removeHelper(netlab.Eth))
		if found := labtest.Must(Loaded())(t); !slices.Contains(found, netlab.Eth) {
			t.Errorf("only %q are said to be loaded", found)
		}
		labtest.Check(t, Unload(netlab.Eth))
		if got := r.names(t); got != nil {
			t.Errorf("left behind: %q", got)
		}
	})
}

func TestANewerVersionsStateIsRefusedAndCanBeUnloaded(t *testing.T) {
	onBothHooks(t, func(t *testing.T, r rig) {
		r.attach(t)
		labtest.Check(t, os.WriteFile(rundir.Path(netlab.Eth, "json"), []byte(`{"version": 99}`), 0o600))
		if _, err := Open(r.device); err == nil || !strings.Contains(err.Error(), "pfshaper unload") {
			t.Errorf("Open says: %v", err)
		}
		labtest.Check(t, r.CheckHelper())
		labtest.Check(t, Unload(netlab.Eth))
		if got := r.names(t); got != nil {
			t.Errorf("left behind: %q", got)
		}
	})
}

func TestTheHelpersCheckFindsEachDamage(t *testing.T) {
	for want, damage := range map[string]func(h *helper) error{
		"deleted": func(h *helper) error { return netlink.LinkDel(byIndex(h.outer)) },
		"down":    func(h *helper) error { return netlink.LinkSetDown(byIndex(h.inner)) },
		"MTU":     func(h *helper) error { return netlink.LinkSetMTU(byIndex(h.inner), 1000) },
		"XDP": func(h *helper) error {
			return netlink.LinkSetXdpFdWithFlags(byIndex(h.inner), -1, nl.XDP_FLAGS_DRV_MODE)
		},
		"pfs_inject": func(h *helper) error {
			if !useTCX() {
				return netlink.QdiscDel(clsact(h.outer))
			}
			program, err := ebpf.NewProgramFromID(h.inject)
			if err != nil {
				return err
			}
			defer program.Close()
			return link.RawDetachProgram(link.RawDetachProgramOptions{Target: h.outer, Program: program, Attach: ebpf.AttachTCXIngress})
		},
	} {
		onBothHooks(t, func(t *testing.T, r rig) {
			labtest.Check(t, r.CheckHelper())
			labtest.Check(t, damage(r.helper))
			if err := r.CheckHelper(); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("the check says %v, want a word of %q", err, want)
			}
		})
	}
}

func TestTheFirewallCountsOnlyForADeviceThatItHolds(t *testing.T) {
	labtest.Program(t, "nft")
	onBothHooks(t, func(t *testing.T, r rig) {
		for exempt, want := range map[int]bool{0: true, r.device.Index + 100: true, r.device.Index: false} {
			labtest.Check(t, Guard(netlab.Eth, exempt))
			if found := labtest.Must(Inspect(netlab.Eth))(t); !found.Lockdown || found.Firewalled != want {
				t.Errorf("with index %d let out: %+v", exempt, found)
			}
		}
	})
}

func TestTheRetimerCatchesOnlyWhatThisHostMade(t *testing.T) {
	onBothHooks(t, func(t *testing.T, r rig) {
		data := udpTo("192.0.2.2", 51820).with(func(p *packet) { p.size = 100 })
		outlet := Outlet{Ifindex: r.device.Index, LocalPort: data.srcPort, Remote: netlab.At("192.0.2.2", 51820), Lane: 7}
		labtest.Check(t, r.Retime([]Outlet{outlet}, 1<<60)[r.device.Index])
		retimer := &Gate{program: labtest.Must(ebpf.NewProgramFromID(r.retimer.attached[r.device.Index].id))(t)}
		defer retimer.Close()
		frame := data.bytes()
		frame[39], frame[42] = 104, 4 // UDP's length, and WireGuard's type for data
		for from, want := range map[int]int{0: 7, r.helper.outer: passed} {
			if got, _, err := judge(retimer, frame, skbContext{IngressIfindex: uint32(from)}); err != nil || got != want {
				t.Errorf("from device %d: got %d (%v), want %d", from, got, err, want)
			}
		}
	})
}
