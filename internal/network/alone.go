package network

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/linux/nft"
	"pfshaper/internal/linux/nlx"
	"pfshaper/internal/network/record"
)

// This file holds what the commands do to the kernel themselves, since no daemon runs.

func wantNow(r *record.Record, state State) (Host, error) {
	around, err := new(Survey).Look()
	return Want(r, around, state), err
}

// LoadFirewall loads a record's table, with a pause of some length or none.
func LoadFirewall(r *record.Record, pause time.Duration) error {
	want, err := wantNow(r, State{PausedUntil: pauseEnd(pause)})
	if err != nil {
		return err
	}
	conn, err := nft.Open()
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Keep(want.Firewall)
	return err
}

// SetPeers gives a device that exists the record's peers.
func SetPeers(r *record.Record) error {
	if _, err := netlink.LinkByName(r.Iface); nlx.Gone(err) {
		return nil
	}
	want, err := wantNow(r, State{Now: time.Now()})
	if err != nil {
		return err
	}
	device, err := ReadDevice(r.Iface)
	if err == nil {
		_, err = keepWireGuard(device, want.Device, nil)
	}
	return err
}

// HasTable reports whether a record's table is loaded.
func HasTable(r *record.Record) bool {
	conn, err := nft.Open()
	if err != nil {
		return false
	}
	defer conn.Close()
	return conn.Has(r.Table())
}

// Remove takes away all that a keeper has made, and gives the kernel some settings back. It goes on after an error,
// and the table goes last.
func Remove(r *record.Record, restore []Setting) error {
	err := deleteLink(r.Iface)
	if r.Client != nil {
		_, rules := keepRules(nil)
		_, routes := keepRoutes(0, nil)
		_, addresses := keepLANAddresses(nil, client{Client: r.Client}.recordedAddresses())
		err = errors.Join(err, rules, routes, addresses)
	}
	_, trouble := keepSettings(restore)
	err = errors.Join(err, trouble)
	conn, trouble := nft.Open()
	if trouble != nil {
		return errors.Join(err, trouble)
	}
	defer conn.Close()
	if o := Want(r, Surroundings{}, State{}).Openings; o.Tag != "" {
		err = errors.Join(err, o.shut(conn))
	}
	return errors.Join(err, conn.Delete(r.Table()))
}

func deleteLink(name string) error {
	link, err := netlink.LinkByName(name)
	if err == nil {
		err = netlink.LinkDel(link)
	}
	if err != nil && !nlx.Gone(err) {
		return fmt.Errorf("delete %s: %w", name, err)
	}
	return nil
}

// wgQuicksRules returns the pairs of rules by which wg-quick gives all traffic to a tunnel.
func wgQuicksRules() (rules []netlink.Rule) {
	all, _ := listRules() // rules that cannot be listed cannot be removed either
	return slices.DeleteFunc(all, func(r netlink.Rule) bool { return r.SuppressPrefixlen != 0 && !(r.Invert && r.Mark == OutsideMark) })
}

// OtherVPN reports whether wg-quick or its like has all of this machine's traffic.
func OtherVPN() bool { return len(wgQuicksRules()) > 0 }

// RemoveWgQuick takes away what wg-quick made for a set-up of version 1. The kill switch stays.
func RemoveWgQuick(r *record.Record) error {
	err := deleteLink(r.Iface)
	if rules := wgQuicksRules(); r.Client != nil {
		for _, rule := range rules {
			err = errors.Join(err, netlink.RuleDel(&rule))
		}
	}
	conn, trouble := nft.Open()
	if trouble != nil {
		return errors.Join(err, trouble)
	}
	defer conn.Close()
	return errors.Join(err, conn.Delete("wg-quick-"+r.Iface))
}
