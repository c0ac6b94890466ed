package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// servePage starts 'pfshaper ui' on a host, and returns a function that fetches what its page would draw.
func servePage(t *testing.T, h *netlab.Host) func(view any) {
	cmd := exec.Command(labtest.Binaries(t).Tool, "ui")
	out := labtest.Must(cmd.StdoutPipe())(t)
	labtest.Must(h.Start(cmd))(t)
	var url string
	labtest.Must(fmt.Fscanln(out, &url))(t)
	client := http.Client{Transport: &http.Transport{DialContext: func(_ context.Context, network, address string) (conn net.Conn, err error) {
		err = h.Do(func() error {
			conn, err = net.Dial(network, address)
			return err
		})
		return conn, err
	}}}
	t.Cleanup(client.CloseIdleConnections)
	return func(view any) {
		response := labtest.Must(client.Get(url + "view"))(t)
		defer response.Body.Close()
		labtest.Check(t, json.NewDecoder(response.Body).Decode(view))
	}
}

func TestPageAndBarFollowARealPair(t *testing.T) {
	p := labtest.Pair(t)
	tunnel := labtest.Tunnel(t, p)
	labtest.Shape(t, p.Far, tunnel.Far.Name, "pair = true\nrate = \"2mbit\"\ncover = \"as-asked\"")
	laptop := labtest.Shape(t, p.Near, tunnel.Near.Name, "pair = true\nrate = \"1mbit\"\ncover = \"on-demand\"\nhold = \"2s\"")
	fetch := servePage(t, p.Near)
	pageShows := func(want string, leastInBPS, mostInBPS float64) {
		t.Helper()
		labtest.Eventually(t, time.Minute, func() error {
			var view struct {
				Verdict, Level struct{ Title string }
				In             struct{ Wire []float64 }
			}
			fetch(&view)
			if in := view.In.Wire[len(view.In.Wire)-1]; in < leastInBPS || in > mostInBPS || !strings.Contains(view.Verdict.Title+view.Level.Title, want) {
				return fmt.Errorf("want %q and from %v to %v bit/s inbound, got %+v", want, leastInBPS, mostInBPS, view)
			}
			return nil
		})
	}
	says := func(want, command string, args ...string) {
		t.Helper()
		if result := labtest.Must(laptop.Control(command, args...))(t); !strings.Contains(result.Out, want) {
			t.Errorf("%s %q: want %q, got %+v", command, args, want, result)
		}
	}

	pageShows("Standby", 96e3, 160e3)
	says(", standby", "status", "--bar")
	says("held for 10m", "hold", "10m")
	pageShows("Full rate, 9m", 1.5e6, 2.5e6)
	says(", hold", "status", "--bar")
	says("runs to its end", "hold", "0")
	pageShows("Standby", 96e3, 160e3)
	laptop.Stop(syscall.SIGKILL)
	pageShows("Blocked: the daemon is gone", 0, 0)
	says(": BLOCKED", "status", "--bar")
}
