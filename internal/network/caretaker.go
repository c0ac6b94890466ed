package network

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"pfshaper/internal/network/lan"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
	"pfshaper/internal/units"
)

const (
	// A box asks each network for other routers every quietRound, and every alertRound while it knows of one.
	quietRound, alertRound = time.Minute, 15 * time.Second
	// restartTime spaces the starts of a dnsmasq that gives up.
	restartTime = 2 * time.Second
)

// A caretaker is the keeper's part on a box. It runs dnsmasq, and knows the devices and the other routers of each network.
type caretaker struct {
	devices  map[string][]lan.Device
	lookouts map[string]*lookout
	served   map[lan.Service]*served
	mapping  string // what decided the connections' source addresses at the last pass
}

type served struct {
	process *lan.Process // nil if it could not be started
	started time.Time
	fault   error
}

// A lookout listens for the routers of one network, in a goroutine of its own.
type lookout struct {
	stop context.CancelFunc

	mu     sync.Mutex
	offers []lan.Offer
	fault  error
}

func startLookout(ctx context.Context, device string, news func()) *lookout {
	l := new(lookout)
	ctx, l.stop = context.WithCancel(ctx)
	add := func(offer lan.Offer) {
		l.mu.Lock()
		defer l.mu.Unlock()
		if !slices.Contains(l.offers, offer) {
			l.offers = append(l.offers, offer)
			news()
		}
	}
	go func() {
		for length := alertRound; ctx.Err() == nil; {
			offers, err := lan.Offers(ctx, device, length, add)
			l.mu.Lock()
			l.offers, l.fault = offers, err
			l.mu.Unlock()
			if err != nil {
				time.Sleep(restartTime)
			}
			around, _ := new(Survey).Look() // without it, the next round is only short
			length = quietRound
			if len(WaysRound(offers, around)) > 0 {
				length = alertRound
			}
		}
	}()
	return l
}

// WaysRound returns the offers that would lead a device out by another machine than this one.
func WaysRound(offers []lan.Offer, around Surroundings) []lan.Offer {
	return slices.DeleteFunc(slices.Clone(offers), func(o lan.Offer) bool { return !o.Router.IsValid() || around.Owns(o.Router) })
}

// WayRoundWarning says what to do about such an offer.
func WayRoundWarning(device string, offer lan.Offer) status.Warning {
	w := status.Warnf("the router %s on %s offers the devices a way round this box, so their traffic can leave in the open", offer.Router, units.Text(device))
	if offer.From.Is6() {
		return w.Remedyf("turn IPv6 or its router advertisements off there, or unplug it from that network, run 'sudo pfshaper join', and have the devices reconnect")
	}
	return w.Remedyf("turn DHCP off on %s, or have it name this box as the router, run 'sudo pfshaper join', and have the devices reconnect", offer.From)
}

// look brings the lists of devices up to date, and keeps a lookout on each network that is there.
func (t *caretaker) look(ctx context.Context, r *record.Record, around Surroundings, news func()) {
	devices, lookouts := map[string][]lan.Device{}, map[string]*lookout{}
	for _, n := range newClient(r, around, State{}).networks() {
		devices[n.Device] = lan.Devices(t.devices[n.Device], n.Device, n.subnets, r.LeasePath(n.Part))
		if l, found := around.Find(n.Device); !found || l.Dead {
			continue
		}
		lookouts[n.Device] = t.lookouts[n.Device]
		if lookouts[n.Device] == nil {
			lookouts[n.Device] = startLookout(ctx, n.Device, news)
		}
	}
	for device, l := range t.lookouts {
		if lookouts[device] == nil {
			l.stop()
		}
	}
	t.devices, t.lookouts = devices, lookouts
}

// report adds the devices and the first way round to a view.
func (t *caretaker) report(view *View, around Surroundings) {
	parts := view.Record.Client.Parts
	for _, p := range parts {
		for _, d := range t.devices[p.Device] {
			flow := parts[PartOf(parts, p.Device, d)].Name()
			view.Devices = append(view.Devices, status.Device{Name: d.Name, Address: d.Address.String(), MAC: d.MAC.String(), Flow: flow})
		}
		l := t.lookouts[p.Device]
		if l == nil {
			continue
		}
		l.mu.Lock()
		ways := WaysRound(l.offers, around)
		view.Fault = errors.Join(view.Fault, l.fault)
		l.mu.Unlock()
		if len(ways) > 0 && view.WayRound == nil {
			view.WayRound = WayRoundWarning(p.Device, ways[0])
		}
	}
}

// serve keeps one dnsmasq running for each service. A fault stands until a process has run for a while.
func (t *caretaker) serve(now time.Time, want []lan.Service) (err error) {
	for service, s := range t.served {
		if !slices.Contains(want, service) {
			s.stop()
			delete(t.served, service)
		}
	}
	if t.served == nil {
		t.served = map[lan.Service]*served{}
	}
	for _, service := range want {
		if t.served[service] == nil {
			t.served[service] = new(served)
		}
		if fault := t.served[service].keep(now, service); fault != nil {
			err = errors.Join(err, fmt.Errorf("on %s: %w", service.Device, fault))
		}
	}
	return err
}

func (s *served) keep(now time.Time, service lan.Service) error {
	settled := now.Sub(s.started) >= restartTime
	if s.process != nil {
		ended := s.process.Err()
		if ended != nil || settled {
			s.fault = ended
		}
		if ended == nil {
			return s.fault
		}
	}
	if settled {
		process, err := lan.Start(service)
		s.process, s.started = process, now
		if err != nil {
			s.fault = err
		}
	}
	return s.fault
}

func (s *served) stop() {
	if s.process != nil {
		s.process.Stop()
	}
}

// forgetStrays has NAT decide anew for the household's connections that have a source from before the record.
func (t *caretaker) forgetStrays(c client) error {
	mapping := ""
	var filter strayFilter
	for number, p := range c.Parts {
		mapping += fmt.Sprintln(p.Name(), c.PartBlock(number))
		if t.mapping == "" { // an earlier daemon's connections go on
			filter.block = append(filter.block, c.PartBlock(number)...)
		}
	}
	for _, n := range c.networks() {
		filter.from = append(filter.from, n.subnets...)
	}
	if mapping == t.mapping {
		return nil
	}
	t.mapping = mapping
	return forget(filter)
}
