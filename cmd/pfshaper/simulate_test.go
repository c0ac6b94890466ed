package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/study/simulate"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/study/trace/tracetest"
)

// place writes a file below the current folder.
func place(t *testing.T, name, text string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// studyJSON runs a command line, whose arguments hold no spaces, and decodes its result.
func studyJSON[T any](t *testing.T, line string) (result T) {
	t.Helper()
	code, out, errs := study(t.Context(), nil, append(strings.Fields(line), "--json")...)
	if err := json.Unmarshal([]byte(out), &result); code != 0 || err != nil {
		t.Fatalf("%s: exit %d, %v\n%s%s", line, code, err, out, errs)
	}
	return result
}

// expectRefusals checks that each command line is refused as bad usage, in words that contain the given ones.
func expectRefusals(t *testing.T, command string, lines map[string]string) {
	t.Helper()
	for line, want := range lines {
		if code, out, errs := study(t.Context(), nil, strings.Fields(command+" "+line)...); code != 2 || out != "" || !strings.Contains(errs, want) {
			t.Errorf("%q: exit %d, want 2 and %q\n%s", line, code, want, errs)
		}
	}
}

// callTrace is ten seconds of a call: 100 bytes each way, every 20 ms.
func callTrace() string {
	var b strings.Builder
	for i := range 500 {
		fmt.Fprintf(&b, "%.3f\t100\n%.3f\t-100\n", float64(i)*0.02, float64(i)*0.02+0.007)
	}
	return b.String()
}

func TestSimulateArrivals(t *testing.T) {
	r := studyJSON[simulate.Report](t, "simulate --bernoulli 0.3 --slot 1ms --g 50 --tau 100 --block")
	if math.Abs(float64(r.MeanDelayNS)/18.21e6-1) > 0.02 || r.Loss != 0 || r.Down != nil {
		t.Errorf("a block of 50 in 100 waits %d ns, want 18.21 ms", r.MeanDelayNS)
	}
	r = studyJSON[simulate.Report](t, "simulate --bernoulli 0.3 --slot 10ms --tau 2 --cover 0.9 --duration 100s")
	if l := r.Up.Leak; !l.Exact || math.Abs(l.BitsPerSlot-0.027304) > 1e-6 || math.Abs(l.BitsPerSecond-2.7304) > 1e-4 {
		t.Errorf("leak %+v, want exactly 0.027304 bits a slot", l)
	}
	r = studyJSON[simulate.Report](t, "simulate --poisson 0.3 --slot 10ms --tau 2 --cover 0.9")
	if l := r.Up.Leak; l.Exact || math.Abs(l.BitsPerSlot-0.027347) > 3e-4 {
		t.Errorf("leak %+v, want a bound of 0.027347 bits a slot", l)
	}
	r = studyJSON[simulate.Report](t, "simulate --poisson 2 --rate 12.112mbit --max-delay 10ms --duration 20s")
	if math.Abs(r.Loss-0.5) > 0.02 || math.Abs(float64(r.MeanDelayNS)/10e6-1) > 0.02 {
		t.Errorf("at twice the rate: loss %.3f, delay %d ns", r.Loss, r.MeanDelayNS)
	}
}

func TestSimulateWritesShapedTraces(t *testing.T) {
	t.Chdir(t.TempDir())
	place(t, "in/a/1.tsv", callTrace())
	place(t, "in/b/1.csv", "\ufefftime,size\r\n0,80\r\n0.5,-4000\r\n")
	r := studyJSON[simulate.Report](t, "simulate in --slot 10ms --duration 11s --out out")
	a, _ := os.ReadFile("out/a/1.tsv")
	b, _ := os.ReadFile("out/b/1.tsv")
	if len(r.Traces) != 2 || r.Delivered != 1004 || string(a) != string(b) || strings.Count(string(a), "1514\n") != 2200 || r.ShapedBytes != 4400*1514 {
		t.Errorf("%+v; shaped traces of %d and %d bytes, want the same 2200 frames", r.Figures, len(a), len(b))
	}
	studyJSON[simulate.Report](t, "simulate in/b/1.csv --slot 10ms --one-end --out one.tsv")
	one, err := trace.Load("one.tsv", trace.Options{})
	if err != nil {
		t.Fatal(err)
	}
	if down := trace.Direction(one.Packets, false); len(down) != 3 || trace.Bytes(down) != 4000+3*14 {
		t.Errorf("an unshaped far end sends %v", down)
	}
}

func TestSimulateSortsACaptureIntoFlows(t *testing.T) {
	t.Chdir(t.TempDir())
	var c tracetest.Capture
	for i := range 30 {
		at, server := time.Duration(i)*20*time.Millisecond, []string{"192.0.2.9:443", "192.0.2.9:53", "203.0.113.1:443"}[i%3]
		c.Add(at, tracetest.UDP("192.0.2.1:40000", server, make([]byte, 72)))
		c.Add(at, tracetest.UDP(server, "192.0.2.1:40000", make([]byte, 72)))
	}
	place(t, "c.pcap", c.String())
	place(t, "c.toml", "[[flow]]\nname = 'root'\nuid = 'nobody-here'\n[[flow]]\nname = 'dns'\nproto = 'udp'\ndst_port = 53\n[[flow]]\nname = 'lan'\ndst = '203.0.113.0/24'\nmode = 'bypass'\n")
	for flags, want := range map[string]string{"": "root 0 dns 10 lan 10 default 10 ", "--tunnel --rate 5mbit": "root 0 dns 10 lan 10 default 10 ", "--flow root": "root 30 dns 0 lan 0 default 0 "} {
		r := studyJSON[simulate.Report](t, "simulate c.pcap --config c.toml "+flags)
		for _, d := range []*simulate.Direction{r.Up, r.Down} {
			got := ""
			for _, f := range d.Flows {
				got += fmt.Sprint(f.Name, " ", f.Delivered, " ")
			}
			if got != want {
				t.Errorf("%q: %s, want %s", flags, got, want)
			}
		}
	}
}

func TestSimulateRefusals(t *testing.T) {
	t.Chdir(t.TempDir())
	place(t, "in/a-1.tsv", callTrace())
	place(t, "other/a-1.csv", "0,100\n")
	place(t, "bad.toml", "rate = 5\n")
	expectRefusals(t, "simulate", map[string]string{
		"":                                     "either traces",
		"in --poisson 1":                       "either traces",
		"in --g 2":                             "need --slot",
		"in --slot 1ms --g 3 --tau 2":          "--g must be",
		"in --slot 0ms":                        "--slot",
		"in --slot 5":                          "--slot",
		"in --slot 1ms --rate 1mbit":           "does not go with",
		"in --cover NaN":                       "--cover",
		"--bernoulli 2":                        "--bernoulli",
		"--poisson Inf":                        "--duration",
		"in --config bad.toml":                 "bad.toml",
		"in --tunnel":                          "no default rate",
		"in --flow calls":                      `"default"`,
		"in --out in":                          "input",
		"in/a-1.tsv --out in/../in":            "input",
		"in/a-1.tsv --out in/a-1.tsv":          "input",
		"in/a-1.tsv other/a-1.csv --out there": "both be written",
	})
	if text, _ := os.ReadFile("in/a-1.tsv"); string(text) != callTrace() {
		t.Error("the input was overwritten")
	}
}

func TestSimulateReadsStandardInput(t *testing.T) {
	code, out, errs := study(t.Context(), strings.NewReader("0\t100\n0.004\t-100\n"), "simulate", "-", "--slot", "10ms")
	if code != 0 || !strings.Contains(out, "4 ms unshaped, 10 ms shaped") || !strings.Contains(out, "6 ms") {
		t.Errorf("exit %d\n%s%s", code, out, errs)
	}
}
