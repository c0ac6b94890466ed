package queue

import "unsafe"

// NoDevice is the device of a packet whose connection takes turns by itself.
const NoDevice = 0

// deviceFlag keeps the devices' ids apart from the connections' in the pool's table.
const deviceFlag = 1 << 31

// A device takes one turn for all its connections, so that it gains nothing by opening more. It lasts as long as it has any.
type device struct {
	contender
	turns
	waiting int32 // its connections that hold a packet
}

// Both records must fit in a cell of the pool.
var _ [unit - max(unsafe.Sizeof(device{}), unsafe.Sizeof(conn{}))]struct{}

func (p *Pool) device(r ref) *device { return (*device)(p.at(r)) }
func (p *Pool) isDevice(r ref) bool  { return p.contender(r).queue&deviceFlag != 0 }

// findDevice returns a device, which is new if it had no record. It returns 0 for NoDevice, and if there is no room.
func (q *Queue) findDevice(id uint32) ref {
	if id == NoDevice {
		return 0
	}
	if r := *q.pool.find(q.serial|deviceFlag, id); r != 0 {
		return r
	}
	return q.admit(q.serial|deviceFlag, id, &q.turns)
}

// turnsOf returns the turns of a device's connections, or for 0 the queue's own.
func (q *Queue) turnsOf(device ref) *turns {
	if device == 0 {
		return &q.turns
	}
	return &q.pool.device(device).turns
}

// forgetIfUnused removes a device that has no connection. device may be 0.
func (q *Queue) forgetIfUnused(device ref) {
	if t := q.turnsOf(device); device != 0 && t.sparseRing == 0 && t.busyRing == 0 {
		q.dismiss(device, &q.turns)
	}
}

// recount notes whether one of the device's connections held a packet, and does now. It returns how many do.
func (d *device) recount(held, holds bool) int64 {
	switch {
	case holds && !held:
		d.waiting++
	case held && !holds:
		d.waiting--
	}
	d.class = uint8(min(d.waiting, 1))
	return int64(d.waiting)
}
