package network

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"reflect"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/network/carrier"
	"pfshaper/internal/network/record"
	"pfshaper/internal/network/relay"
)

// known is what a pass need not look at again, since no event has come. The zero value knows nothing.
type known struct {
	routing bool // links is up to date, and the addresses, routes and rules are those of host
	tables  bool // the firewall and the openings are those of host
	links   []Link
	host    Host
	opened  []string
}

// passes mends until a pass finds nothing to do, since one change can call for another, and then publishes the view.
func (k *Keeper) passes(ctx context.Context) {
	before := k.View()
	k.followRecord()
	view := View{Record: k.Record}
	if k.Record != before.Record { // so that a new peer has its name from the start
		early := *before
		early.Record = k.Record
		k.view.Store(&early)
	}
	touched := false
	for range mostPasses {
		p := pass{Keeper: k, faults: errors.Join(k.unread, k.unwritten)}
		p.run(ctx)
		view.Unguarded, view.Fault, view.Opened = p.unguarded, p.faults, p.opened
		if !p.changed {
			break
		}
		touched, k.known.routing = true, false
	}
	k.report(&view)
	k.view.Store(&view)
	if touched || view.differs(*before) {
		k.Changed()
	}
}

func (k *Keeper) report(view *View) {
	view.Carrier = k.carriers()
	if k.Record.Client == nil {
		k.reception.report(view)
		return
	}
	around := Surroundings{Links: k.known.links}.Without(k.Record.Iface)
	view.PausedUntil, view.Proved = k.paused, k.hunt.proved
	view.Fault = errors.Join(view.Fault, k.errand.refusal)
	k.reportConnection(view, time.Now(), around)
	k.caretaker.report(view, around)
}

func (k *Keeper) carriers() carrier.Carrier {
	switch {
	case k.carrier != nil:
		return k.carrier
	case k.reception.tls != nil:
		return k.reception.tls
	}
	return nil
}

func (v View) differs(other View) bool {
	if v.Record != other.Record || v.Carrier != other.Carrier {
		return true
	}
	v.Record, v.Carrier, other.Record, other.Carrier = nil, nil, nil, nil
	return fmt.Sprint(v) != fmt.Sprint(other)
}

// followRecord takes up a record that has been replaced, even if the command that wrote it was killed before it could say so.
// The last good one stays in force while there is none.
func (k *Keeper) followRecord() {
	if left := time.Until(time.Unix(0, k.reception.calmUntil.Load())); k.stamp != nil && left > 0 && left <= partingTime {
		return
	}
	iface := k.Record.Iface
	info, err := os.Stat(record.Path(iface))
	if err == nil && k.stamp != nil && os.SameFile(info, k.stamp) && info.ModTime().Equal(k.stamp.ModTime()) {
		return
	}
	k.stamp, k.unread = info, nil
	r, err := record.Store{}.Read(iface)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		k.unread = fmt.Errorf("%s is gone, so this set-up ends with the daemon; restore it from a backup", record.Path(iface))
	case err != nil:
		k.unread = err
	case (r.Client == nil) != (k.Record.Client == nil):
		k.unread = errors.New("the record is now that of another kind of machine; restart the daemon")
	case r.Encode() != k.Record.Encode():
		k.Record = r
	}
}

// A pass is one look at everything, with what it has found and done.
type pass struct {
	*Keeper
	around     Surroundings
	want, last Host
	device     *wgtypes.Device // nil while it is missing
	anew       []string        // the peers whose sessions are to begin again

	// undone is set if nothing new is wanted, so that whatever differs is another program's doing.
	undone            bool
	changed           bool
	unguarded, faults error
	opened            []string
}

// fault notes an error, and reports whether there was none.
func (p *pass) fault(what string, err error) bool {
	if err != nil {
		p.faults = errors.Join(p.faults, fmt.Errorf("%s: %w", what, err))
	}
	return err == nil
}

// keep takes one step, and reports whether that part is now as it should be.
func (p *pass) keep(what string, step func() (changed bool, err error)) bool {
	changed, err := step()
	if changed && p.undone {
		p.Mended(what)
	}
	p.changed = p.changed || changed
	return p.fault("keep "+what, err)
}

// run loads the firewall first. Without that, no device is made and no forwarding is turned on.
func (p *pass) run(ctx context.Context) {
	seen := p.look(ctx)
	if !p.known.tables {
		p.keep("the firewall's table", func() (loaded bool, _ error) {
			loaded, p.unguarded = p.firewall.Keep(p.want.Firewall)
			return loaded, nil
		})
	}
	if p.unguarded != nil {
		return
	}
	if len(p.want.Answers) > 0 && !slices.Equal(p.want.Answers, p.last.Answers) {
		p.fault("answer from another address", forgetPort(p.want.Device.Port))
	}
	if r := p.inUse(); r.Client != nil {
		p.fault("move the household's connections", p.caretaker.forgetStrays(newClient(r, p.around, State{})))
	}
	if p.relay.Runs() {
		p.fault("pass DNS on", p.relay.Aim(p.want.Resolvers))
	}
	if p.known.routing && p.device != nil {
		p.keepWireGuard()
	} else {
		p.known.routing = p.keepTunnel() && seen
	}
	p.keep("the kernel's settings", func() (bool, error) { return keepSettings(p.want.Settings) })
	p.keepOpenings()
	p.fault("run dnsmasq", p.caretaker.serve(time.Now(), p.want.Services))
}

