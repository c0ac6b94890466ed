package loader

import (
	"fmt"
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
)

const storedLayout = "testdata/layout1/"

// leaveLayout1 puts in the kernel what a daemon of layout 1 leaves when it is killed under lockdown.
// The gate has no name, so on tcx only the record tells what it is.
func leaveLayout1(t *testing.T, h *netlab.Host, ifindex int) {
	for _, command := range [][]string{{"ip", "-batch", "helper.ip"}, {"nft", "-f", "lockdown.nft"}} {
		result := labtest.Must(h.Run(labtest.Program(t, command[0]), command[1], storedLayout+command[2]))(t)
		if result.Code != 0 {
			t.Fatalf("%q: %s", command, result.Err)
		}
	}
	const shot = 2
	gate := labtest.Must(ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, shot), asm.Return()},
	}))(t)
	defer gate.Close()
	if useTCX() {
		labtest.Check(t, link.RawAttachProgram(link.RawAttachProgramOptions{Target: ifindex, Program: gate, Attach: ebpf.AttachTCXEgress}))
	} else {
		labtest.Check(t, netlink.QdiscAdd(clsact(ifindex)))
		labtest.Check(t, netlink.FilterAdd(&netlink.BpfFilter{
			Fd: gate.FD(), Name: "pfs_gate +clsact", DirectAction: true,
			FilterAttrs: netlink.FilterAttrs{LinkIndex: ifindex, Parent: egress, Priority: 1, Protocol: 3},
		}))
	}
	record := string(labtest.Must(os.ReadFile(storedLayout + "record.json"))(t))
	record = strings.Replace(record, "6667", fmt.Sprint(labtest.Must(programID(gate))(t)), 1)
	labtest.Check(t, os.MkdirAll(rundir.Dir, 0o700))
	labtest.Check(t, os.WriteFile(rundir.Path(netlab.Eth, "json"), []byte(record), 0o600))
}

// onLayout1 runs a test on a device that a daemon of layout 1 has left. Unload must then leave nothing.
func onLayout1(t *testing.T, test func(t *testing.T, r rig)) {
	labtest.Program(t, "ip")
	labtest.Program(t, "nft")
	onBothHooks(t, func(t *testing.T, r rig) {
		labtest.Check(t, Unload(netlab.Eth))
		leaveLayout1(t, r.host, r.device.Index)
		test(t, r)

		labtest.Check(t, Unload(netlab.Eth))
		if left := labtest.Must(Loaded())(t); slices.Contains(left, netlab.Eth) {
			t.Errorf("still loaded: %q", left)
		}
		if left := r.names(t); left != nil {
			t.Errorf("the hook still holds %q", left)
		}
		if links := labtest.Must(netlink.LinkList())(t); len(links) != 2 {
			t.Errorf("%d devices are left, want lo and %s", len(links), netlab.Eth)
		}
	})
}

func TestLayout1IsFoundAndUnloaded(t *testing.T) {
	onLayout1(t, func(t *testing.T, _ rig) {
		if found := labtest.Must(Inspect(netlab.Eth))(t); !found.Gate || !found.Lockdown || found.Firewalled {
			t.Errorf("found %+v, want a gate whose device the lockdown rule lets out", found)
		}
	})
}

func TestLayout1IsTakenOver(t *testing.T) {
	onLayout1(t, func(t *testing.T, r rig) {
		r.Path = labtest.Must(Open(r.device))(t)
		defer r.Close()
		r.attach(t)
		labtest.Check(t, GuardWithRescue(netlab.Eth, r.device.Index, []uint16{22}))
		if got := r.names(t); !slices.Equal(got, []string{gateName}) {
			t.Errorf("the hook holds %q, want the new gate alone", got)
		}
		if found := labtest.Must(Inspect(netlab.Eth))(t); !found.Guarded || found.Lockdown {
			t.Errorf("found %+v, want the guard in place of the lockdown rule", found)
		}
	})
}
