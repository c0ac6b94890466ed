package spendfile

// A Meter is a reading of a device's counters, for both directions together. They run on while no daemon does.
type Meter struct {
	// Device is the same for as long as the counters do not start again: not after a reboot, or for a new device.
	Device  string `json:"device"`
	Bytes   uint64 `json:"bytes"`
	Packets uint64 `json:"packets"`

	Overhead      int `json:"-"` // what the tunnel adds to each packet
	LargestPacket int `json:"-"`
}

// continues reports whether a reading is a later one of the same counters.
func (m Meter) continues(earlier Meter) bool {
	return m.Device == earlier.Device && m.Bytes >= earlier.Bytes && m.Packets >= earlier.Packets
}

// since returns the bytes that have been carried after an earlier reading, with their overhead.
func (m Meter) since(earlier Meter) uint64 {
	if !m.continues(earlier) {
		earlier = Meter{}
	}
	bytes, packets := m.Bytes-earlier.Bytes, m.Packets-earlier.Packets
	// A tunnel may count several packets that it merged as one.
	packets = max(packets, bytes/uint64(max(m.LargestPacket, 1)))
	return bytes + packets*uint64(m.Overhead)
}
