package daemon

import (
	"cmp"
	"errors"

	"pfshaper/internal/status"
	"pfshaper/policy"
)

// errUncovered is the cause of a block that the plan's own warnings explain.
var errUncovered = errors.New("no far end is known that its dummies could go to")

// requireCover makes any lesser failure unsafe while the plan that runs covers nothing.
func (s *supervisor) requireCover(f failure) failure {
	if sh := s.shaper; f.severity < unsafe && sh != nil && sh.running.plan != nil && sh.running.plan.Uncovered() {
		return failure{unsafe, cmp.Or(f.cause, errUncovered)}
	}
	return f
}

// blockFor blocks private traffic for a cause, unless that is nil or the traffic is blocked already.
func (s *supervisor) blockFor(cause error) {
	if cause != nil && s.failure.severity < unsafe {
		s.failure = failure{unsafe, cause}
	}
}

// flawInCover returns why private traffic would show, although the stream runs.
func (s *supervisor) flawInCover() error {
	sh := s.shaper
	if sh == nil || sh.governor == nil {
		return nil
	}
	return cmp.Or(sh.retiming.fault, s.lacksGateway(), s.services.awakeFault())
}

// lacksGateway returns an error on a link that encrypts all but its addresses, while dummies have no address in common
// with the real frames. On plain Ethernet the headers show the dummies anyway.
func (s *supervisor) lacksGateway() error {
	plan := s.shaper.running.plan
	encrypted := plan.Link == policy.WiFi || plan.Link == policy.MACsec
	if !encrypted || s.nextHop.resolved || plan.Accepts(policy.LeakNoGateway) {
		return nil
	}
	return status.Warnf("no gateway answers on it, so the dummies would go to another address than the real frames").
		Remedyf("add a default route by the far end, or set %s", policy.LeakNoGateway.Setting())
}
