package e2e

import (
	"math"
	"slices"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

func TestASlowUplinkSustainsAFastDownload(t *testing.T) {
	const size = 60e6
	pair := labtest.Pair(t)
	labtest.Check(t, pair.Far.Segment(netlab.Eth)) // or one acknowledgement would answer 64 KiB
	labtest.Shape(t, pair.Near, netlab.Eth, "rate = '2mbit'")
	ctx := labtest.Context(t, 30*time.Second)
	conn := labtest.Must(netlab.Dial(ctx, pair.Near, pair.Far, netlab.At(netlab.Far4, 5000)))(t)
	defer conn.Close()
	lookups := labtest.Must(netlab.NewProbe(pair.Near, pair.Far, netlab.At(netlab.Far4, 53)))(t)

	stop, start := lookups.Stream(20, 40), time.Now()
	labtest.Check(t, conn.Download(ctx, size))
	rate := 8 * size / time.Since(start).Seconds()
	stop()
	tally := lookups.Settle(5 * time.Second)
	t.Logf("%.0f Mbit/s down; look-ups: %+v", rate/1e6, tally)
	// A slot for every second segment would allow 3.8 Mbit/s.
	if rate < 20e6 || tally.Sent == 0 || tally.Lost() > 0 {
		t.Errorf("%.1f Mbit/s down, and %d of %d look-ups lost", rate/1e6, tally.Lost(), tally.Sent)
	}
}

// The cost is a frame's captured size over the captured length of a slot. A stall cannot change either.
func TestABudgetCostsWhatIsStated(t *testing.T) {
	const budget = 1e12 / 31 // bytes a day
	for name, config := range map[string]string{"full frames": "", "small packed frames": "pack = true\nframe_size = 700"} {
		t.Run(name, func(t *testing.T) {
			pair := labtest.Pair(t)
			tunnel := labtest.Tunnel(t, pair)
			status := labtest.Must(labtest.Shape(t, pair.Near, tunnel.Near.Name, "budget = '1TB/month'\n"+config).Status())(t)
			probe := labtest.Must(netlab.NewProbe(pair.Near, pair.Far, netlab.At(netlab.FarInner4, 5001)))(t)
			frames := labtest.Record(t, pair.Far, netlab.Tap{Iface: netlab.Eth}, func() {
				time.Sleep(time.Second)
				defer probe.Stream(2000, 100)()
				time.Sleep(time.Second)
			}).Where(netlab.Frame.Ciphertext)

			const apart = 10
			if len(frames) < 10*apart {
				t.Fatalf("only %d frames", len(frames))
			}
			var slots []float64
			for i := range frames[apart:] {
				span := float64(frames[i+apart].At.Sub(frames[i].At))
				slots = append(slots, span/max(apart, math.Round(span/status.SlotNS))) // with any that were missed
			}
			slices.Sort(slots)
			slotNS, ipBytes := slots[len(slots)/2], float64(frames.Bytes())/float64(len(frames))-14
			captured := ipBytes * float64(24*time.Hour) / slotNS
			t.Logf("captured %.0f bytes a day, stated %.0f, budget %.0f", captured, status.BytesPerDay, budget)
			if math.Abs(captured/status.BytesPerDay-1) > 0.01 || captured > budget || captured < 0.96*budget {
				t.Error("the captured cost must be within 1% of the stated one, and just under the budget")
			}
			if elapsed := float64(frames[len(frames)-1].At.Sub(frames[0].At)); float64(len(frames)) > 1.005*elapsed/status.SlotNS+5 {
				t.Errorf("%d frames in %.0f slots", len(frames), elapsed/status.SlotNS)
			}
		})
	}
}
