package network

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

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
		if !k.pass(ctx, &view) {
			break
		}
		touched, k.known.routing = true, false
	}
	view.PausedUntil, view.Proved = k.paused, k.hunt.proved
	k.view.Store(&view)
	if touched || view.Record != before.Record || fmt.Sprint(view) != fmt.Sprint(*before) {
		k.Changed()
	}
}

// followRecord takes up a record that has been replaced, even if the command that wrote it was killed before it could say so.
// The last good one stays in force while there is none.
func (k *Keeper) followRecord() {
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

// pass looks at everything once, and reports whether it changed the kernel. The firewall comes first, and without it
// no device is made and no forwarding is turned on.
func (k *Keeper) pass(ctx context.Context, view *View) (changed bool) {
	now := time.Now()
	view.Fault = k.unread
	fault := func(what string, err error) {
		if err != nil {
			view.Fault = errors.Join(view.Fault, fmt.Errorf("%s: %w", what, err))
		}
	}
	if !k.known.routing {
		links, err := k.survey.links()
		if fault("look at the network", err); err == nil {
			k.known.links = links
		}
	}
	if !k.relay.Runs() {
		var err error
		k.relay, err = relay.Start()
		fault("pass DNS on", err)
	}
	device, _ := ReadDevice(k.Record.Iface) // keepTunnel makes one that is missing
	anew := k.followPeers(ctx, now, device)
	want := Want(k.Record, withSettings(k.known.links), k.state(now, device))
	asBefore := reflect.DeepEqual(want, k.known.host)
	if !asBefore {
		k.known.routing, k.known.tables = false, false
	}
	last := k.known.host
	k.known.host = want
	step := func(what string) func(bool, error) bool {
		return func(did bool, err error) bool {
			if fault("keep "+what, err); did && asBefore && len(anew) == 0 {
				k.Mended(what)
			}
			changed = changed || did
			return err == nil
		}
	}

	if !k.known.tables {
		var loaded bool
		if loaded, view.Unguarded = k.firewall.Keep(want.Firewall); view.Unguarded != nil {
			return false
		}
		step("the firewall's table")(loaded, nil)
	}
	if len(want.Answers) > 0 && !slices.Equal(want.Answers, last.Answers) {
		fault("answer from another address", forgetPort(want.Device.Port))
	}
	if k.relay.Runs() {
		fault("pass DNS on", k.relay.Aim(want.Resolvers))
	}
	k.keepTunnel(want, device, anew, step)
	step("the kernel's settings")(keepSettings(want.Settings))
	view.Opened = k.keepOpenings(want.Openings, last.Openings, fault)
	return changed
}

func (k *Keeper) state(now time.Time, device *wgtypes.Device) State {
	if !Paused(k.paused, now) {
		k.paused = time.Time{}
	}
	s := State{UserSpace: device != nil && device.Type == wgtypes.Userspace}
	if k.relay.Runs() {
		s.RelayPort = k.relay.Port
	}
	if k.Record.Client != nil {
		s.Works, s.Silent, s.Endpoint, s.Proved, s.PausedUntil = k.works.Load(), k.hunt.silent(now), k.hunt.aim, k.hunt.proved, k.paused
	}
	return s
}

// followPeers returns the peers whose sessions are to begin again.
func (k *Keeper) followPeers(ctx context.Context, now time.Time, device *wgtypes.Device) (anew []string) {
	c := k.Record.Client
	if c == nil {
		if device == nil {
			return nil
		}
		return k.doorman.step(now, k.firewall.Counted(k.Record.Table(), handshakes), device.Peers)
	}
	if home := netip.AddrPortFrom(c.Endpoint, c.Port); home != k.hunt.home {
		k.hunt.begin(now, home, netip.Addr{})
		return []string{c.ServerKey}
	}
	seen := sighting{works: k.works.Load()}
	if device != nil && len(device.Peers) > 0 {
		seen.received, seen.from = device.Peers[0].ReceiveBytes, endpointOf(device.Peers[0])
	}
	try, lookUp := k.hunt.step(now, seen, Outside.Routable)
	if lookUp {
		go func() {
			if found, err := Outside.Locate(ctx, c.Server); err == nil { // or else the addresses that are known are tried
				select {
				case k.lookups <- found:
				default:
				}
			}
		}()
	}
	if try {
		return []string{c.ServerKey}
	}
	return nil
}

// keepTunnel brings the device up only once it has its keys and its mark.
func (k *Keeper) keepTunnel(want Host, device *wgtypes.Device, anew []string, step func(string) func(bool, error) bool) {
	if k.known.routing && device != nil {
		step("WireGuard's settings")(keepWireGuard(device, want.Device, anew))
		return
	}
	whole := step("the routing rules")(keepRules(want.Rules))
	link, changed, err := keepLink(want.Device)
	if err == nil && (device == nil || changed) {
		if device, err = ReadDevice(want.Device.Name); err != nil {
			err = fmt.Errorf("%s is not WireGuard's; delete it with 'ip link delete %[1]s': %w", want.Device.Name, err)
		}
	}
	if !step("the device")(changed, err) || !step("WireGuard's settings")(keepWireGuard(device, want.Device, anew)) {
		return
	}
	if link.Attrs().Flags&net.FlagUp == 0 {
		whole = step("the device")(true, netlink.LinkSetUp(link)) && whole
	}
	whole = step("the addresses")(keepAddresses(link, want.Addresses)) && whole
	k.known.routing = step("the routes")(keepRoutes(link.Attrs().Index, want.Routes)) && whole
}

func (k *Keeper) keepOpenings(want, last Openings, fault func(string, error)) []string {
	if want.Port == 0 {
		k.known.tables = true
		return nil
	}
	const what = "have the other firewalls admit the tunnel"
	if last.Port != 0 && last.Port != want.Port {
		last.Shut = true
		_, err := last.keep(k.firewall)
		fault(what, err)
	}
	if !k.known.tables {
		var err error
		k.known.opened, err = want.keep(k.firewall)
		k.known.tables = err == nil
		fault(what, err)
	}
	legacy, err := want.keepLegacy()
	fault(what, err)
	return slices.Concat(k.known.opened, legacy)
}
