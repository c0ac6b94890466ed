// Command screenshot takes the picture of 'pfshaper ui' for the docs, from a real pair of daemons. It needs root.
//
//	laptop: Chromium, pfshaper ui, pfshaperd ==== WireGuard, 20 ms each way ==== server: pfshaperd
//
// Both hosts are network namespaces of its own. Usage: screenshot BIN FILE.png, where BIN holds the two commands.
package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/chromedp/chromedp"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/study/sim/path"
)

const (
	// A long lag gives wireguard-go time to encrypt, on a machine that also runs the other end and a browser.
	bothConfig = `pair = true
max_delay = "100ms"
retime_lag = "40ms"
`
	laptopConfig = `rate = "1.5mbit"
rate_in = "10mbit"
cover = "on-demand"
data_cap = "300GB/month"`
	serverConfig = `rate = "20mbit"
cover = "as-asked"`
)

// Two spells of browsing, which differ in all but the holds that they cause.
var visits = []struct {
	at       time.Duration
	up, down int64
}{
	{8 * time.Second, 70e3, 1400e3}, {15 * time.Second, 40e3, 500e3}, {21 * time.Second, 110e3, 2400e3}, {28 * time.Second, 30e3, 250e3},
	{66 * time.Second, 90e3, 2900e3}, {75 * time.Second, 320e3, 200e3}, {82 * time.Second, 50e3, 800e3}, {89 * time.Second, 60e3, 1600e3},
}

// taken is when the picture is taken: once the charts are full.
const taken = 92 * time.Second

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "Usage: screenshot BIN FILE.png")
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, netlab.Binaries{Daemon: filepath.Join(os.Args[1], "pfshaperd"), Tool: filepath.Join(os.Args[1], "pfshaper")}, os.Args[2])
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "screenshot:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, binaries netlab.Binaries, file string) error {
	var lab netlab.Lab
	defer lab.Close()
	hosts, err := lab.Path(path.Config{Delay: 20 * time.Millisecond}, path.Config{Delay: 20 * time.Millisecond})
	if err != nil {
		return err
	}
	tunnel, err := hosts.Tunnel(ctx)
	if err != nil {
		return err
	}
	for _, s := range []netlab.Shaper{
		{Binaries: binaries, Host: hosts.Far, Iface: tunnel.Far.Name, Config: bothConfig + serverConfig},
		{Binaries: binaries, Host: hosts.Near, Iface: tunnel.Near.Name, Config: bothConfig + laptopConfig},
	} {
		if _, err := s.Start(ctx); err != nil {
			return err
		}
	}
	if err := netlab.Sleep(ctx, 2*time.Second); err != nil { // The ends pair meanwhile.
		return err
	}
	ui, url, err := startUI(hosts.Near, binaries.Tool)
	if err != nil {
		return err
	}
	began := time.Now()
	page, closeBrowser, err := open(ctx, ui, url)
	defer closeBrowser()
	if err != nil {
		return err
	}
	if err := browse(ctx, hosts.Pair, began); err != nil {
		return err
	}
	picture, err := chromedp.Run(page, chromedp.FullScreenshot(100))
	if err != nil {
		return err
	}
	return os.WriteFile(file, picture, 0o644)
}

func startUI(host *netlab.Host, tool string) (ui *netlab.Process, url string, err error) {
	cmd := exec.Command(tool, "ui")
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, "", err
	}
	if ui, err = host.Start(cmd); err != nil {
		return nil, "", err
	}
	if _, err := fmt.Fscanln(out, &url); err != nil {
		return nil, "", fmt.Errorf("pfshaper ui printed no address: %w: %s", err, ui.Log())
	}
	return ui, url, nil
}

// open shows the page in a Chromium that runs in the same namespace as its server.
func open(ctx context.Context, ui *netlab.Process, url string) (context.Context, func(), error) {
	inside := chromedp.ModifyCmdFunc(func(cmd *exec.Cmd) {
		cmd.Args = append([]string{"nsenter", fmt.Sprintf("--net=/proc/%d/ns/net", ui.PID()), "chromium"}, cmd.Args[1:]...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	})
	ctx, cancel := chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("nsenter"), inside,
		chromedp.DisableGPU, chromedp.NoSandbox, chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	page, _ := chromedp.NewContext(ctx) // It ends with ctx.
	return page, cancel, chromedp.Do(page, chromedp.EmulateViewport(1200, 700, chromedp.EmulateScale(1.5)), chromedp.Navigate(url))
}

// browse makes the visits, and returns when it is time for the picture.
func browse(ctx context.Context, hosts netlab.Pair, began time.Time) error {
	for i, visit := range visits {
		if err := netlab.Sleep(ctx, visit.at-time.Since(began)); err != nil {
			return err
		}
		conn, err := netlab.Dial(ctx, hosts.Near, hosts.Far, netlab.At(netlab.FarInner4, 8000+uint16(i)))
		if err != nil {
			return err
		}
		if err = conn.Upload(ctx, visit.up); err == nil {
			err = conn.Download(ctx, visit.down)
		}
		if conn.Close(); err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "visit %d of %d ran from %v to %v\n", i+1, len(visits), visit.at, time.Since(began).Round(time.Second/10))
	}
	return netlab.Sleep(ctx, taken-time.Since(began))
}
