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
	"pfshaper/internal/linux/bpfring"
)

// Tap returns a socket that receives the cover frames which arrive on the tunnel and carry packets.
// It only listens, and leaves nothing behind when it is closed.
func (p *Path) Tap() (*os.File, error) {
	objects, err := loadTap()
	if err != nil {
		return nil, err
	}
	defer objects.Close()
	fd, err := filterOn(p.device.Index, objects.PfsTap, false)
	if err != nil {
		return nil, explain("listen on "+p.device.Name, err)
	}
	if p.arrivals, err = objects.PfsArrivals.Clone(); err != nil {
		unix.Close(fd)
		return nil, err
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20) // the default serves lower rates
	return os.NewFile(uintptr(fd), "tap on "+p.device.Name), nil
}

// Arrivals returns the ring in which the last Tap records the frames that arrive, real and dummy alike, and a file
// that is readable while the ring is not empty.
func (p *Path) Arrivals() (*bpfring.Reader, *os.File, error) {
	if p.arrivals == nil {
		return nil, nil, errors.New("the path has no tap whose ring is still to be taken")
	}
	records := p.arrivals
	p.arrivals = nil
	defer records.Close()
	fd, err := unix.FcntlInt(uintptr(records.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, nil, fmt.Errorf("watch the tap's ring: %w", err)
	}
	file := os.NewFile(uintptr(fd), "ring of arrivals on "+p.device.Name)
	ring, err := bpfring.Open(fd, int(records.MaxEntries()))
	if err != nil {
		file.Close()
		return nil, nil, err
	}
	return ring, file, nil
}

// DiscardBatches keeps the frames that arrive on the tunnel as UDP from this host's stack, once the tap has seen them.
// That ends when the result is closed, or with the process. It needs tcx.
func (p *Path) DiscardBatches() (io.Closer, error) {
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
