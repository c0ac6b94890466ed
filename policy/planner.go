package policy

import (
	"cmp"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"time"

	"pfshaper/internal/units"
	"pfshaper/internal/vpn"
	"pfshaper/policy/internal/config"
)

// The errors of Config.Plan that a caller can get round by itself.
var (
	ErrNoRate      = errors.New("no default rate") // a tunnel was given neither a rate nor a budget
	ErrUnknownHost = errors.New("unknown host")    // the file names hosts, and Facts.Host is not among them
)

const sshPort = 22

// A planner holds the making of one plan. Its stages, in order: the hosts (hosts.go), the members (members.go), the far ends
// (ends.go), the frame and the rate (link.go), flows that can never match (shadow.go), a flow for each far end (split.go), the
// shares (fit.go), the dummies' addresses (dummy.go), the warnings (warnings.go) and the households' parts (division.go).
type planner struct {
	*config.File
	facts  Facts
	device vpn.Device // the same facts, as the VPNs' adapters take them
	plan   *Plan

	uids    map[*config.Rule][]Range  // with the user names resolved
	hosts   []string                  // those that the file names, in its order
	self    string                    // this host among them; "" if there are none, or the plan is for all
	ends    *vpn.List                 // nil unless flows are split by far end
	members map[string]*config.Member // by a peer's key
	shadows *shadows
	// mayStretch is set once it is known that the flows fit for one far end, and only the number of those can be too much.
	mayStretch bool
}

// A draft is a flow in the making.
type draft struct {
	Flow
	rule       *config.Rule
	end        int     // the one entry of planner.ends that it serves, or NoEnd
	maxRateBPS float64 // the rule's, or a part of it
}

func (d draft) privateHere() bool { return d.Mode == Private && !d.Elsewhere }

// block turns a flow into one that drops its packets.
func (d *draft) block() {
	d.Flow = Flow{Name: d.Name, Key: "blocked " + d.Key, Mode: Blocked, Match: d.Match, End: NoEnd, Host: d.Host, Tau: 1, Psi: 1}
}

// makePlan runs the stages.
func makePlan(c *config.File, facts Facts) (*Plan, error) {
	p := newPlanner(c, facts)
	stages := []func() error{
		p.findHost, p.findMembers, p.listFarEnds, p.setFrame, p.setRate, p.halveCap, p.setTerms, p.setPairing,
		p.resolveUsers, p.checkShadows, p.checkRules,
	}
	for _, stage := range stages {
		if err := stage(); err != nil {
			return nil, err
		}
	}
	drafts, err := p.share()
	if err != nil {
		return nil, err
	}
	if err := p.addressDummies(drafts); err != nil {
		return nil, err
	}
	p.finish(drafts)
	p.setEnds(drafts)
	if err := p.checkLeaks(); err != nil {
		return nil, err
	}
	if p.retimes() {
		p.plan.RetimeLag = cmp.Or(c.RetimeLag, p.affordableLag(drafts))
	}
	if err := p.limitSlots(drafts); err != nil {
		return nil, err
	}
	p.addWarnings(drafts)
	if err := p.divideFlows(); err != nil {
		return nil, err
	}
	return p.plan, nil
}

// newPlanner starts a plan with the settings that need no planning.
func newPlanner(c *config.File, f Facts) *planner {
	plan := &Plan{
		Iface: f.Iface, Link: f.Link, Peers: slices.Clone(f.Peers),
		RescuePorts: slices.Compact(slices.Sorted(slices.Values(c.RescuePorts))),
		Lockdown:    c.Lockdown, PowerSave: c.PowerSave, Batched: c.Batched, ClockCPU: c.ClockCPU, Pack: c.Pack, AckFilter: c.AckFilter,
		Metrics: c.Metrics, MetricsActivity: c.MetricsActivity && c.Metrics != "", AcceptedLeaks: c.Leaks,
	}
	if !c.Has("rescue_ports") && !c.Lockdown {
		plan.RescuePorts = []uint16{sshPort}
	}
	device := vpn.Device{Name: f.Iface, Addrs: f.Addrs, Remote: f.Remote, Heard: f.Heard, Hub: f.Hub, Habits: f.VPN}
	return &planner{File: c, facts: f, device: device, plan: plan}
}

// retimes reports whether the re-timer runs. In a plan for no device it does if the file looks meant for WireGuard.
func (p *planner) retimes() bool {
	if p.facts.Link == NoLink {
		return p.Retime && (p.Has("retime") || p.Has("retime_lag") || p.namesPeers())
	}
	return p.Retime && p.facts.retimable()
}

