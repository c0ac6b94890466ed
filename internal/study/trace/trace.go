package trace

import (
	"net/netip"
	"time"
)

// A Packet is one IP packet between a client and anyone else.
type Packet struct {
	Time time.Duration // since the trace's first packet
	Size int           // the IP packet's length
	Up   bool          // sent by the client
	Conn uint32        // its connection, the same both ways and counted from 0; always 0 in a plain text trace
}

// A Conn is the two ends of a connection. The ports are 0 where its protocol has none.
type Conn struct {
	Client, Server netip.AddrPort
	Proto          uint8
}

// A Trace is a whole file's packets, in order of time.
type Trace struct {
	Name     string // the path as given; from LoadDir, the path below the folder. Print it through units.Text.
	Label    string // from LoadDir or a set: the page that was loaded, or "" if nothing says
	InSet    bool   // it is one of several in its file, and Name is its label and its row
	Client   string // the address or name that was taken for the client's, if the file has addresses
	Packets  []Packet
	Conns    []Conn   // by Packet.Conn; none in a plain text trace
	Warnings []string // for the user: a cut-off file, packets that were left out
	Reading  Reading  // how the file was understood
}

// Duration is the time of the last packet.
func Duration(packets []Packet) time.Duration {
	if len(packets) == 0 {
		return 0
	}
	return packets[len(packets)-1].Time
}

// Bytes is the sum of the sizes.
func Bytes(packets []Packet) int64 {
	var sum int64
	for _, p := range packets {
		sum += int64(p.Size)
	}
	return sum
}

// Direction returns the packets that go up, or those that go down.
func Direction(packets []Packet, up bool) []Packet {
	var out []Packet
	for _, p := range packets {
		if p.Up == up {
			out = append(out, p)
		}
	}
	return out
}

// Times returns the packets' times.
func Times(packets []Packet) []time.Duration {
	out := make([]time.Duration, len(packets))
	for i, p := range packets {
		out[i] = p.Time
	}
	return out
}

// Split cuts each packet larger than mtu, as offloads leave them in captures, into full packets and a rest, all at
// its time. The bytes stay the same: no headers are added. mtu must be positive.
func Split(packets []Packet, mtu int) []Packet {
	out := make([]Packet, 0, len(packets))
	for _, p := range packets {
		for left := p.Size; left > 0; left -= mtu {
			p.Size = min(left, mtu)
			out = append(out, p)
		}
	}
	return out
}
