package trace

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"time"
)

const (
	sectionMagic   = "\n\r\r\n"
	byteOrderMagic = 0x1a2b3c4d

	blockInterface = 1
	blockObsolete  = 2
	blockSimple    = 3
	blockEnhanced  = 6
	blockSection   = 0x0a0d0d0a

	optionResolution = 9
	optionOffset     = 14

	maxInterfaces = 1 << 16
	maxBlock      = 1 << 27
	maxSeconds    = 1 << 60 // keeps any timestamp, with its offset, inside time.Time
)

var errShortBlock = errors.New("a block is too short for its contents")

type ngInterface struct {
	linkType, snap int
	ticks          uint64 // in a second
	offset         int64  // seconds
}

// pcapngFile reads sections of blocks. Each section has its own byte order and interfaces.
type pcapngFile struct {
	in      *bufio.Reader
	order   binary.ByteOrder
	ifaces  []ngInterface
	earlier int // interfaces in the sections before this one
	left    int // unread bytes of the current block's body
	scratch [20]byte
	data    [keptBytes]byte
}

func newPcapng(in *bufio.Reader) (*pcapngFile, error) {
	f := &pcapngFile{in: in}
	_, err := f.block(nil)
	return f, err
}

func (f *pcapngFile) next(r *Record) error {
	for {
		if packet, err := f.block(r); packet || err != nil {
			return err
		}
	}
}

// block reads one block, and reports whether it was a packet.
func (f *pcapngFile) block(r *Record) (packet bool, err error) {
	h := f.scratch[:8]
	if _, err := io.ReadFull(f.in, h); err != nil {
		return false, err
	}
	if string(h[:4]) == sectionMagic {
		if err := f.readOrder(); err != nil {
			return false, err
		}
	}
	kind, total := f.order.Uint32(h), f.order.Uint32(h[4:])
	if total < 12 || total > maxBlock {
		return false, fmt.Errorf("a block claims %d bytes", total)
	}
	f.left = int(total+3)&^3 - 12
	switch kind {
	case blockSection:
		err = f.section()
	case blockInterface:
		err = f.iface()
	case blockEnhanced, blockObsolete:
		packet, err = true, f.packet(r, kind)
	case blockSimple:
		packet, err = true, f.simplePacket(r)
	}
	if err == nil {
		err = skip(f.in, f.left)
	}
	if err == nil {
		err = fill(f.in, f.scratch[:4])
	}
	if err == nil && f.order.Uint32(f.scratch[:]) != total {
		err = errors.New("a block's two lengths differ")
	}
	return packet, err
}

func (f *pcapngFile) readOrder() error {
	magic, err := f.in.Peek(4)
	switch {
	case err != nil:
		return inside(err)
	case binary.LittleEndian.Uint32(magic) == byteOrderMagic:
		f.order = binary.LittleEndian
	case binary.BigEndian.Uint32(magic) == byteOrderMagic:
		f.order = binary.BigEndian
	default:
		return errors.New("a pcapng section has no byte-order mark")
	}
	return nil
}

// take fills p from the current block.
func (f *pcapngFile) take(p []byte) error {
	if len(p) > f.left {
		return errShortBlock
	}
	f.left -= len(p)
	return fill(f.in, p)
}

func (f *pcapngFile) section() error {
	h := f.scratch[:16]
	if err := f.take(h); err != nil {
		return err
	}
	if major := f.order.Uint16(h[4:]); major != 1 {
		return fmt.Errorf("pcapng version %d is unknown; only version 1 can be read", major)
	}
	f.earlier += len(f.ifaces)
	f.ifaces = f.ifaces[:0]
	return nil
}

func (f *pcapngFile) iface() error {
	h := f.scratch[:8]
	if err := f.take(h); err != nil {
		return err
	}
	if len(f.ifaces) == maxInterfaces {
		return fmt.Errorf("a section has more than %d interfaces", maxInterfaces)
	}
	it := ngInterface{linkType: int(f.order.Uint16(h)), snap: int(f.order.Uint32(h[4:])), ticks: 1e6}
	for f.left >= 4 {
		if err := f.take(h[:4]); err != nil {
			return err
		}
		code, size := f.order.Uint16(h), (int(f.order.Uint16(h[2:]))+3)&^3
		if code == 0 {
			break
		}
		if size > f.left {
			return errShortBlock
		}
		value := h[:min(size, len(h))]
		if err := f.take(value); err != nil {
			return err
		}
		switch {
		case code == optionResolution && size == 4:
			if it.ticks = ticksPerSecond(value[0]); it.ticks == 0 {
				return fmt.Errorf("an interface has the impossible time resolution %#x", value[0])
			}
		case code == optionOffset && size == 8:
			it.offset = max(-maxSeconds, min(int64(f.order.Uint64(value)), maxSeconds))
		}
		f.left -= size - len(value)
		if err := skip(f.in, size-len(value)); err != nil {
			return err
		}
	}
	f.ifaces = append(f.ifaces, it)
	return nil
}

// ticksPerSecond decodes if_tsresol, a power of ten or of two. It returns 0 if 64 bits cannot hold that.
func ticksPerSecond(resolution byte) uint64 {
	if resolution&0x80 != 0 {
		return 1 << (resolution & 0x7f)
	}
	if resolution > 19 {
		return 0
	}
	ticks := uint64(1)
	for range resolution {
		ticks *= 10
	}
	return ticks
}

func (f *pcapngFile) packet(r *Record, kind uint32) error {
	h := f.scratch[:20]
	if err := f.take(h); err != nil {
		return err
	}
	id := int(f.order.Uint32(h))
	if kind == blockObsolete {
		id = int(f.order.Uint16(h))
	}
	if err := f.contents(r, id, int(f.order.Uint32(h[12:])), int(f.order.Uint32(h[16:]))); err != nil {
		return err
	}
	it := f.ifaces[id]
	stamp := uint64(f.order.Uint32(h[4:]))<<32 | uint64(f.order.Uint32(h[8:]))
	hi, lo := bits.Mul64(stamp%it.ticks, 1e9)
	ns, _ := bits.Div64(hi, lo, it.ticks)
	r.Time, r.Timed = time.Unix(int64(min(stamp/it.ticks, maxSeconds))+it.offset, int64(ns)), true
	return nil
}

func (f *pcapngFile) simplePacket(r *Record) error {
	h := f.scratch[:4]
	if err := f.take(h); err != nil {
		return err
	}
	length := int(f.order.Uint32(h))
	captured := min(length, f.left)
	if len(f.ifaces) > 0 && f.ifaces[0].snap > 0 {
		captured = min(captured, f.ifaces[0].snap)
	}
	return f.contents(r, 0, captured, length)
}

func (f *pcapngFile) contents(r *Record, id, captured, length int) error {
	switch {
	case id >= len(f.ifaces):
		return fmt.Errorf("a packet belongs to interface %d, which the file does not describe", id)
	case captured > f.left:
		return errShortBlock
	case length > maxLength:
		return fmt.Errorf("a packet claims %d bytes", length)
	}
	r.Length, r.Captured, r.LinkType, r.Iface = length, captured, f.ifaces[id].linkType, f.earlier+id
	r.Data = f.data[:min(captured, keptBytes)]
	return f.take(r.Data)
}
