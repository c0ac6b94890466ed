package audit

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/study/sim"
	"pfshaper/internal/study/trace"
)

// onDemandFrames returns 45 s of a link with runs of two, three and two holds of 4 s, after change has had its way.
func onDemandFrames(change func(r *sim.Holds)) []trace.Packet {
	var r sim.Holds
	for _, run := range [][2]time.Duration{{3000, 11000}, {14200, 26200}, {30500, 38500}} {
		r.Down = append(r.Down, sim.Run{Start: run[0] * ms, End: run[1] * ms})
		r.Up = append(r.Up, sim.Run{Start: (run[0] + 40) * ms, End: (run[1] + 60) * ms})
	}
	change(&r)
	return sim.OnDemand{UpBPS: 1e6, DownBPS: 2e6, StandbyBPS: 64e3}.Frames(r, 3*time.Second, 45*time.Second)
}

func auditTrace(t *testing.T, frames []trace.Packet) *Report {
	t.Helper()
	var text bytes.Buffer
	if err := trace.Write(&text, frames); err != nil {
		t.Fatal(err)
	}
	return audit(t, &text)
}

func TestHoldsThatAreAlike(t *testing.T) {
	frames := onDemandFrames(func(*sim.Holds) {})
	random := rand.New(rand.NewPCG(1, 1))
	for i := range frames {
		frames[i].Time += time.Duration(random.Int64N(int64(ms)))
	}
	for name, frames := range map[string][]trace.Packet{"whole": frames, "begun in a hold": frames[1000:], "ended in a hold": frames[:len(frames)-1000]} {
		for _, v := range auditTrace(t, frames).Streams {
			h := v.OnDemand
			if v.Verdict != OnDemand || len(h.Runs) != 3 || h.HoldSeconds != 4 || h.StandbySize != 496 || h.Runs[1].Lag == nil {
				t.Errorf("%s, %s: %s, %+v, %q", name, v.Name, v.Verdict, h, v.Notes)
			}
		}
	}
}

func TestHoldsThatFollowEachOtherClosely(t *testing.T) {
	var r sim.Holds
	for i := range time.Duration(8) {
		r.Down = append(r.Down, sim.Run{Start: i * 6 * time.Second, End: i*6*time.Second + 4*time.Second})
	}
	r.Up = r.Down
	for _, v := range auditTrace(t, sim.OnDemand{UpBPS: 1e6, DownBPS: 2e6, StandbyBPS: 64e3}.Frames(r, 2*time.Second, 50*time.Second)).Streams {
		if h := v.OnDemand; v.Verdict != OnDemand || len(h.Runs) != 8 || h.StandbySize != 496 || h.StandbyBPS < 63e3 || h.StandbyBPS > 65e3 || h.Bits != 8*21 {
			t.Errorf("%s: %s, %+v, %q", v.Name, v.Verdict, h, v.Notes)
		}
	}
}

func TestHoldsThatDiffer(t *testing.T) {
	alike := func() []trace.Packet { return onDemandFrames(func(*sim.Holds) {}) }
	thinned := func(from, to time.Duration) []trace.Packet {
		i := 0
		return slices.DeleteFunc(alike(), func(p trace.Packet) bool {
			if p.Up || p.Time < from*ms || p.Time >= to*ms {
				return false
			}
			i++
			return i%5 == 0
		})
	}
	stray := alike()
	stray[slices.IndexFunc(stray, func(p trace.Packet) bool { return !p.Up && p.Time > 20*time.Second })].Size = 700
	for note, frames := range map[string][]trace.Packet{
		"not whole numbers":    onDemandFrames(func(r *sim.Holds) { r.Down[2].End += 900 * ms; r.Up[2].End += 900 * ms }),
		"which end was busy":   onDemandFrames(func(r *sim.Holds) { r.Up[1].Start -= 300 * ms; r.Up[1].End -= 300 * ms }),
		"no hold as long":      onDemandFrames(func(r *sim.Holds) { r.Up = r.Up[:2] }),
		"does not shift":       onDemandFrames(func(r *sim.Holds) { r.Up = nil }),
		"Only the settings":    thinned(30500, 38500),
		"steady for only":      thinned(16000, 18000),
		"neither the size of ": stray,
	} {
		if v := auditTrace(t, frames).Streams[0]; v.Verdict != Uneven || !strings.Contains(strings.Join(v.Notes, " "), note) {
			t.Errorf("%s is %s with the notes %q, want one with %q", v.Name, v.Verdict, v.Notes, note)
		}
	}
}

func TestTwoSizesAloneAreNoCoverOnDemand(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var frames []trace.Packet
	var at time.Duration
	for i := range 4000 {
		at += time.Duration(random.ExpFloat64() * float64(20*ms))
		frames = append(frames, trace.Packet{Time: at, Size: []int{300, 1420}[i/500%2]})
	}
	if v := auditTrace(t, frames).Streams[0]; v.Verdict != Unshaped {
		t.Errorf("%s: %q", v.Verdict, v.Notes)
	}
}
