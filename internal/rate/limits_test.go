package rate

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"pfshaper/internal/rate/capacity"
	"pfshaper/internal/rate/pairing"
)

// runAlone steps an end whose peer's daemon has stopped, and whose VPN still sends a keepalive every 10 s.
// It returns the most that the peer is sent.
func (s *star) runAlone(e *end, d time.Duration) (mostBPS float64) {
	for until := s.now + int64(d); s.now < until; s.now += stepNS {
		heard := s.now - s.now%int64(10*time.Second)
		if _, err := e.Step(s.now, e.input, func(int) Observation { return Observation{Present: true, HeardAt: heard} }); err != nil {
			s.t.Fatal(err)
		}
		mostBPS = max(mostBPS, e.Status[0].SendingBPS)
	}
	return mostBPS
}

func TestAnEndWhosePeerFailsSendsLessAndNeverMore(t *testing.T) {
	for _, cover := range []string{"always", "on-demand"} {
		s := newStar(t, "rate = '30mbit'\ncover = 'as-asked'", 1)
		s.start(0, "rate = '3mbit'\nrate_in = '5mbit'\ncover = '"+cover+"'")
		s.run(3 * time.Second)
		for name, e := range map[string]*end{"server": s.gateway, "laptop": s.laptops[0]} {
			before := e.Status[0].SendingBPS
			if most := s.runAlone(e, time.Minute); most > before {
				t.Errorf("%s: the %s went from %v to %v bit/s", cover, name, before, most)
			}
			if status := &e.Status[0]; !near(status.SendingBPS, 128e3) || status.Limit.Reason != Unpaired {
				t.Errorf("%s: the %s ends at %+v", cover, name, status.Limit)
			}
		}
	}
}

func TestWhoIsExpectedToPair(t *testing.T) {
	for config, want := range map[string]float64{
		"pair = true": 3e6, "pair = true\ncover = 'as-asked'": 3e6, "pair = 'expected'": 128e3,
		"pair = true\ncover = 'on-demand'": 128e3, "pair = 'optional'\ncover = 'on-demand'": 3e6,
	} {
		s := newStar(t, "rate = '3mbit'\n"+config, 1)
		if most := s.runAlone(s.gateway, time.Minute); !near(most, want) {
			t.Errorf("with %q a peer that has never paired is sent %v bit/s, want %v", config, most, want)
		}
	}
}

func TestAServersOwnStandbyAndHoldCount(t *testing.T) {
	for config, want := range map[string]struct {
		standbyBPS float64
		hold       time.Duration
	}{"": {256e3, 4 * time.Second}, "standby = '64kbit'\nhold = '30s'": {64e3, 30 * time.Second}} {
		s := newStar(t, "rate = '30mbit'\ncover = 'as-asked'\n"+config, 1)
		s.start(0, "rate = '3mbit'\ncover = 'on-demand'\nstandby = '256kbit'\nhold = '4s'")
		s.run(3 * time.Second)
		if got := &s.gateway.Status[0]; !near(got.SendingBPS, want.standbyBPS) || got.Level.Hold != want.hold || s.laptops[0].Status[0].Level.Hold != want.hold {
			t.Errorf("with %q the server sends %v bit/s, with holds of %v", config, got.SendingBPS, got.Level.Hold)
		}
	}
}

func TestAClientIsToldNothingOfAnothersHolds(t *testing.T) {
	for _, cover := range []string{"always", "on-demand"} {
		// The spy's own settings bind, or it is at standby.
		messages := func(otherIsBusy bool) (all [][]byte) {
			s := newStar(t, "rate = '30mbit'\nrate_in = '10mbit'\ncover = 'as-asked'", 2)
			s.start(0, "rate = '1mbit'\nrate_in = '4mbit'\ncover = '"+cover+"'")
			s.start(1, "rate = '20mbit'\ncover = 'on-demand'\nhold = '2s'")
			s.run(3 * time.Second)
			held := false
			for n := range 400 {
				if otherIsBusy && n%150 == 0 {
					s.gateway.offered[1] += 50_000
				}
				s.run(pairedPeriod)
				held = held || !s.gateway.Status[1].Standby
				// The report on the spy's own frames is left out: this model's counts are rounded differently.
				message := s.gateway.Status[0].Message
				all = append(all, slices.Concat(message[:15], message[37:]))
			}
			if held != otherIsBusy {
				t.Fatalf("the other is busy: %v, and has held: %v", otherIsBusy, held)
			}
			return all
		}
		if !slices.EqualFunc(messages(false), messages(true), bytes.Equal) {
			t.Errorf("a client with cover %s is told other things while another holds", cover)
		}
	}
}

