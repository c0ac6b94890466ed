package main

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"pfshaper/internal/study/advise"
	"pfshaper/internal/study/simulate"
)

// Advice must hold when its files go through simulate, and a rate a tenth lower must not.
func TestAdviceForADelay(t *testing.T) {
	t.Chdir(t.TempDir())
	place(t, "call.tsv", callTrace())
	a := studyJSON[advise.Advice](t, "advise call.tsv --delay 20ms --out advice --plot curve.svg")
	if !a.Pack || a.Client.FrameSize > 256 || a.BytesPerDay > a.Alternative.BytesPerDay/4 || len(a.Warnings) > 0 {
		t.Errorf("for small packets, packed small frames should cost far less: %+v", a)
	}
	r := studyJSON[simulate.Report](t, "simulate call.tsv --config advice/client.toml --far-config advice/server.toml")
	if r.Up.MeanDelayNS != a.Client.MeanDelayNS || r.Down.MeanDelayNS != a.Server.MeanDelayNS || r.MeanDelayNS > 20e6 || r.Loss > advise.MaxLoss || len(r.Warnings) > 0 {
		t.Errorf("simulated %+v, %q; advised %+v", r.Figures, r.Warnings, a.Option)
	}
	r = studyJSON[simulate.Report](t, fmt.Sprintf("simulate call.tsv --config advice/client.toml --rate %.0fbit", 0.9*a.Client.RateBPS))
	if r.Up.MeanDelayNS < 15.7e6 && r.Up.Loss <= advise.MaxLoss {
		t.Errorf("a lower rate would do: %+v", r.Up.Figures)
	}
	if picture, _ := os.ReadFile("curve.svg"); !strings.Contains(string(picture), "without packing") {
		t.Error("the plot lacks a curve")
	}
	for i, p := range a.TradeOff[1:] {
		if before := a.TradeOff[i]; p.BytesPerDay <= before.BytesPerDay || p.MeanWaitNS > before.MeanWaitNS {
			t.Errorf("%+v follows %+v", p, before)
		}
	}
}

func TestAdviceForABudget(t *testing.T) {
	t.Chdir(t.TempDir())
	place(t, "call.tsv", callTrace())
	for flags, budget := range map[string]float64{"--budget 4GB/day": 4e9, "--budget 62GB/month --no-pack": 2e9, "--budget 100MB/day": 1e8} {
		a := studyJSON[advise.Advice](t, "advise call.tsv "+flags)
		place(t, "client.toml", a.Client.Config)
		place(t, "server.toml", a.Server.Config)
		r := studyJSON[simulate.Report](t, "simulate call.tsv --tunnel --config client.toml --far-config server.toml")
		if cost := r.Up.BytesPerDay + r.Down.BytesPerDay; cost > budget || cost < 0.9*budget {
			t.Errorf("%s: the configurations cost %.0f bytes a day", flags, cost)
		}
		if enough := budget == 4e9; enough != (r.Loss == 0) || enough != (len(a.Warnings) == 0) {
			t.Errorf("%s: loss %.3f, warnings %q", flags, r.Loss, a.Warnings)
		}
	}
}

func TestAdviceForOneDirection(t *testing.T) {
	code, out, errs := study(t.Context(), strings.NewReader("0\t100\n"), "advise", "-", "--delay", "30ms")
	if code != 0 || strings.Count(out, `max_delay = "30ms"`) != 2 || !strings.Contains(errs, "server: the traces hold nothing") {
		t.Errorf("exit %d\n%s%s", code, out, errs)
	}
}

func TestAdviseRefusals(t *testing.T) {
	t.Chdir(t.TempDir())
	place(t, "call.svg", callTrace())
	place(t, "mine/server.toml", "rate = '1mbit'\n")
	expectRefusals(t, "advise", map[string]string{
		"--delay 20ms":                           "takes traces",
		"call.svg":                               "one goal",
		"call.svg --delay 20ms --budget 1GB/day": "one goal",
		"call.svg --delay 20":                    "--delay",
		"call.svg --delay 1ms":                   "from 5 ms",
		"call.svg --budget 200GB":                "--budget",
		"call.svg --budget 1MB/month":            "raise the budget",
		"call.svg --delay 20ms --mtu 9000":       "--mtu",
		"call.svg --delay 20ms --plot call.svg":  "overwrite",
		"call.svg --delay 20ms --plot x.gif":     "svg",
		"call.svg --delay 20ms --out mine":       "exists",
	})
}
