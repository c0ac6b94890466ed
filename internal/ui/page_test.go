package ui

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
)

var screenshots = flag.String("screenshots", "", "write a picture of each state of the page to this `folder`")

// A tab drives the page in Chromium.
type tab struct {
	*testing.T
	ctx context.Context
}

func (t tab) do(steps ...chromedp.Action[chromedp.Void]) {
	t.Helper()
	labtest.Check(t, chromedp.Do(t.ctx, steps...))
}

func (t tab) eval(expression string) string {
	t.Helper()
	return labtest.Must(chromedp.Run(t.ctx, chromedp.Evaluate[string]("String("+expression+")")))(t)
}

// await waits until an expression's value contains a text.
func (t tab) await(expression, want string) {
	t.Helper()
	labtest.Eventually(t, time.Minute, func() error {
		if got := t.eval(expression); !strings.Contains(got, want) {
			return fmt.Errorf("%s is %q, want %q", expression, got, want)
		}
		return nil
	})
}

// sees waits until an element is visible and shows a text.
func (t tab) sees(selector, want string) {
	t.Helper()
	t.await(fmt.Sprintf("(e => e?.checkVisibility() ? e.innerText : '')(document.querySelector(%q))", selector), want)
}

// tabTo presses the Tab key until the focus is on an element.
func (t tab) tabTo(selector string) {
	t.Helper()
	for range 20 {
		t.do(chromedp.KeyEvent(kb.Tab))
		if t.eval(fmt.Sprintf("document.activeElement.matches(%q)", selector)) == "true" {
			return
		}
	}
	t.Fatalf("the Tab key does not reach %s", selector)
}

func (t tab) prefer(scheme string) {
	t.Helper()
	labtest.Must(chromedp.Call(t.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	}))(t)
}

