//go:build soak

package e2e

import (
	"io"
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/study/sim/path"
)

// TestPairInTLSCarriesADownload measures goodput with a round trip of 40 ms, under the settings of 'pfshaper join'.
func TestPairInTLSCarriesADownload(t *testing.T) {
	const rate, config, measured = 8e6, "pair = true\nrate = '8mbit'\nmax_delay = '100ms'\n", 20 * time.Second
	for _, c := range []struct {
		name, laptop     string
		loss, bottleneck float64
		least            float64 // bit/s
	}{
		{name: "clean", least: 0.8 * rate},
		{name: "on-demand", laptop: "cover = 'on-demand'\n", least: 0.8 * rate},
		{name: "lossy", loss: 0.01, least: 0.7e6},
		{name: "narrow", bottleneck: 4e6, least: 2e6},
	} {
		t.Run(c.name, func(t *testing.T) {
			j := newJourney(t)
			j.Change(func(p *path.Config) { p.Delay, p.Loss = 20*time.Millisecond, c.loss })
			_, server := j.inTLS(netlab.Far4, config+c.laptop, config+"cover = 'as-asked'\n")
			j.carries()
			j.Down.Change(func(p *path.Config) { p.BPS = c.bottleneck })
			time.Sleep(5 * time.Second)
			conn := labtest.Must(netlab.Dial(t.Context(), j.Near, j.Far, netlab.At(netlab.FarInner4, 5000)))(t)
			var received byteCounter
			go io.Copy(&received, conn.Client)
			go func() {
				for block := make([]byte, 1<<16); ; {
					if _, err := conn.Server.Write(block); err != nil {
						return
					}
				}
			}()
			down, _ := j.Down.Record(func() { time.Sleep(measured) })
			goodput := 8 * float64(received.Load()) / measured.Seconds()
			t.Logf("%.2f Mbit/s, %.0f%% of the rate; segments in each second: %v", goodput/1e6, 100*goodput/rate, down.Counts(time.Second))
			if goodput < c.least {
				t.Errorf("want %.2f Mbit/s\n%s", c.least/1e6, server.Log())
			}
		})
	}
}
