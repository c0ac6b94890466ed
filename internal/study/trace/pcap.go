package trace

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"time"
)

const (
	pcapMicros = 0xa1b2c3d4
	pcapNanos  = 0xa1b23c4d
	// maxSnap is above any tool's snap length. Beyond it a length is damage, and must not pass for a cut-off file.
	maxSnap = 1 << 20
)

// pcapFile reads the classic format: a header, then records.
type pcapFile struct {
	in       *bufio.Reader
	order    binary.ByteOrder
	tickNS   int64
	linkType int
	header   [24]byte
	data     [keptBytes]byte
}

func pcapOrder(magic []byte) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if m := order.Uint32(magic); m == pcapMicros || m == pcapNanos {
			return order
		}
	}
	return nil
}

func isPcap(magic []byte) bool { return len(magic) == 4 && pcapOrder(magic) != nil }

func newPcap(in *bufio.Reader) (*pcapFile, error) {
	f := &pcapFile{in: in, tickNS: 1000}
	h := f.header[:]
	if err := fill(in, h); err != nil {
		return nil, err
	}
	f.order = pcapOrder(h)
	if f.order.Uint32(h) == pcapNanos {
		f.tickNS = 1
	}
	if major := f.order.Uint16(h[4:]); major != 2 {
		return nil, fmt.Errorf("pcap version %d is unknown; only version 2 can be read", major)
	}
	f.linkType = int(f.order.Uint32(h[20:]) & 0xffff) // the upper bits describe the frame check sequence
	return f, nil
}

func (f *pcapFile) next(r *Record) error {
	h := f.header[:16]
	if _, err := io.ReadFull(f.in, h); err != nil {
		return err
	}
	captured, length := f.order.Uint32(h[8:]), f.order.Uint32(h[12:])
	if captured > maxSnap || length > maxLength {
		return fmt.Errorf("a packet claims %d bytes", max(captured, length))
	}
	r.Time, r.Timed = time.Unix(int64(f.order.Uint32(h)), int64(f.order.Uint32(h[4:]))*f.tickNS), true
	r.Length, r.Captured, r.LinkType = int(length), int(captured), f.linkType
	r.Data = f.data[:min(r.Captured, keptBytes)]
	if err := fill(f.in, r.Data); err != nil {
		return err
	}
	return skip(f.in, r.Captured-len(r.Data))
}
