package retimer

// This file serves a lane whose ciphertext travels in TCP.
//
// Every segment of the connection comes here, so a retransmission takes a slot like any other. A bare acknowledgement
// would show how soon this host answers, so it does not leave: the next slot's segment says what it had to say.
//
// A header would show when its segment was made, and so how long encryption took. So each gets a new one as it leaves:
//
//	IPv4's id             counts the segments that leave
//	the acknowledgement   is that of the instant of leaving, and bpf/retime.c writes it
//	the window            is the widest so far, whatever the reader has left unread
//	the timestamp         is the slot's, and echoes none
//	the other options     are the newest segment's

import (
	"bytes"
	"encoding/binary"

	"pfshaper/internal/datapath/offload"
	"pfshaper/internal/linux/afpacket"
	"pfshaper/internal/wire"
)

// slotlessNS is how long after its last slot a lane lets segments through as they come. Handshakes need that, and no frame is sent then.
const slotlessNS = 300e6

// Places in TCP's header, and what stands there.
const (
	tcpSeq, tcpLength, tcpFlags, tcpWindow, tcpOptions = 4, 12, 13, 14, 20

	longestTCPHeader = 60
	flagACK          = 0x10
)

var (
	be = binary.BigEndian
	// timestampOption is how Linux starts the options, if it uses timestamps.
	timestampOption = []byte{1, 1, 8, 10}
)

// A layout says where a packet's headers and its payload start.
type layout struct{ network, transport, body int }

func layoutOf(packet []byte, network int) (l layout, ok bool) {
	l = layout{network: network, transport: network + wire.IPv6Header}
	if network > wire.EthernetHeader || len(packet) <= network {
		return l, false
	}
	if packet[network]>>4 == 4 {
		l.transport = network + wire.IPv4Header
	}
	if len(packet) < l.transport+tcpOptions {
		return l, false
	}
	l.body = l.transport + 4*int(packet[l.transport+tcpLength]>>4)
	return l, l.body >= l.transport+tcpOptions && l.body <= len(packet)
}

// ends returns the addresses and the ports, which lie side by side.
func (l layout) ends(packet []byte) []byte {
	addresses := 2 * 16
	if l.isIPv4() {
		addresses = 2 * 4
	}
	return packet[l.transport-addresses : l.transport+tcpSeq]
}

func (l layout) isIPv4() bool { return l.transport-l.network == wire.IPv4Header }

// A connection is what a lane knows of the TCP connection that carries it.
type connection struct {
	open bool
	layout
	newest [wire.EthernetHeader + wire.IPv6Header + longestTCPHeader]byte // the headers of the newest segment
	route  afpacket.Route

	owesAck bool
	nextSeq uint32 // follows all that has left
	window  uint16
	id      uint16
	// clockOffset turns our milliseconds into TCP's. It is the largest seen, and so never puts a timestamp in TCP's future.
	clockOffset uint32
	hasOffset   bool
}

func (c *connection) has(packet []byte, l layout) bool {
	return c.open && c.network == l.network && bytes.Equal(c.ends(c.newest[:]), l.ends(packet))
}

// HoldSegment is Hold for a TCP segment whose IP header starts at network. It reports whether the packet is one.
// Nothing may be staged when it is called.
func (r *Retimer) HoldSegment(lane *Lane, packet []byte, route afpacket.Route, network int, now int64) bool {
	l, ok := layoutOf(packet, network)
	if !ok {
		return false
	}
	c, tcp := &lane.tcp, packet[l.transport:]
	if !c.has(packet, l) {
		r.Clear(lane)
		*c = connection{open: true, nextSeq: be.Uint32(tcp[tcpSeq:])}
	}
	copy(c.newest[:], packet[:l.body])
	c.layout, c.route, c.owesAck = l, route, true
	c.window = max(c.window, be.Uint16(tcp[tcpWindow:]))
	if len(packet) > l.body {
		r.hold(lane, packet, route, true)
	}
	if lane.awaited == 0 && now-lane.ledAt > slotlessNS {
		for lane.first != nil {
			r.out.Send(r.shift(lane, true, now))
		}
		r.out.Send(r.acknowledge(lane, now))
	}
	return true
}

// acknowledge stages a bare acknowledgement if one is owed, and returns the number of frames.
func (r *Retimer) acknowledge(lane *Lane, at int64) int {
	if c := &lane.tcp; c.open && c.owesAck && r.out.Frame() != nil {
		return r.stage(c, c.nextSeq, flagACK, nil, at)
	}
	return 0
}

// stageSegment stages a segment that was held, and returns the number of frames.
func (r *Retimer) stageSegment(lane *Lane, packet []byte, at int64) int {
	c := &lane.tcp
	l, _ := layoutOf(packet, c.network) // HoldSegment has checked it
	tcp, payload := packet[l.transport:], packet[l.body:]
	seq := be.Uint32(tcp[tcpSeq:])
	if end := seq + uint32(len(payload)); int32(end-c.nextSeq) > 0 {
		c.nextSeq = end
	}
	return r.stage(c, seq, tcp[tcpFlags], payload, at)
}

func (r *Retimer) stage(c *connection, seq uint32, flags byte, payload []byte, at int64) int {
	frame := r.out.Frame()
	size := c.body + len(payload)
	if size > len(frame) {
		r.Dropped.Add(1)
		return 0
	}
	copy(frame, c.newest[:c.body])
	copy(frame[c.body:], payload)
	ip, tcp := frame[c.network:size], frame[c.transport:c.body]
	if c.isIPv4() {
		c.id++
		be.PutUint16(ip[4:], c.id)
	}
	be.PutUint32(tcp[tcpSeq:], seq)
	tcp[tcpFlags] = flags
	be.PutUint16(tcp[tcpWindow:], c.window)
	if stamps, found := bytes.CutPrefix(tcp[tcpOptions:], timestampOption); found && len(stamps) >= 8 {
		c.stamp(stamps, at)
	}
	offload.SealTCP(ip)
	c.owesAck = false
	r.out.Reroute(c.route)
	r.out.Stage(size)
	return 1
}

// stamp replaces a timestamp and its echo.
func (c *connection) stamp(stamps []byte, at int64) {
	ms := uint32(at / 1e6)
	if offset := be.Uint32(stamps) - ms; !c.hasOffset || int32(offset-c.clockOffset) > 0 {
		c.clockOffset, c.hasOffset = offset, true
	}
	be.PutUint32(stamps, ms+c.clockOffset)
	be.PutUint32(stamps[4:], 0)
}
