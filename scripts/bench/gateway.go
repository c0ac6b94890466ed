package main

import (
	"context"
	"errors"
	"math"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/rate/pairing"
	"pfshaper/policy"
)

const (
	gatewayBPS  = 50 * mbit
	eventPeriod = 100 * time.Millisecond
	awayAfter   = time.Duration(pairing.AwayAfter)
	settleTime  = 2 * time.Second // in which a share must be right
)

var gatewayInner = netip.MustParseAddr("10.0.0.1")

// A gateway is the real daemon on the near host, with simulated clients on the far one.
type gateway struct {
	*rig
	daemon  *netlab.Daemon
	key     wgtypes.Key
	plan    *policy.Plan // that the clients start with
	clients []*client
	online  context.Context
	running *errgroup.Group
}

// withGateway runs measure on a gateway with so many peers, none of which has joined yet.
func (r *rig) withGateway(peers int, config string, measure func(g *gateway, add func(string, float64)) error) error {
	wg, err := r.Near.WireGuard(netlab.TunnelPort, gatewayInner.String()+"/16")
	if err != nil {
		return err
	}
	g := &gateway{rig: r, key: wg.PublicKey}
	for inner := gatewayInner.Next(); len(g.clients) < peers; inner = inner.Next() {
		key, err := wgtypes.GeneratePrivateKey()
		if err := errors.Join(err, wg.AddPeer(key.PublicKey(), netip.AddrPort{}, inner.String()+"/32")); err != nil {
			return err
		}
		g.clients = append(g.clients, &client{key: key, inner: inner})
	}
	if g.plan, err = clientPlan(""); err != nil {
		return err
	}
	if err := errors.Join(r.Near.Segment(netlab.Eth), r.Far.Segment(netlab.Eth)); err != nil {
		return err
	}
	if g.daemon, err = r.start(r.Near, wg.Name, "pair = true\n"+rateSetting(gatewayBPS)+config+"[peers]\nshare = 'online'\n"); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(r.ctx)
	g.running, g.online = errgroup.WithContext(ctx)
	err = r.markSteps(func(add func(string, float64)) error { return measure(g, add) }, g.daemon)
	stop()
	return errors.Join(err, g.running.Wait())
}

// join starts a client that sends a frame in each period.
func (g *gateway) join(c *client, period time.Duration) {
	c.plan.Store(g.plan)
	c.joined = time.Now().Add(period)
	g.running.Go(func() error { return c.run(g.online, g.Far, g.key, period) })
}

// gather lets clients join within two seconds, and gives them time to pair.
func (g *gateway) gather(clients []*client, period time.Duration) error {
	for _, c := range clients {
		g.join(c, period)
		time.Sleep(2 * time.Second / time.Duration(len(clients)))
	}
	return netlab.Sleep(g.online, 5*time.Second)
}

// during calls event ten times a second for a span, and adds how the daemon fared meanwhile.
func (g *gateway) during(name string, span time.Duration, add func(string, float64), event func(n int)) error {
	before, err := g.daemon.Status()
	if err != nil {
		return err
	}
	var resident int64
	cores, _, err := usage(g.daemon, func() error {
		began := time.Now()
		for n := range int(span / eventPeriod) {
			event(n)
			used, err := g.daemon.Usage()
			resident = max(resident, used.Resident)
			if err := errors.Join(err, netlab.Sleep(g.online, time.Until(began.Add(time.Duration(n+1)*eventPeriod)))); err != nil {
				return err
			}
		}
		return nil
	})
	after, statusErr := g.daemon.Status()
	add(name+": slots", float64(after.Slots-before.Slots))
	late := after.LateSlots - before.LateSlots
	add(name+": slots that the clock missed", float64(after.MissedSlots-before.MissedSlots-late))
	add(name+": slots for which wireguard-go was late", float64(late))
	add(name+": % of a core", 100*cores)
	add(name+": most resident, MiB", float64(resident)/mib)
	return errors.Join(err, statusErr)
}

