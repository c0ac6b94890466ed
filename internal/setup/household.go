package setup

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"pfshaper/internal/cli"
	"pfshaper/internal/network"
	"pfshaper/internal/network/desk"
	"pfshaper/internal/network/lan"
	"pfshaper/internal/network/record"
	"pfshaper/internal/units"
)

// cutOff returns the devices of a router whose machines lose their way out. The kill switch forwards only for guests and parts.
func (m *Machine) cutOff(c *record.Client, around network.Surroundings) (devices []string) {
	for _, l := range around.Links {
		private := slices.ContainsFunc(l.Routes, func(p netip.Prefix) bool { return p.Addr().IsPrivate() && !p.IsSingleIP() })
		forwards := around.Forwards4 || m.sysctl(network.Forwards4(l.Name)) == "1"
		if forwards && private && !l.Uplink && !l.Guests && !l.Dead && !c.IsPart(l.Name) {
			devices = append(devices, units.Text(l.Name))
		}
	}
	return devices
}

// divide gives a client the parts that the options call for. A part that it has already keeps its addresses and services.
func (m *Machine) divide(c *record.Client, around network.Surroundings, o JoinOptions) error {
	isApart := func(p record.Part) bool { return p.Device == "" }
	networks, apart := o.Networks, o.Apart
	if networks == nil {
		networks = slices.DeleteFunc(slices.Clone(c.Parts), isApart)
	}
	if apart == nil && len(networks) > 0 {
		apart = slices.DeleteFunc(slices.Clone(c.Parts), func(p record.Part) bool { return !isApart(p) })
	}
	parts := slices.Concat(networks, apart)
	switch {
	case len(networks) == 0 && len(apart) > 0:
		return cli.Usagef("--apart is for a device behind this machine; name its network too, as in --lan lan0")
	case len(parts) > record.MostParts:
		return cli.Usagef("a box has at most %d networks and devices apart together, and these are %d", record.MostParts, len(parts))
	}
	for i, p := range parts {
		sameName := func(other record.Part) bool { return other.Name() == p.Name() }
		if slices.IndexFunc(parts, sameName) != i {
			return cli.Usagef("%s is named twice", units.Quote(p.Name()))
		}
		if old := slices.IndexFunc(c.Parts, sameName); old >= 0 {
			parts[i].Addresses, parts[i].Serves = c.Parts[old].Addresses, c.Parts[old].Serves
		} else if err := checkNewPart(&parts[i], parts, c, around); err != nil {
			return err
		}
	}
	c.Parts = parts
	m.noteHouseholdSettings(c, around)
	return nil
}

// checkNewPart also gives a network the addresses that it lacks. The networks come before the devices in parts.
func checkNewPart(p *record.Part, parts []record.Part, c *record.Client, around network.Surroundings) error {
	var behind []netip.Prefix
	for _, other := range parts {
		l, _ := around.Find(other.Device)
		behind = slices.Concat(behind, l.Subnets(), other.Addresses)
	}
	if p.Device == "" {
		a, err := netip.ParseAddr(p.Apart)
		if err == nil && (around.Owns(a) || !slices.ContainsFunc(behind, func(s netip.Prefix) bool { return s.Contains(a) })) {
			return cli.Usagef("--apart %s is no device's address in the networks of --lan, which are %s", a, list(behind))
		}
		return nil
	}
	l, found := around.Find(p.Device)
	switch {
	case !found:
		var names []string
		for _, l := range around.Links {
			names = append(names, units.Text(l.Name))
		}
		return cli.Usagef("--lan %s: this machine has no such interface; it has %s", units.Quote(p.Device), list(names))
	case l.Bridged:
		return cli.Usagef("--lan %s is a port of a bridge or a bond; name that instead", units.Quote(p.Device))
	case l.Uplink && len(l.Subnets()) == 0:
		return cli.Usagef("--lan %s leads to the Internet; name the interface that the household's devices are on", units.Quote(p.Device))
	}
	if !l.OwnIPv4().IsValid() {
		own, err := freeSubnet(around, slices.Concat(behind, c.Addresses))
		if err != nil {
			return err
		}
		p.Addresses = append(p.Addresses, own)
	}
	has6 := slices.ContainsFunc(l.Addrs, func(a netip.Prefix) bool { return a.Addr().Is6() && a.Addr().IsGlobalUnicast() })
	if !has6 && around.IPv6 { // a unique local prefix has 40 random bits, for which a hash does
		sum := sha256.Sum256([]byte(c.PublicKey + p.Device))
		p.Addresses = append(p.Addresses, netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, sum[0], sum[1], sum[2], sum[3], sum[4], 15: 1}), 64))
	}
	return nil
}

