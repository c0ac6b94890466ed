package loader

import "fmt"

// The entries of pfs_newest, as in bpf/classify.h.
const (
	newestChecked uint32 = iota
	newestSeen
)

// Newest holds the number of a cgroup and that of a device. The kernel counts both upwards, so each stands for all that
// were created before it too.
type Newest struct{ Cgroup, Ifindex uint64 }

// Max returns the later of each.
func (n Newest) Max(other Newest) Newest {
	return Newest{max(n.Cgroup, other.Cgroup), max(n.Ifindex, other.Ifindex)}
}

// NewestSeen returns the newest cgroup and device beyond Binding.Checked whose packets the attached gate has met.
func (p *Path) NewestSeen() (seen Newest) {
	if p.gate != nil {
		_ = p.gate.newestMap.Lookup(newestSeen, &seen) // after a failure their packets stay private for longer
	}
	return seen
}

// SetChecked replaces Binding.Checked in the attached gate. The caller has looked up all names since these were
// created, and found them as the gate has them.
func (p *Path) SetChecked(checked Newest) error {
	if p.gate == nil {
		return errNoGate
	}
	if err := p.gate.newestMap.Put(newestChecked, checked); err != nil {
		return fmt.Errorf("tell the gate of new cgroups and devices: %w", err)
	}
	return nil
}
