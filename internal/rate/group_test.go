package rate

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/rate/demand"
	"pfshaper/internal/rate/pairing"
	"pfshaper/internal/wire"
	"pfshaper/policy"
)

const stepNS = int64(pairedPeriod)

// An end is one daemon's group, and what its data path would add.
type end struct {
	*Group
	input   Input
	counts  []uint32
	credit  []float64 // frames that are due
	offered []uint64
}

func newEnd(t testing.TB, config string, peers int, seed uint64) *end {
	facts := policy.Facts{Iface: "wg0", Link: policy.WireGuard, MTU: 1420, Addrs: []netip.Prefix{netip.MustParsePrefix("10.0.0.1/16")}}
	var members []*Member
	for i := range peers {
		a := netip.AddrFrom4([4]byte{10, 0, byte(1 + i/250), byte(1 + i%250)})
		facts.Peers = append(facts.Peers, policy.Peer{PublicKey: fmt.Sprint(i), AllowedIPs: []netip.Prefix{netip.PrefixFrom(a, 32)}})
		members = append(members, NewMember(seed<<32+uint64(i)<<8, 0))
	}
	if !strings.Contains(config, "pair =") {
		config = "pair = true\n" + config
	}
	c, err := policy.Parse("", []byte(config))
	if err != nil {
		t.Fatal(err)
	}
	plan, err := c.Plan(facts)
	if err != nil {
		t.Fatal(err)
	}
	return &end{Group: New(plan, members), counts: make([]uint32, peers), credit: make([]float64, peers), offered: make([]uint64, peers)}
}

// send passes a step's frames for peer i to a member, over a perfect path; or loses them if that is nil.
func (e *end) send(now int64, i int, to *Member) {
	s := &e.Status[i]
	e.credit[i] += s.SendingBPS / 8 / float64(s.FrameSize) * float64(stepNS) / 1e9
	for message := s.Message; e.credit[i] >= 1; message = nil {
		e.credit[i]--
		e.counts[i]++
		if to != nil {
			to.Hear(now, pairing.Frame{Version: s.Pair.Version, Offers: true, Seq: e.counts[i], SentUS: uint32(now / 1e3), Size: s.FrameSize, Message: message})
		}
	}
}

// A star is a gateway and its laptops, of which those that are nil are switched off.
type star struct {
	t       testing.TB
	now     int64
	gateway *end
	laptops []*end
	starts  uint64
}

func newStar(t testing.TB, config string, peers int) *star {
	return &star{t: t, now: 1e12, gateway: newEnd(t, config+"\n[peers]\nshare = 'online'", peers, 0), laptops: make([]*end, peers)}
}

func (s *star) start(i int, config string) {
	s.starts++
	s.laptops[i] = newEnd(s.t, config, 1, s.starts)
}

func (s *star) step(e *end, present func(int) bool) {
	if _, err := e.Step(s.now, e.input, func(i int) Observation { return Observation{Present: present(i), OfferedBytes: e.offered[i]} }); err != nil {
		s.t.Fatal(err)
	}
}

func (s *star) run(d time.Duration) {
	for until := s.now + int64(d); s.now < until; s.now += stepNS {
		s.step(s.gateway, func(i int) bool { return s.laptops[i] != nil })
		for i, laptop := range s.laptops {
			if laptop == nil {
				s.gateway.send(s.now, i, nil)
				continue
			}
			s.step(laptop, func(int) bool { return true })
			laptop.send(s.now, 0, s.gateway.members[i])
			s.gateway.send(s.now, i, laptop.members[0])
		}
	}
}

// want checks a laptop's rates, in Mbit/s, and what the gateway says limits the one down.
func (s *star) want(what string, i int, up, down float64, limit string) {
	s.t.Helper()
	laptop, gateway := &s.laptops[i].Status[0], &s.gateway.Status[i]
	if !near(laptop.SendingBPS, up*1e6) || !near(gateway.SendingBPS, down*1e6) || gateway.Limit.Reason.String() != limit {
		s.t.Errorf("%s: laptop %d sends %.0f and gets %.0f, limited by %s; want %v and %v Mbit/s, by %s",
			what, i, laptop.SendingBPS, gateway.SendingBPS, gateway.Limit.Reason, up, down, limit)
	}
}

func near(got, want float64) bool { return math.Abs(got-want) <= 0.02*want }

func TestBothDirectionsAreSharedWithNoCommonFile(t *testing.T) {
	s := newStar(t, "rate = '30mbit'\nrate_in = '9mbit'", 250)
	s.start(0, "rate = '1mbit'\nrate_in = '4mbit'")
	s.start(1, "rate = '20mbit'")
	s.start(2, "rate = '20mbit'\nrate_in = '10000mbit'")
	s.run(2 * time.Second)
	s.want("three online", 0, 1, 4, "peer")
	s.want("three online", 1, 4, 13, "share")
	s.want("three online, one of them greedy", 2, 4, 13, "share")

	s.laptops[2] = nil
	s.run(12 * time.Second)
	s.want("one asleep", 1, 8, 26, "share")
	if away := &s.gateway.Status[2]; away.Online || !near(away.SendingBPS/8/float64(away.FrameSize), 1) {
		t.Errorf("the one asleep has %+v, want a frame a second", away)
	}
	if s.run(3 * time.Minute); s.gateway.Status[2].SendingBPS != 0 {
		t.Errorf("one that is gone is sent %v bit/s", s.gateway.Status[2].SendingBPS)
	}
	s.start(2, "rate = '20mbit'")
	s.run(2 * time.Second)
	s.want("back", 2, 4, 13, "share")
}

