package trace

import "time"

// enoughPackets is the least from which a trace's shape says that it was misread.
const enoughPackets = 5

// A summary holds what shows that a table cannot be what it was read as. It takes the packets in the file's order.
type summary struct {
	packets, up                 int
	backwards, still, longGaps  int // steps of time
	wholeSeconds                int
	smallest, largest           int // of the IP packets
	bytes, signedBytes, longest int // of the sizes as they are given
	last                        time.Time
}

func (s *summary) add(r *Record) {
	switch gap := r.Time.Sub(s.last); {
	case s.packets == 0:
		s.smallest = r.row.IPLength
	case gap < 0:
		s.backwards++
	case gap == 0:
		s.still++
	case gap > time.Second:
		s.longGaps++
	}
	if r.Time.Nanosecond() == 0 {
		s.wholeSeconds++
	}
	if r.row.Up {
		s.up++
	}
	s.packets++
	s.bytes += r.Length
	s.signedBytes += sign(r.row.Up) * r.Length
	s.smallest, s.largest = min(s.smallest, r.row.IPLength), max(s.largest, r.row.IPLength)
	s.longest, s.last = max(s.longest, r.Length), r.Time
}

// checkResult warns of packets that can hardly be right, with the flag to try.
func (t *table) checkResult() {
	const smallestIP, largestIP, fullFrame = 20, 65535, 1514
	s := t.seen
	warn := func(when bool, format string, args ...any) {
		if when && s.packets >= enoughPackets {
			t.reader.warn(format, args...)
		}
	}
	oneWay, sameTime := s.up == 0 || s.up == s.packets, s.still == s.packets-1
	coarse := 3*s.longGaps > s.packets || s.wholeSeconds == s.packets
	warn(t.guessedSeconds && coarse && !sameTime && s.packets >= 2*enoughPackets,
		"its times are taken for seconds, but are whole numbers or far apart; "+
			"--time-unit ms, us or ns says otherwise, and --time-unit s confirms it")
	warn(oneWay && t.reading.Direction != byAddresses,
		"every packet goes one way (%s), by the %s; if a column holds the direction, name it with --columns direction=NAME",
		ways[s.up > 0], t.reading.Direction)
	warn(s.largest == 1, "every size is 1 byte; if they count Tor cells, give --size-unit cells")
	warn(s.largest > 1 && s.largest < smallestIP,
		"every size is below the %d bytes of an IP header; check --columns size=NAME and --size-unit", smallestIP)
	warn(s.largest == smallestIP && s.smallest == smallestIP,
		"every size is %d bytes, a bare IP header; check --columns size=NAME", smallestIP)
	warn(s.largest > largestIP,
		"a size of %d bytes is more than an IP packet holds; check --columns size=NAME and --size-unit", s.largest)
	warn(s.largest == fullFrame && s.smallest < fullFrame && t.options.LinkHeader == nil,
		"its largest size is %d, that of an Ethernet frame; --link-header 14 takes the frame's header off, "+
			"and --link-header 0 confirms the sizes", fullFrame)
	warn(sameTime, "every packet has the same time; check --columns time=NAME")
	warn(s.backwards >= 3 && 10*s.backwards > s.packets,
		"time runs backwards at %d of %d rows, which are out of order or no times; for gaps give "+
			"--columns gap=NAME, and for signed times --columns signed-time=NAME", s.backwards, s.packets)
}

var ways = map[bool]string{true: "up", false: "down"}

// checkClient checks the directions that addresses gave. guessed says that only the first packet pointed to the client.
func (r *Reader) checkClient(packets []Packet, guessed bool) {
	var balance int64
	for _, p := range packets {
		balance += int64(sign(p.Up) * p.Size)
	}
	switch {
	case len(packets) < enoughPackets:
	case max(balance, -balance) == Bytes(packets):
		r.warn("every packet goes one way (%s), by the addresses; check the capture's filter, and --client",
			ways[balance > 0])
	case guessed && balance > 0:
		r.warn("the client was guessed from who sent first, yet it sends more than it receives; " +
			"if up and down are swapped, name it with --client")
	}
}
