package network

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"

	"github.com/godbus/dbus/v5"
)

const (
	firewalldName = "org.fedoraproject.FirewallD1"
	firewalldPath = "/org/fedoraproject/FirewallD1"
	// passZone accepts all that comes by its devices, which leaves the tunnel's packets to our own table.
	passZone = "trusted"
)

// A firewalld is a conversation with that program, which takes changes to its table only by D-Bus. They are made to
// its running configuration alone, so they end with a reboot, and are made again after a reload.
type firewalld struct {
	ctx context.Context
	bus *dbus.Conn
	err error // the first
}

func (f *firewalld) call(method string, result any, args ...any) {
	f.callAt(firewalldPath, method, result, args...)
}

func (f *firewalld) callAt(object dbus.ObjectPath, method string, result any, args ...any) {
	if f.err == nil {
		f.err = f.bus.Object(firewalldName, object).CallWithContext(f.ctx, firewalldName+method, 0, args...).Store(result)
	}
}

// isPermanent reports whether the administrator has opened a port for good.
func (f *firewalld) isPermanent(zone, port, protocol string) (has bool) {
	var stored dbus.ObjectPath
	f.callAt(firewalldPath+"/config", ".config.getZoneByName", &stored, zone)
	f.callAt(stored, ".config.zone.queryPort", &has, port, protocol)
	return has
}

func (o Openings) keepFirewalld() error {
	open := !o.Shut
	ctx, cancel := context.WithTimeout(context.Background(), toolTime)
	defer cancel()
	bus, err := dbus.ConnectSystemBus(dbus.WithContext(ctx))
	if err != nil {
		return err
	}
	defer bus.Close()
	f := &firewalld{ctx: ctx, bus: bus}

	var usual, zone, done string
	var active map[string]map[string][]string
	f.call(".getDefaultZone", &usual)
	f.call(".zone.getActiveZones", &active)
	f.call(".zone.getZoneOfInterface", &zone, o.Device)
	if open && zone != passZone {
		f.call(".zone.changeZoneOfInterface", &done, passZone, o.Device)
	} else if !open && zone == passZone {
		f.call(".zone.removeInterface", &done, passZone, o.Device)
	}
	for _, zone := range slices.AppendSeq([]string{usual}, maps.Keys(active)) {
		for _, p := range o.Ports {
			port, has := strconv.Itoa(int(p.Number)), false
			f.call(".zone.queryPort", &has, zone, port, p.Protocol)
			if open && !has && zone != passZone {
				f.call(".zone.addPort", &done, zone, port, p.Protocol, int32(0))
			} else if !open && has && !f.isPermanent(zone, port, p.Protocol) {
				f.call(".zone.removePort", &done, zone, port, p.Protocol)
			}
		}
	}
	if refused, ok := errors.AsType[dbus.Error](f.err); ok && refused.Name == "org.freedesktop.DBus.Error.ServiceUnknown" {
		return nil // it has stopped, and left its table
	}
	return f.err
}
