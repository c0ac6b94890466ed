package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/network/carrier"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
)

// A traveller is the keeper's part on a client. It gets the tunnel to a server, and knows why not.
type traveller struct {
	hunt    hunt
	errand  errand
	inquiry inquiry

	carrier *carrier.Client // while the way is TLS
	udpPort uint16          // the server's, at the last try by UDP
	place   string          // the networks that this machine is on

	worked  time.Time // when cover last ran both ways, or the place changed
	refused bool      // the last try by TLS reached the server, and WireGuard did not answer
}

// choices returns each server with each key that it may take, the one to use first.
func choices(c *record.Client) (all []record.Home) {
	for _, h := range c.Homes() {
		all = append(all, h)
		if h.Enrolling() {
			all = append(all, h.Enrolled())
		}
	}
	return all
}

func targetOf(h record.Home) target {
	return target{id: h.ServerKey + h.Key(), name: h.Server, home: netip.AddrPortFrom(h.Endpoint, h.Port), Fallbacks: h.Fallbacks}
}

func targetsOf(c *record.Client) (all []target) {
	for _, h := range choices(c) {
		all = append(all, targetOf(h))
	}
	return all
}

// inUse returns the record as it would be with the server that the hunt aims at.
func (k *Keeper) inUse() *record.Record {
	r := k.Record
	if r.Client == nil || k.hunt.aim.target == targetOf(r.Client.Home).id {
		return r
	}
	r = r.Clone()
	for _, h := range choices(r.Client) {
		if targetOf(h).id == k.hunt.aim.target {
			r.Client.MoveTo(h)
		}
	}
	return r
}

// placeOf describes the networks that a machine is on. Temporary IPv6 addresses come and go, so only their prefix counts.
func placeOf(around Surroundings) string {
	var all []string
	for _, l := range around.Links {
		for _, a := range l.Addrs {
			if a.Addr().Is6() {
				a = netip.PrefixFrom(a.Addr(), 64).Masked()
			}
			if l.Uplink && !l.Dead && a.Addr().IsGlobalUnicast() {
				all = append(all, fmt.Sprint(l.Name, a))
			}
		}
	}
	slices.Sort(all)
	return fmt.Sprint(slices.Compact(all))
}

// travel moves the hunt on, and reports whether the session must begin again.
func (p *pass) travel(ctx context.Context, now time.Time, around Surroundings) (anew bool) {
	h := &p.hunt
	seen := sighting{Cover: *p.cover.Load()}
	if p.device != nil && len(p.device.Peers) > 0 {
		seen.received, seen.from = p.device.Peers[0].ReceiveBytes, endpointOf(p.device.Peers[0])
	}
	if place := placeOf(around); place != p.place {
		p.place, p.worked, p.inquiry = place, now, inquiry{}
		h.startOver(now)
	}
	before := h.aim
	anew = h.retarget(now, targetsOf(p.Record.Client))
	lookUp := false
	if anew {
		p.worked, p.refused, p.inquiry = now, false, inquiry{}
	} else {
		anew, lookUp = h.step(now, seen, Outside.Routable)
	}
	if lookUp {
		p.lookUp(ctx)
	}
	if anew && before.tls && before.target == h.targets[0].id {
		p.refused = seen.received == 0 && p.carrier != nil && len(p.carrier.Connections()) > 0
	}
	if anew {
		p.takeWay()
	}
	if !h.hunting && !anew && seen.received > 0 {
		p.refused = false
	}
	if p.connected(seen.Cover) && !anew {
		p.worked, p.portalOpen, p.inquiry = now, false, inquiry{}
		p.settle()
		p.greet(ctx, now)
	} else {
		p.errand.greeted = ""
	}
	if h.hunting && now.Sub(h.heard) >= shortPatience {
		p.inquire(ctx, now)
	}
	return anew
}

func (t *traveller) connected(cover Cover) bool {
	return cover.Works && t.hunt.worked && !t.hunt.hunting
}

func (k *Keeper) lookUp(ctx context.Context) {
	for _, h := range k.Record.Client.Homes() {
		go func() {
			if found, err := Outside.Locate(ctx, h.Server); err == nil { // or else the addresses that are known are tried
				k.post(func() { k.hunt.found[h.Server] = found })
			}
		}()
	}
}

