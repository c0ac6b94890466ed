// Package pagetest drives a page in Chromium, as a user would.
package pagetest

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"pfshaper/internal/check/netlab/labtest"
)

var screenshots = flag.String("screenshots", "", "write pictures of each state of the page to this `folder`")

// patience outlasts the wait for a server that does not answer.
const patience = 90 * time.Second

// A Tab is one page, whose methods fail a test.
type Tab struct {
	*testing.T
	Browser context.Context
}

// Open starts a Chromium that reaches only loopback, in the network of a process or, for 0, of this one.
func Open(t *testing.T, pid int) Tab {
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(labtest.Program(t, "chromium")), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.StartTimeout(2*time.Minute))
	if pid != 0 {
		nsenter := labtest.Program(t, "nsenter")
		options = append(options, chromedp.ModifyCmdFunc(func(cmd *exec.Cmd) {
			cmd.Path, cmd.Args = nsenter, append([]string{nsenter, fmt.Sprintf("--net=/proc/%d/ns/net", pid)}, cmd.Args...)
			cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		}))
	}
	ctx, cancel := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	return Tab{t, ctx}
}

// Do runs steps of chromedp.
func (t Tab) Do(steps ...chromedp.Action[chromedp.Void]) {
	t.Helper()
	labtest.Check(t, chromedp.Do(t.Browser, steps...))
}

// Visit loads an address.
func (t Tab) Visit(url string) {
	t.Helper()
	t.Do(chromedp.Navigate(url))
}

// Eval returns an expression's value, as a string.
func (t Tab) Eval(expression string) string {
	t.Helper()
	return labtest.Must(chromedp.Run(t.Browser, chromedp.Evaluate[string]("String("+expression+")")))(t)
}

// Await waits until an expression's value contains a text.
func (t Tab) Await(expression, want string) {
	t.Helper()
	labtest.Eventually(t, patience, func() error {
		if got := t.Eval(expression); !strings.Contains(got, want) {
			return fmt.Errorf("%s is %q, want %q. The page says:\n%s", expression, got, want, t.Text("body"))
		}
		return nil
	})
}

func textOf(selector string) string {
	return fmt.Sprintf("[...document.querySelectorAll(%q)].filter(e => e.checkVisibility()).map(e => e.innerText).join('|')", selector)
}

// Text returns what the visible elements of a selector show, with | between them.
func (t Tab) Text(selector string) string {
	t.Helper()
	return t.Eval(textOf(selector))
}

// Sees waits until a selector shows a text.
func (t Tab) Sees(selector, want string) {
	t.Helper()
	t.Await(textOf(selector), want)
}

// SeesOnly waits until a selector shows a text, and no more.
func (t Tab) SeesOnly(selector, want string) {
	t.Helper()
	t.Await("'<' + "+textOf(selector)+" + '>'", "<"+want+">")
}

// Lacks checks that a selector shows none of some texts now.
func (t Tab) Lacks(selector string, texts ...string) {
	t.Helper()
	shown := t.Text(selector)
	for _, text := range texts {
		if strings.Contains(shown, text) {
			t.Errorf("%s shows %q:\n%s", selector, text, shown)
		}
	}
}

// TabTo presses the Tab key until the focus is on an element.
func (t Tab) TabTo(selector string) {
	t.Helper()
	for range 30 {
		if t.Eval(fmt.Sprintf("document.activeElement.matches(%q)", selector)) == "true" {
			return
		}
		t.Do(chromedp.KeyEvent(kb.Tab))
	}
	t.Fatalf("the Tab key does not reach %s", selector)
}

// Press waits for a button, and presses it by the keyboard.
func (t Tab) Press(selector string) {
	t.Helper()
	t.Await(fmt.Sprintf("document.querySelector(%q)?.checkVisibility()", selector), "true")
	t.TabTo(selector)
	t.Do(chromedp.KeyEvent(kb.Enter))
}

// Prefer sets the system's theme to "light" or "dark".
func (t Tab) Prefer(scheme string) {
	t.Helper()
	labtest.Must(chromedp.Call(t.Browser, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
	}))(t)
}

// Picture writes the whole page to a PNG file.
func (t Tab) Picture(file string) {
	t.Helper()
	labtest.Check(t, os.WriteFile(file, labtest.Must(chromedp.Run(t.Browser, chromedp.FullScreenshot(100)))(t), 0o644))
}

// Look checks that the page fits a phone and a desk. With -screenshots it takes pictures of both, dark and light.
func (t Tab) Look(name string) {
	t.Helper()
	for _, width := range []int64{360, 1200} {
		t.Do(chromedp.EmulateViewport(width, 700))
		if got := t.Eval(`Math.max(...[...document.querySelectorAll("html, .scroll")].map(e => e.scrollWidth - e.clientWidth))`); got != "0" {
			t.Errorf("%s is %s pixels wider than a screen of %d", name, got, width)
		}
		if *screenshots == "" {
			continue
		}
		for _, scheme := range []string{"dark", "light"} {
			t.Prefer(scheme)
			t.Picture(filepath.Join(*screenshots, fmt.Sprintf("%s-%d-%s.png", name, width, scheme)))
		}
	}
}
