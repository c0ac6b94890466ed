package netlab_test

import (
	"testing"
	"time"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
	"pfshaper/internal/study/sim/path"
)

func TestPath(t *testing.T) {
	const delay = 20 * time.Millisecond
	p := labtest.Must(labtest.New(t).Path(path.Config{Delay: delay}, path.Config{Delay: delay}))(t)
	labtest.Tunnel(t, p.Pair)
	labtest.Must(netlab.Transfer(labtest.Context(t, 30*time.Second), p.Near, p.Far, netlab.At(netlab.FarInner6, 80), 100_000))(t)

	probe := labtest.Must(netlab.NewProbe(p.Near, p.Far, netlab.At(netlab.Far4, 5000)))(t)
	p.Up.Change(func(c *path.Config) { c.MTU, c.BPS = 1280, 1e6 })
	var tally netlab.Tally
	entered, refused := p.Up.Record(func() {
		for range 10 {
			probe.Send(1253) // one byte too many, with the headers
			probe.Send(1252)
		}
		tally = probe.Settle(time.Second)
	})
	if in, out := entered.ToPort(5000), refused.ToPort(5000); len(in) != 20 || len(out) != 10 || out.Sizes()[1295] != 10 {
		t.Errorf("entered: %v, refused: %v; want ten of each size, and the larger refused", in.Sizes(), out.Sizes())
	}
	if tally.Received != 10 || tally.MeanDelay < delay+10*time.Millisecond {
		t.Errorf("%+v, want ten packets, each delayed by the path and by 10 ms or more at the bottleneck", tally)
	}
}
