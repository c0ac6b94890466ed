package daemon

import (
	"net/netip"
	"slices"
	"testing"

	"pfshaper/internal/network/carrier"
	"pfshaper/internal/status"
	"pfshaper/loader"
	"pfshaper/policy"
)

type fakeCarrier struct {
	w              *world
	open, admitted []carrier.Connection
	fenced         bool
}

func (c *fakeCarrier) Connections() (open []carrier.Connection) {
	c.w.do(func() { open = c.open })
	return open
}

func (c *fakeCarrier) Fence(admitted []carrier.Connection, _ func()) {
	c.w.do(func() { c.admitted, c.fenced = admitted, true })
}

func (c *fakeCarrier) Unfence() { c.w.do(func() { c.fenced = false }) }

func TestAPeerInTLSIsRetimedOnEachConnectionBeforeItIsAdmitted(t *testing.T) {
	inJoinedWorld(t, func(t *testing.T, w *world) {
		at := netip.MustParseAddrPort
		c, loopback := &fakeCarrier{w: w}, policy.Peer{Endpoint: at("127.0.0.1:7")}
		w.change(func() { w.keeping.view.Carrier, w.peers[0].Endpoint = c, loopback.Endpoint })
		w.want(status.Shaping, "!re-timer")
		w.wantAdmitted(loopback)

		for _, local := range []string{"192.0.2.1:1001", "192.0.2.1:1002"} {
			conn := carrier.Connection{Endpoint: loopback.Endpoint, Local: at(local), Remote: at("192.0.2.2:443"), MTU: 1500}
			w.change(func() { c.open = []carrier.Connection{conn} })
			w.want(status.Shaping, "!re-timer")
			w.do(func() {
				want := loader.Outlet{Carrier: loader.TCP, Ifindex: 1, LocalPort: conn.Local.Port(), Remote: conn.Remote}
				if !slices.Equal(w.outlets, []loader.Outlet{want}) || !c.fenced || !slices.Equal(c.admitted, c.open) {
					t.Errorf("for %v the outlets are %+v, and the carrier admits %+v", local, w.outlets, c.admitted)
				}
			})
		}

		w.change(func() { w.failing["route"] = true })
		w.want(status.Blocked, "re-timer cannot run")
		w.do(func() {
			if c.fenced {
				t.Error("the carrier's fence keeps the rescue ports from the peer")
			}
		})
	})
}
