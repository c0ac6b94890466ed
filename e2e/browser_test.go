//go:build browser

package e2e

import (
	"bytes"
	"cmp"
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/browser"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/study/audit"
	"pfshaper/internal/study/sim/path"
	"pfshaper/internal/study/trace"
)

var (
	browserRounds = flag.Int("browser.rounds", 3, "how often each page is loaded under each kind of cover")
	browserPages  = flag.Int("browser.pages", len(pageSizes), "how many of the pages are loaded, the smallest first")
	browserHold   = flag.Duration("browser.hold", 12*time.Second, "the hold, which must outlast the slowest load")
	browserFirst  = flag.Int("browser.first", 0, "how many of the smallest pages are left out")
	browserTCP    = flag.String("browser.tcp", "cubic", "the web server's congestion control")
	browserIdle   = flag.Duration("browser.idle", 20*time.Minute, "how long the browser idles")
)

var pageSizes = []int{300e3, 500e3, 800e3, 1200e3, 1600e3, 2000e3, 2500e3, 3000e3, 4000e3, 5000e3}

// objectBytes is the size of a page's document, and of each of its objects.
const objectBytes = 50_000

// A reader loads pages from the far host in Chromium on the near one.
type reader struct {
	*browser.Browser
	t       *testing.T
	far     *netlab.Host
	daemons []*netlab.Daemon // that carry its traffic
}

func startBrowser(t *testing.T, p netlab.Pair) *reader {
	labtest.Program(t, "chromium")
	b := labtest.Must(browser.Start(p.Near, netlab.FarInner4))(t)
	t.Cleanup(b.Close)
	return &reader{Browser: b, t: t, far: p.Far}
}

func (b *reader) load(size int) time.Duration {
	took := labtest.Must(b.Load(b.t.Context(), b.far, size, size/objectBytes-1))(b.t)
	b.t.Logf("%d bytes: the request arrived after %.2f s, and the page had loaded after %.2f s", size, b.Requested.Seconds(), took.Seconds())
	for _, d := range b.daemons {
		if labtest.Must(d.Status())(b.t).SteppedDown() {
			b.t.Fatal("a daemon has stepped its rate down, so load times mean nothing; run this on an idle machine")
		}
	}
	return took
}

// startJourney starts a laptop at join's rates for cover on demand, its server, and a round trip of 40 ms.
func startJourney(t *testing.T, cover string) (*netlab.Path, *reader) {
	oneWay := path.Config{Delay: 20 * time.Millisecond}
	p := labtest.Must(labtest.New(t).Path(oneWay, oneWay))(t)
	tunnel := labtest.Tunnel(t, p.Pair)
	for _, h := range []*netlab.Host{p.Near, p.Far} {
		labtest.Check(t, h.Sysctl("net/ipv4/tcp_no_metrics_save", "1"))
	}
	// A namespace may take only some algorithms as its default, but a route may take any.
	script(t, p.Far, "ip route add %s/32 dev %s congctl %s", netlab.NearInner4, tunnel.Far.Name, *browserTCP)
	// Chromium's start and first load are slow, so they come before the daemons.
	b := startBrowser(t, p.Pair)
	b.load(pageSizes[0])
	b.daemons = []*netlab.Daemon{
		labtest.Shape(t, p.Far, tunnel.Far.Name, "pair = true\nrate = '13mbit'\ncover = 'as-asked'\n"),
		labtest.Shape(t, p.Near, tunnel.Near.Name, "pair = true\nrate = '1mbit'\nrate_in = '13mbit'\n"+cover),
	}
	time.Sleep(5 * time.Second)
	return p, b
}

