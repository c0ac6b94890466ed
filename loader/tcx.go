package loader

import (
	"errors"
	"os"
	"slices"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

const loopbackIndex = 1

// useTCX reports whether to attach by tcx. PFSHAPER_CLSACT=1 forces the older hook.
func useTCX() bool {
	_, _, err := queryTCX(loopbackIndex, ebpf.AttachTCXEgress)
	return err == nil && os.Getenv("PFSHAPER_CLSACT") != "1"
}

// queryTCX lists the programs on one of a device's hooks, in the order in which they run.
func queryTCX(ifindex int, hook ebpf.AttachType) (ids []ebpf.ProgramID, revision uint64, err error) {
	result, err := link.QueryPrograms(link.QueryOptions{Target: ifindex, Attach: hook})
	if err != nil {
		return nil, 0, err
	}
	for _, p := range result.Programs {
		ids = append(ids, p.ID)
	}
	return ids, result.Revision, nil
}

// listTCX is queryTCX, with nothing to list on a kernel without tcx.
func listTCX(ifindex int, hook ebpf.AttachType) ([]ebpf.ProgramID, error) {
	ids, _, err := queryTCX(ifindex, hook)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, ebpf.ErrNotSupported) {
		return nil, nil
	}
	return ids, err
}

// programName fails without CAP_SYS_ADMIN.
func programName(id ebpf.ProgramID) (name string, ok bool) {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return "", false
	}
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		return "", false
	}
	return info.Name, true
}

// detachTCX removes an egress program. Opening it by its id would take CAP_SYS_ADMIN,
// so it is named by its place: before its successor, or last, in this revision of the list.
func detachTCX(ifindex int, id ebpf.ProgramID) error {
	for {
		ids, revision, err := queryTCX(ifindex, ebpf.AttachTCXEgress)
		at := slices.Index(ids, id)
		if err != nil || at < 0 {
			return err
		}
		attr := struct {
			ifindex, program, attachType, flags, replace, relative uint32
			revision                                               uint64
		}{ifindex: uint32(ifindex), attachType: unix.BPF_TCX_EGRESS, flags: unix.BPF_F_AFTER, revision: revision}
		if at+1 < len(ids) {
			attr.flags, attr.relative = unix.BPF_F_BEFORE|unix.BPF_F_ID, uint32(ids[at+1])
		}
		switch _, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_DETACH, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr)); errno {
		case 0:
			return nil
		case unix.ESTALE, unix.EINTR:
		default:
			return errno
		}
	}
}

// attachIngress attaches a program to a device of our own, for as long as the device lasts.
func attachIngress(ifindex int, program *ebpf.Program) error {
	if useTCX() {
		return link.RawAttachProgram(link.RawAttachProgramOptions{Target: ifindex, Program: program, Attach: ebpf.AttachTCXIngress})
	}
	return addFilter(ifindex, ingress, firstPriority, "pfs_inject", program)
}

// firstOnIngress returns the program that a device's arriving packets meet first, or 0.
func firstOnIngress(ifindex int) (ebpf.ProgramID, error) {
	ids, err := listTCX(ifindex, ebpf.AttachTCXIngress)
	if len(ids) > 0 {
		return ids[0], nil
	} else if err != nil {
		return 0, err
	}
	filters, err := listFilters(ifindex, ingress)
	if len(filters) == 0 {
		return 0, err
	}
	return filterProgram(filters[0]), nil
}
