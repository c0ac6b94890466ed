package selftest

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
)

// largestUpkeep is above the size of ARP, neighbour discovery and WireGuard's handshakes, and below that of a shaped frame.
const largestUpkeep = 200

// dropAtIngress makes a device discard shaped frames just after the capture has seen them.
//
// On a veth the far end receives inside the sender's system call. A real packet then costs the
// daemon more than a dummy, and delays its next frame, which no real network card would do.
func dropAtIngress(h *netlab.Host, iface string) error {
	const lengthField = 0 // of struct __sk_buff
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "selftest_drop", Type: ebpf.SchedCLS, License: "MIT", Instructions: asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, lengthField, asm.Word),
		asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_SHOT)),
		asm.JGT.Imm(asm.R2, largestUpkeep, "end"),
		asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_OK)),
		asm.Return().WithSymbol("end"),
	}})
	if err != nil {
		return fmt.Errorf("load the far end's filter (--far-end inline does without): %w", err)
	}
	defer program.Close()
	return h.OnLink(iface, func(link netlink.Link) error {
		index := link.Attrs().Index
		clsact := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
		if err := h.Netlink.QdiscAdd(clsact); err != nil {
			return fmt.Errorf("add a clsact qdisc (--far-end inline does without): %w", err)
		}
		return h.Netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL, Priority: 1},
			Fd:          program.FD(), Name: "selftest_drop", DirectAction: true,
		})
	})
}
