// Package sim simulates pfshaperd from the daemon's own parts, under a clock that is exact.
//
// An end (end.go) is one host's data path: the daemon's queues, streams and packing. It is run in two ways:
//
//   - A Shaper replays a trace through one end, at the fixed shares of a plan (replay.go).
//   - A Pair gives each of two ends the daemon's rate control (governor.go), and joins them by a modelled path, with
//     models of TCP and of a call (pair.go).
//
// A day has too many frames for either. OnDemand is the fast mode for those (fluid.go): it keeps the daemon's gauge and
// levels, and counts bytes in place of packets. A test holds it to what a Pair does.
//
// A run depends on its settings and its seed alone.
package sim

import (
	"encoding/binary"
	"net/netip"

	"pfshaper/internal/datapath/cover"
	"pfshaper/internal/datapath/queue"
	"pfshaper/internal/datapath/stream"
)

// A simulated packet is a bare IPv4 header and zeros, with its number for a source address.
const (
	ipHeader = 20
	atLength = 2
	atSource = 12
)

// An end is one host's data path. It belongs to one goroutine.
type end struct {
	memory   *memory
	streams  []*stream.Stream // by flow; nil for one that has no slots
	receiver *cover.Receiver
	arrived  func(number uint32)

	packet, frame []byte
}

// newEnd returns an end with no flows, for packets and frames of up to size bytes. It calls arrived for each packet that
// it unpacks. Close it after use.
func newEnd(size int, arrived func(number uint32)) (*end, error) {
	m, err := borrow(size)
	if err != nil {
		return nil, err
	}
	e := &end{memory: m, arrived: arrived, packet: make([]byte, size), frame: make([]byte, size)}
	e.packet[0] = 0x45 // IPv4, with no options
	e.reset(0)
	return e, nil
}

// reset forgets all flows and packets, as a restart does, and makes room for so many flows.
func (e *end) reset(flows int) {
	for _, s := range e.streams {
		if s != nil {
			s.Clear()
		}
	}
	e.streams = make([]*stream.Stream, flows)
	e.receiver = cover.NewReceiver(true, func(int, netip.Addr) bool { return true }, e.deliver)
}

func (e *end) close() {
	if e.memory != nil {
		e.reset(0)
		e.memory.giveBack()
		e.memory = nil
	}
}

// configure takes the settings of all the flows that have slots. A flow's ID is its index, and it keeps its packets.
func (e *end) configure(flows ...stream.Config) error {
	queues := make([]queue.Config, len(flows))
	for i, c := range flows {
		queues[i] = c.Queue()
		if s := e.streams[c.ID]; s != nil {
			s.Configure(c)
		} else {
			e.streams[c.ID] = stream.New(e.memory.pool, c)
		}
	}
	return e.memory.pool.Reserve(queues)
}

// push queues a packet of a connection.
func (e *end) push(flow int, number uint32, size int, conn uint32, now int64) {
	packet := e.packet[:max(size, ipHeader)]
	binary.BigEndian.PutUint16(packet[atLength:], uint16(len(packet)))
	binary.BigEndian.PutUint32(packet[atSource:], number)
	e.streams[flow].Push(packet, conn, now)
}

// fill returns a flow's next frame, which is valid until the next call.
func (e *end) fill(flow int, now int64) []byte {
	return e.frame[:e.streams[flow].Fill(e.frame, now)]
}

// isDummy reports whether a frame carries no packet, nor any part of one.
func isDummy(frame []byte) bool {
	body, isCover := cover.Body(frame)
	return isCover && !cover.CarriesData(body)
}

// unpack takes in a frame that is no dummy.
func (e *end) unpack(frame []byte, now int64) {
	if _, packed := cover.Body(frame); packed {
		e.receiver.Take(0, frame, now)
	} else {
		e.deliver(frame)
	}
}

func (e *end) deliver(packet []byte) { e.arrived(binary.BigEndian.Uint32(packet[atSource:])) }