// look checks that the page fits a phone and a desk, and takes the pictures.
func (t tab) look(name string) {
	t.Helper()
	for _, width := range []int64{360, 1200} {
		t.do(chromedp.EmulateViewport(width, 700))
		if got := t.eval(`Math.max(...[...document.querySelectorAll("html, .scroll")].map(e => e.scrollWidth - e.clientWidth))`); got != "0" {
			t.Errorf("%s is %s pixels wider than a screen of %d", name, got, width)
		}
		if *screenshots != "" {
			picture := labtest.Must(chromedp.Run(t.ctx, chromedp.FullScreenshot(100)))(t)
			labtest.Check(t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", name, width)), picture, 0o644))
		}
	}
}

func newBrowser(t *testing.T) context.Context {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(labtest.Program(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.StartTimeout(2*time.Minute))
	ctx, cancel := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return ctx
}

func TestPage(t *testing.T) {
	ctx := newBrowser(t)
	var mu sync.Mutex
	var requests []string
	labtest.Check(t, chromedp.Listen(ctx, func(event any) {
		if e, ok := event.(*network.EventRequestWillBeSent); ok {
			mu.Lock()
			defer mu.Unlock()
			requests = append(requests, e.Request.URL)
		}
	}))
	logCtx, endLog := context.WithCancel(ctx)
	console, complaints := chromedp.Console(logCtx), make(chan []string)
	go func() {
		var all []string
		for m, err := range console {
			if err == nil && (m.IsException() || m.Source == "security") {
				all = append(all, m.String())
			}
		}
		complaints <- all
	}()

	var servers []string
	for name, c := range map[string]struct {
		daemon *fakeDaemon
		test   func(t tab, d *fakeDaemon, stop func())
	}{
		"laptop": {laptop(), testLaptop}, "gateway": {gateway(), testGateway}, "faults": {stockPeer(), testFaults},
	} {
		t.Run(name, func(t *testing.T) {
			s, stop := serve(t, c.daemon)
			servers = append(servers, s.URL())
			page := tab{t, ctx}
			page.prefer("light")
			page.do(chromedp.Navigate(s.URL()))
			c.test(page, c.daemon, stop)
		})
	}

	endLog()
	if all := <-complaints; len(all) > 0 {
		t.Errorf("the console has %q", all)
	}
	mu.Lock()
	defer mu.Unlock()
	if len(requests) == 0 {
		t.Error("no request was seen")
	}
	for _, url := range requests {
		if !slices.ContainsFunc(servers, func(own string) bool { return strings.HasPrefix(url, own) }) {
			t.Errorf("the page loaded %s", url)
		}
	}
}

func testLaptop(t tab, d *fakeDaemon, _ func()) {
	t.sees("#verdict", "Covered in both directions")
	t.sees("#verdict", "when you are active")
	t.sees("#data", "112 GB of 300 GB this month")
	t.sees("#limit", "41.3 ms")
	t.await(`document.querySelector("#cap").ariaValueNow`, "37")
	t.await(`document.querySelector("#in .wire svg").ariaLabel`, "from 64 kbit/s to 25 Mbit/s")
	heights := func(chart string) string {
		return t.eval(`new Set(document.querySelector("` + chart + ` .line").getAttribute("d").match(/[\d.]+(?=h)/g)).size`)
	}
	if wire, own := heights("#in .wire"), heights("#in .real"); wire != "2" || len(own) < 2 {
		t.Errorf("the wire is drawn at %s heights and the real traffic at %s; want 2 and many", wire, own)
	}
	t.look("laptop")

	const background = "getComputedStyle(document.body).backgroundColor"
	light := t.eval(background)
	t.prefer("dark")
	t.await(`document.querySelector("#theme").ariaPressed`, "true")
	if dark := t.eval(background); dark == light {
		t.Errorf("both themes are %s", dark)
	}
	t.look("dark")
	t.tabTo("#theme")
	t.do(chromedp.KeyEvent(kb.Enter))
	t.await(background, light)

	t.tabTo(`[data-time="10m"]`)
	t.do(chromedp.KeyEvent(kb.Enter))
	t.sees("#hold-result", "held for 10m")
	t.sees("#level", "Held for 10m")
	t.tabTo(`[data-time="0s"]`)
	t.do(chromedp.KeyEvent(kb.Enter))
	t.sees("#hold-result", "runs to its end")
	if holds := d.asked(); !slices.Equal(holds, []string{"wg0 10m", "wg0 0s"}) {
		t.Errorf("the daemon was asked for %q", holds)
	}
}

func testGateway(t tab, _ *fakeDaemon, _ func()) {
	const firstRow = "#peers tbody tr"
	t.sees("#census", "50 online (10 in a hold, 40 at standby), 4 away, 946 offline")
	t.sees("#range", "1 to 15 of 1000")
	t.sees(firstRow, "user-300")
	t.sees(firstRow, "the path")
	t.look("gateway")

	t.tabTo("th:nth-child(6) button")
	t.do(chromedp.KeyEvent(kb.Enter))
	t.sees(firstRow, "user-980") // the longest round trip
	t.tabTo("#next")
	t.do(chromedp.KeyEvent(kb.Enter))
	t.sees("#range", "16 to 30 of 1000")
	t.sees(firstRow, "user-680")

	t.tabTo("#filter")
	t.do(chromedp.KeyEvent("Away"))
	t.sees("#range", "1 to 4 of 4")
	t.do(chromedp.KeyEvent(strings.Repeat(kb.Backspace, 4) + "<img"))
	t.sees(firstRow, markup)
	if got := t.eval(`document.querySelectorAll("main img").length`); got != "0" {
		t.Errorf("a name became %s images", got)
	}
}

func testFaults(t tab, d *fakeDaemon, stop func()) {
	t.sees("#verdict", "Covered outbound only")
	t.sees("#in", "Not covered")
	t.sees("#warnings", "Run pfshaperd at both ends.")
	t.look("stock-peer")

	d.change(func(r *status.Report) {
		*r = status.Report{Iface: "wg0", State: status.Blocked, Warnings: []status.Warning{{
			Problem: "private traffic on wg0 is dropped",
			Remedy:  "start pfshaperd to shape it again, or run 'pfshaper unload --iface wg0' to let it out unshaped",
		}}}
	})
	t.sees("#verdict", "Blocked: the daemon is gone")
	t.sees("#warnings code", "pfshaper unload --iface wg0")
	t.await("document.title", "Blocked")
	t.look("blocked")

	d.change(func(r *status.Report) { *r = status.Report{Iface: "wg0", State: status.Off} })
	t.sees("#verdict", "Not covered: no daemon is running")
	t.look("off")

	d.change(func(r *status.Report) { *r = laptop().status })
	t.sees("#verdict", "Covered in both directions")
	stop()
	t.sees("#verdict", "lost contact")
	if text := t.eval("document.body.innerText"); strings.Contains(text, "Covered") {
		t.Errorf("without contact, the page still says:\n%s", text)
	}
	t.look("lost")
}