// look works out what is wanted now, and reports whether it could see all that this depends on.
func (p *pass) look(ctx context.Context) (seen bool) {
	seen = true
	if !p.known.routing {
		links, err := p.survey.links()
		seen = p.fault("look at the network", err)
		if seen {
			p.known.links = links
		}
	}
	if !p.relay.Runs() {
		started, err := relay.Start()
		p.relay = started
		p.fault("pass DNS on", err)
	}
	now := time.Now()
	p.device, _ = ReadDevice(p.Record.Iface) // keepTunnel makes one that is missing
	around := withSettings(p.known.links).Without(p.Record.Iface)
	if p.Record.Client == nil {
		p.receive(ctx, now)
	} else {
		p.caretaker.look(ctx, p.Record, around, p.poke)
		if p.travel(ctx, now, around) {
			p.anew = []string{p.inUse().Client.ServerKey}
		}
	}
	p.around = around
	p.want, p.last = Want(p.inUse(), around, p.state(now, p.device)), p.known.host
	p.known.host = p.want
	if reflect.DeepEqual(p.want, p.last) {
		p.undone = len(p.anew) == 0
	} else {
		p.known.routing, p.known.tables = false, false
	}
	return seen
}

func (k *Keeper) state(now time.Time, device *wgtypes.Device) State {
	if !Paused(k.paused, now) {
		k.paused = time.Time{}
	}
	s := State{UserSpace: device != nil && device.Type == wgtypes.Userspace, Now: now, HoldsUDP: k.reception.udp != nil}
	if k.relay.Runs() {
		s.RelayPort = k.relay.Port
	}
	if k.Record.Client != nil {
		s.Works, s.Silent, s.Endpoint, s.Proved, s.PausedUntil = k.cover.Load().Works, k.hunt.silent(now), k.endpoint(), k.hunt.proved, k.paused
		s.Portal, s.Devices = k.portalOpen, k.caretaker.devices
	}
	return s
}

// receive keeps a server's doors open, and picks the peers whose sessions are to begin again.
func (p *pass) receive(ctx context.Context, now time.Time) {
	p.reception.openFallbacks(p.Record)
	p.fault("open the desk for members", p.openDesk(ctx))
	p.anew, p.reception.departed = p.reception.departed, nil
	if p.device != nil {
		p.anew = append(p.anew, p.doorman.step(now, p.firewall.Counted(p.Record.Table(), handshakes), p.device.Peers)...)
	}
}

func (p *pass) keepWireGuard() bool {
	return p.keep("WireGuard's settings", func() (bool, error) { return keepWireGuard(p.device, p.want.Device, p.anew) })
}

// keepTunnel brings the device up only once it has its keys and its mark. It reports whether all is in place.
func (p *pass) keepTunnel() bool {
	rules := p.keep("the routing rules", func() (bool, error) { return keepRules(p.want.Rules) })
	var link netlink.Link
	exists := p.keep("the device", func() (changed bool, err error) {
		link, changed, err = keepLink(p.want.Device)
		if err != nil {
			return changed, err
		}
		p.device, err = ReadDevice(link.Attrs().Name)
		if err != nil {
			return changed, fmt.Errorf("%s is not WireGuard's; delete it with 'ip link delete %[1]s': %w", link.Attrs().Name, err)
		}
		return changed, nil
	})
	if !exists || !p.keepWireGuard() {
		return false
	}
	up := link.Attrs().Flags&net.FlagUp != 0
	if !up {
		up = p.keep("the device", func() (bool, error) { return true, netlink.LinkSetUp(link) })
	}
	addresses := p.keep("the addresses", func() (bool, error) { return keepAddresses(link, p.want.Addresses) })
	routes := p.keep("the routes", func() (bool, error) { return keepRoutes(link.Attrs().Index, p.want.Routes) })
	household := p.keep("the local networks' addresses", func() (bool, error) { return keepLANAddresses(p.want.LANAddresses, p.last.LANAddresses) })
	return rules && up && addresses && routes && household
}

func (p *pass) keepOpenings() {
	const what = "have the other firewalls admit the tunnel"
	want, last := p.want.Openings, p.last.Openings
	if last.Tag != "" && last.comment() != want.comment() {
		p.fault(what, last.shut(p.firewall))
	}
	if want.Tag == "" {
		p.known.tables = true
		return
	}
	if !p.known.tables {
		opened, err := want.keep(p.firewall)
		p.known.opened, p.known.tables = opened, p.fault(what, err)
	}
	legacy, err := want.keepLegacy()
	p.fault(what, err)
	p.opened = slices.Concat(p.known.opened, legacy)
}