// freeSubnet returns the box's address in a subnet that few routers use.
func freeSubnet(around network.Surroundings, taken []netip.Prefix) (netip.Prefix, error) {
	for _, l := range around.Links {
		taken = append(taken, l.Routes...)
	}
	for third := byte(77); third < 100; third++ {
		own := netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 168, third, 1}), 24)
		if !slices.ContainsFunc(taken, own.Overlaps) {
			return own, nil
		}
	}
	return netip.Prefix{}, errors.New("no subnet is free for a network of --lan; give its interface an address, and run this again")
}

// noteHouseholdSettings enters in the record how the settings are that forwarding changes.
func (m *Machine) noteHouseholdSettings(c *record.Client, around network.Surroundings) {
	for _, p := range c.Parts {
		name := network.Forwards4(p.Device)
		if _, noted := c.Sysctls.Find(name); !noted && p.Device != "" {
			c.Sysctls = append(c.Sysctls, record.Sysctl{Name: name, Value: "1", Was: m.sysctl(name)})
		}
	}
	if len(c.Parts) > 0 && around.IPv6 {
		uplinks := around
		uplinks.Links = slices.DeleteFunc(slices.Clone(around.Links), func(l network.Link) bool { return c.IsPart(l.Name) && !l.Uplink })
		m.noteForwarding6(&c.Sysctls, uplinks)
	}
}

// survey asks each network what it is offered already, and has the box serve the rest. It returns the ways round the box.
func (m *Machine) survey(ctx context.Context, c *record.Client, around network.Surroundings) (ways []error, err error) {
	offers, faults := make([][]lan.Offer, len(c.Parts)), make([]error, len(c.Parts))
	var group sync.WaitGroup
	for i, p := range c.Parts {
		if around.Has(p.Device) {
			group.Go(func() { offers[i], faults[i] = m.Offers(ctx, p.Device) })
		}
	}
	group.Wait()
	for i := range c.Parts {
		p := &c.Parts[i]
		l, found := around.Find(p.Device)
		if !found {
			continue
		}
		leased := slices.ContainsFunc(offers[i], func(o lan.Offer) bool { return o.From.Is4() })
		advertised := slices.ContainsFunc(offers[i], func(o lan.Offer) bool { return o.From.Is6() && around.Owns(o.From) })
		free := m.FreeServices(p.Device, l.OwnIPv4().Addr())
		p.Serves.DHCP = p.Serves.DHCP || free.DHCP && !leased
		p.Serves.DNS = p.Serves.DNS || free.DNS
		p.Serves.Adverts = p.Serves.Adverts || !advertised
		if p.Serves.Any() && !m.Has(lan.Program) {
			return nil, errors.New("the box serves its networks through dnsmasq; install the package dnsmasq-base, or dnsmasq, first")
		}
		for _, offer := range network.WaysRound(offers[i], around) {
			ways = append(ways, network.WayRoundWarning(p.Device, offer))
		}
	}
	return ways, errors.Join(faults...)
}

// announceBox has the server take packets from the addresses of the household's devices.
func (m *Machine) announceBox(ctx context.Context, c *record.Client, timeout time.Duration) error {
	_, err := m.AskDesk(ctx, c.Home, desk.Request{Box: true}, min(timeout, 2*pairingTime))
	if errors.Is(err, desk.ErrSilent) {
		return fmt.Errorf("%s takes no household; upgrade pfshaper there", c.Server)
	}
	if err != nil {
		return fmt.Errorf("%s takes no household here: %s", c.Server, units.Text(err.Error()))
	}
	return nil
}

func (m *Machine) describeHousehold(r *record.Record) {
	around, _ := m.Look() // without it, only the addresses are not named
	c := r.Client
	for _, p := range c.Parts {
		if p.Device == "" {
			m.sayf("The device %s is set apart.", p.Apart)
			continue
		}
		l, _ := around.Find(p.Device)
		m.sayf("The devices on %s go through the tunnel, behind the kill switch, if their router is %s. %s",
			units.Text(p.Device), l.OwnIPv4().Addr(), describeServices(p.Serves))
	}
	if len(c.Parts) > 1 {
		m.sayf("Each of these has its own part of the rate in both directions, busy or not, so it cannot sense the others, or reach them through the box.")
	}
	m.sayf("The devices of one network share its rate device by device, so they can sense each other's activity; --apart ADDRESS prevents that for one.")
}

func describeServices(s record.Services) string {
	var ours, others []string
	for _, service := range []struct {
		name   string
		served bool
	}{{"DHCP", s.DHCP}, {"DNS", s.DNS}, {"router advertisements", s.Adverts}} {
		if service.served {
			ours = append(ours, service.name)
		} else {
			others = append(others, service.name)
		}
	}
	var sentences []string
	if len(ours) > 0 {
		sentences = append(sentences, "The box serves: "+list(ours)+".")
	}
	if len(others) > 0 {
		sentences = append(sentences, "Something there already serves: "+list(others)+".")
	}
	return strings.Join(sentences, " ")
}
