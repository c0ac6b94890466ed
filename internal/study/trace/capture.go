package trace

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/bits"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

const (
	pcapngMagic = "\n\r\r\n"

	// maxBlock is the most that is read in search of one packet. pcapgo believes any length that a file claims, so
	// without it a damaged length would take the rest of the file into memory.
	maxBlock = 1 << 25
)

func isPcap(magic []byte) bool {
	const micros, nanos = 0xa1b2c3d4, 0xa1b23c4d
	if len(magic) < 4 {
		return false
	}
	m := binary.BigEndian.Uint32(magic)
	return m == micros || m == nanos || bits.ReverseBytes32(m) == micros || bits.ReverseBytes32(m) == nanos
}

// A captureFile reads pcap or pcapng through pcapgo.
type captureFile struct {
	in      stickyReader
	limit   io.LimitedReader // over in, and renewed for each packet
	packets gopacket.ZeroCopyPacketDataSource

	linkType layers.LinkType // of a pcap file

	ng            *pcapgo.NgReader
	earlierIfaces int  // in the pcapng sections before this one
	checkedIfaces int  // of the whole file, for their time resolution
	roundedTimes  bool // an interface has a resolution that pcapgo cannot convert exactly
}

func newCapture(in io.Reader, ng bool) (*captureFile, error) {
	f := &captureFile{in: stickyReader{in: in}}
	f.limit = io.LimitedReader{R: &f.in, N: maxBlock}
	if !ng {
		r, err := pcapgo.NewReader(&f.limit)
		if err != nil {
			return nil, f.cause(err)
		}
		r.SetSnaplen(1 << 20) // Some writers keep more of a packet than their header says.
		f.packets, f.linkType = r, r.LinkType()
		return f, nil
	}
	r, err := pcapgo.NewNgReader(&f.limit, pcapgo.NgReaderOptions{
		WantMixedLinkType:  true,
		SectionEndCallback: func(ifaces []pcapgo.NgInterface, _ pcapgo.NgSectionInfo) { f.earlierIfaces += len(ifaces) },
	})
	if err != nil {
		return nil, f.cause(err)
	}
	f.packets, f.ng = r, r
	return f, nil
}

func (f *captureFile) next(r *Record) error {
	f.limit.N = maxBlock
	data, info, err := f.packets.ZeroCopyReadPacketData()
	switch {
	case err == io.EOF && info.CaptureLength == 0 && f.limit.N > 0:
		return io.EOF
	case err != nil:
		return f.cause(err)
	case info.Length > maxLength:
		return fmt.Errorf("a packet claims %d bytes", info.Length)
	}
	*r = Record{
		Time: info.Timestamp, Timed: !info.Timestamp.IsZero(),
		Length: info.Length, Captured: info.CaptureLength, LinkType: int(f.linkType), Data: data,
	}
	if f.ng != nil {
		r.LinkType, r.Iface = int(info.AncillaryData[0].(layers.LinkType)), f.earlierIfaces+info.InterfaceIndex
		f.checkResolutions()
	}
	return nil
}

// cause tells a file that is cut off, or cannot be read, from one that is damaged. pcapgo's own errors do not.
func (f *captureFile) cause(err error) error {
	switch {
	case f.limit.N <= 0:
		return fmt.Errorf("a block is longer than the limit of %d MiB", maxBlock>>20)
	case f.in.err == io.EOF:
		return io.ErrUnexpectedEOF
	case f.in.err != nil:
		return f.in.err
	}
	return err
}

// checkResolutions looks at each new interface. pcapgo scales ticks to nanoseconds by a whole factor, which is exact
// for every power of ten, but for powers of two only down to 2^-9 s.
func (f *captureFile) checkResolutions() {
	for i := max(f.checkedIfaces-f.earlierIfaces, 0); i < f.ng.NInterfaces(); i++ {
		iface, _ := f.ng.Interface(i) // The index is in range.
		f.roundedTimes = f.roundedTimes || iface.TimestampResolution.Binary() && iface.TimestampResolution.Exponent() > 9
	}
	f.checkedIfaces = f.earlierIfaces + f.ng.NInterfaces()
}

func (f *captureFile) describe(*Reading) (doubts []string) {
	if f.roundedTimes {
		doubts = append(doubts, "its clock ticks in binary fractions of a second, which are read inexactly; convert it with editcap -F nsecpcap")
	}
	return doubts
}
