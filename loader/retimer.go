package loader

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/bpfobj"
)

// An Outlet is where one peer's ciphertext leaves the host.
type Outlet struct {
	Carrier   Carrier
	Ifindex   int
	Layer3    bool
	LocalPort uint16
	Remote    netip.AddrPort
	Lane      uint16 // what the tags of its packets carry as their id
	// Lookout makes it a device on which to look out for scouts, and no peer's. Only Ifindex and Layer3 count then.
	Lookout bool
}

// A Carrier is what ciphertext travels in.
type Carrier = bpfobj.RetimePfsCarrier

// The carriers. The first two are UDP.
const (
	WireGuard = bpfobj.RetimePfsCarrierPFS_CARRIER_WIREGUARD
	OpenVPN   = bpfobj.RetimePfsCarrierPFS_CARRIER_OPENVPN
	TCP       = bpfobj.RetimePfsCarrierPFS_CARRIER_TCP
)

func (o Outlet) entry() (bpfobj.RetimePfsPath, bpfobj.RetimePfsLane) {
	path := bpfobj.RetimePfsPath{
		Dst: addressWords(o.Remote.Addr()), Family: addressPrefix(netip.PrefixFrom(o.Remote.Addr(), 0)).family,
		SrcPort: o.LocalPort, DstPort: o.Remote.Port(), Proto: unix.IPPROTO_UDP,
	}
	if o.Carrier == TCP {
		path.Proto = unix.IPPROTO_TCP
	}
	return path, bpfobj.RetimePfsLane{Id: o.Lane, Carrier: uint16(o.Carrier)}
}

// A retimer is the programs that catch a tunnel's ciphertext, one for each device that carries any.
type retimer struct {
	name     string
	lanes    *ebpf.Map
	entries  map[bpfobj.RetimePfsPath]bpfobj.RetimePfsLane
	attached map[int]*retimerProgram // by the device's index
	scouts   scouts
}

// A retimerProgram is attached last, so that the device's other programs see the packets as before. Under tcx
// it ends with the process; a clsact filter stays, and passes everything once the heartbeat is stale.
type retimerProgram struct {
	id   ebpf.ProgramID
	link link.Link // nil under clsact
}

func retimerName(iface string) string { return bpfobj.RetimeProgPfsRetime + " " + iface }

// Retime diverts the data messages at these outlets to the daemon, and no others. socket is the
// cookie of the socket that releases them. It does what it can, and returns the devices where it failed.
func (p *Path) Retime(outlets []Outlet, socket uint64) (failed map[int]error) {
	failed = map[int]error{}
	if p.retimer == nil {
		p.retimer = &retimer{name: retimerName(p.device.Name), attached: map[int]*retimerProgram{}}
	}
	r := p.retimer
	entries, checked := map[bpfobj.RetimePfsPath]bpfobj.RetimePfsLane{}, map[int]bool{}
	for _, o := range outlets {
		if !o.Remote.IsValid() && !o.Lookout {
			failed[o.Ifindex] = errors.New("the outlet has no remote address")
			continue
		}
		if !checked[o.Ifindex] {
			checked[o.Ifindex] = true
			if err := p.attachRetimer(o, socket); err != nil {
				failed[o.Ifindex] = err
			}
		}
		if failed[o.Ifindex] != nil || o.Lookout {
			continue
		}
		key, lane := o.entry()
		if old, ok := r.entries[key]; !ok || old != lane {
			if err := r.lanes.Put(key, lane); err != nil {
				failed[o.Ifindex] = fmt.Errorf("enter a peer's endpoint: %w", err)
				continue
			}
		}
		entries[key] = lane
	}
	for key := range r.entries {
		if _, stays := entries[key]; !stays {
			_ = r.lanes.Delete(key) // it can only be missing already
		}
	}
	r.entries = entries
	for ifindex := range r.attached {
		if !checked[ifindex] {
			r.detach(ifindex)
		}
	}
	return failed
}

// attachRetimer makes sure that the outlet's device has our program. The first outlet on a device says whether that looks out.
func (p *Path) attachRetimer(o Outlet, socket uint64) error {
	r := p.retimer
	if c := r.attached[o.Ifindex]; c != nil {
		all, err := egressPrograms(o.Ifindex, nil)
		if err != nil || slices.ContainsFunc(all, func(o egressProgram) bool { return o.id == c.id }) {
			return err
		}
	}
	r.detach(o.Ifindex)

	spec, err := bpfobj.LoadRetime()
	if err == nil && r.lanes == nil {
		r.lanes, err = ebpf.NewMap(spec.Maps[bpfobj.RetimeMapPfsLanes])
	}
	if err == nil && r.scouts.sightings == nil {
		r.scouts.sightings, err = ebpf.NewMap(spec.Maps[bpfobj.RetimeMapPfsSightings])
	}
	if err == nil {
		err = spec.Variables[bpfobj.RetimeVarConfig].Set(bpfobj.RetimePfsRetimeConfig{
			OwnSocket: socket, Helper: uint32(p.helper.outer), Bulk: p.bulk.ifindex(), Cookie: p.cookie, Layer3: flag(o.Layer3),
			Scouting: flag(o.Lookout),
		})
	}
	var programs bpfobj.RetimePrograms
	if err == nil {
		err = spec.LoadAndAssign(&programs, &ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{
			bpfobj.RetimeMapPfsShared: p.sharedMap, bpfobj.RetimeMapPfsLanes: r.lanes, bpfobj.RetimeMapPfsSightings: r.scouts.sightings,
		}})
	}
	if err != nil {
		return explain("load the re-timer", err)
	}
	defer programs.Close()
	c := &retimerProgram{}
	if c.id, err = programID(programs.PfsRetime); err != nil {
		return err
	}
	if useTCX() {
		c.link, err = link.AttachTCX(link.TCXOptions{Interface: o.Ifindex, Program: programs.PfsRetime, Attach: ebpf.AttachTCXEgress, Anchor: link.Tail()})
	} else {
		err = addFilter(o.Ifindex, egress, lastPriority, r.name, programs.PfsRetime)
	}
	if err != nil {
		return explain("attach the re-timer", err)
	}
	r.attached[o.Ifindex] = c
	return nil
}

// detach takes our program off a device, and any filter that a dead daemon left there.
func (r *retimer) detach(ifindex int) {
	if c := r.attached[ifindex]; c != nil && c.link != nil {
		c.link.Close()
	}
	_ = removeFilters(ifindex, r.name, 0) // the device may be gone; Unload tries again
	delete(r.attached, ifindex)
}

func (r *retimer) close() {
	if r == nil {
		return
	}
	for ifindex := range r.attached {
		r.detach(ifindex)
	}
	r.lanes.Close()
	r.scouts.close()
}
