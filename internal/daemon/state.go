package daemon

import (
	"fmt"

	"pfshaper/internal/status"
)

// A phase is what becomes of private traffic. It is a statement about the wire, and status reports it.
//
//	          the device is there and up, the gate is first, and the clock beats
//	waiting ---------------------------------------------------------------------> shaping
//	   ^                                                                           |  ^  ^
//	   |  the device is down or gone (from any phase)                              |  |  |
//	   +---------------------------------------------------------------------------+  |  |
//	                                                                                  |  |
//	blocked <-- a failure that is unsafe or unshapable; the device takes no frames ---+  |
//	        --> the next look that finds the cause gone                                  |
//	                                                                                     |
//	exposed <-- the gate is missing or behind another program, and cannot be put back ---+
//	        --> the next check that puts it back
//
// A stream that has failed is blocked too, until it has held again. A failure that is outdated does not
// change the phase. On a machine that has joined, a kill switch that is open overrules the gate (machine.go).
// Only currentState chooses a phase, and only updateState assigns it.
type phase string

const (
	waiting phase = status.Waiting // nothing leaves; a device that is down has its gate
	shaping phase = status.Shaping // it leaves inside streams whose dummies leave too, or is dropped
	blocked phase = status.Blocked // it is dropped, and the rescue ports are open; or it waits while a rate is on trial
	exposed phase = status.Exposed // it may leave unshaped
	paused  phase = status.Paused  // the user has let new connections go round the tunnel
)

// A state is a phase, and why it is not as it should be. The cause may be nil.
type state struct {
	phase phase
	cause error
}

// A failure is what stood in the way of the last reconciliation. The zero value is none.
type failure struct {
	severity severity
	cause    error
}

type severity uint8

const (
	_ severity = iota // none
	// outdated: an older plan runs, which still covers all that it lets out.
	outdated
	// unsafe: the data path runs, but what it lets out might not be covered. The heartbeat is withheld.
	unsafe
	// unshapable: the device has no data path, and a gate only if that could be attached.
	unshapable
)

// currentState returns the state that is true now.
func (s *supervisor) currentState() state { return s.machine.overrule(s.gateState()) }

func (s *supervisor) gateState() state {
	sh, cause := s.shaper, s.failure.cause
	switch {
	case s.device.Index == 0:
		return state{waiting, cause}
	case sh == nil:
		if found, _ := s.sys.inspect(s.Iface); found.Holds() {
			return state{blocked, cause}
		}
		return state{exposed, cause}
	case sh.gateFault != nil:
		return state{exposed, sh.gateFault}
	case s.failure.severity == unshapable:
		return state{blocked, cause}
	case !s.device.Up:
		return state{waiting, cause}
	case s.failure.severity == unsafe:
		return state{blocked, cause}
	case sh.outcome.withheld != nil:
		return state{blocked, sh.outcome.withheld}
	case !sh.beating():
		return state{blocked, status.Warnf("the device takes no frames, or the clock has stalled").
			Remedyf("'pfshaper doctor --iface %s --path ADDRESS' checks that full ones fit", s.Iface)}
	}
	return state{shaping, cause}
}

// updateState makes the data path follow the failure, and takes the state that results.
func (s *supervisor) updateState() {
	if s.shaper != nil {
		s.shaper.block(s.failure.severity >= unsafe)
	}
	before := s.state.phase
	s.state = s.currentState()
	if s.state.phase != before {
		s.logState()
	}
}

// problem returns what the user must be told of the state, or nil.
func (st state) problem(iface string) error {
	switch {
	case st.cause == nil, st.phase == paused:
		return st.cause
	case st.phase == shaping:
		return fmt.Errorf("the last plan that worked stays in force: %w", st.cause)
	case st.phase == exposed:
		return fmt.Errorf("PRIVATE TRAFFIC MAY BE LEAVING UNSHAPED: %w", st.cause)
	}
	return fmt.Errorf("%s cannot be shaped: %w", iface, st.cause)
}
