// Package xsk is an AF_XDP socket in copy mode, on a device's first queue.
// One goroutine uses a socket at a time, and nothing allocates after Open.
package xsk

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// headroom is what the kernel keeps in front of each received frame.
	headroom = 256
	// kickLimit is how many frames the kernel sends in one system call.
	kickLimit = 32
	// bindPatience covers the kernel's deferred release of the queue's last owner.
	bindPatience = time.Second
)

// Options size a socket. The counts are powers of two; RxFrames may be 0.
type Options struct {
	Ifindex            int
	MaxFrame           int
	RxFrames, TxFrames int
}

// A Socket receives and sends whole frames.
type Socket struct {
	fd    int
	umem  []byte
	chunk int

	fill, completion ring[uint64]
	rx, tx           ring[unix.XDPDesc]

	free   []uint64 // chunks for sending; the last freed is used first, while it is still cached
	staged int      // descriptors that are written but hidden from the kernel
}

// Available reports whether the kernel has AF_XDP, and lets this process use it.
func Available() bool {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		unix.Close(fd)
	}
	return err == nil
}

// Open binds a socket. The error wraps EBUSY if another program owns the queue.
func Open(o Options) (*Socket, error) {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open an AF_XDP socket: %w", err)
	}
	s := &Socket{fd: fd, chunk: 2048}
	if o.MaxFrame+headroom > s.chunk {
		s.chunk = 4096
	}
	if err = s.mapMemory(o); err == nil {
		err = s.bind(o.Ifindex)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Socket) mapMemory(o Options) (err error) {
	s.umem, err = unix.Mmap(-1, 0, (o.RxFrames+o.TxFrames)*s.chunk, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return fmt.Errorf("allocate frame memory: %w", err)
	}
	reg := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&s.umem[0]))), Len: uint64(len(s.umem)), Size: uint32(s.chunk)}
	if _, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(s.fd), unix.SOL_XDP, unix.XDP_UMEM_REG,
		uintptr(unsafe.Pointer(&reg)), unsafe.Sizeof(reg), 0); errno != 0 {
		return fmt.Errorf("lock %d MiB of frame memory (this needs CAP_IPC_LOCK, or a higher 'ulimit -l'): %w", len(s.umem)>>20, errno)
	}
	rxSize := max(o.RxFrames, 1) // the kernel wants a fill ring even of a socket that only sends
	for option, size := range map[int]int{
		unix.XDP_UMEM_FILL_RING: rxSize, unix.XDP_RX_RING: rxSize,
		unix.XDP_UMEM_COMPLETION_RING: o.TxFrames, unix.XDP_TX_RING: o.TxFrames,
	} {
		if err := unix.SetsockoptInt(s.fd, unix.SOL_XDP, option, size); err != nil {
			return fmt.Errorf("size a ring: %w", err)
		}
	}
	// Frames count against the send buffer until the NIC is done with them; let the ring be the limit.
	_ = unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, o.TxFrames*s.chunk)

	var layout unix.XDPMmapOffsets
	if err := getOption(s.fd, unix.XDP_MMAP_OFFSETS, &layout); err != nil {
		return fmt.Errorf("read the rings' layout: %w", err)
	}
	var errs [4]error
	s.fill, errs[0] = mapRing[uint64](s.fd, unix.XDP_UMEM_PGOFF_FILL_RING, layout.Fr, rxSize)
	s.rx, errs[1] = mapRing[unix.XDPDesc](s.fd, unix.XDP_PGOFF_RX_RING, layout.Rx, rxSize)
	s.completion, errs[2] = mapRing[uint64](s.fd, unix.XDP_UMEM_PGOFF_COMPLETION_RING, layout.Cr, o.TxFrames)
	s.tx, errs[3] = mapRing[unix.XDPDesc](s.fd, unix.XDP_PGOFF_TX_RING, layout.Tx, o.TxFrames)
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	for i := range o.RxFrames {
		*s.fill.ahead(i) = uint64(i * s.chunk)
	}
	s.fill.submit(o.RxFrames)
	s.free = make([]uint64, o.TxFrames)
	for i := range s.free {
		s.free[i] = uint64((o.RxFrames + i) * s.chunk)
	}
	return nil
}

func getOption[T any](fd, option int, value *T) error {
	size := uint32(unsafe.Sizeof(*value))
	if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option),
		uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0); errno != 0 {
		return errno
	}
	return nil
}

func (s *Socket) bind(ifindex int) error {
	// Without XDP_COPY the kernel would try zero-copy, which on many NICs needs an XDP program.
	address := &unix.SockaddrXDP{Flags: unix.XDP_COPY, Ifindex: uint32(ifindex)}
	for end := time.Now().Add(bindPatience); ; time.Sleep(5 * time.Millisecond) {
		err := unix.Bind(s.fd, address)
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EBUSY) || time.Now().After(end) {
			return fmt.Errorf("bind an AF_XDP socket: %w", err)
		}
	}
}

// FD returns the socket's descriptor. Do not poll it: polling sends.
func (s *Socket) FD() int { return s.fd }

// Overruns counts the frames that were lost because the socket had no room. Any goroutine may call it.
func (s *Socket) Overruns() uint64 {
	var stats unix.XDPStatistics
	_ = getOption(s.fd, unix.XDP_STATISTICS, &stats) // fails only once the socket is closed
	return stats.Rx_dropped + stats.Rx_ring_full
}

// Close frees the socket and its memory.
func (s *Socket) Close() {
	for _, m := range [][]byte{s.fill.mapping, s.completion.mapping, s.rx.mapping, s.tx.mapping, s.umem} {
		if m != nil {
			_ = unix.Munmap(m)
		}
	}
	unix.Close(s.fd)
}
