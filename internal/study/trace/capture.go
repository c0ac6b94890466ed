package trace

import (
	"fmt"
	"io"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
)

// maxBlock is the most that is read in search of one packet. pcapgo believes any length that a file claims, so
// without it a damaged length would take the rest of the file into memory.
const maxBlock = 1 << 25

// A capture reads pcap or pcapng through pcapgo.
type capture struct {
	reader  *Reader
	in      stickyReader
	limit   io.LimitedReader // over in, and renewed for each packet
	packets gopacket.ZeroCopyPacketDataSource

	linkType      layers.LinkType // of a pcap file
	earlierIfaces int             // in the pcapng sections before this one
}

func (r *Reader) startCapture(in io.Reader) error {
	c := &capture{reader: r, in: stickyReader{in: in}}
	c.limit = io.LimitedReader{R: &c.in, N: maxBlock}
	if r.Format == "pcap" {
		file, err := pcapgo.NewReader(&c.limit)
		if err != nil {
			return c.cause(err)
		}
		file.SetSnaplen(1 << 20) // Some writers keep more of a packet than their header says.
		c.packets, c.linkType = file, file.LinkType()
	} else {
		sectionEnds := func(ifaces []pcapgo.NgInterface, _ pcapgo.NgSectionInfo) { c.earlierIfaces += len(ifaces) }
		options := pcapgo.NgReaderOptions{WantMixedLinkType: true, SectionEndCallback: sectionEnds}
		file, err := pcapgo.NewNgReader(&c.limit, options)
		if err != nil {
			return c.cause(err)
		}
		c.packets = file
	}
	r.next, r.reading = c.next, Reading{Files: 1, Format: r.Format, Direction: byAddresses, LeftOut: map[string]int64{}}
	return nil
}

func (c *capture) next(r *Record) error {
	c.limit.N = maxBlock
	data, info, err := c.packets.ZeroCopyReadPacketData()
	switch {
	case err == io.EOF && info.CaptureLength == 0 && c.limit.N > 0:
		return io.EOF
	case err != nil:
		return fmt.Errorf("damaged after %d packets: %w", c.reader.packets, c.cause(err))
	case info.Length > maxLength:
		return fmt.Errorf("damaged after %d packets: a packet claims %d bytes", c.reader.packets, info.Length)
	}
	*r = Record{
		Time: info.Timestamp, Timed: !info.Timestamp.IsZero(),
		Length: info.Length, Captured: info.CaptureLength, LinkType: int(c.linkType), Data: data,
	}
	ng, isNg := c.packets.(*pcapgo.NgReader)
	if !isNg {
		return nil
	}
	iface, _ := ng.Interface(info.InterfaceIndex) // pcapgo has checked the index.
	r.LinkType, r.Iface = int(iface.LinkType), c.earlierIfaces+info.InterfaceIndex
	// pcapgo scales ticks to nanoseconds by a whole factor, which is exact for every power of ten, but for powers of two
	// only down to 2^-9 s.
	inexact := iface.TimestampResolution.Binary() && iface.TimestampResolution.Exponent() > 9
	if inexact && c.reader.warnings == nil {
		c.reader.warn("its clock ticks in binary fractions of a second, which are read inexactly; " +
			"convert it with editcap -F nsecpcap")
	}
	return nil
}

// cause tells a file that is cut off, or cannot be read, from one that is damaged. pcapgo's own errors do not.
func (c *capture) cause(err error) error {
	switch {
	case c.limit.N <= 0:
		return fmt.Errorf("a block is longer than the limit of %d MiB", maxBlock>>20)
	case c.in.err == io.EOF:
		return io.ErrUnexpectedEOF
	case c.in.err != nil:
		return c.in.err
	}
	return err
}
