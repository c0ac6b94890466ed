package netlab

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The ring holds about two seconds of headers at 1 Gbit/s. The kernel hands over a block when it is full or old.
const (
	blockSize = 256 << 10
	blocks    = 128
	blockAge  = 25 * time.Millisecond
)

// A Tap says what to capture.
type Tap struct {
	Iface    string // "" is every device but loopback, also those that appear later
	Snap     int    // bytes to keep of each frame; 0 keeps 128
	Outgoing bool   // also capture what the host sends
	// Each, if set, gets every frame in order on one goroutine, and the capture keeps none.
	// The frame's Data is valid only during the call.
	Each func(Frame)
}

// A Capture records frames as they arrive at a host, ahead of its TC programs and its firewall.
//
// Its reader looks at the ring on a timer and never waits on the socket. On a veth the kernel
// captures inside the sender's system call, so waking a reader would disturb what is measured.
type Capture struct {
	tap    Tap
	fd     int
	ring   []byte
	block  int    // the next to read
	read   uint32 // frames taken from the ring
	frames Frames

	stop, done chan struct{}
	once       sync.Once
	err        error
}

// Capture starts a capture.
func (h *Host) Capture(tap Tap) (*Capture, error) {
	index := 0
	if tap.Iface != "" {
		if err := h.OnLink(tap.Iface, func(link netlink.Link) error { index = link.Attrs().Index; return nil }); err != nil {
			return nil, err
		}
	}
	if tap.Snap == 0 {
		tap.Snap = 128
	}
	c := &Capture{tap: tap, stop: make(chan struct{}), done: make(chan struct{})}
	fd, err := h.packetSocket()
	if err != nil {
		return nil, err
	}
	c.fd = fd
	if err := c.open(index); err != nil {
		c.release()
		return nil, fmt.Errorf("capture on %q: %w", tap.Iface, err)
	}
	go c.run()
	h.lab.onClose(func() { _, _ = c.Stop() })
	return c, nil
}

// packetSocket opens a socket that receives nothing until it is bound.
func (h *Host) packetSocket() (fd int, err error) {
	err = h.Do(func() error { fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); return err })
	if err != nil {
		return -1, fmt.Errorf("open a packet socket: %w", err)
	}
	return fd, nil
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}

func (c *Capture) open(index int) (err error) {
	options := [][3]int{
		{unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V3},
		{unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1}, // stamp in the driver, not later in the tap
	}
	if !c.tap.Outgoing {
		options = append(options, [3]int{unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1})
	}
	for _, o := range options {
		if err := unix.SetsockoptInt(c.fd, o[0], o[1], o[2]); err != nil {
			return err
		}
	}
	snap := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: uint32(c.tap.Snap)}
	if err := unix.SetsockoptSockFprog(c.fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &snap}); err != nil {
		return err
	}
	layout := unix.TpacketReq3{Block_size: blockSize, Block_nr: blocks, Frame_size: blockSize, Frame_nr: blocks, Retire_blk_tov: uint32(blockAge.Milliseconds())}
	if err := unix.SetsockoptTpacketReq3(c.fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &layout); err != nil {
		return err
	}
	if c.ring, err = unix.Mmap(c.fd, 0, blocks*blockSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
		return err
	}
	return unix.Bind(c.fd, &unix.SockaddrLinklayer{Protocol: networkOrder(unix.ETH_P_ALL), Ifindex: index})
}

func (c *Capture) release() {
	if c.ring != nil {
		_ = unix.Munmap(c.ring)
	}
	unix.Close(c.fd)
}

func (c *Capture) run() {
	defer close(c.done)
	defer c.release()
	// The period is no multiple of a round number, so that the reader drifts against any schedule.
	ticker := time.NewTicker(13_370 * time.Microsecond)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			c.drain()
		case <-c.stop:
			c.err = c.finish()
			return
		}
	}
}

// finish reads all that the kernel has counted so far.
func (c *Capture) finish() error {
	stats, err := unix.GetsockoptTpacketStatsV3(c.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return fmt.Errorf("read the capture's counters: %w", err)
	}
	unread := func() int32 { return int32(stats.Packets - stats.Drops - c.read) }
	for end := time.Now().Add(5 * time.Second); unread() > 0 && time.Now().Before(end); c.drain() {
		time.Sleep(blockAge / 5)
	}
	if lost := int64(stats.Drops) + int64(max(unread(), 0)); lost > 0 {
		return fmt.Errorf("the capture itself lost %d of %d frames: the machine is too busy for this rate", lost, stats.Packets)
	}
	return nil
}

// drain reads the blocks that the kernel has handed over, at most once round the ring, and gives them back.
func (c *Capture) drain() {
	for range blocks {
		block := c.ring[c.block*blockSize:][:blockSize]
		head := (*unix.TpacketHdrV1)(unsafe.Pointer(&block[unsafe.Offsetof(unix.TpacketBlockDesc{}.Hdr)]))
		if atomic.LoadUint32(&head.Block_status)&unix.TP_STATUS_USER == 0 {
			return
		}
		offset := head.Offset_to_first_pkt
		for range head.Num_pkts {
			offset += c.deliver(block[offset:])
		}
		c.read += head.Num_pkts
		atomic.StoreUint32(&head.Block_status, unix.TP_STATUS_KERNEL)
		c.block = (c.block + 1) % blocks
	}
}

// deliver passes on the frame in the given entry, and returns the distance to the next.
func (c *Capture) deliver(entry []byte) uint32 {
	head := (*unix.Tpacket3Hdr)(unsafe.Pointer(&entry[0]))
	link := (*unix.RawSockaddrLinklayer)(unsafe.Pointer(&entry[unix.SizeofTpacket3Hdr]))
	f := Frame{
		At:       time.Unix(int64(head.Sec), int64(head.Nsec)),
		Len:      int(head.Len),
		Data:     entry[head.Mac:][:head.Snaplen],
		Outgoing: link.Pkttype == unix.PACKET_OUTGOING,
		Bare:     link.Hatype == unix.ARPHRD_NONE,
	}
	if head.Status&unix.TP_STATUS_VLAN_VALID != 0 {
		f.VLAN = uint16(head.Hv1.Vlan_tci & 0xfff)
		f.Len += 4
	}
	switch {
	case link.Hatype == unix.ARPHRD_LOOPBACK:
	case c.tap.Each != nil:
		c.tap.Each(f)
	default:
		f.Data = bytes.Clone(f.Data)
		c.frames = append(c.frames, f)
	}
	return head.Next_offset
}

// Stop ends the capture and returns all that arrived before the call. If the capture lost frames
// of its own it says so in an error, since it then proves nothing about the sender.
func (c *Capture) Stop() (Frames, error) {
	c.once.Do(func() { close(c.stop) })
	<-c.done
	return c.frames, c.err
}

// Inject sends Ethernet frames out of a device, through its TC programs.
func (h *Host) Inject(iface string, frames ...[]byte) error {
	fd, err := h.packetSocket()
	if err != nil {
		return err
	}
	// Closing a packet socket waits for an RCU grace period, which the caller need not do.
	defer func() { go unix.Close(fd) }()
	return h.OnLink(iface, func(link netlink.Link) error {
		for _, frame := range frames {
			to := &unix.SockaddrLinklayer{Ifindex: link.Attrs().Index, Protocol: binary.NativeEndian.Uint16(frame[12:])}
			if err := unix.Sendto(fd, frame, 0, to); err != nil {
				return err
			}
		}
		return nil
	})
}
