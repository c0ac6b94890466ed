package daemon

import (
	"maps"

	"pfshaper/internal/status"
	"pfshaper/internal/units"
	"pfshaper/loader"
	"pfshaper/policy"
)

// namesPerRound bounds the work of looking for cgroups and devices that have come or gone. With more names than
// that, they take turns.
const namesPerRound = 128

// A name is a cgroup or a device that a selector names.
type name struct{ kind, text string }

const cgroupKind, ifaceKind = "cgroup", "in_iface"

// names resolves the names in a plan's selectors, and keeps them up to date.
type names struct {
	plan    *policy.Plan
	list    []name
	flowOf  map[name]string // the first flow that has it
	numbers map[name]uint64 // of those that exist
	turn    int
	binding *binding

	// mayFall is set if a private flow names any, and some flow hides nothing. The gate then takes the packets of
	// cgroups and devices beyond checked for private. It has met those up to seen, and those up to pending
	// count as checked once the left look-ups are done.
	mayFall                bool
	checked, pending, seen loader.Newest
	left                   int
}

// A binding is the numbers of a plan's names. It is replaced, never changed.
type binding struct {
	loader.Binding
	missing []status.Warning
}

// bind returns the same binding as before unless something has changed.
func (n *names) bind(sys system, plan *policy.Plan) *binding {
	due, changed := min(len(n.list), namesPerRound), plan != n.plan
	if changed {
		n.collect(plan)
		due = len(n.list)
	}
	if n.mayFall && n.checked == (loader.Newest{}) {
		n.seen.Cgroup, n.seen.Ifindex = sys.newestNames()
	}
	if n.left <= 0 {
		n.pending, n.left = n.checked.Max(n.seen), len(n.list)
	}
	root := ""
	for range due {
		n.turn = (n.turn + 1) % len(n.list)
		name := n.list[n.turn]
		var number uint64
		var exists bool
		if name.kind == ifaceKind {
			var index int
			index, exists = sys.ifindex(name.text)
			number = uint64(index)
		} else {
			if root == "" {
				root = sys.cgroupRoot()
			}
			number, exists = sys.cgroupID(root, name.text)
		}
		if old, existed := n.numbers[name]; exists != existed || exists && number != old {
			if n.numbers[name], changed = number, true; !exists {
				delete(n.numbers, name)
			}
		}
	}
	n.left -= due
	if n.left <= 0 {
		n.checked = n.pending
	}
	if changed {
		n.binding = n.snapshot()
	}
	return n.binding
}

func (n *names) collect(plan *policy.Plan) {
	*n = names{plan: plan, flowOf: map[name]string{}, numbers: map[name]uint64{}, checked: n.checked}
	// The flows that one rule becomes share its lists, which may be long: each is read once.
	read := map[*string]bool{}
	add := func(f *policy.Flow, kind string, texts []string) {
		if len(texts) == 0 || read[&texts[0]] {
			return
		}
		read[&texts[0]] = true
		for _, text := range texts {
			if name := (name{kind, text}); n.flowOf[name] == "" {
				n.flowOf[name], n.list = f.Name, append(n.list, name)
			}
		}
	}
	private := false
	for i := range plan.Flows {
		f := &plan.Flows[i]
		if f.Elsewhere {
			continue
		}
		add(f, cgroupKind, f.Match.Cgroup)
		add(f, ifaceKind, f.Match.InIface)
		if f.Mode == policy.Open || f.Mode == policy.Bypass {
			n.mayFall = n.mayFall || private
		} else {
			private = private || len(f.Match.Cgroup)+len(f.Match.InIface) > 0
		}
	}
}

// applyWanted makes the wanted plan run, and releases the new cgroups and devices that turn out to have none of its names.
func (s *supervisor) applyWanted(sh *shaper) error {
	n := &s.names
	if n.mayFall {
		n.seen = sh.path.NewestSeen()
	}
	if err := s.apply(sh, s.wanted, s.settings); err != nil || !n.mayFall {
		return err
	}
	return sh.path.SetChecked(n.checked)
}

func (n *names) snapshot() *binding {
	const mostWarnings = 20
	b := &binding{Binding: loader.Binding{Cgroups: map[string]uint64{}, Ifaces: map[string]int{}}}
	if n.mayFall {
		b.Checked = new(n.checked)
	}
	for _, name := range n.list {
		switch number, exists := n.numbers[name]; {
		case exists && name.kind == cgroupKind:
			b.Cgroups[name.text] = number
		case exists:
			b.Ifaces[name.text] = int(number)
		case len(b.missing) < mostWarnings:
			b.missing = append(b.missing, status.Warnf("flow %s: %s %s does not exist, so it matches nothing until it does",
				units.Quote(n.flowOf[name]), name.kind, units.Quote(name.text)))
		}
	}
	if more := len(n.list) - len(n.numbers) - len(b.missing); more > 0 {
		b.missing = append(b.missing, status.Warnf("%d more cgroups and devices that selectors name do not exist", more))
	}
	if len(n.list) > 2*namesPerRound {
		b.missing = append(b.missing, status.Warnf("the selectors name %d cgroups and devices, so one that is created anew is matched again only after up to %d s",
			len(n.list), len(n.list)/(2*namesPerRound)+1))
	}
	return b
}

func (b *binding) equal(other *binding) bool {
	return b == other || other != nil && maps.Equal(b.Cgroups, other.Cgroups) && maps.Equal(b.Ifaces, other.Ifaces)
}
