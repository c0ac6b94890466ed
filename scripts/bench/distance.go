package main

import (
	"errors"
	"fmt"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/browser"
	"pfshaper/internal/setup"
	"pfshaper/internal/study/sim/path"
	"pfshaper/policy"
)

// The near host is a laptop, and the far host its server.
const (
	upBPS, downBPS = 2 * mbit, 8 * mbit
	longRoundTrip  = 150 * time.Millisecond
	outerShare     = 1480.0 / 1420 // a full packet of the tunnel, as the path sees it
)

// A setting is the two ends' files. The baseline has none, and a path that carries just the same rates instead.
type setting struct {
	name, laptop, server string
	level                string // that the ends reach, if they pair
}

func joined(name string, up, down float64, cover policy.Cover, level string) setting {
	server, laptop := setup.ShaperFiles(up, down, cover)
	return setting{name, laptop, server, level}
}

var settings = []setting{
	{name: "unshaped"},
	{name: "by default", laptop: rateSetting(upBPS), server: rateSetting(downBPS)},
	joined("as join sets it", upBPS, downBPS, policy.Always, "always"),
}

// overPath measures in a new tunnel over a path with a round trip, shaped as the setting says.
func (r *rig) overPath(roundTrip time.Duration, s setting, measure func(r *rig, add func(string, float64)) error) error {
	direction := func(bps float64) path.Config {
		if s.laptop != "" {
			return path.Config{Delay: roundTrip / 2}
		}
		return path.Config{Delay: roundTrip / 2, BPS: bps * outerShare, Buffer: int(bps / 8 * longRoundTrip.Seconds())}
	}
	return r.on(func(lab *netlab.Lab) (netlab.Pair, error) {
		p, err := lab.Path(direction(upBPS), direction(downBPS))
		if err != nil {
			return netlab.Pair{}, err
		}
		const forget = "net/ipv4/tcp_no_metrics_save"
		return p.Pair, errors.Join(p.Near.Sysctl(forget, "1"), p.Far.Sysctl(forget, "1"))
	}, func(r *rig) error {
		daemons, err := r.shapeTunnel(s)
		if err != nil {
			return err
		}
		return r.markSteps(func(add func(string, float64)) error {
			if err := measure(r, add); err != nil || s.level == "" {
				return err
			}
			// This path is wide, so a rate that follows it has been misled, and that explains the other figures.
			for i, end := range []string{"laptop", "server"} {
				status, err := daemons[i].Status()
				if err != nil {
					return err
				}
				for _, p := range status.Peers {
					if p.LimitedBy == "path" {
						add(fmt.Sprintf("at %d ms, %s: the %s ended HELD BACK by its path, Mbit/s", roundTrip.Milliseconds(), s.name, end), p.RateOutBPS/mbit)
					}
				}
			}
			return nil
		}, daemons...)
	})
}

// shapeTunnel builds a tunnel, and returns the laptop's and the server's daemon once they have settled.
func (r *rig) shapeTunnel(s setting) ([]*netlab.Daemon, error) {
	tunnel, err := r.Tunnel(r.ctx)
	if err != nil || s.laptop == "" {
		return nil, err
	}
	server, err1 := r.start(r.Far, tunnel.Far.Name, s.server)
	laptop, err2 := r.start(r.Near, tunnel.Near.Name, s.laptop)
	if err = errors.Join(err1, err2); err == nil && s.level != "" {
		err = errors.Join(laptop.AwaitPaired(r.ctx, s.level), server.AwaitPaired(r.ctx, s.level), netlab.Sleep(r.ctx, 2*time.Second))
	}
	return []*netlab.Daemon{laptop, server}, errors.Join(err, netlab.Sleep(r.ctx, time.Second))
}

