//go:build browser

package e2e

import (
	"flag"
	"path/filepath"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/browser/pagetest"
	"pfshaper/internal/check/netlab/labtest"
)

var figures = flag.String("figures", "", "write the manual's pictures of the live page to this `folder`")

// A visit is one page load.
type visit struct {
	at       time.Duration
	up, down int64
}

// chartTime is how long the charts take to fill.
const chartTime = 92 * time.Second

// takeFigure makes the visits from a host, and takes the picture once the charts are full and nothing warns.
func takeFigure(page pagetest.Tab, from, web *netlab.Host, file string, visits []visit) {
	t := page.T
	page.Do(chromedp.EmulateViewport(1200, 700, chromedp.EmulateScale(1.5)))
	ctx, began := labtest.Context(t, 2*chartTime), time.Now()
	for _, v := range visits {
		time.Sleep(v.at - time.Since(began))
		conn := labtest.Must(netlab.Dial(ctx, from, web, netlab.At(web4, 443)))(t)
		labtest.Check(t, conn.Upload(ctx, v.up))
		labtest.Check(t, conn.Download(ctx, v.down))
		conn.Close()
	}
	time.Sleep(chartTime - time.Since(began))
	page.Sees("#title", "Covered in both directions")
	page.Picture(filepath.Join(*figures, file))
}

// allowForLoad gives wireguard-go time to encrypt, on a machine that also runs the other end and a browser.
func allowForLoad(machines ...*machine) {
	for _, m := range machines {
		m.write("etc/pfshaper/cover0.toml", "retime_lag = \"40ms\"\nmax_delay = \"200ms\"\n")
		m.run("pfshaper reload")
	}
}

func needFigures(t *testing.T) {
	if *figures == "" {
		t.Skip("'make screenshot' runs this, with -figures")
	}
}

func TestFigureOfALaptop(t *testing.T) {
	needFigures(t)
	k, server, laptop := serverAndClient(t, "laptop")
	laptop.run("pfshaper join /run/invite --up 1mbit --down 8mbit --data-cap 300GB/month")
	allowForLoad(server, laptop)
	takeFigure(laptop.openPage(), k.client, k.web, "ui.png", []visit{
		{35 * time.Second, 70e3, 1400e3}, {44 * time.Second, 40e3, 500e3}, {51 * time.Second, 110e3, 2400e3}, {60 * time.Second, 30e3, 250e3},
		{67 * time.Second, 90e3, 2900e3}, {76 * time.Second, 220e3, 200e3}, {82 * time.Second, 50e3, 800e3}, {88 * time.Second, 60e3, 1600e3},
	})
}

func TestFigureOfAHousehold(t *testing.T) {
	needFigures(t)
	h := newFamily(t, "--up 3mbit --down 8mbit")
	allowForLoad(h.gateway, h.box)
	takeFigure(h.box.openPage(), h.devices["bens-macbook"], h.web, "household.png", []visit{
		{8 * time.Second, 70e3, 1400e3}, {15 * time.Second, 40e3, 500e3}, {27 * time.Second, 110e3, 2400e3}, {38 * time.Second, 30e3, 250e3},
		{60 * time.Second, 90e3, 2900e3}, {72 * time.Second, 320e3, 200e3}, {80 * time.Second, 50e3, 800e3}, {87 * time.Second, 60e3, 1600e3},
	})
}
