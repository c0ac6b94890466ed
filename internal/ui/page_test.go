package ui

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"pfshaper/internal/check/netlab/browser/pagetest"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/status"
)

type tab = pagetest.Tab

func TestPage(t *testing.T) {
	ctx := pagetest.Open(t, 0).Browser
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
		"box": {box(), testBox},
	} {
		t.Run(name, func(t *testing.T) {
			s, stop := serve(t, c.daemon)
			servers = append(servers, s.URL())
			page := tab{T: t, Browser: ctx}
			page.Prefer("light")
			page.Visit(s.URL())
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
	t.Sees("#verdict", "Covered in both directions")
	t.Sees("#verdict", "you are active")
	t.Sees("#data", "112 GB of 300 GB this month")
	t.Sees("#limit", "41.3 ms")
	t.Await(`document.querySelector("#cap").ariaValueNow`, "37")
	t.Await(`document.querySelector("#in .wire svg").ariaLabel`, "from 64 kbit/s to 25 Mbit/s")
	heights := func(chart string) string {
		return t.Eval(`new Set(document.querySelector("` + chart + ` .line").getAttribute("d").match(/[\d.]+(?=h)/g)).size`)
	}
	if wire, own := heights("#in .wire"), heights("#in .real"); wire != "2" || len(own) < 2 {
		t.Errorf("the wire is drawn at %s heights and the real traffic at %s; want 2 and many", wire, own)
	}
	t.Look("laptop")

	const background = "getComputedStyle(document.body).backgroundColor"
	light := t.Eval(background)
	t.Prefer("dark")
	t.Await(`document.querySelector("#theme").ariaPressed`, "true")
	if dark := t.Eval(background); dark == light {
		t.Errorf("both themes are %s", dark)
	}
	t.Press("#theme")
	t.Await(background, light)
	t.Visit(t.Eval("location"))
	t.Await(background, light)

	t.Sees("#holds", "5 today, in 2 runs")
	t.Sees("#holds li", "begun by tcp 192.0.2.80:443")
	t.Press(`[data-name="hold-10m"]`)
	t.Sees("#level .note", "held for 10m")
	t.Sees("#level .big", "Full rate, 10m0s left")
	t.Press(`[data-name="end-hold"]`)
	t.Sees("#level .note", "runs to its end")
	if asked := d.asked(); !slices.Equal(asked, []string{"wg0 10m", "wg0 0s"}) {
		t.Errorf("the daemon was asked for %q", asked)
	}
}

func testBox(t tab, d *fakeDaemon, _ func()) {
	t.Sees("#parts section:last-child", "Set apart")
	t.Sees("#parts section:last-child", "25% of the rate")
	t.Sees("#parts section:first-child", markup)
	t.Sees("#level", "Full rate until 23:00")
	t.Lacks("#warnings", "slots", "clock_cpu")
	t.Press("#warnings summary")
	d.change(func(r *status.Report) { r.Warnings = []status.Warning{missed(4)} })
	t.Sees("#warnings", "4% of the last seconds' slots") // The fold has stayed open.
	t.Look("box")

	t.Press(`[data-name="down"]`)
	t.Sees("#ask", "Your traffic will show")
	t.Look("ask")
	t.Press("#ask-no")
	if asked := d.asked(); len(asked) > 0 {
		t.Errorf("without a yes, the machine was asked for %q", asked)
	}
	t.Press(`[data-name="down"]`)
	t.Press("#ask-yes")
	t.Sees("#title", "Down: your traffic shows")

	answer := d.stall()
	t.Press(`[data-name="up"]`)
	t.Sees("#verdict .note", "Switching on")
	answer <- errors.New("the disk is full")
	t.Sees("#verdict .note", "The disk is full")
	t.Look("failed")
	t.Press(`[data-name="up"]`)
	answer <- nil
	t.Sees("#title", "Cover runs both ways")
	t.SeesOnly(".note", "|")
	d.change(func(r *status.Report) { r.State, r.Live = status.Blocked, nil })
	t.SeesOnly("#verdict button", "Start it again|Switch off…")
}

func testGateway(t tab, _ *fakeDaemon, _ func()) {
	const firstRow = "#peers tbody tr"
	t.Sees("#census", "50 online (10 in a hold, 40 at standby), 4 away, 946 offline")
	t.Sees("#range", "1 to 15 of 1000")
	t.Sees(firstRow, "user-300")
	t.Sees(firstRow, "the path")
	t.Look("gateway")

	t.Press("th:nth-child(7) button")
	t.Sees(firstRow, "user-980") // the longest round trip
	t.Press("#next")
	t.Sees("#range", "16 to 30 of 1000")
	t.Sees(firstRow, "user-680")

	t.TabTo("#filter")
	t.Do(chromedp.KeyEvent("Away"))
	t.Sees("#range", "1 to 4 of 4")
	t.Do(chromedp.KeyEvent(strings.Repeat(kb.Backspace, 4) + "online"))
	t.Sees("#range", "of 50")
	t.Do(chromedp.KeyEvent(strings.Repeat(kb.Backspace, 6) + "<img"))
	t.Sees(firstRow, markup)
	if got := t.Eval(`document.querySelectorAll("main img").length`); got != "0" {
		t.Errorf("a name became %s images", got)
	}
}

func testFaults(t tab, d *fakeDaemon, stop func()) {
	t.Sees("#verdict", "Covered outbound only")
	t.Sees("#in", "Not covered")
	t.Sees("#warnings", "Run pfshaperd at both ends.")
	t.Look("stock-peer")

	d.change(func(r *status.Report) {
		*r = status.Report{Iface: "wg0", State: status.Blocked, Warnings: []status.Warning{{
			Problem: "private traffic on wg0 is dropped",
			Remedy:  "start pfshaperd to shape it again, or run 'sudo pfshaper unload --iface wg0' to let it out unshaped",
		}}}
	})
	t.Sees("#verdict", "Blocked: the daemon is gone")
	t.Sees("#warnings code", "sudo pfshaper unload --iface wg0")
	t.Await("document.title", "Blocked")
	t.Look("blocked")

	d.change(func(r *status.Report) { *r = status.Report{Iface: "wg0", State: status.Off} })
	t.Sees("#verdict", "Not covered: no daemon is running")
	t.Look("off")

	d.change(func(r *status.Report) { *r = laptop().status })
	t.Sees("#verdict", "Covered in both directions")
	stop()
	t.Sees("#verdict", "lost contact")
	if text := t.Eval("document.body.innerText"); strings.Contains(text, "Covered") {
		t.Errorf("without contact, the page still says:\n%s", text)
	}
	t.Look("lost")
}
