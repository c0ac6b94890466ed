//go:build soak

package e2e

import (
	"cmp"
	"encoding/json"
	"math"
	"math/rand/v2"
	"os"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
)

// A pairSoaker is a capped laptop on demand and its server, of which either may fail.
type pairSoaker struct {
	*journey
	ends   [2]*netlab.Daemon // the laptop's, and the server's
	alone  [2][]span         // for each end, the times at which the other's daemon had long been gone
	events map[string]int
}

type span struct{ from, to time.Time }

const (
	soakLaptop = pairedLaptop + "cover = 'on-demand'\nhold = '4s'\ndata_cap = '500GB/month'\nlockdown = true\n"
	soakServer = pairedServer + "cover = 'as-asked'\nlockdown = true\n"
	// A hold may have just begun when a daemon goes, and its end takes a second's grace.
	soakHoldEnds = 6 * time.Second
)

func (s *pairSoaker) restart(end int, sig syscall.Signal, absence time.Duration) {
	s.ends[end].Stop(sig)
	gone := time.Now()
	time.Sleep(absence)
	if absence > 2*soakHoldEnds {
		s.alone[1-end] = append(s.alone[1-end], span{gone.Add(soakHoldEnds), time.Now()})
	}
	s.ends[end] = labtest.Start(s, s.ends[end].Shaper)
}

var pairEvents = []struct {
	name string
	do   func(s *pairSoaker, end int)
}{
	{"download", func(s *pairSoaker, _ int) { defer s.down.Stream(100, 1000)(); time.Sleep(rand.N(6 * time.Second)) }},
	{"hold", func(s *pairSoaker, _ int) { labtest.Must(s.ends[0].Control("hold", "5s"))(s); time.Sleep(time.Second) }},
	{"crash", func(s *pairSoaker, end int) { s.restart(end, syscall.SIGKILL, rand.N(time.Second)) }},
	{"long stop", func(s *pairSoaker, end int) { s.restart(end, syscall.SIGUSR2, 35*time.Second) }},
	{"both crash", func(s *pairSoaker, end int) {
		s.ends[1-end].Stop(syscall.SIGKILL)
		s.restart(end, syscall.SIGKILL, 0)
		began := time.Now()
		time.Sleep(8 * time.Second)
		s.alone[end] = append(s.alone[end], span{began, time.Now()})
		s.ends[1-end] = labtest.Start(s, s.ends[1-end].Shaper)
	}},
	{"starved", func(s *pairSoaker, end int) {
		for range 12 {
			s.ends[end].Signal(syscall.SIGSTOP)
			time.Sleep(300 * time.Millisecond)
			s.ends[end].Signal(syscall.SIGCONT)
			time.Sleep(100 * time.Millisecond)
		}
	}},
}

// spent returns what the laptop has charged to its cap.
func (s *pairSoaker) spent() float64 {
	var r status.Report
	for range 2 { // the first look books the last moments, and the second reads them
		labtest.Check(s, json.Unmarshal(labtest.Must(s.ends[0].Status())(s).JSON, &r))
	}
	return float64(r.BytesInPeriod)
}

func (s *pairSoaker) disturb(length time.Duration) {
	for end := time.Now().Add(length); time.Now().Before(end); {
		for _, i := range rand.Perm(len(pairEvents)) {
			s.events[pairEvents[i].name]++
			pairEvents[i].do(s, rand.N(2))
			for _, d := range s.ends {
				s.awaitPeer("after "+pairEvents[i].name, d, func(p status.Peer) bool { return p.Paired && p.Online })
			}
			s.carries()
		}
	}
}

// TestSoakPair has either end of a pair fail for SOAK_TIME. No end may flood the other, no packet may leave bare, and
// the laptop's spend must be what the wire carried.
func TestSoakPair(t *testing.T) {
	t.Parallel()
	s := &pairSoaker{journey: newJourney(t), events: map[string]int{}}
	s.ends = [2]*netlab.Daemon{s.laptop(soakLaptop), labtest.Start(t, s.server(soakServer))}
	s.awaitPeer("at first", s.ends[1], func(p status.Peer) bool { return p.Paired })

	var wire [2]netlab.Frames
	var spent float64
	wire[0], _ = s.Up.Record(func() {
		wire[1], _ = s.Down.Record(func() {
			before := s.spent()
			s.disturb(labtest.Must(time.ParseDuration(cmp.Or(os.Getenv("SOAK_TIME"), "10m")))(t))
			spent = s.spent() - before
		})
	})

	const ethernetHeader, standbyBPS = 14, 128e3
	var carried, mostAlone float64
	for end, frames := range wire {
		frames = frames.Traffic()
		carried += float64(frames.Bytes() - ethernetHeader*len(frames))
		if bare := withoutHandshakes(frames).Where(func(f netlab.Frame) bool { return f.Len < awayFrame }); len(bare) > 0 {
			t.Errorf("end %d sent packets that are smaller than any frame: %v", end, bare.Sizes())
		}
		for _, span := range s.alone[end] {
			mostAlone = max(mostAlone, 8*float64(frames.Between(span.from, span.to).Bytes())/span.to.Sub(span.from).Seconds())
		}
	}
	t.Logf("through %v: %.0f bytes on the wire and %.0f spent; an end that was alone sent at most %.0f bit/s", s.events, carried, spent, mostAlone)
	if math.Abs(spent/carried-1) > 0.01 {
		t.Error("the spend is not what the wire carried")
	}
	if mostAlone == 0 || mostAlone > 1.25*standbyBPS { // with the overhead
		t.Error("an end that was alone sent more than standby, or none was ever alone")
	}
}
