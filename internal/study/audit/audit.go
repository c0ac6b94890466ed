// Package audit says whether the traffic in a capture looks shaped.
//
// It reads the file once. Each packet is added to the streams that it belongs to (audit.go), which are held in a table
// of fixed size (table.go). A stream keeps summaries of fixed size (stream.go, sizes.go, pace.go). At the end each
// stream is judged (judge.go).
package audit

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

const etherDummy = 0x88b5

// A packet is what a stream learns of a record.
type packet struct {
	number int64   // in the file, from 1, as Wireshark counts
	at     float64 // seconds since the file's first timestamp
	timed  bool
	length int // of the record
	size   int // as it is judged
	exception
	dummy, padded, tcp bool
}

// An auditor holds the state of one pass.
type auditor struct {
	report     Report
	table      table
	origin     time.Time
	end        float64 // the latest packet's time
	linkTypes  map[int]bool
	unknown    int64 // packets of link types that are not understood
	copies     int64 // packets that were captured twice and cannot be told apart by interface
	exceptions tally
	// fragmented holds the ports of recent first fragments, which their later fragments lack.
	fragmented [256]key
}

// Run reads all of r and reports on its busiest streams, top of them, or all if top is 0.
func Run(ctx context.Context, r *trace.Reader, top int) (*Report, error) {
	a := &auditor{linkTypes: map[int]bool{}, report: Report{File: r.Name, Format: r.Format}}
	var h trace.Headers
	var duplicates trace.Duplicates
	for {
		record, err := r.Next()
		if err == io.EOF {
			break
		} else if err != nil {
			return nil, err
		}
		if a.report.Packets%1024 == 0 && ctx.Err() != nil {
			return nil, ctx.Err()
		}
		record.Decode(&h)
		a.add(record, &h)
		// Where the capture numbers its interfaces, each has streams of its own, and copies do no harm.
		if record.LinkType == trace.LinkCooked && duplicates.Seen(record, &h) {
			a.copies++
		}
	}
	a.finish(r.Warnings(), top)
	a.report.Input = []trace.Reading{r.Reading()}
	for _, s := range a.report.Streams { // A table may give its hosts by name.
		if k := s.source.key; r.Format == "text" && k.src.IsValid() {
			for _, addr := range []netip.Addr{k.src.Addr(), k.dst.Addr()} {
				s.Name = strings.Replace(s.Name, addr.String(), units.Text(r.HostName(addr)), 1)
			}
		}
	}
	return &a.report, nil
}

func (a *auditor) add(r *trace.Record, h *trace.Headers) {
	sum := &a.report
	sum.Packets++
	sum.Bytes += int64(r.Length)
	sum.CapturedBytes += int64(r.Captured)
	p := packet{
		number: sum.Packets, timed: r.Timed, length: r.Length, size: r.Length - h.Radio, exception: exceptionOf(h),
		dummy: h.EtherType == etherDummy, tcp: h.Proto == trace.ProtoTCP,
		padded: h.Padding > 4 && r.Length > 72, // more than a checksum, or what Ethernet adds to a short frame
	}
	if r.Timed {
		if sum.FirstTimestamp == nil {
			a.origin = r.Time
			sum.FirstTimestamp, sum.LastTimestamp = new(Timestamp(r.Time)), new(Timestamp)
		}
		*sum.LastTimestamp = Timestamp(r.Time)
		p.at = float64(r.Time.Unix()-a.origin.Unix()) + float64(r.Time.Nanosecond()-a.origin.Nanosecond())/1e9
		a.end = max(a.end, p.at)
	} else {
		sum.Untimed++
	}
	if r.LinkType != trace.LinkText {
		a.linkTypes[r.LinkType] = true
	}
	if !h.Known {
		a.unknown++
	}
	if h.Fragment && !h.Later && h.Proto == trace.ProtoUDP && h.PayloadLength > 0 {
		p.size += max(0, h.PayloadLength-h.Carried) // a datagram is judged once, at its whole size
	}
	a.exceptions[p.exception]++

	iface := [2]int32{int32(r.Iface), int32(h.Iface)}
	switch {
	case h.SrcMAC != trace.MAC{}:
		a.table.add(key{level: levelSender, iface: iface, srcMAC: h.SrcMAC}, &p)
		a.table.add(key{level: levelLink, iface: iface, srcMAC: h.SrcMAC, dstMAC: h.DstMAC}, &p)
	case h.Src.IsValid():
		a.table.add(key{level: levelSender, iface: iface, src: netip.AddrPortFrom(h.Src, 0)}, &p)
	case r.LinkType == trace.LinkText:
		a.table.add(key{level: levelDirection, up: h.Up}, &p)
	default:
		a.table.add(key{level: levelLink, iface: iface}, &p)
	}
	if h.Src.IsValid() {
		a.table.add(a.conversation(h, iface), &p)
	}
}

func (a *auditor) conversation(h *trace.Headers, iface [2]int32) key {
	k := key{
		level: levelConversation, iface: iface, proto: h.Proto,
		src: netip.AddrPortFrom(h.Src, h.SrcPort), dst: netip.AddrPortFrom(h.Dst, h.DstPort),
	}
	if h.Fragment {
		first := &a.fragmented[h.Src.As16()[15]*31+h.Dst.As16()[15]]
		if !h.Later {
			*first = k
		} else if first.src.Addr() == h.Src && first.dst.Addr() == h.Dst && first.proto == h.Proto && first.iface == iface {
			return *first
		}
	}
	return k
}

func (a *auditor) finish(warnings []string, top int) {
	r := &a.report
	r.Warnings = append([]string{}, warnings...)
	warn := func(n int64, format string) {
		if n > 0 {
			r.Warnings = append(r.Warnings, fmt.Sprintf(format, n))
		}
	}
	r.LinkTypes = append([]int{}, slices.Sorted(maps.Keys(a.linkTypes))...)
	r.Exceptions = a.exceptions.named()
	streams := judgeAll(a.table.distinct(), a.end)
	var backwards int64
	for _, s := range a.table.streams {
		backwards = max(backwards, s.pace.backwards)
	}
	warn(a.unknown, "%d packets are of a link type whose headers cannot be read, so both directions count as one stream")
	warn(a.copies, "%d packets are duplicates, captured twice by -i any, which spoils rates and gaps; capture on one interface")
	warn(r.Untimed, "%d packets have no timestamp, and count for sizes only")
	warn(backwards, "time runs backwards at %d or more packets, which spoils rates and gaps; sort the file (reordercap sorts a capture)")
	warn(a.table.forgotten, "too many streams to follow at once: the smallest were forgotten (%d times), and the others' counts may be too low")
	r.Summary = summarise(streams)
	if top > 0 && len(streams) > top {
		streams, r.StreamsOmitted = streams[:top], len(streams)-top
	}
	r.Streams = streams
}
