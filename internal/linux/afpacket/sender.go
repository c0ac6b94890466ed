// Package afpacket sends frames through an AF_PACKET socket, with the same steps as package
// xsk: fill a frame, stage it, send. One goroutine uses a Sender at a time.
package afpacket

import (
	"encoding/binary"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// capacity is how many frames can be staged.
const capacity = 512

// A Route says where a frame goes.
type Route struct {
	Ifindex int32
	// Protocol is the EtherType in network byte order. With 0 the kernel reads it from the frame.
	Protocol uint16
}

// NetworkOrder returns the number whose bytes in memory are v's on the wire.
func NetworkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}

// Options configure a Sender.
type Options struct {
	MaxFrame int
	Direct   bool // go straight to the driver, past the device's TC programs and qdisc
	Priority int
}

// message is the kernel's struct mmsghdr.
type message struct {
	header unix.Msghdr
	length uint32
}

// A Sender holds staged frames in a circle.
type Sender struct {
	// Route applies to the frames that are staged from now on.
	Route Route

	fd            int
	size          int
	memory        []byte
	first, staged int
	messages      [capacity]message
	vectors       [capacity]unix.Iovec
	addresses     [capacity]unix.RawSockaddrLinklayer
}

// Open returns a Sender. Its socket receives nothing.
func Open(o Options) (*Sender, error) {
	fd, err := open(o, capacity*o.MaxFrame)
	if err != nil {
		return nil, err
	}
	s := &Sender{fd: fd, size: o.MaxFrame, memory: make([]byte, capacity*o.MaxFrame)}
	for i := range s.messages {
		s.vectors[i].Base = &s.memory[i*s.size]
		s.messages[i].header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&s.addresses[i])), Namelen: unix.SizeofSockaddrLinklayer, Iov: &s.vectors[i], Iovlen: 1}
	}
	return s, nil
}

func open(o Options, buffer int) (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return -1, fmt.Errorf("open a packet socket: %w", err)
	}
	if o.Direct {
		err = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1)
	}
	if err == nil {
		err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, o.Priority)
	}
	if err != nil {
		unix.Close(fd)
		return -1, fmt.Errorf("set up a packet socket: %w", err)
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, buffer) // the default serves lower rates
	return fd, nil
}

// FD returns the socket's descriptor.
func (s *Sender) FD() int { return s.fd }

// Reroute sets Route, and returns what it was.
func (s *Sender) Reroute(r Route) (old Route) {
	old, s.Route = s.Route, r
	return old
}

// Frame returns the memory for the next frame, or nil if too many are staged.
func (s *Sender) Frame() []byte {
	if s.staged == capacity {
		return nil
	}
	at := (s.first + s.staged) % capacity * s.size
	return s.memory[at : at+s.size]
}

// Stage lines up the first size bytes of what Frame returned. Nothing leaves until Send.
func (s *Sender) Stage(size int) {
	i := (s.first + s.staged) % capacity
	s.vectors[i].SetLen(size)
	s.addresses[i] = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: s.Route.Protocol, Ifindex: s.Route.Ifindex}
	s.staged++
}

// Unsent counts the frames that are staged.
func (s *Sender) Unsent() int { return s.staged }

// Send sends the n oldest staged frames and returns how many the device took. The others are lost.
func (s *Sender) Send(n int) (sent int) {
	for n = min(n, s.staged); n > 0; {
		r, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, uintptr(s.fd), uintptr(unsafe.Pointer(&s.messages[s.first])),
			uintptr(min(n, capacity-s.first)), unix.MSG_DONTWAIT, 0, 0)
		done := 1
		if errno == 0 && r > 0 {
			done = int(r)
			sent += done
		}
		s.first, s.staged, n = (s.first+done)%capacity, s.staged-done, n-done
	}
	if s.staged == 0 {
		s.first = 0 // stay in memory that is cached
	}
	return sent
}

// Close closes the socket.
func (s *Sender) Close() { unix.Close(s.fd) }
