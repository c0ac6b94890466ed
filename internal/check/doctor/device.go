package doctor

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/linux/host"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/loader"
	"pfshaper/policy"
)

// A subject is an interface, with what runs or would run on it.
type subject struct {
	name string
	host.Device
	err error // why the device could not be read

	hook    loader.Findings
	hookErr error

	// plan is the running daemon's report, or else that of the configuration. With neither, planErr says why.
	plan    *status.Report
	planErr error
	running bool
}

func examineDevice(o Options, iface string) *subject {
	s := &subject{name: iface}
	config, planErr := o.Config(iface)
	var users []string
	if planErr == nil {
		users = config.Users()
	}
	if s.Device, s.err = host.Gather(iface, o.Host, users); s.err != nil {
		return s
	}
	s.hook, s.hookErr = loader.Inspect(iface)
	if s.plan = running(iface); s.plan != nil {
		s.running = true
		return s
	}
	if s.planErr = planErr; planErr == nil {
		var plan *policy.Plan
		if plan, s.planErr = config.Plan(s.Facts); s.planErr == nil {
			s.plan = status.New(plan)
		}
	}
	return s
}

// running returns the report of the daemon on an interface, or nil if none answers.
func running(iface string) *status.Report {
	answer, _ := admin.Ask(iface, admin.Request{Op: admin.Status}, 3*time.Second)
	if answer.Report != nil {
		answer.Report.Advise()
	}
	return answer.Report
}

func (s *subject) checks() []Check {
	if s.err != nil {
		c := passed("device", "%v", s.err)
		if errors.Is(s.err, host.ErrNoDevice) || errors.Is(s.err, host.ErrUnsupported) {
			return []Check{c.but(Fail, "", "name another with --iface; for a device that appears later, start pfshaperd with --wait")}
		}
		if host.Privileged() {
			return []Check{c.but(Fail, "", "check that the device and the program behind it are running")}
		}
		return []Check{c.but(Skipped, "", useSudo)}
	}
	return slices.Concat([]Check{s.checkDevice()}, s.checkHook(), s.checkPlan())
}

func (s *subject) checkDevice() Check {
	f := s.Facts
	c := passed("device", "%s: %s (%s), MTU %d", f.Iface, f.Link, s.Kind, f.MTU)
	if f.SpeedBPS > 0 {
		c.Found += ", " + units.FormatRate(f.SpeedBPS)
	}
	switch {
	case f.MTU > policy.MaxMTU:
		return c.but(Fail, fmt.Sprint("a frame holds at most ", policy.MaxMTU, " bytes"), "ip link set "+f.Iface+" mtu 1500")
	case !s.Up:
		return c.but(Warn, "it is down or has no carrier, so the daemon would wait", "ip link set "+f.Iface+" up, and check the cable or the tunnel")
	}
	return c
}

func (s *subject) checkHook() []Check {
	h := s.hook
	switch {
	case !host.Privileged():
		return []Check{passed("hook", "only root sees the programs on a device, and whether a daemon runs").but(Skipped, "", useSudo)}
	case s.hookErr != nil:
		return []Check{passed("hook", "%v", s.hookErr).but(Fail, "the daemon must list them too", "grant CAP_BPF, and allow the bpf system call")}
	}
	show := fmt.Sprintf("see whose they are with 'bpftool net show dev %s' and 'tc filter show dev %[1]s egress'", s.name)
	hook := passed("hook", "%s, with no other program on the egress", loader.Hook())
	switch others := slices.Concat(h.Ahead, h.Behind); {
	case h.Gate && len(h.Ahead) > 0:
		hook = passed("hook", "%s, with programs ahead of the gate: %s", loader.Hook(), strings.Join(h.Ahead, ", ")).
			but(Fail, "they can send packets on before the gate sees them", "restart pfshaperd to put the gate first, and "+show)
	case len(others) > 0:
		hook = passed("hook", "%s, shared with: %s", loader.Hook(), strings.Join(others, ", ")).
			but(Warn, "the gate runs first, so these may never see shaped packets; if they are a firewall, it may not apply",
				"move their rules to nftables, which runs before the gate; "+show)
	}
	state := passed("state", "off: nothing is loaded")
	restart := fmt.Sprintf("start pfshaperd again, or run 'pfshaper unload --iface %s' to send unshaped", s.name)
	switch {
	case s.running && s.plan.State == status.Shaping:
		state.Found = status.Shaping
	case s.running:
		state = passed("state", "%s", s.plan.State).but(Warn, "the daemon runs but is not shaping", "see 'pfshaper status --iface "+s.name+"' and the daemon's log")
	case h.Gate || h.Guarded:
		state = passed("state", "blocked: no daemon answers, but its gate or firewall rule is in place").but(Fail, "private traffic is dropped", restart)
	}
	return []Check{hook, state}
}

// checkPlan passes on the planner's and the daemon's messages, each of which names its own way out.
func (s *subject) checkPlan() []Check {
	switch {
	case errors.Is(s.planErr, policy.ErrNoRate):
		return []Check{passed("plan", "no rate is set, and a tunnel has no default").but(Skipped, "", "give --rate or --config, as for the daemon")}
	case s.planErr != nil:
		return []Check{passed("plan", "%v", s.planErr).but(Fail, "the daemon would refuse to start", "as it says; 'pfshaper plan --iface "+s.name+"' checks again")}
	}
	checks := []Check{passed("plan", "%s, costing %s", units.FormatRate(s.plan.RateBPS), units.FormatCost(float64(s.plan.BytesPerDay)))}
	warnings := s.plan.Warnings
	if !s.running {
		warnings = slices.Concat(status.ParseWarnings(s.Warnings...), warnings)
	}
	for _, warning := range warnings {
		checks = append(checks, Check{Name: "plan", Verdict: Warn, Found: warning.Error()})
	}
	return checks
}