// TestBrowserFromStandby loads pages in Chromium with cover always on, and then on demand, each from standby.
func TestBrowserFromStandby(t *testing.T) {
	sizes := pageSizes[*browserFirst:*browserPages]
	// loadAll returns each page's median load time. It begins a load at every interval, or later.
	loadAll := func(t *testing.T, b *reader, interval time.Duration) (medians []time.Duration) {
		for _, size := range sizes {
			var times []time.Duration
			for range *browserRounds {
				next := time.Now().Add(interval)
				times = append(times, b.load(size))
				time.Sleep(time.Until(next))
			}
			slices.Sort(times)
			medians = append(medians, times[len(times)/2])
		}
		return medians
	}
	var always, onDemand []time.Duration
	t.Run("always", func(t *testing.T) {
		_, b := startJourney(t, "")
		always = loadAll(t, b, 2*time.Second)
	})
	t.Run("on-demand", func(t *testing.T) {
		p, b := startJourney(t, fmt.Sprintf("cover = 'on-demand'\nhold = '%v'\n", *browserHold))
		var up, down netlab.Frames
		up, _ = p.Up.Record(func() {
			down, _ = p.Down.Record(func() {
				time.Sleep(2 * time.Second)
				onDemand = loadAll(t, b, *browserHold*5/4+time.Second)
			})
		})
		wantHoldsAlike(t, up, down, len(sizes)**browserRounds)
	})
	for i := range min(len(always), len(onDemand)) {
		more := onDemand[i] - always[i]
		t.Logf("%.1f MB: %.2f s always on, %.2f s from standby: %+.2f s", float64(sizes[i])/1e6, always[i].Seconds(), onDemand[i].Seconds(), more.Seconds())
		if sizes[i] <= 2500e3 && onDemand[i] >= 3500*time.Millisecond {
			t.Error("want under 3.5 s from standby")
		}
	}
}

// TestBrowserIdleBeginsNoHold leaves Chromium alone with a mail tab and a chat, under the default standby and hold.
func TestBrowserIdleBeginsNoHold(t *testing.T) {
	p, b := startJourney(t, "cover = 'on-demand'\n")
	var did browser.Idling
	down, _ := p.Down.Record(func() { did = labtest.Must(b.Idle(t.Context(), b.far, *browserIdle+15*time.Second))(t) })
	sizes, minutes := down.Where(netlab.Frame.Ciphertext).Sizes(), int64(browserIdle.Minutes())
	t.Logf("%+v; frames by size: %v", did, sizes)
	if did.Fetches < minutes+minutes/5 || did.Receipts < 3*minutes {
		t.Error("the page did not do all its work")
	}
	if sizes[standbyFrame] == 0 || sizes[wgFrameSize(netlab.Far4)] > 0 {
		t.Error("want standby's frames, and none of a hold")
	}
}

// wantHoldsAlike checks by the audit that each load made one hold, and that no hold can be told from another.
func wantHoldsAlike(t *testing.T, up, down netlab.Frames, loads int) {
	var packets []trace.Packet
	for i, frames := range []netlab.Frames{up, down} {
		for _, f := range frames.Where(netlab.Frame.Ciphertext) {
			packets = append(packets, trace.Packet{Time: f.At.Sub(up[0].At) + time.Second, Size: f.Len, Up: i == 0})
		}
	}
	slices.SortStableFunc(packets, func(a, b trace.Packet) int { return cmp.Compare(a.Time, b.Time) })
	var text, shown bytes.Buffer
	labtest.Check(t, trace.Write(&text, packets))
	report := labtest.Must(audit.Run(t.Context(), labtest.Must(trace.NewReader("the path", &text))(t), 0))(t)
	labtest.Check(t, report.Text(&shown))
	t.Log(&shown)
	if len(report.Streams) != 2 {
		t.Fatalf("%d streams, want one each way", len(report.Streams))
	}
	for _, s := range report.Streams {
		if s.Verdict != audit.OnDemand {
			t.Errorf("%s: the verdict is %s", s.Name, s.Verdict)
			continue
		}
		runs := s.OnDemand.Runs
		longest := slices.MaxFunc(runs, func(a, b audit.Full) int { return cmp.Compare(a.Seconds, b.Seconds) })
		if len(runs) != loads || longest.Seconds > 1.05*browserHold.Seconds() {
			t.Errorf("%s: %d loads made %d runs, the longest of %.2f s", s.Name, loads, len(runs), longest.Seconds)
		}
	}
}
