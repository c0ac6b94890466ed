package selftest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/vishvananda/netlink"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/cli"
	"pfshaper/internal/study/sim/path"
	"pfshaper/internal/units"
)

const (
	pathDelay = 20 * time.Millisecond // each way, on a path with a bottleneck
	// followTime is how long the ends get to find the bottleneck and drain its queue.
	followTime = 8 * time.Second
	// farConfig keeps the far end's own stream light, since it shares the machine under test.
	farConfig = "pair = true\nrate = '3mbit'\nmax_delay = '100ms'\n"
)

// connect builds the network. With a bottleneck, the eavesdropper sits on a bridge before it, and so has the kernel's
// stamps of the sender's own timing:
//
//	sender --veth-- bridge --model of the path-- far end
func (r *rig) connect(lab *netlab.Lab) (err error) {
	if r.BottleneckBPS == 0 {
		r.pair, err = lab.Pair()
		r.tap = netlab.End{Host: r.pair.Far, Name: netlab.Eth}
		return err
	}
	p, err := lab.Path(path.Config{Delay: pathDelay, BPS: r.BottleneckBPS}, path.Config{Delay: pathDelay})
	if err != nil {
		return err
	}
	sender, err := lab.Host()
	if err != nil {
		return err
	}
	bridge := p.Near
	r.pair, r.tap = netlab.Pair{Near: sender, Far: p.Far}, netlab.End{Host: bridge, Name: "lan0"}
	// The sender takes over the address of the path's near end.
	err = bridge.OnLink(netlab.Eth, func(link netlink.Link) error {
		addrs, err := bridge.Netlink.AddrList(link, netlink.FAMILY_ALL)
		for _, addr := range addrs {
			err = errors.Join(err, bridge.Netlink.AddrDel(link, &addr))
		}
		return err
	})
	return errors.Join(err,
		netlab.Connect(netlab.End{Host: sender, Name: netlab.Eth, Addrs: []string{netlab.Near4 + "/24"}}, r.tap),
		bridge.Bridge("br0", r.tap.Name, netlab.Eth))
}

// startFarDaemon starts the far end's daemon, and returns the sender's configuration to go with it.
// Outside the standby case the far end wants cover always, which keeps a sender on demand at its full rate.
func (r *rig) startFarDaemon(ctx context.Context, far netlab.Shaper) (config string, err error) {
	far.Config = farConfig
	near := map[string]any{"pair": true}
	if r.Standby {
		far.Config, near["cover"] = farConfig+"cover = 'as-asked'\n", "on-demand"
	}
	if r.farDaemon, err = far.Start(ctx); err != nil {
		return "", fmt.Errorf("the far end: %w", err)
	}
	return r.Config.with(near)
}

// awaitPair waits until paired ends have reached the level and the rate to be tested.
func (r *rig) awaitPair(ctx context.Context) error {
	if !r.Pair {
		return nil
	}
	status, err := r.daemon.Status()
	if err != nil {
		return err
	}
	if r.BottleneckBPS >= status.RateBPS {
		return cli.Usagef("--bottleneck must be under the rate, %s, or there is nothing to follow", units.FormatRate(status.RateBPS))
	}
	level, settle := "always", 2*time.Second
	if r.Standby {
		level = "standby"
	} else if r.BottleneckBPS > 0 {
		settle = followTime
	}
	if err := errors.Join(r.daemon.AwaitPaired(ctx, level), r.farDaemon.AwaitPaired(ctx, level)); err != nil {
		return err
	}
	return netlab.Sleep(ctx, settle)
}
