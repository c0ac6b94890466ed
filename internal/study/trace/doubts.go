package trace

import (
	"fmt"
	"time"
)

// enoughPackets is the least from which a trace's shape says that it was misread.
const enoughPackets = 5

// A tableSummary holds what shows that a table cannot be what it was read as. It takes the packets in the file's order.
type tableSummary struct {
	packets, up, backwards      int
	smallest, largest           int // of the IP packets
	bytes, signedBytes, longest int // of the sizes as they are given
	firstTime, lastTime         time.Time
	moved                       bool // some packet has another time than the first
}

func (s *tableSummary) add(r *Record) {
	size := r.row.IPLength
	s.packets++
	s.bytes += r.Length
	s.signedBytes += sign(r.row.Up) * r.Length
	s.longest = max(s.longest, r.Length)
	if s.packets == 1 {
		s.smallest, s.firstTime = size, r.Time
	} else if r.Time.Before(s.lastTime) {
		s.backwards++
	}
	s.smallest, s.largest = min(s.smallest, size), max(s.largest, size)
	s.moved, s.lastTime = s.moved || !r.Time.Equal(s.firstTime), r.Time
	if r.row.Up {
		s.up++
	}
}

func (s *tableSummary) doubts(l *layout) (out []string) {
	warn := func(when bool, format string, args ...any) {
		if when && s.packets >= enoughPackets {
			out = append(out, fmt.Sprintf(format, args...))
		}
	}
	const smallestIP, largestIP, fullFrame = 20, 65535, 1514
	warn(l.directionBy != byAddresses && (s.up == 0 || s.up == s.packets),
		"every packet goes one way (%s), by the %s; if a column holds the direction, name it with --columns direction=NAME",
		way(s.up > 0), l.directionBy)
	warn(s.largest == 1, "every size is 1 byte; if they count Tor cells, give --size-unit cells")
	warn(s.largest > 1 && s.largest < smallestIP,
		"every size is below the %d bytes of an IP header; check --columns size=NAME and --size-unit", smallestIP)
	warn(s.largest == smallestIP && s.smallest == smallestIP,
		"every size is %d bytes, a bare IP header; check --columns size=NAME", smallestIP)
	warn(s.largest > largestIP,
		"a size of %d bytes is more than an IP packet holds; check --columns size=NAME and --size-unit", s.largest)
	warn(s.largest == fullFrame && s.smallest < fullFrame && l.options.LinkHeader == nil,
		"its largest size is %d, that of an Ethernet frame; --link-header 14 takes the frame's header off, "+
			"and --link-header 0 confirms the sizes", fullFrame)
	warn(!s.moved, "every packet has the same time; check --columns time=NAME")
	warn(s.backwards >= 3 && 10*s.backwards > s.packets,
		"time runs backwards at %d of %d rows, which are out of order or no times; for gaps give "+
			"--columns gap=NAME, and for signed times --columns signed-time=NAME", s.backwards, s.packets)
	return out
}

func way(up bool) string {
	if up {
		return "up"
	}
	return "down"
}

// clientDoubts checks the directions that addresses gave. guessed says that only the first packet pointed to the client.
func clientDoubts(t *Trace, guessed bool) []string {
	var up, down int64
	for _, p := range t.Packets {
		if p.Up {
			up += int64(p.Size)
		} else {
			down += int64(p.Size)
		}
	}
	switch {
	case len(t.Packets) < enoughPackets:
	case up == 0 || down == 0:
		return []string{fmt.Sprintf("every packet goes one way (%s), by the addresses; check the capture's filter, and --client", way(up > 0))}
	case guessed && up > down:
		return []string{"the client was guessed from who sent first, yet it sends more than it receives; " +
			"if up and down are swapped, name it with --client"}
	}
	return nil
}
