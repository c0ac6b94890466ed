package e2e

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// A star is the network for VPNs with several far ends. It has no way out.
//
//	centre ---- bridge ---- leaf 0, leaf 1, ...
type star struct {
	centre *netlab.Host
	leaves []*netlab.Host
}

const starCentre = "192.0.2.1"

func starLeaf(i int) string { return fmt.Sprint("192.0.2.", i+2) }

func newStar(t *testing.T, leaves int) (s star) {
	t.Helper()
	lab := labtest.New(t)
	bridge := labtest.Must(lab.Host())(t)
	labtest.Check(t, bridge.Bridge("br0"))
	for n := 1; n <= 1+leaves; n++ {
		h := plugInto(t, lab, bridge, n)
		labtest.Check(t, h.Segment(netlab.Eth))
		s.leaves = append(s.leaves, h)
	}
	return star{s.leaves[0], s.leaves[1:]}
}

// framesFrom returns the frames from one address that keep accepts, as they arrive at a host during a call.
func framesFrom(t *testing.T, h *netlab.Host, source string, keep func(netlab.Frame) bool, during func()) netlab.Frames {
	t.Helper()
	return wireAt(t, h, during).Where(func(f netlab.Frame) bool { return f.Headers().Src == netip.MustParseAddr(source) && keep(f) })
}

// wire returns what arrives at each leaf from the centre during a call.
func (s star) wire(t *testing.T, keep func(netlab.Frame) bool, during func()) []netlab.Frames {
	t.Helper()
	frames := make([]netlab.Frames, len(s.leaves))
	for i, leaf := range s.leaves {
		inner := during
		during = func() { frames[i] = framesFrom(t, leaf, starCentre, keep, inner) }
	}
	during()
	return frames
}

// startUntil starts a program, and waits until its log has some words. The log is shown if the test fails.
func startUntil(t *testing.T, h *netlab.Host, cmd *exec.Cmd, words string) *netlab.Process {
	t.Helper()
	process := labtest.Must(h.Start(cmd))(t)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(process.Log())
		}
	})
	awaitLog(t, process, words)
	return process
}

func awaitLog(t *testing.T, process *netlab.Process, words string) {
	t.Helper()
	labtest.Eventually(t, tunnelPatience, func() error {
		if !strings.Contains(process.Log(), words) {
			return fmt.Errorf("the program has not said %q", words)
		}
		return nil
	})
}

// vpnRecipe returns the listing of docs/other-vpns.md whose first line ends in a title, at the tests' rate and deadline.
// The arguments after the MTU are pairs of a text and what replaces it.
func vpnRecipe(t *testing.T, title string, mtu int, replace ...string) string {
	t.Helper()
	_, rest, found := strings.Cut(shippedFile(t, "docs/other-vpns.md", "/usr/share/doc/pfshaper/docs/other-vpns.md"), ".toml on "+title+"\n")
	if !found {
		t.Fatalf("there is no recipe for %s", title)
	}
	listing, _, _ := strings.Cut(rest, "```")
	listing = regexp.MustCompile(`(?m)^rate = .*\n`).ReplaceAllLiteralString(listing, tunnelConfig(mtu))
	return strings.NewReplacer(replace...).Replace(listing)
}

// reconfigure gives a running daemon another file.
func reconfigure(t *testing.T, d *netlab.Daemon, config string) {
	t.Helper()
	labtest.Check(t, os.WriteFile(d.ConfigFile, []byte(config), 0o600))
	if result := labtest.Must(d.Control("reload"))(t); result.Code != 0 {
		t.Fatalf("reload: %+v", result)
	}
}

// expectWithheld runs a stream through a probe during a call, and checks that none of it arrives.
func expectWithheld(t *testing.T, probe *netlab.Probe, during func()) {
	t.Helper()
	before := probe.Settle(300 * time.Millisecond)
	stop := probe.Stream(tunnelSlots()/2, 200)
	during()
	stop()
	if now := probe.Settle(300 * time.Millisecond); now.Sent == before.Sent || now.Received > before.Received {
		t.Errorf("the stream was not withheld: before it %+v, after it %+v", before, now)
	}
}

// awaitPacked waits until a probe's datagrams travel in cover frames. What arrives on the device
// at the far end is then never the bare datagram, which is padded to a whole frame.
func awaitPacked(t *testing.T, probe *netlab.Probe, to *netlab.Host, iface string) {
	t.Helper()
	labtest.Eventually(t, tunnelPatience, func() error {
		const protoUDP, count, size = 17, 5, 100
		before := probe.Tally().Received
		padded := labtest.Record(t, to, netlab.Tap{Iface: iface}, func() {
			for range count {
				probe.Send(size)
			}
			time.Sleep(200 * time.Millisecond)
		}).Where(func(f netlab.Frame) bool { return f.Data[0] == 0x45 && f.Data[9] == protoUDP && f.Len > 2*size })
		if arrived := probe.Tally().Received - before; arrived < count || len(padded) > 0 {
			return fmt.Errorf("of %d datagrams %d arrived, and %d were not packed", count, arrived, len(padded))
		}
		return nil
	})
}

// awaitPaired waits until a daemon is paired with exactly the far ends of these names.
func awaitPaired(t *testing.T, d *netlab.Daemon, names ...string) {
	t.Helper()
	labtest.Eventually(t, tunnelPatience, func() error {
		var got struct {
			Peers []struct {
				Name   string
				Paired bool
			}
		}
		status, err := d.Status()
		if err == nil {
			err = json.Unmarshal(status.JSON, &got)
		}
		var paired []string
		for _, peer := range got.Peers {
			if peer.Paired {
				paired = append(paired, peer.Name)
			}
		}
		if err == nil && !slices.Equal(slices.Sorted(slices.Values(paired)), slices.Sorted(slices.Values(names))) {
			err = fmt.Errorf("paired with %q, want %q", paired, names)
		}
		return err
	})
}

// asksFor is the setting by which a paired end asks for a part of tunnelSlots.
func asksFor(part float64, frameSize int) string {
	return fmt.Sprintf("pair = true\nfollow = false\nrate_in = \"%.0fbit\"\n", part*tunnelSlots()*float64(frameSize)*8)
}
