package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/study/attack"
	"pfshaper/internal/study/simulate"
	"pfshaper/internal/study/trace"
)

// amongSpellings moves the test to a copy of the trace reader's sample files.
func amongSpellings(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("../../internal/study/trace/testdata/spellings")); err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
}

func TestInputIsExplained(t *testing.T) {
	amongSpellings(t)
	for line, want := range map[string]string{
		"simulate milliseconds.csv":                                `Read as table: time from "timeMs" (ms), size from "size" (bytes), direction from the sign of the size; nothing left out.`,
		"simulate clean.tsv maybenot.log":                          "Read maybenot.log as maybenot: time from column 1 (ns)",
		"simulate host-names.csv --client WWW.example.com":         "client www.example.com",
		"simulate any-interface.pcap":                              "client 192.0.2.10; left out 60 (duplicate)",
		"simulate tor-cells.cell --size-unit 512":                  "(cells of 512 bytes)",
		"simulate two-size-columns.csv --columns size=2":           `size from "ip.hdr_len"`,
		"simulate clean.tsv --time-unit ms --link-header 4":        "(ms), size from column 2 (bytes of a frame, 4 of them",
		"audit total-row.csv":                                      "left out 1 (total)",
		"audit host-names.csv":                                     "www.example.com > laptop.example.net",
		"audit tor-cells.cell --trace-format plain":                "Read as plain",
		"advise gaps.csv --budget 500GB/month --no-pack":           `gap from "delta_time" (s)`,
		"attack page-names --rate 1mbit":                           "Pages (visits): news-home (2), news-sport (2), shop-cart (2), shop-home (2)",
		"attack page-names --rate 1mbit --label ^[a-z]+":           "Pages (visits): news (4), shop (4)",
		"simulate direction-and-addresses.csv --client 192.0.2.10": "direction from the addresses",
	} {
		if code, out, errs := study(t.Context(), nil, strings.Fields(line)...); code != 0 || !strings.Contains(out, want) {
			t.Errorf("%s: exit %d, want %q in\n%s%s", line, code, want, out, errs)
		}
	}
	r := studyJSON[simulate.Report](t, "simulate frame-lengths.csv --no-deadline")
	want := trace.Reading{
		Files: 1, Format: "table", TimeUnit: "s", SizeUnit: "bytes", LinkHeader: 14, Direction: "addresses", Client: "192.0.2.10",
		Columns: map[string]string{"time": "Time", "size": "Length", "source": "Source", "destination": "Destination"}, LeftOut: map[string]int64{},
	}
	if len(r.Input) != 1 || !reflect.DeepEqual(r.Input[0], want) || r.Bytes != 48969 {
		t.Errorf("got %d bytes, and %#v", r.Bytes, r.Input)
	}
	if a := studyJSON[attack.Report](t, "attack page-names --rate 1mbit"); a.Pages != 4 || a.Visits["shop-cart"] != 2 || a.Input[0].Files != 8 {
		t.Errorf("got %v from %v", a.Visits, a.Input)
	}
}

func TestBadInputFlagsAreUsageErrors(t *testing.T) {
	amongSpellings(t)
	for _, flags := range []string{
		"--trace-format npz", "--separator ab", "--columns time", "--columns speed=1", "--columns time=1,gap=2", "--time-unit days",
		"--size-unit 0", "--link-header -1", "--client nobody", "--out-format wang", "--out-format npz --out shaped",
	} {
		args := strings.Fields(flags)
		if code, out, errs := study(t.Context(), nil, append([]string{"simulate", "host-names.csv"}, args...)...); code != 2 || out != "" || !strings.Contains(errs, args[0]) {
			t.Errorf("%s: exit %d: %s", flags, code, errs)
		}
	}
}

