package trace

import (
	"hash/crc64"
	"time"
)

// How long after a packet its copy may come. Without interface numbers a copy cannot be told from a packet that was
// really sent twice, so the time is shorter.
const copyWindow, blindCopyWindow = 100 * time.Millisecond, time.Millisecond

var crcTable = crc64.MakeTable(crc64.ECMA)

// Duplicates finds the packets that a capture holds more than once because it watched several interfaces, such as a
// bond and its member, or both sides of a router. The zero value is ready for use.
type Duplicates struct {
	recent *[1 << 12]sighting // by digest; a newer packet takes the place of an older one
}

type sighting struct {
	digest uint64
	at     time.Time
	iface  [2]int
}

// Seen takes a file's packets in order, and reports whether this one is a copy of an earlier one.
func (d *Duplicates) Seen(r *Record, h *Headers) bool {
	if len(h.ipStart) == 0 || !r.Timed {
		return false
	}
	if d.recent == nil {
		d.recent = new([1 << 12]sighting)
	}
	var start [64]byte // holds the IP header, and TCP's sequence numbers or UDP's checksum
	copy(start[:], h.ipStart)
	if h.Src.Is4() { // A router changes the time to live, and so the header's checksum.
		start[8], start[10], start[11] = 0, 0, 0
	} else {
		start[7] = 0
	}
	now := sighting{crc64.Checksum(start[:], crcTable), r.Time, [2]int{r.Iface, h.Iface}}
	before := &d.recent[now.digest%uint64(len(d.recent))]
	if age := now.at.Sub(before.at).Abs(); before.digest == now.digest {
		if before.iface != now.iface && age < copyWindow || r.LinkType == LinkCooked && age < blindCopyWindow {
			return true
		}
	}
	*before = now
	return false
}
