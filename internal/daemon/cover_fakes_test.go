package daemon

import (
	"cmp"
	"net/netip"

	"pfshaper/internal/linux/host"
	"pfshaper/loader"
)

// coverFakes is the part of a world that closes the windows with no cover.
type coverFakes struct {
	seen, checked loader.Newest // as the gate has them

	rescuing    bool // the guard with rescue ports is set
	rescuePorts []uint16
	fence       *fakeFence // nil while there is none
	neverSleeps bool       // the CPUs have no deep idle state

	fragments []loader.Fragment          // that the fence has seen
	routes    map[netip.Addr]host.Egress // to the endpoints that do not go by a plain eth0

	scoutFakes
}

func (w *world) guardWithRescue(_ string, index int, ports []uint16) error {
	return w.try("guard", func() { w.lockdown, w.rescuing, w.guarded, w.rescuePorts = false, true, index, ports })
}

func (w *world) routeTo(a netip.Addr, _ uint32) (e host.Egress, err error) {
	err = w.try("route", func() { e = cmp.Or(w.routes[a], host.Egress{Name: "eth0", Index: 1}) })
	return e, err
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

func (f *fakeFence) Fragments() (found []loader.Fragment, err error) {
	err = f.w.try("fence", func() { found = f.w.fragments })
	return found, err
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
