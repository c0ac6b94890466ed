package daemon

import (
	"net/netip"

	"pfshaper/loader"
)

// coverFakes is the part of a world that closes the windows with no cover.
type coverFakes struct {
	seen, checked loader.Newest // as the gate has them

	rescuing    bool // the guard with rescue ports is set
	rescuePorts []uint16
	fence       *fakeFence // nil while there is none
	neverSleeps bool       // the CPUs have no deep idle state
}

func (w *world) guardWithRescue(_ string, index int, ports []uint16) error {
	return w.try("guard", func() { w.lockdown, w.rescuing, w.guarded, w.rescuePorts = false, true, index, ports })
}

type fakeFence struct {
	w        *world
	admitted []netip.AddrPort
	stray    func()
}

func (w *world) openFence(_ string, _ uint16, admitted []netip.AddrPort, stray func()) (kernelFence, error) {
	f := &fakeFence{w, admitted, stray}
	return f, w.try("fence", func() { w.fence = f })
}

func (f *fakeFence) Admit(endpoints []netip.AddrPort) error {
	return f.w.try("fence", func() { f.admitted = endpoints })
}

func (f *fakeFence) Close() { f.w.do(func() { f.w.fence = nil }) }

func (w *world) newestNames() (cgroup, ifindex uint64) { return 10, 7 }

func (p *fakePath) NewestSeen() (seen loader.Newest) {
	p.w.do(func() { seen = p.w.seen })
	return seen
}

func (p *fakePath) SetChecked(checked loader.Newest) error {
	p.w.do(func() { p.w.checked = checked })
	return nil
}