// affordableLag is the re-timer's default. Encryption that takes longer than the lag leaves a gap on the
// link, and does so when the host is busy; so the lag gets a good part of what the deadlines can spare.
func (p *planner) affordableLag(drafts []draft) time.Duration {
	const least, most, part = 2 * time.Millisecond, 8 * time.Millisecond, 1.0 / 3
	// A gateway's VPN is also held up whenever the daemon lists its peers, as it must for each one that connects.
	const perPeer, mostForGateway = 12 * time.Microsecond, 30 * time.Millisecond
	lag := float64(min(most+time.Duration(len(p.facts.Peers))*perPeer, mostForGateway))
	for _, d := range drafts {
		if d.privateHere() {
			share := d.Share
			if p.plan.elastic() { // the lag must not move when peers come and go
				share = d.Cap
			}
			lag = min(lag, part*(float64(d.MaxDelay)-p.plan.SlotNS/share/2))
		}
	}
	return max(least, time.Duration(lag).Truncate(time.Millisecond))
}

func (p *planner) warn(format string, args ...any) {
	p.plan.Warnings = append(p.plan.Warnings, config.Place{}.Sprintf(format, args...))
}

func (p *planner) resolveUsers() error {
	p.uids = map[*config.Rule][]Range{}
	for _, r := range p.Rules {
		ids := slices.Clone(r.Match.UID)
		for _, name := range r.Users {
			id, ok := p.facts.Users[name]
			switch {
			case ok:
				ids = append(ids, Range{First: id, Last: id})
			case p.runs(r.Host) && (r.Host == "" || p.self != ""):
				return r.Place.Errorf("uid: there is no user %s on this host; correct the name, or give the number", config.Quote(name))
			default:
				// Another host's user. A number of its own keeps the selector from matching everyone.
				id = 1<<31 | crc32.ChecksumIEEE([]byte(name))
				ids = append(ids, Range{First: id, Last: id})
			}
		}
		if len(ids) > 0 {
			p.uids[r] = ids
		}
	}
	return nil
}

// draft starts a flow from a rule.
func (p *planner) draft(r *config.Rule, name, key, host string) draft {
	f := Flow{
		Name: name, Key: key, Mode: r.Mode, Match: r.Match, End: NoEnd, Host: host, Elsewhere: !p.runs(host),
		Tau: 1, Psi: 1, Cap: 1, Weight: r.Weight, Burst: r.Burst, leftover: r.Name == "",
	}
	f.Match.UID = p.uids[r]
	if r.Mode == Private {
		f.MaxDelay = cmp.Or(r.MaxDelay, p.MaxDelay)
	}
	return draft{Flow: f, rule: r, end: NoEnd, maxRateBPS: r.MaxRateBPS}
}

// share makes the flows and gives them their shares.
func (p *planner) share() ([]draft, error) {
	if p.ends != nil && len(p.hosts) == 0 {
		return p.split(1)
	}
	drafts, err := p.fileFlows()
	if err != nil {
		return nil, err
	}
	if err := p.allocate(drafts, 1); err != nil || p.ends == nil {
		return drafts, err
	}
	// Hosts do not know each other's peers. So they agree on the file's flows, and each divides its own part.
	airtime := 0.0
	for _, d := range drafts {
		if !d.Elsewhere {
			airtime += d.Share / d.Psi
		}
	}
	own, err := p.split(airtime)
	return append(own, slices.DeleteFunc(drafts, func(d draft) bool { return !d.Elsewhere })...), err
}

// finish moves the flows into the plan. The names that the user chose stay; a made-up one that clashes gets a number.
func (p *planner) finish(drafts []draft) {
	taken := map[string]bool{}
	for _, r := range p.Rules {
		taken[r.Name] = true
	}
	p.plan.Flows = make([]Flow, len(drafts))
	for i := range drafts {
		d := &drafts[i]
		if d.Name != d.rule.Name {
			d.Name = claimName(taken, d.Name)
		}
		if d.privateHere() {
			p.plan.BytesPerDay += float64(d.G) / float64(d.Tau) * p.costPerDay(p.plan.RateBPS, p.plan.WireSize)
		}
		p.plan.Flows[i] = d.Flow
	}
	p.plan.BytesPerDay = math.Round(p.plan.BytesPerDay)
}

// claimName takes a name, with a number if it is taken already.
func claimName(taken map[string]bool, wanted string) string {
	name := wanted
	for n := 2; taken[name]; n++ {
		name = fmt.Sprintf("%s#%d", wanted, n)
	}
	taken[name] = true
	return name
}

// namesOf lists the flows of this host that pass a test, quoted for a message.
func namesOf(drafts []draft, test func(*draft) bool) (names []string) {
	for i := range drafts {
		if d := &drafts[i]; !d.Elsewhere && test(d) {
			names = append(names, units.Quote(d.Name))
		}
	}
	return names
}