// shares counts the slots that are missed while ten of 250 peers a second ask for a lower rate, each of which changes every share.
func (r *rig) shares() error {
	const peers, span, askedBPS = 250, 10 * time.Second, 100e3
	asking, err := clientPlan("rate_in = '100kbit'\n")
	if err != nil {
		return err
	}
	return r.withGateway(peers, "follow = false\nmax_delay = '200ms'\n", func(g *gateway, add func(string, float64)) error {
		if err := g.gather(g.clients, 200*time.Millisecond); err != nil {
			return err
		}
		changed := g.clients[:span/eventPeriod]
		err := errors.Join(
			g.during("250 peers, no changes", span, add, func(int) {}),
			g.during("250 peers, 10 changes a second", span, add, func(n int) { changed[n].plan.Store(asking) }),
			netlab.Sleep(g.online, 4*time.Second))
		// What the clients get shows that the changes took place.
		var misses []float64
		restBPS := (gatewayBPS - askedBPS*float64(len(changed))) / float64(peers-len(changed))
		for i, c := range g.clients {
			want := restBPS
			if i < len(changed) {
				want = askedBPS
			}
			misses = append(misses, math.Abs(c.rate(time.Now().Add(-3*time.Second), time.Now())/want-1))
		}
		addMisses(add, "250 peers, after the changes", misses)
		return err
	})
}

// addMisses sums up by what share of the optimum each rate was off.
func addMisses(add func(string, float64), name string, misses []float64) {
	slices.Sort(misses)
	within, _ := slices.BinarySearch(misses, 0.02)
	add(name+": % of rates within 2% of the optimum", 100*float64(within)/float64(len(misses)))
	add(name+": median % off", 100*quantile(misses, 0.5))
	add(name+": most % off", 100*quantile(misses, 1))
}

// crowd keeps 50 of 1000 peers online, while five join and five fall silent each second. A silent peer keeps its share
// until it is called away, so about 100 have one meanwhile. The deadline is the one that 'setup' writes.
func (r *rig) crowd() error {
	const peers, online, period, span = 1000, 50, 40 * time.Millisecond, 20 * time.Second
	return r.withGateway(peers, "max_delay = '100ms'\n", func(g *gateway, add func(string, float64)) error {
		if err := g.gather(g.clients[:online], period); err != nil {
			return err
		}
		err := errors.Join(
			g.during("1000 peers, 50 online", 8*time.Second, add, func(int) {}),
			g.during("1000 peers, 10 joining or leaving a second", span, add, func(n int) {
				if n%2 == 0 {
					g.join(g.clients[online+n/2], period)
				} else {
					g.clients[n/2].asleep.Store(true)
					g.clients[n/2].left = time.Now()
				}
			}),
			netlab.Sleep(g.online, awayAfter+settleTime+time.Second))
		var newcomers, stayers []float64
		lastSecond := time.Now().Add(-time.Second)
		for _, c := range g.clients[online : online+span/eventPeriod/2] {
			if newcomers = append(newcomers, g.miss(c, c.joined.Add(settleTime))); c.left.IsZero() {
				stayers = append(stayers, g.miss(c, lastSecond))
			}
		}
		addMisses(add, "1000 peers, 2 s after joining", newcomers)
		addMisses(add, "1000 peers, 2 s after the last is away", stayers)
		return err
	})
}

// miss returns by what share of the optimum a client's rate was off, in the second from a time on.
func (g *gateway) miss(c *client, from time.Time) float64 {
	const steps, awayBPS = 100, 8 * pairing.MinFrame
	var optimum float64
	for step := range steps {
		at := from.Add(time.Duration(step) * time.Second / steps)
		var there, away float64
		for _, other := range g.clients {
			switch {
			case other.joined.IsZero() || other.joined.After(at):
			case !other.left.IsZero() && at.Sub(other.left) > awayAfter:
				away++
			default:
				there++
			}
		}
		optimum += (gatewayBPS - away*awayBPS) / there / steps
	}
	return math.Abs(c.rate(from, from.Add(time.Second))/optimum - 1)
}
