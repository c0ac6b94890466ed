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

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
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
	for _, o := range labtest.Must(occupants(r.device.Index, nil))(t) {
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
		labtest.Check(t, os.Remove(rundir.Path(netlab.Eth, "json")))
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
