package daemon

import (
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/status"
	"pfshaper/internal/vpn"
	"pfshaper/loader"
	"pfshaper/policy"
)

// scoutFakes are the part of a world in which OpenVPN runs.
type scoutFakes struct {
	sendsTo   netip.AddrPort // not valid if it sends no UDP
	sightings []loader.Outlet
	searches  int
}

func (p *fakePath) Scout(searches []loader.Search) error {
	w := p.w
	return w.try("scout", func() {
		w.sightings = nil
		w.searches += len(searches)
		for _, s := range searches {
			if w.sendsTo.IsValid() {
				w.sightings = append(w.sightings, loader.Outlet{Ifindex: 1, LocalPort: 1194, Remote: w.sendsTo, Lane: s.Lane})
			}
		}
	})
}

func (p *fakePath) Sightings() (seen []loader.Outlet) {
	p.w.do(func() { seen, p.w.sightings = p.w.sightings, nil })
	return seen
}

func inOpenVPNWorld(t *testing.T, habits vpn.Habits, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, policy.Tunnel, tunnelRate)
		sys := w.system()
		sys.outers = func() ([]host.Egress, error) {
			return []host.Egress{{Name: "eth0", Index: 1}, {Name: "dev0", Index: 2}}, nil
		}
		sys.gather = func(iface, name string, users []string) (host.Device, error) {
			d, err := w.gather(iface, name, users)
			d.Facts.VPN = habits
			d.Facts.VPN.Protocol = vpn.OpenVPNProtocol
			return d, err
		}
		w.runWith(sys)
		test(w)
	})
}

func TestAFarEndThatNoScoutFindsIsBlockedUntilOneDoes(t *testing.T) {
	inOpenVPNWorld(t, vpn.Habits{}, func(w *world) {
		time.Sleep(2 * unseenTime)
		w.want(status.Blocked, "a relay or TCP", "retime = false")

		server := netip.MustParseAddrPort("192.0.2.2:1194")
		w.change(func() { w.sendsTo = server })
		time.Sleep(2 * time.Second)
		w.want(status.Shaping, "!re-timer")
		w.do(func() {
			want := []loader.Outlet{{Ifindex: 1, Lookout: true}, {Carrier: loader.OpenVPN, Ifindex: 1, LocalPort: 1194, Remote: server}}
			if !slices.Equal(w.outlets, want) {
				t.Errorf("the outlets are %+v, want %+v", w.outlets, want)
			}
		})

		const bypass = "[[flow]]\nname = 'backup'\nproto = 'udp'\nmode = 'bypass'"
		w.reload(tunnelRate + bypass)
		w.want(status.Blocked, `flow "backup"`)
		w.reload(tunnelRate + "retime = false\n" + bypass)
		w.want(status.Shaping, "!re-timer cannot run")
	})
}

func TestScoutsGrowRareAndStopInAnotherBlock(t *testing.T) {
	inOpenVPNWorld(t, vpn.Habits{}, func(w *world) {
		inAMinute := func() (searches int) {
			time.Sleep(time.Minute)
			w.do(func() { w.searches = 0 })
			time.Sleep(time.Minute)
			w.do(func() { searches = w.searches })
			return searches
		}
		if n, most := inAMinute(), int(time.Minute/longestSearchPeriod); n == 0 || n > most {
			t.Errorf("%d searches in a minute, want from 1 to %d", n, most)
		}
		w.change(func() { w.noRealTime = true })
		if n := inAMinute(); n > 0 {
			t.Errorf("%d searches while the clock has no priority", n)
		}
	})
}

func TestAServersAbsentClientIsNoFault(t *testing.T) {
	inOpenVPNWorld(t, vpn.Habits{AwaitsClients: true}, func(w *world) {
		time.Sleep(2 * unseenTime)
		w.want(status.Shaping, "!re-timer")
	})
}
