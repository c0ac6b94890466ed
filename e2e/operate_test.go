package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

func TestServiceManagerIsToldWhenShapingIsLive(t *testing.T) {
	s := newSite(t)
	path := filepath.Join(t.TempDir(), "n")
	manager := labtest.Must(net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path}))(t)
	defer manager.Close()
	await := func(word string) {
		s.check(manager.SetReadDeadline(time.Now().Add(eventual)))
		for message := make([]byte, 1024); ; {
			n, err := manager.Read(message)
			if err != nil {
				t.Fatalf("waiting for %s: %v", word, err)
			}
			if strings.Contains(string(message[:n]), word) {
				return
			}
		}
	}
	s.chatter(s.probe(netlab.Far4, privatePort))
	s.env = []string{"NOTIFY_SOCKET=" + path, "WATCHDOG_USEC=600000"}
	var ready time.Time
	frames := s.record(func() {
		d := labtest.Launch(t, s.shaper(""))
		await("READY=1")
		ready = time.Now()
		await("WATCHDOG=1")
		d.Signal(syscall.SIGHUP)
		await("RELOADING=1")
		await("READY=1")
		await("WATCHDOG=1")
	})
	s.wantSize("from readiness on", frames.Between(ready, time.Now()), fullFrame)
}

func TestEveryLogLineIsJSON(t *testing.T) {
	s := newSite(t)
	d := s.shape("", "--log-format", "json")
	s.rewrite(d, "\"\\u001b[2J\\n\" = 1")
	labtest.Must(d.Control("reload"))(t)
	s.stop(d, syscall.SIGTERM)
	s.wantWords("the log", d.Log(), "GB a day", "refused")
	for line := range strings.Lines(d.Log()) {
		var entry struct{ Level, Msg string }
		if err := json.Unmarshal([]byte(line), &entry); err != nil || entry.Level == "" || entry.Msg == "" {
			t.Errorf("%q: %v", line, err)
		}
	}
}

func TestStatusWatchFollowsTheDaemon(t *testing.T) {
	s := newSite(t)
	d := s.shape("")
	out := filepath.Join(t.TempDir(), "out")
	cmd := exec.Command(d.Tool, "status", "--watch", "--json", "--iface", netlab.Eth)
	file := labtest.Must(os.Create(out))(t)
	defer file.Close()
	cmd.Stdout = file
	watch := labtest.Must(s.Near.Start(cmd))(t)
	await := func(state string) {
		s.eventually(func() error {
			if text := string(labtest.Must(os.ReadFile(out))(t)); !strings.Contains(text, `"`+state+`"`) {
				return fmt.Errorf("no state %s in %q", state, text)
			}
			return nil
		})
	}
	await("shaping")
	s.stop(d, syscall.SIGKILL)
	await("blocked")
	if code := watch.Stop(syscall.SIGINT); code < 0 {
		t.Errorf("the watch did not end by itself: %s", watch.Log())
	}
}
