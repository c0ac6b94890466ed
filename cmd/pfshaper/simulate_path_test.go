package main

import (
	"math"
	"os"
	"testing"

	"pfshaper/internal/study/simulate"
)

func TestSimulateOverPath(t *testing.T) {
	t.Chdir(t.TempDir())
	place(t, "call.tsv", callTrace())
	place(t, "capacity.svg", "8\r\n8\r\n")
	place(t, "fixed.toml", "pair = true\nrate = \"8mbit\"\nfollow = false\n")
	place(t, "alone.toml", "rate = \"8mbit\"\n")

	r := studyJSON[simulate.PathReport](t, "simulate --rate 1mbit --rate-in 8mbit --path-trace capacity.svg --path-scale 0.5 --path-mtu 1280 --duration 20s --path-plot out.svg")
	if _, err := os.Stat("out.svg"); err != nil || r.Down.Filled < 0.7 || r.Down.RateBPS > 4e6 || r.Down.FrameSize != 1200 ||
		math.Abs(r.Up.RateBPS/1e6-1) > 0.01 || r.DownloadBPS < 2e6 || r.Down.Packets != 1000 || r.Down.Loss > 0.01 {
		t.Errorf("%+v, %v", r, err)
	}
	r = studyJSON[simulate.PathReport](t, "simulate call.tsv --config fixed.toml --path-down 4mbit")
	if r.Down.FrameLoss < 0.5 || r.Down.Packets != 500 || r.Up.Packets != 500 || r.Up.Loss != 0 || r.DownloadBPS != 0 {
		t.Errorf("at a fixed rate: %+v", r)
	}
	if r = studyJSON[simulate.PathReport](t, "simulate --rate 8mbit --path-down 4mbit --path-rival BBR --duration 30s"); r.RivalBPS < 1e6 {
		t.Errorf("beside BBR: %+v", r)
	}
	if r = studyJSON[simulate.PathReport](t, "simulate --rate 1mbit --path-loss 1 --duration 1s"); r.Up.Loss != 1 || len(r.Warnings) != 1 {
		t.Errorf("over a dead path: %+v", r)
	}

	expectRefusals(t, "simulate", map[string]string{
		"--path-down 5":                                      "--path-down",
		"--path-down 5mbit --path-trace mobile":              "leave one out",
		"--path-trace missing.txt":                           "missing.txt",
		"--path-trace call.tsv":                              "one number a line",
		"--path-scale 2":                                     "goes with --path-trace",
		"--path-loss 2":                                      "write 2% as 0.02",
		"--path-mtu 100":                                     "at least 576",
		"--path-rival cubic":                                 "needs a bottleneck",
		"--path-down 5mbit --path-rival reno":                "cubic or bbr",
		"--path-down 5mbit --slot 1ms":                       "does not go with a path",
		"--path-down 5mbit --config alone.toml":              "add pair = true",
		"--path-down 5mbit --duration 20h":                   "--duration",
		"--path-trace capacity.svg --path-plot capacity.svg": "would overwrite",
	})
}
