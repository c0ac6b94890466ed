package network

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"pfshaper/internal/network/invitation"
)

var (
	home4, moved4 = netip.MustParseAddr("198.51.100.2"), netip.MustParseAddr("198.51.100.9")
	home6, lie    = netip.MustParseAddr("2001:db8:2::2"), netip.MustParseAddr("203.0.113.66")
	spare4        = netip.MustParseAddr("192.0.2.2")

	allFallbacks = invitation.Fallbacks{UDP: true, TLSPin: "pin"}
	plainTarget  = target{id: "home", name: "home.example", home: netip.AddrPortFrom(home4, 51820)}
	homeTarget   = target{"home", "home.example", plainTarget.home, allFallbacks}
	spareTarget  = target{"spare", "spare.example", netip.AddrPortFrom(spare4, 51820), allFallbacks}
)

// A trip is a hunt among networks that the test describes.
type trip struct {
	hunt
	now      time.Time
	server   netip.Addr   // where the first target answers
	answers  []netip.Addr // of the resolver
	routable func(netip.Addr) bool
	passes   func(way) bool // the network
	covers   func(way) bool // the server's daemon
	losses   int            // of handshakes, before one gets through

	seen           sighting
	tries, lookups int
}

func always[T any](T) bool { return true }

func newTrip(targets ...target) *trip {
	t := &trip{now: time.Unix(1e9, 0), server: home4, routable: always[netip.Addr], passes: always[way], covers: always[way]}
	t.begin(t.now, targets, netip.Addr{})
	t.pass(5)
	return t
}

// pass lets some seconds go by, and returns after how many cover began to run for good, or -1.
func (t *trip) pass(seconds int) int {
	since := -1
	for second := range seconds {
		t.now = t.now.Add(time.Second)
		at := t.aim.at.Addr()
		reached := (at == t.server || t.aim.target == "spare") && t.routable(at) && t.passes(t.aim) && t.losses <= 0
		t.seen.Cover = Cover{Sent: true, Works: reached && t.covers(t.aim)}
		if keepalive := t.seen.received == 0 || t.now.Unix()%10 == 0; t.seen.Works || reached && keepalive {
			t.seen.received, t.seen.from = t.seen.received+1000, at
		}
		t.retarget(t.now, t.targets)
		try, lookUp := t.step(t.now, t.seen, t.routable)
		if lookUp {
			t.found["home.example"], t.lookups = t.answers, t.lookups+1
		}
		if try {
			t.seen, t.tries, t.losses = sighting{}, t.tries+1, t.losses-1
		}
		if !t.seen.Works {
			since = -1
		} else if since < 0 {
			since = second
		}
	}
	return since
}

func TestAServerThatAnswersIsNeverLookedUp(t *testing.T) {
	trip := newTrip(homeTarget, spareTarget)
	trip.startOver(trip.now)
	if trip.pass(600); trip.lookups+trip.tries > 0 || trip.silent(trip.now) {
		t.Errorf("%d lookups and %d new sessions", trip.lookups, trip.tries)
	}
}

func TestAServerIsFoundAgainWithinTwentySeconds(t *testing.T) {
	for name, change := range map[string]func(*trip){
		"it moves":        func(t *trip) { t.server, t.answers = moved4, []netip.Addr{lie, moved4} },
		"only IPv6 works": func(t *trip) { t.server, t.answers, t.routable = home6, []netip.Addr{home6}, netip.Addr.Is6 },
		"IPv4 is dead":    func(t *trip) { t.server, t.answers = home6, []netip.Addr{home4, home6} },
		"it restarts":     func(*trip) {},
	} {
		trip := newTrip(plainTarget)
		trip.losses = 3
		change(trip)
		if took := trip.pass(60); took < 0 || took > 15 || trip.proved != trip.server {
			t.Errorf("%s: found after %d s, at %s", name, took, trip.proved)
		}
	}
}

func TestAnAddressCountsOnlyOnceTheServerAnswersThere(t *testing.T) {
	trip := newTrip(plainTarget)
	trip.server, trip.answers = netip.Addr{}, []netip.Addr{lie}
	if trip.pass(3600); trip.proved != home4 || !trip.silent(trip.now) || trip.lookups > 3600/8 || trip.tries > 3600/3 {
		t.Errorf("%s is proved, after %d lookups and %d tries", trip.proved, trip.lookups, trip.tries)
	}
	trip.server = home4
	if took := trip.pass(60); took < 0 || took > 10 || trip.silent(trip.now) {
		t.Errorf("a server that is back is heard after %d s", took)
	}
}

func onlyTLS(w way) bool { return w.tls }

func TestTheBestWayThatWorksIsTakenInTime(t *testing.T) {
	spareOnly := func(w way) bool { return w.target == "spare" }
	for _, c := range []struct {
		name           string
		passes, covers func(way) bool
		want           way
		seconds        int
	}{
		{"only port 443", func(w way) bool { return w.at.Port() == 443 }, always[way], way{"home", netip.AddrPortFrom(home4, 443), false}, 15},
		{"no UDP", onlyTLS, always[way], way{"home", netip.AddrPortFrom(home4, 443), true}, 25},
		{"UDP passes only handshakes", always[way], func(w way) bool { return w.tls && w.target == "home" }, way{"home", netip.AddrPortFrom(home4, 443), true}, 90},
		{"a dead server", spareOnly, always[way], way{"spare", spareTarget.home, false}, 40},
		{"a dead daemon", always[way], spareOnly, way{"spare", spareTarget.home, false}, 40},
	} {
		trip := newTrip(homeTarget, spareTarget)
		trip.answers, trip.passes, trip.covers = []netip.Addr{home4, home6}, c.passes, c.covers
		if took := trip.pass(300); took < 0 || took > c.seconds || trip.aim != c.want {
			t.Errorf("%s: after %d s the way is %v", c.name, took, trip.aim)
		}
	}
}

func TestAnOutageEndsOnTheUsualWay(t *testing.T) {
	random := rand.New(rand.NewPCG(27, 1))
	for range 200 {
		trip, length := newTrip(homeTarget, spareTarget), random.IntN(200)
		trip.passes = func(way) bool { return false }
		trip.pass(length)
		trip.passes = always[way]
		if took := trip.pass(60); took < 0 || took > 5 || !trip.isUsual(trip.aim) {
			t.Fatalf("%d s after an outage of %d s, the way is %v", took, length, trip.aim)
		}
	}
}

func TestAnotherNetworkEndsTheFallback(t *testing.T) {
	trip := newTrip(homeTarget)
	trip.passes = onlyTLS
	trip.pass(60)
	trip.passes = always[way]
	if trip.pass(600); !trip.aim.tls {
		t.Error("a way that works was given up for no reason")
	}
	trip.startOver(trip.now)
	if took := trip.pass(60); took < 0 || took > 2 || !trip.isUsual(trip.aim) {
		t.Errorf("after %d s the way is %v", took, trip.aim)
	}
}

func TestOnlyARecordThatNamesAnotherServerEndsTheSession(t *testing.T) {
	trip := newTrip(homeTarget, spareTarget)
	trip.server = netip.Addr{}
	trip.pass(60)
	if trip.retarget(trip.now, []target{homeTarget, spareTarget}) || trip.retarget(trip.now, []target{spareTarget, homeTarget}) || trip.proved != spare4 {
		t.Error("the session with a spare did not go on when that was entered in the record")
	}
	if !trip.retarget(trip.now, []target{homeTarget, spareTarget}) || trip.aim.target != "home" {
		t.Error("a switch was not followed")
	}
}
