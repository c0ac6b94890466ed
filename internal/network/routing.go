package network

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink"
	"go4.org/netipx"
	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nlx"
)

// This file brings the kernel's addresses, settings, routes and rules in line with a Host. Each function reports
// whether it changed anything.

// mend applies the difference between two lists. It removes first, since an address takes the later ones of its subnet with it.
func mend[T comparable](have, want []T, add, remove func(T) error) (changed bool, err error) {
	step := func(verb string, do func(T) error, item T) {
		if trouble := do(item); trouble != nil {
			err = errors.Join(err, fmt.Errorf("%s %v: %w", verb, item, trouble))
		} else {
			changed = true
		}
	}
	for _, item := range have {
		if !slices.Contains(want, item) {
			step("remove", remove, item)
		}
	}
	for _, item := range want {
		if !slices.Contains(have, item) {
			step("add", add, item)
		}
	}
	return changed, err
}

func keepAddresses(link netlink.Link, want []netip.Prefix) (bool, error) {
	listed, err := nlx.List(func() ([]netlink.Addr, error) { return netlink.AddrList(link, netlink.FAMILY_ALL) })
	if err != nil {
		return false, err
	}
	var have []netip.Prefix
	for _, a := range listed {
		if p := prefixOf(a.IPNet); !p.Addr().IsLinkLocalUnicast() {
			have = append(have, p)
		}
	}
	// The address brings no route with it, so a local network with the same subnet keeps its own.
	address := func(p netip.Prefix) *netlink.Addr {
		return &netlink.Addr{IPNet: netipx.PrefixIPNet(p), Flags: unix.IFA_F_NOPREFIXROUTE | unix.IFA_F_NODAD}
	}
	return mend(have, want,
		func(p netip.Prefix) error { return netlink.AddrAdd(link, address(p)) },
		func(p netip.Prefix) error { return netlink.AddrDel(link, address(p)) })
}

// keepLANAddresses adds addresses to interfaces that are not ours, and brings those up. It removes only the ones of last.
func keepLANAddresses(want, last []LANAddress) (changed bool, err error) {
	for _, a := range slices.Concat(last, want) {
		link, trouble := netlink.LinkByName(a.Device)
		if trouble != nil { // it gets its address when it is back
			continue
		}
		address := &netlink.Addr{IPNet: netipx.PrefixIPNet(a.Address), Flags: unix.IFA_F_NODAD}
		if slices.Contains(want, a) {
			trouble = errors.Join(netlink.LinkSetUp(link), netlink.AddrAdd(link, address))
		} else {
			trouble = netlink.AddrDel(link, address)
		}
		changed = changed || trouble == nil
		if trouble != nil && !errors.Is(trouble, unix.EEXIST) && !errors.Is(trouble, unix.EADDRNOTAVAIL) {
			err = errors.Join(err, fmt.Errorf("%s on %s: %w", a.Address, a.Device, trouble))
		}
	}
	return changed, err
}

func keepSettings(want []Setting) (changed bool, err error) {
	for _, s := range want {
		if now := ReadSetting(s.Name); now != s.Value && now != "" { // a device's settings go with the device
			trouble := os.WriteFile("/proc/sys/"+s.Name, []byte(s.Value), 0)
			changed, err = changed || trouble == nil, errors.Join(err, trouble)
		}
	}
	return changed, err
}

// keepRoutes owns a client's table, and the device's routes in the main table. ifindex is 0 if there is no device.
func keepRoutes(ifindex int, want []Route) (changed bool, err error) {
	listed, err := nlx.List(func() ([]netlink.Route, error) {
		return netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_TABLE)
	})
	if err != nil {
		return false, err
	}
	var have []Route
	for _, r := range listed {
		route := Route{r.Table, prefixOf(r.Dst), r.Type == unix.RTN_THROW}
		intoDevice := ifindex != 0 && r.LinkIndex == ifindex
		ourKind := r.Protocol == unix.RTPROT_STATIC || slices.Contains(want, route)
		switch {
		case r.Table == unix.RT_TABLE_MAIN && intoDevice && ourKind:
			have = append(have, route)
		case r.Table != tunnelTable:
		case route.Throw || intoDevice:
			have = append(have, route)
		default: // another program has put it there
			changed, err = true, errors.Join(err, netlink.RouteDel(&r))
		}
	}
	// The scope is global, so that the kernel never takes the tunnel for the way to another route's gateway.
	kernels := func(r Route) *netlink.Route {
		route := &netlink.Route{Table: r.Table, Dst: netipx.PrefixIPNet(r.To), Protocol: unix.RTPROT_STATIC, LinkIndex: ifindex}
		if r.Throw {
			route.Type, route.LinkIndex = unix.RTN_THROW, 0
		}
		return route
	}
	mended, trouble := mend(have, want,
		func(r Route) error { return netlink.RouteAppend(kernels(r)) },
		func(r Route) error {
			route := kernels(r)
			route.Protocol, route.Scope = unix.RTPROT_UNSPEC, unix.RT_SCOPE_NOWHERE // whatever they are
			return netlink.RouteDel(route)
		})
	return changed || mended, errors.Join(err, trouble)
}

// keepRules owns the rules with our priorities and the protocol "kernel", which is the one that systemd-networkd leaves alone.
func keepRules(want []Rule) (bool, error) {
	listed, err := listRules()
	if err != nil {
		return false, err
	}
	var have []Rule
	for _, r := range listed {
		if r.Protocol == unix.RTPROT_KERNEL && r.Priority >= firstPriority && r.Priority <= lastPriority {
			have = append(have, Rule{
				IPv6: r.Family == unix.AF_INET6, Priority: r.Priority, Mark: r.Mark, From: prefixOf(r.Src), To: prefixOf(r.Dst),
				Forwarded: r.Invert, Table: r.Table, Goto: max(r.Goto, 0),
			})
		}
	}
	return mend(have, want,
		func(r Rule) error { return netlink.RuleAdd(r.kernels()) },
		func(r Rule) error { return netlink.RuleDel(r.kernels()) })
}

func listRules() ([]netlink.Rule, error) {
	all, err := nlx.List(func() ([]netlink.Rule, error) { return netlink.RuleList(netlink.FAMILY_ALL) })
	return slices.DeleteFunc(all, func(r netlink.Rule) bool { return r.Family != unix.AF_INET && r.Family != unix.AF_INET6 }), err
}

func (r Rule) kernels() *netlink.Rule {
	rule := netlink.NewRule()
	rule.Family, rule.Priority, rule.Protocol, rule.Mark, rule.Table = unix.AF_INET, r.Priority, unix.RTPROT_KERNEL, r.Mark, r.Table
	if r.IPv6 {
		rule.Family = unix.AF_INET6
	}
	if r.From.IsValid() {
		rule.Src = netipx.PrefixIPNet(r.From)
	}
	if r.To.IsValid() {
		rule.Dst = netipx.PrefixIPNet(r.To)
	}
	if r.Forwarded {
		rule.Invert, rule.IifName = true, "lo"
	}
	if r.Goto != 0 {
		rule.Goto = r.Goto
	} else if r.Table == 0 {
		rule.Type = unix.FR_ACT_NOP
	}
	return rule
}
