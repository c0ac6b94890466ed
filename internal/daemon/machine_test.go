package daemon

import (
	"errors"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/network"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

// machineFakes are the parts of a world that has been set up or has joined.
type machineFakes struct {
	record  *record.Record
	keeping *fakeKeeper
}

type fakeKeeper struct {
	w       *world
	options network.Options
	view    network.View
	stopped bool
}

// startKeeper makes the device, as a real one does.
func (w *world) startKeeper(o network.Options) (keeper, error) {
	k := &fakeKeeper{w: w, options: o, view: network.View{Record: o.Record}}
	return k, w.try("keeper", func() {
		if w.keeping, w.index = k, 2; !w.lockdown {
			w.t.Fatalf("the device was made before its name was guarded")
		}
	})
}

func (k *fakeKeeper) View() (v *network.View) {
	k.w.do(func() { v = new(k.view) })
	return v
}

func (k *fakeKeeper) Sync()                  { k.w.do(func() { k.view.Record = k.w.record }) }
func (k *fakeKeeper) SetCover(network.Cover) {}
func (k *fakeKeeper) OpenPortal(open bool)   { k.w.do(func() { k.view.PortalOpen = open }) }
func (k *fakeKeeper) Stop()                  { k.w.do(func() { k.stopped = true }) }

func (k *fakeKeeper) Pause(length time.Duration) {
	k.w.do(func() { k.view.PausedUntil = time.Now().Add(length) })
}

func clientRecord(upBPS float64) *record.Record {
	return &record.Record{Iface: "dev0", Client: &record.Client{
		Home: record.Home{Invitation: invitation.Invitation{Server: "vpn.example.org", ServerKey: alice.PublicKey}}, Cover: policy.Always, UpBPS: upBPS, DownBPS: 2e6,
	}}
}

func inJoinedWorld(t *testing.T, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, policy.WireGuard, "", alice)
		w.record, w.index = clientRecord(1e6), 0
		w.config = w.record.Settings()
		if err := w.launch(); err != nil {
			t.Fatal(err)
		}
		test(t, w)
	})
}

func TestAJoinedMachineMakesItsDeviceAndNamesItsServer(t *testing.T) {
	inJoinedWorld(t, func(t *testing.T, w *world) {
		if r := w.want(status.Shaping); r.Peers[0].Name != "vpn.example.org" || r.Network == nil {
			t.Errorf("the peers are %+v, and the network is %+v", r.Peers, r.Network)
		}
		if err := w.stop(syscall.SIGTERM); err != nil || !w.keeping.stopped || w.gate == nil {
			t.Errorf("after SIGTERM: %v, the keeper has stopped: %v, the gate is %v", err, w.keeping.stopped, w.gate)
		}
	})
}

func TestAnOpenKillSwitchIsNeverCalledShaping(t *testing.T) {
	inJoinedWorld(t, func(t *testing.T, w *world) {
		if r := w.ask(admin.Request{Op: admin.Pause, Pause: time.Minute}).Report; r.State != status.Paused || !r.Paused || !strings.Contains(r.Warnings[0].Problem, "paused until") {
			t.Errorf("in a pause: %s, %q", r.State, r.Warnings)
		}
		time.Sleep(time.Minute)
		w.want(status.Shaping)
		w.change(func() { w.keeping.view.Unguarded = errors.New("no nftables") })
		w.want(status.Exposed)
	})
}

func TestARecordIsFollowedEvenIfItsCommandWasKilled(t *testing.T) {
	inJoinedWorld(t, func(t *testing.T, w *world) {
		w.change(func() {
			w.keeping.view.Record = clientRecord(3e6)
			w.config = w.keeping.view.Record.Settings()
			w.record = w.keeping.view.Record
		})
		time.Sleep(time.Second)
		if r := w.want(status.Shaping); r.RateBPS != 3e6 {
			t.Errorf("the rate is %v, want the record's", r.RateBPS)
		}
	})
}

func TestTheNextDaemonKnowsWhereTheServerWas(t *testing.T) {
	inJoinedWorld(t, func(t *testing.T, w *world) {
		at := netip.MustParseAddr("2001:db8::7")
		w.change(func() { w.keeping.view.Proved = at })
		if err := errors.Join(w.stop(syscall.SIGUSR2), w.launch()); err != nil || w.keeping.options.Proved != at {
			t.Errorf("%v; the keeper starts from %v", err, w.keeping.options.Proved)
		}
	})
}