// takeWay prepares a try by the way that the hunt aims at.
func (p *pass) takeWay() {
	aim := p.hunt.aim
	p.closeCarrier()
	if aim.tls {
		dialled, err := carrier.Dial(aim.at, p.inUse().Client.TLSPin, OutsideMark)
		if p.fault("carry the tunnel in TLS", err) {
			p.carrier = dialled
		}
		// The shaper must know of a carrier before WireGuard sends by it.
		early := *p.View()
		early.Carrier = p.carriers()
		p.view.Store(&early)
		return
	}
	// The server turns its fallback port to its usual one, so it could not tell two flows from one port apart.
	moved := cmp.Or(p.udpPort, p.Record.Client.Port) != aim.at.Port()
	if moved && p.device != nil && p.Record.Client.ListenPort == 0 {
		p.fault("take another UDP port", configure(p.Record.Iface, wgtypes.Config{ListenPort: new(0)}))
	}
	p.udpPort = aim.at.Port()
}

func (t *traveller) closeCarrier() {
	if t.carrier != nil {
		t.carrier.Close()
		t.carrier = nil
	}
}

// endpoint returns where WireGuard sends to.
func (t *traveller) endpoint() netip.AddrPort {
	if t.carrier != nil {
		return t.carrier.Local()
	}
	return t.hunt.aim.at
}

// settle enters in the record that a spare has taken over, or that the server has taken this machine's own key.
// While that cannot be written, the hunt's choice lasts as long as the daemon.
func (k *Keeper) settle() {
	if settled := k.inUse(); settled != k.Record {
		_ = k.amend(func(r *record.Record) { r.Client = settled.Client }) // the next pass tries again
	}
}

// amend changes the record, unless a command is changing it or has just done so.
func (k *Keeper) amend(edit func(*record.Record)) error {
	err := record.Store{}.ChangeFrom(k.Record, edit)
	if !errors.Is(err, record.ErrBusy) {
		k.unwritten = err
	}
	if err == nil {
		k.poke()
	}
	return err
}

// reportConnection adds to a view how the server is reached, or why it is not.
func (k *Keeper) reportConnection(view *View, now time.Time, around Surroundings) {
	h, n := &k.hunt, &view.Network
	home := k.Record.Client.Home
	if !h.hunting {
		home = k.inUse().Client.Home
	}
	n.ServerName, n.PortalOpen = home.Server, k.portalOpen
	for _, other := range k.Record.Client.Homes() {
		if !other.SameServer(home) {
			n.Spares = append(n.Spares, other.Server)
		}
	}
	if h.taken.at.IsValid() {
		n.Server, n.Way = h.taken.at.Addr().String(), wayName(h.taken, home)
	}
	switch {
	case k.connected(*k.cover.Load()):
		view.Connection = status.Connected
	case !k.hasNetwork(around):
		view.Connection = status.NoNetwork
	case k.inquiry.loginPage != "":
		view.Connection, n.LoginPage = status.Portal, k.inquiry.loginPage
	case k.refused:
		view.Connection, n.Cause = status.Unreachable, status.Refused
	case now.Sub(k.worked) < silentAfter:
		view.Connection = status.Connecting
	case h.barren:
		view.Connection, n.Cause = status.Unreachable, status.NoCover
	default:
		view.Connection, n.Cause = status.Unreachable, status.Silent
	}
}

func wayName(w way, h record.Home) string {
	switch {
	case w.tls:
		return status.ByTLS
	case w.at.Port() != h.Port:
		return status.ByFallback
	}
	return status.ByUDP
}

// hasNetwork reports whether some link is alive and leads out, or to a server.
func (t *traveller) hasNetwork(around Surroundings) bool {
	return slices.ContainsFunc(around.Links, func(l Link) bool {
		leadsTo := func(p netip.Prefix) bool { return p.Contains(t.hunt.aim.at.Addr()) }
		return !l.Dead && (l.Uplink || slices.ContainsFunc(l.Routes, leadsTo))
	})
}