// distance measures what cubic gets of the rate over a long path, in one direction at a time.
func (r *rig) distance() error {
	const ramp, span = 0, 20 * time.Second // with slow start, as a user has it
	for _, s := range settings {
		if err := r.overPath(longRoundTrip, s, func(r *rig, add func(string, float64)) error {
			reversed := *r
			reversed.Near, reversed.Far = r.Far, r.Near
			down, _, err1 := reversed.transferFor(load{netlab.NearInner4, firstPort, 1}, ramp, span)
			time.Sleep(2 * longRoundTrip)
			up, _, err2 := r.transferFor(load{netlab.FarInner4, firstPort, 1}, ramp, span)
			add("cubic at 150 ms, "+s.name+": % of 8 Mbit/s down", 100*down/downBPS)
			add("cubic at 150 ms, "+s.name+": % of 2 Mbit/s up", 100*up/upBPS)
			return errors.Join(err1, err2)
		}); err != nil {
			return err
		}
	}
	return nil
}

// ping measures an idle round trip, as the sum of the mean delays of small datagrams each way.
func (r *rig) ping() error {
	var unshaped float64
	for _, s := range settings {
		if err := r.overPath(longRoundTrip, s, func(r *rig, add func(string, float64)) error {
			up, err1 := netlab.NewProbe(r.Near, r.Far, netlab.At(netlab.FarInner4, firstPort))
			down, err2 := netlab.NewProbe(r.Far, r.Near, netlab.At(netlab.NearInner4, firstPort))
			if err := errors.Join(err1, err2); err != nil {
				return err
			}
			const perSecond, size = 19.3, 56 // no slot's multiple, so that the datagrams meet every phase
			stopUp, stopDown := up.Stream(perSecond, size), down.Stream(perSecond, size)
			err := netlab.Sleep(r.ctx, 4*time.Second)
			stopUp()
			stopDown()
			there, back := up.Settle(time.Second), down.Settle(time.Second)
			if lost := there.Lost() + back.Lost(); 10*lost > there.Sent {
				return fmt.Errorf("%s: %d of %d pings were lost", s.name, lost, there.Sent+back.Sent)
			}
			if ms := (there.MeanDelay + back.MeanDelay).Seconds() * 1e3; s.laptop == "" {
				unshaped = ms
				add("idle ping, unshaped: ms", ms)
			} else {
				add("idle ping, "+s.name+": ms added (target 12)", ms-unshaped)
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

// page times Chromium's load of a page of 2.5 MB and 60 objects.
func (r *rig) page() error {
	for _, roundTrip := range []time.Duration{40 * time.Millisecond, longRoundTrip} {
		var unshaped time.Duration
		for _, s := range settings {
			if err := r.overPath(roundTrip, s, func(r *rig, add func(string, float64)) error {
				b, err := browser.Start(r.Near, netlab.FarInner4)
				if err != nil {
					return err
				}
				defer b.Close()
				if _, err := b.Load(r.ctx, r.Far, 20_000, 1); err != nil { // Chromium's first load is slow
					return err
				}
				took, err := b.Load(r.ctx, r.Far, 2_500_000, 60)
				name := fmt.Sprintf("page at %d ms, %s: ", roundTrip.Milliseconds(), s.name)
				if add(name+"s", took.Seconds()); s.laptop == "" {
					unshaped = took
				} else {
					add(name+"over unshaped (target 1.1)", float64(took)/float64(unshaped))
				}
				return err
			}); err != nil {
				return err
			}
		}
	}
	return nil
}

// standby measures both daemons of an idle pair with cover on demand.
func (r *rig) standby() error {
	daemons, err := r.shapeTunnel(joined("", 3*mbit, 25*mbit, policy.OnDemand, "standby"))
	if err != nil {
		return err
	}
	return r.markSteps(func(add func(string, float64)) error {
		var server float64
		var frames netlab.Frames
		capture, err := r.Far.Capture(netlab.Tap{Iface: netlab.Eth})
		if err != nil {
			return err
		}
		const span = 15 * time.Second
		laptop, resident, err := usage(daemons[0], func() (err error) {
			server, _, err = usage(daemons[1], func() error { return netlab.Sleep(r.ctx, span) })
			return err
		})
		if err == nil {
			frames, err = capture.Stop()
		}
		add("standby: frames a second", float64(len(frames))/span.Seconds())
		add("standby: laptop, % of a core (target 1)", 100*laptop)
		add("standby: server, % of a core", 100*server)
		add("standby: laptop, resident, MiB", resident/mib)
		return err
	}, daemons...)
}
