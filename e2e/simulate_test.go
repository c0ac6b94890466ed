package e2e

import (
	"bytes"
	"encoding/json"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/study/simulate"
	"pfshaper/internal/study/trace"
)

// pageLoad returns what a server sends for one page: a real one if the data set is beside the repository.
func pageLoad(t *testing.T) (packets []trace.Packet) {
	if page, err := trace.Load("../../shared/data/web/00-00.tsv", trace.Options{}); err == nil {
		return trace.Split(trace.Direction(page.Packets, false), 1500)
	}
	t.Log("the data set \"web\" is not beside the repository, so the page load is synthetic")
	for object, size := range []int{10, 40, 3, 250, 120, 8, 30, 300, 15, 60} {
		for i := range size {
			packets = append(packets, trace.Packet{Time: time.Duration(object)*200*time.Millisecond + time.Duration(i)*400*time.Microsecond, Size: 1500 - i%7*200})
		}
	}
	return packets
}

// The simulator is given the times at which the packets were really sent, and each missed slot widens the margin.
func TestTheSimulatorAgreesWithTheDaemon(t *testing.T) {
	const slot, headers = 2 * time.Millisecond, 28
	for _, deadline := range []string{"5s", "100ms"} {
		t.Run(deadline, func(t *testing.T) {
			pair := labtest.Pair(t)
			daemon := labtest.Shape(t, pair.Near, netlab.Eth, "rate = '6.056mbit'\nmax_delay = '"+deadline+"'")
			probe := labtest.Must(netlab.NewProbe(pair.Near, pair.Far, netlab.At(netlab.Far4, 5001)))(t)
			packets, before := pageLoad(t), labtest.Must(daemon.Status())(t)
			var after netlab.Status
			frames := labtest.Record(t, pair.Far, netlab.Tap{Iface: netlab.Eth}, func() {
				start := time.Now()
				for i, p := range packets {
					time.Sleep(p.Time - time.Since(start))
					packets[i] = trace.Packet{Time: time.Since(start), Size: max(p.Size, headers+netlab.ProbeHeader), Up: true}
					probe.Send(packets[i].Size - headers)
				}
				for last := -1; last != probe.Tally().Received; time.Sleep(400 * time.Millisecond) {
					last = probe.Tally().Received
				}
				after = labtest.Must(daemon.Status())(t)
			}).ToPort(5001)

			var text bytes.Buffer
			labtest.Check(t, trace.Write(&text, packets))
			path := filepath.Join(t.TempDir(), "sent.tsv")
			labtest.Check(t, os.WriteFile(path, text.Bytes(), 0o600))
			out := labtest.Must(exec.Command(daemon.Tool, "simulate", path, "--config", daemon.ConfigFile, "--json").Output())(t)
			var want simulate.Report
			labtest.Check(t, json.Unmarshal(out, &want))

			if len(frames) == 0 {
				t.Fatal("nothing arrived")
			}
			missed := float64(after.MissedSlots - before.MissedSlots)
			for _, c := range []struct {
				what               string
				got, want, perSlot float64
			}{
				{"packets delivered", float64(len(frames)), float64(want.Delivered), 1},
				{"mean delay in ms", probe.Tally().MeanDelay.Seconds() * 1e3, float64(want.MeanDelayNS) / 1e6, slot.Seconds() * 1e3},
				{"duration in ms", frames[len(frames)-1].At.Sub(frames[0].At).Seconds() * 1e3, float64(want.ShapedDurationNS) / 1e6, slot.Seconds() * 1e3},
			} {
				t.Logf("%s: %.1f, simulated %.1f", c.what, c.got, c.want)
				if margin := 0.05*c.want + (missed+3)*c.perSlot; math.Abs(c.got-c.want) > margin {
					t.Errorf("%s differs by more than %.1f, with %.0f slots missed", c.what, margin, missed)
				}
			}
		})
	}
}