func TestEachEndKnowsTheOthersLimit(t *testing.T) {
	s := newStar(t, "rate = '8mbit'\ncover = 'as-asked'", 1)
	want := func(what string, up, down Limit) {
		t.Helper()
		s.run(2 * time.Second)
		if gotUp, gotDown := s.gateway.Status[0].InboundLimit(), s.laptops[0].Status[0].InboundLimit(); gotUp != up || gotDown != down {
			t.Errorf("%s: the server knows of %+v and the laptop of %+v, want %+v and %+v", what, gotUp, gotDown, up, down)
		}
	}
	own := Limit{Reason: Share, BPS: 3e6}
	s.start(0, "rate = '3mbit'\nrate_in = '5mbit'")
	want("the laptop asks for little", own, Limit{Reason: Request, BPS: 5e6})
	s.start(0, "rate = '3mbit'\nrate_in = '25mbit'")
	want("it asks for more than the server has", own, Limit{Reason: Share, BPS: 8e6})

	for range 4 {
		s.gateway.Review(s.now, Sample{Clock: capacity.Clock{Slots: 100, Missed: 20}})
	}
	want("the server is overloaded", own, Limit{Reason: Host, BPS: 4.8e6})
	for range 4 {
		s.laptops[0].Review(s.now, Sample{Receiver: capacity.Receiver{Load: capacity.Load{BPS: 4e6, Frames: 400}, Frames: 200, Lost: 100}})
	}
	want("the laptop cannot keep up", own, Limit{Reason: Receiver, BPS: 1.5e6})
	s.laptops[0].input.Allowance = Allowance{Spent: true}
	want("its cap is spent", Limit{Reason: DataCap, BPS: 128e3}, Limit{Reason: PeerDataCap, BPS: 128e3})
}

func TestAStepIsFromTheLoadThatFailed(t *testing.T) {
	s := newStar(t, "rate = '8mbit'\ncover = 'as-asked'", 1)
	s.start(0, "rate = '3mbit'\ncover = 'on-demand'\nhold = '2s'")
	s.run(3 * time.Second)
	s.gateway.offered[0] += 50_000
	s.run(time.Second)
	for range 4 {
		s.run(500 * time.Millisecond)
		s.gateway.Review(s.now, Sample{Clock: capacity.Clock{Slots: 100, Missed: 20}})
	}
	if s.run(pairedPeriod); !s.gateway.Status[0].Standby || !near(s.gateway.RateBPS, 4.8e6) {
		t.Errorf("after a hold that failed and has ended, the rate is %v", s.gateway.RateBPS)
	}
}

func TestAGatewaysStandbyStaysWithinItsCap(t *testing.T) {
	const peers, allowed = 5, 30e3 // bytes a second, where standby would cost 93,000
	s := newStar(t, "rate = '30mbit'\ncover = 'as-asked'", peers)
	for i := range peers {
		s.start(i, "rate = '3mbit'\ncover = 'on-demand'")
	}
	s.gateway.input.Allowance = Allowance{Spent: true, BytesPerSecond: allowed}
	s.run(10 * time.Second)
	spent := 0.0
	for i, laptop := range s.laptops {
		for _, status := range []*Status{&s.gateway.Status[i], &laptop.Status[0]} {
			spent += bytesPerSecond(s.gateway.plan, status.SendingBPS, status.FrameSize)
		}
	}
	if spent > allowed || spent < 0.9*allowed || s.laptops[0].Status[0].Limit.Reason != PeerDataCap {
		t.Errorf("%.0f bytes a second are spent, and a laptop is limited by %+v", spent, s.laptops[0].Status[0].Limit)
	}
}

func TestSmallFramesMakeNoMoreSlotsThanTheClockCanSpace(t *testing.T) {
	s := newStar(t, "rate = '120mbit'\nfollow = false", 1)
	s.start(0, "rate = '1mbit'")
	s.run(time.Second)
	// The server's frames no longer arrive, so it tries smaller ones.
	laptop, status := s.laptops[0], &s.gateway.Status[0]
	for until := s.now + int64(9*time.Second); s.now < until; s.now += stepNS {
		s.step(s.gateway, func(int) bool { return true })
		s.step(laptop, func(int) bool { return true })
		laptop.send(s.now, 0, s.gateway.members[0])
		if status.framesPerSecond() > s.gateway.plan.MostSlots {
			t.Fatalf("%v frames of %d bytes a second", status.framesPerSecond(), status.FrameSize)
		}
	}
	if status.FrameSize >= 1200 || status.FrameSize < pairing.MinFrame || status.Limit.Reason != Host {
		t.Errorf("frames of %d bytes, limited by %+v", status.FrameSize, status.Limit)
	}
}
