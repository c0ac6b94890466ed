package ui

import (
	"math"
	"slices"

	"pfshaper/internal/status"
)

// window is the number of samples in a chart.
const window = 90

// A series holds the rates of the last seconds in bit/s, the oldest first. A second that was not measured is nil.
type series [window]*float64

func (s *series) add(bps *float64) {
	copy(s[:], s[1:])
	s[window-1] = bps
}

// A history turns a daemon's running totals into rates.
type history struct {
	last                             *status.Live // nil if the last status had no totals
	realOut, wireOut, realIn, wireIn series
}

// add takes the next status, or nil if there is none. Rates go by the daemon's own clock, so a late answer bends none.
func (h *history) add(r *status.Report) {
	var now *status.Live
	if r != nil && r.State == status.Shaping {
		now = r.Live
	}
	then := h.last
	h.last = now
	if now == nil || then == nil || now.PID != then.PID || now.UptimeS <= then.UptimeS {
		for _, s := range []*series{&h.realOut, &h.wireOut, &h.realIn, &h.wireIn} {
			s.add(nil)
		}
		return
	}
	rate := func(counted bool, before, after uint64) *float64 {
		if !counted || after < before { // Totals start again with the device.
			return nil
		}
		return new(math.Round(8 * float64(after-before) / (now.UptimeS - then.UptimeS)))
	}
	// A total that has never moved is taken to be one that this daemon does not keep.
	out := now.FrameBytesOut > 0
	in := now.FrameBytesIn > 0 && slices.ContainsFunc(r.Peers, func(p status.Peer) bool { return p.Paired })
	h.realOut.add(rate(out, then.RealBytesOut, now.RealBytesOut))
	h.wireOut.add(rate(out, then.FrameBytesOut, now.FrameBytesOut))
	h.realIn.add(rate(in, then.RealBytesIn, now.RealBytesIn))
	h.wireIn.add(rate(in, then.FrameBytesIn, now.FrameBytesIn))
}
