package loader

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/linux/bpfobj"
)

// Tap returns a socket that receives the cover frames that arrive on the tunnel: all that carry packets, the headers of
// all from a paired end, and a sample of the others and of plain packets. It only listens, and leaves nothing behind when it is closed.
func (p *Path) Tap() (*os.File, error) {
	if err := p.checkOpen(); err != nil {
		return nil, err
	}
	objects, err := loadTap()
	if err != nil {
		return nil, err
	}
	defer objects.Close()
	fd, err := filterOn(p.device.Index, objects.PfsTap, false)
	if err != nil {
		return nil, explain("listen on "+p.device.Name, err)
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20) // the default serves lower rates
	return os.NewFile(uintptr(fd), "tap on "+p.device.Name), nil
}

// DiscardBatches keeps the frames that arrive on the tunnel as UDP from this host's stack, once the tap has seen them.
// That ends when the result is closed, or with the process. It needs tcx.
func (p *Path) DiscardBatches() (io.Closer, error) {
	if err := p.checkOpen(); err != nil {
		return nil, err
	}
	if !useTCX() {
		return nil, fmt.Errorf("attach to the ingress of %s by tcx: %w", p.device.Name, ebpf.ErrNotSupported)
	}
	objects, err := loadTap()
	if err != nil {
		return nil, err
	}
	defer objects.Close()
	return link.AttachTCX(link.TCXOptions{Interface: p.device.Index, Program: objects.PfsDiscard, Attach: ebpf.AttachTCXIngress, Anchor: link.Head()})
}

func loadTap() (objects bpfobj.TapObjects, err error) {
	if err := bpfobj.LoadTapObjects(&objects, nil); err != nil {
		return objects, explain("load the tunnel's tap", err)
	}
	return objects, nil
}

// filterOn returns a packet socket whose filter sees what arrives on a device and, if asked, what leaves by it.
func filterOn(ifindex int, filter *ebpf.Program, outgoing bool) (fd int, err error) {
	if fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
		return -1, err
	}
	if err := errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ATTACH_BPF, filter.FD()),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, int(flag(!outgoing))),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: afpacket.NetworkOrder(unix.ETH_P_ALL), Ifindex: ifindex}),
	); err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}
