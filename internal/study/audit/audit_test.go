package audit

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/study/trace/tracetest"
)

const (
	near, far = "192.0.2.1:51820", "192.0.2.2:51820"
	ms        = time.Millisecond
)

type frame struct {
	at   time.Duration
	data []byte
}

func wireGuard(src, dst string, kind byte, size int) []byte {
	return tracetest.UDP(src, dst, append([]byte{kind}, make([]byte, size-1)...))
}

// ticks sends for 5 s as the daemon does: dithered ticks of 1 ms, with the slots that are due tens of µs apart.
func ticks(perSecond int, data func(i int) []byte) (out []frame) {
	rng := rand.New(rand.NewPCG(1, uint64(perSecond)))
	for tick := range 5000 {
		at := time.Duration(tick+1)*ms + time.Duration(1e5*max(-3, min(rng.NormFloat64(), 3)))
		for ; len(out)*1000 <= tick*perSecond; at += min(40*time.Microsecond, ms/time.Duration(1+perSecond/250)) {
			out = append(out, frame{at, data(len(out))})
		}
	}
	return out
}

func same(data []byte) func(int) []byte { return func(int) []byte { return data } }

var out, back = same(wireGuard(near, far, 4, 1452)), same(wireGuard(far, near, 4, 1452))

func audit(t *testing.T, in io.Reader) *Report {
	t.Helper()
	r, err := trace.NewReader("test", in)
	if err != nil {
		t.Fatal(err)
	}
	report, err := Run(t.Context(), r, 0)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := json.Marshal(report); err != nil {
		t.Fatal(err)
	}
	return report
}

func auditFrames(t *testing.T, parts ...[]frame) *Report {
	t.Helper()
	var c tracetest.Capture
	all := slices.Concat(parts...)
	slices.SortStableFunc(all, func(a, b frame) int { return cmp.Compare(a.at, b.at) })
	for _, f := range all {
		c.Add(f.at, f.data)
	}
	return audit(t, &c)
}

// expect checks the busiest stream's verdict, and phrases of the text.
func expect(t *testing.T, r *Report, want Verdict, phrases ...string) {
	t.Helper()
	var b strings.Builder
	r.Text(&b)
	text := strings.Join(strings.Fields(b.String()), " ")
	if r.Streams[0].Verdict != want || slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(text, p) }) {
		t.Errorf("want %s and %q, got:\n%s", want, phrases, &b)
	}
}

func TestATunnelShapedAtBothEnds(t *testing.T) {
	upkeep := []frame{
		{0, wireGuard(near, far, 1, 148)}, {1, wireGuard(far, near, 2, 92)}, {2000 * ms, wireGuard(near, far, 4, 32)},
		{3000 * ms, tracetest.Ether(1, 2, 0x0806, make([]byte, 28))},
	}
	for _, perSecond := range []int{15, 170, 880, 1651, 20000} {
		r := auditFrames(t, ticks(perSecond, out), ticks(perSecond, back), upkeep)
		expect(t, r, Shaped, "Streams: 2 shaped.", "ARP (1), WireGuard handshake (2), WireGuard keepalive (1)")
		v := r.Streams[0]
		if ratio := v.RateBPS / float64(perSecond*1494*8); ratio < 0.99 || ratio > 1.01 || len(v.Breaks) > 0 {
			t.Errorf("%d a second: %v of the true rate, breaks %v", perSecond, ratio, v.Breaks)
		}
	}
}

func TestEachLeakIsFoundAndPlaced(t *testing.T) {
	clean := ticks(1000, out)
	odd := func(i int) []frame {
		frames := slices.Clone(clean)
		frames[i].data = wireGuard(near, far, 4, 96)
		return frames
	}
	burst := func(at time.Duration) []frame {
		return slices.Concat(clean, slices.Repeat([]frame{{at, out(0)}}, 40))
	}
	expect(t, auditFrames(t, odd(0)), Broken, "packet 1 at 0.000 s has 138 B, not 1494")
	expect(t, auditFrames(t, odd(3210)), Broken, "packet 3211 at 3.210 s has 138 B")
	expect(t, auditFrames(t, clean[:2000], clean[2500:]), Broken, "packet 2001 at 2.500 s ends a pause of 50")
	expect(t, auditFrames(t, clean[:2000], clean[2010:]), Shaped, "packet 2001", "missed slots")
	expect(t, auditFrames(t, burst(2050*ms)), Broken, "starts a burst")
	expect(t, auditFrames(t, burst(clean[len(clean)-1].at)), Broken, "starts a burst")
	expect(t, auditFrames(t, clean[:4000], ticks(500, out)[2000:]), Broken, "starts a lull")
	expect(t, auditFrames(t, clean, ticks(400, back)[:100]), Shaped, "The way back does not look shaped")
	expect(t, auditFrames(t, clean[:2000], ticks(100, back)), Shaped, "runs only from 0.0 to 2.0 s of the capture's 5.0")
	expect(t, auditFrames(t, clean), Shaped, "Unless the far end is shaped too")
}