func TestShapedTracesInOtherFormats(t *testing.T) {
	amongSpellings(t)
	for _, format := range trace.OutputFormats {
		r := studyJSON[simulate.Report](t, fmt.Sprintf("simulate page-names --slot 10ms --out %s --out-format %[1]s", format.Name))
		traces, _, err := trace.LoadDir(format.Name, trace.Options{})
		if err != nil || len(traces) != 8 {
			t.Fatalf("%s: %d traces, %v", format.Name, len(traces), err)
		}
		first := traces[0]
		if int64(len(first.Packets)) != r.Traces[0].Real+r.Traces[0].Dummy || first.Reading.Format != format.Name ||
			filepath.Ext(first.Name) != format.Extension || first.Label != "news-home" {
			t.Errorf("%s: %s has %d frames of %+v: %v", format.Name, first.Name, len(first.Packets), r.Traces[0], first.Reading)
		}
		one := "one" + format.Extension
		studyJSON[simulate.Report](t, "simulate clean.tsv --slot 10ms --out "+one)
		if got, err := trace.Load(one, trace.Options{}); err != nil || got.Reading.Format != format.Name {
			t.Errorf("%s: %v", one, err)
		}
	}
}

func TestAttackTakesAWholeSet(t *testing.T) {
	a := studyJSON[attack.Report](t, "attack ../../internal/study/trace/testdata/arrays/signed-times.npz --rate 1mbit")
	if a.Traces != 6 || a.Visits["0"] != 3 || a.Visits["1"] != 3 || a.Undefended.Accuracy != 1 {
		t.Errorf("got %d traces, %v, and an accuracy of %v", a.Traces, a.Visits, a.Undefended.Accuracy)
	}
	if len(a.Input) != 1 || a.Input[0].Files != 1 || a.Input[0].Format != "npz" || a.Input[0].LeftOut["padding"] != 6*140 {
		t.Errorf("read as %+v", a.Input)
	}
}

func TestAShapedSetHoldsWhatTheShapedFilesDo(t *testing.T) {
	data, err := filepath.Abs("../../internal/study/trace/testdata")
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ input, flags, lastLabel string }{
		{"spellings/page-names", "--slot 10ms", "shop-home"},
		{"spellings/page-names", "--slot 10ms --one-end", "shop-home"},
		{"arrays/signed-times.npz", "--on-demand --rate 1mbit --hold 5s", "1"},
		{"numpy/labels-text.npz", "--slot 10ms", "../é"},
	} {
		t.Chdir(t.TempDir())
		input := filepath.Join(data, c.input)
		for _, out := range []string{"set.npz", "files"} {
			args := append([]string{"simulate", input, "--out", out}, strings.Fields(c.flags)...)
			code, _, errs := study(t.Context(), nil, args...)
			if code != 0 {
				t.Fatalf("%q: exit %d: %s", args, code, errs)
			}
		}
		set, warnings, err := trace.LoadSet("set.npz", trace.Options{LinkHeader: new(0)})
		if err != nil || warnings != nil || set[len(set)-1].Label != c.lastLabel {
			t.Fatalf("%+v: %q, %v", c, warnings, err)
		}
		files, _, err := trace.LoadDir("files", trace.Options{})
		if err != nil || len(files) != len(set) {
			t.Fatalf("%+v: %d files for %d traces, %v", c, len(files), len(set), err)
		}
		for _, file := range files {
			same := func(member *trace.Trace) bool { return slices.EqualFunc(member.Packets, file.Packets, sameFrame) }
			if !slices.ContainsFunc(set, same) {
				t.Errorf("%+v: the set has no trace like %s", c, file.Name)
			}
		}
		code, _, errs := study(t.Context(), nil, "simulate", "set.npz", "--out", "./set.npz")
		if code != 2 || !strings.Contains(errs, "would write over") {
			t.Errorf("writing over the input: exit %d: %s", code, errs)
		}
	}
}

// sameFrame allows for the text's rounding to microseconds.
func sameFrame(a, b trace.Packet) bool {
	return a.Size == b.Size && a.Up == b.Up && (a.Time-b.Time).Abs() <= time.Microsecond
}

func TestASignalEndsTheWaitForInput(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	in, feed := io.Pipe()
	defer feed.Close()
	go func() {
		io.WriteString(feed, "0 60\n") // It returns once the command is reading.
		cancel()
	}()
	code, _, errs := study(ctx, in, "simulate", "-")
	if code == 0 || !strings.Contains(errs, "interrupted") {
		t.Errorf("exit %d: %s", code, errs)
	}
}
