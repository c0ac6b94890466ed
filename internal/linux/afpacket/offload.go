package afpacket

import (
	"encoding/binary"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// OffloadHeader is the length of the kernel's struct virtio_net_hdr.
const OffloadHeader = 10

// An Offload describes a packet that stands for several, each with the same headers and a part of the payload.
// Its checksum field must hold the sum of the pseudo-header, and the kernel finishes that if it must.
type Offload struct {
	IPv6, UDP bool
	Transport int // where the TCP or UDP header starts in the frame
	Body      int // where the payload does
	Segment   int // the payload of each packet but the last
}

// An Offloader sends such packets straight to a device's driver. UDP needs Linux 6.2.
type Offloader struct {
	fd      int
	address unix.RawSockaddrLinklayer
}

// OpenOffloader returns an Offloader for one device. Its socket receives nothing.
func OpenOffloader(ifindex int) (*Offloader, error) {
	fd, err := open(Options{Direct: true}, 4<<20)
	if err != nil {
		return nil, err
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1); err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("set up a packet socket for offloads: %w", err)
	}
	return &Offloader{fd, unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: int32(ifindex)}}, nil
}

// Send sends the frame that follows the first OffloadHeader bytes of b, which it overwrites.
// It reports whether the device took it, and does not allocate.
func (s *Offloader) Send(b []byte, o Offload) bool {
	kind, checksumAt := byte(unix.VIRTIO_NET_HDR_GSO_TCPV4), 16
	switch {
	case o.UDP:
		kind, checksumAt = unix.VIRTIO_NET_HDR_GSO_UDP_L4, 6
	case o.IPv6:
		kind = unix.VIRTIO_NET_HDR_GSO_TCPV6
	}
	if len(b)-OffloadHeader-o.Body <= o.Segment {
		kind, o.Segment = unix.VIRTIO_NET_HDR_GSO_NONE, 0
	}
	b[0], b[1] = unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, kind
	for i, value := range [...]int{o.Body, o.Segment, o.Transport, checksumAt} {
		binary.NativeEndian.PutUint16(b[2+2*i:], uint16(value))
	}
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(s.fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)),
		unix.MSG_DONTWAIT, uintptr(unsafe.Pointer(&s.address)), unix.SizeofSockaddrLinklayer)
	return errno == 0
}

// Close closes the socket.
func (s *Offloader) Close() { unix.Close(s.fd) }