func TestEthernetIsJudgedAsALink(t *testing.T) {
	real := tracetest.UDP("192.0.2.1:40000", "192.0.2.2:53", make([]byte, 50))
	real = append(real, make([]byte, 1514-len(real))...)
	for hop, name := range map[byte]string{2: "02:00:00:00:00:02", 9: "any"} {
		r := auditFrames(t, ticks(1000, func(i int) []byte {
			if i%1000 >= 900 {
				return real
			}
			return tracetest.Ether(1, hop, etherDummy, make([]byte, 1500))
		}))
		expect(t, r, Shaped, "02:00:00:00:00:01 > "+name+" shaped", "4500 frames are dummies", "500 are real",
			"udp 192.0.2.1:40000 > 192.0.2.2:53 not shaped")
	}
}

func TestFragmentsCountAsTheirDatagram(t *testing.T) {
	cut := func(flags uint16, size int) []byte {
		f := slices.Clone(out(0))[:34+size]
		binary.BigEndian.PutUint16(f[16:], uint16(20+size))
		binary.BigEndian.PutUint16(f[20:], flags)
		return f
	}
	r := auditFrames(t, ticks(200, same(cut(0x2000, 1000))), ticks(200, same(cut(1000/8, 460))))
	expect(t, r, Shaped, "Streams: 1 shaped.", "all 1494 B", "later fragment (1000)")
}

func TestLookalikesAreNotCalledShaped(t *testing.T) {
	tcp := slices.Clone(out(0))
	tcp[23] = trace.ProtoTCP
	expect(t, auditFrames(t, ticks(1000, same(tcp))), Steady, "bulk transfer")
	expect(t, auditFrames(t, ticks(1000, out), ticks(500, same(wireGuard(far, near, 4, 96)))), Steady, "acknowledgements")
	expect(t, auditFrames(t, ticks(50, same(tracetest.UDP(near, far, make([]byte, 172))))), Steady, "a call")
	expect(t, auditFrames(t, ticks(1000, out)[:100]), TooShort, "Too little to judge")

	bursts := slices.DeleteFunc(ticks(1000, out), func(f frame) bool { return f.at%(500*ms) > 50*ms })
	expect(t, auditFrames(t, bursts), Unshaped, "the rate is not")

	var poisson []frame
	for rng, at := rand.New(rand.NewPCG(1, 2)), time.Duration(0); at < 20*time.Second; at += time.Duration(rng.ExpFloat64() * 1e6) {
		poisson = append(poisson, frame{at, out(0)})
	}
	expect(t, auditFrames(t, poisson), Unshaped, "Nothing here looks shaped")
}

func TestNoRealTrafficLooksShaped(t *testing.T) {
	judged := 0
	for _, set := range []string{"web", "streams", "captures"} {
		files, _ := filepath.Glob(filepath.Join(tracetest.Data(t, set), "*.[tp]*"))
		for _, file := range files {
			data, err := os.ReadFile(file)
			if err != nil {
				t.Fatal(err)
			}
			for _, v := range audit(t, bytes.NewReader(data)).Streams {
				if judged++; v.Verdict == Shaped || v.Verdict == Broken {
					t.Errorf("%s: %s is %s", file, v.Name, v.Verdict)
				}
			}
		}
	}
	if judged < 1500 {
		t.Errorf("judged only %d streams", judged)
	}
}

// A scan of 300,000 conversations, in the second half of which a shaped one starts.
func TestMemoryIsBoundedAndTheBusyStreamSurvives(t *testing.T) {
	const conversations = 300_000
	in, feed := io.Pipe()
	var heap runtime.MemStats
	go func() {
		var c tracetest.Capture
		for i := range conversations {
			at := time.Duration(i) * 20 * time.Microsecond
			c.Add(at, tracetest.UDP(fmt.Sprintf("[2001:db8::%x:%x]:9", i>>8, i&255), "[2001:db8::2]:9", make([]byte, i%100)))
			if i > conversations/2 && i%50 == 0 {
				c.Add(at, out(0))
			}
			if i%1000 == 999 {
				c.WriteTo(feed)
			}
		}
		runtime.GC()
		runtime.ReadMemStats(&heap)
		feed.Close()
	}()
	r := audit(t, in)
	i := slices.IndexFunc(r.Streams, func(v *Stream) bool { return v.Verdict == Shaped })
	if i < 0 || r.Streams[i].Packets != 2999 || r.Packets != conversations+2999 || len(r.Warnings) != 1 {
		t.Errorf("the shaped stream is number %d; %d packets; warnings %q", i, r.Packets, r.Warnings)
	}
	if heap.HeapAlloc > 32<<20 {
		t.Errorf("the heap holds %d MiB", heap.HeapAlloc>>20)
	}
}

func FuzzRun(f *testing.F) {
	var c tracetest.Capture
	for _, frame := range ticks(12, out) {
		c.Add(frame.at, frame.data)
	}
	f.Add(c.Bytes())
	f.Add([]byte("0 1\n1e16 -1\n-1e16 1\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := trace.NewReader("test", bytes.NewReader(data))
		if err != nil {
			return
		}
		if report, err := Run(t.Context(), r, 0); err == nil {
			if _, err := json.Marshal(report); err != nil || report.Text(io.Discard) != nil {
				t.Errorf("the report cannot be written: %v", err)
			}
		}
	})
}