func TestPeersOnStandbyLeaveTheirShare(t *testing.T) {
	s := newStar(t, "rate = '30mbit'\nrate_in = '10mbit'\ncover = 'as-asked'", 3)
	for i := range 3 {
		s.start(i, "rate = '20mbit'\ncover = 'on-demand'\nhold = '8s'")
	}
	s.run(3 * time.Second)
	s.want("idle", 0, 0.128, 0.128, "standby")
	if admit := s.gateway.AdmitBPS(0); admit < 10e6 || s.gateway.Status[0].FrameSize != wire.MaxStandbyFrame {
		t.Errorf("on standby the gate admits %v bit/s, and frames have %d bytes", admit, s.gateway.Status[0].FrameSize)
	}
	s.gateway.offered[0] += 50_000
	s.run(time.Second)
	s.want("one busy", 0, 9.87, 29.87, "share")
	s.want("one busy", 1, 0.128, 0.128, "standby")
	s.laptops[1].input.HoldUntil = s.now + int64(time.Minute)
	s.run(time.Second)
	s.want("another holds", 0, 4.97, 14.97, "share")
	s.run(15 * time.Second)
	s.want("the first is done", 0, 0.128, 0.128, "standby")
}

func TestTrafficMovesNoRateWhileCoverIsAlwaysOn(t *testing.T) {
	record := func(bytes uint64) (rates []float64) {
		s := newStar(t, "rate = '30mbit'", 2)
		s.start(0, "rate = '3mbit'\ncover = 'on-demand'")
		s.start(1, "rate = '3mbit'\nrate_in = '5mbit'")
		for n := range uint64(400) {
			s.gateway.offered[0] += bytes * (n / 50 % 2)
			s.laptops[0].offered[0] += bytes * (n / 70 % 2)
			s.run(pairedPeriod)
			rates = append(rates, s.gateway.Status[0].SendingBPS, s.gateway.Status[1].SendingBPS, s.laptops[0].Status[0].SendingBPS)
		}
		return rates
	}
	if idle := record(0); !slices.Equal(idle, record(1e5)) || idle[len(idle)-1] != 3e6 {
		t.Errorf("the rates differ with traffic, or the laptop ends at %v", idle[len(idle)-1])
	}
}

func TestAPeerThatSendsNonsenseHarmsOnlyItself(t *testing.T) {
	s, random := newStar(t, "rate = '30mbit'\nrate_in = '10mbit'\ncover = 'as-asked'", 2), rand.New(rand.NewPCG(5, 6))
	s.start(0, "rate = '20mbit'")
	s.start(1, "rate = '20mbit'")
	s.run(2 * time.Second)
	for range 2000 {
		message := slices.Clone(s.laptops[1].Status[0].Message)
		message[random.IntN(len(message))] = byte(random.Uint32())
		s.laptops[1].counts[0]++
		s.gateway.members[1].Hear(s.now, pairing.Frame{Version: 2, Seq: s.laptops[1].counts[0], SentUS: random.Uint32(), Size: 1420, Message: message})
		s.run(pairedPeriod)
		if up, down := s.laptops[0].Status[0].SendingBPS, s.gateway.Status[0].SendingBPS; up < 4.9e6 || down < 14.9e6 {
			t.Fatalf("the honest peer is down to %v and %v bit/s", up, down)
		}
	}
}

// Every second five of fifty laptops go to sleep, and five others wake. One that sleeps keeps its share for 10 s.
func TestSharesFollowAThousandPeers(t *testing.T) {
	const peers, online = 1000, 50
	s := newStar(t, "rate = '200mbit'\nbatched = true\nmax_delay = '100ms'", peers)
	for i := range online {
		s.start(i, "rate = '1mbit'")
	}
	for oldest := range 100 {
		s.laptops[oldest] = nil
		s.start(oldest+online, "rate = '1mbit'")
		s.run(200 * time.Millisecond)
		sharing := 0
		for i := range s.gateway.Status {
			if s.gateway.Status[i].Online {
				sharing++
			}
		}
		// Those that woke 2 s ago or earlier have their shares.
		for i := oldest + 1; oldest >= 10 && i <= oldest+online-10; i++ {
			if got := s.gateway.Status[i].SendingBPS; !near(got, 200e6/float64(sharing)) || sharing > online+52 {
				t.Fatalf("with %d counted as online, laptop %d gets %v bit/s", sharing, i, got)
			}
		}
	}
}

func TestStandbyIsSteppedSeldomUntilThereIsNews(t *testing.T) {
	s := newStar(t, "rate = '30mbit'\ncover = 'as-asked'", 1)
	s.start(0, "rate = '3mbit'\ncover = 'on-demand'")
	laptop := s.laptops[0]
	hear := func() bool {
		laptop.counts[0]++
		return s.gateway.members[0].Hear(s.now, pairing.Frame{Version: 2, Seq: laptop.counts[0], SentUS: uint32(s.now / 1e3), Message: laptop.Status[0].Message})
	}
	s.run(3 * time.Second)
	for i := range 5 {
		s.step(s.gateway, func(int) bool { return true })
		_, latest := s.gateway.Next(s.now)
		if toGrid := s.gateway.Status[0].Level.GridPoint - s.now; i > 0 && (latest != s.now+int64(demand.Grid) || toGrid != int64(gridMargin) || hear()) {
			t.Errorf("an idle pair has news, or is stepped %d ns before the grid and again in %d", toGrid, latest-s.now)
		}
		s.now = latest
	}
	laptop.offered[0] += 50_000
	if s.step(laptop, func(int) bool { return true }); !hear() {
		t.Error("that the laptop is busy is no news")
	}
	s.run(time.Second)
	if soonest, latest := s.gateway.Next(s.now); soonest != latest || latest > s.now+stepNS {
		t.Errorf("in a hold the next step is in %d to %d ns", soonest-s.now, latest-s.now)
	}
}
