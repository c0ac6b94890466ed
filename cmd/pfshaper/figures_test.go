package main

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pfshaper/internal/cli"
	"pfshaper/internal/study/figures"
)

func runFigures(t *testing.T, args ...string) (code int, out, errs string) {
	var o, e strings.Builder
	code = run(t.Context(), cli.Streams{Out: &o, Err: &e}, append([]string{"figures"}, args...))
	return code, o.String(), e.String()
}

func TestFiguresWithoutTracesSayTheyAreSynthetic(t *testing.T) {
	code, out, errs := runFigures(t, "--out", filepath.Join(t.TempDir(), "new", "folder"), "--json")
	var got struct{ Figures []figures.File }
	if err := json.Unmarshal([]byte(out), &got); code != 0 || err != nil || len(got.Figures) != 6 || !strings.Contains(errs, "synthetic") {
		t.Fatalf("exit %d, %v\n%s%s", code, err, out, errs)
	}
	for _, f := range got.Figures {
		for _, path := range []string{f.Picture, f.CSV} {
			data, err := os.ReadFile(path)
			if err != nil || len(data) < 300 || bytes.Contains(data, []byte("synthetic")) != (f.Figure >= 3 && f.Figure <= 5) {
				t.Errorf("%s: %d bytes, %v; only figures 3 to 5 should say synthetic", path, len(data), err)
			}
		}
	}
}

func TestFiguresFromTraces(t *testing.T) {
	traces, out := t.TempDir(), t.TempDir()
	for name, text := range map[string]string{"=sum-1.tsv": "0\t100\n0.5\t-900\n0.7\t3000\n", "b-1.csv": "\ufefftime,size\r\n0,80\r\n"} {
		if err := os.WriteFile(filepath.Join(traces, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if code, _, errs := runFigures(t, "--out", out, "--traces", traces, "--format", "PNG"); code != 0 || errs != "" {
		t.Fatalf("exit %d: %s", code, errs)
	}
	picture, _ := os.ReadFile(filepath.Join(out, "figure4.png"))
	numbers, _ := os.ReadFile(filepath.Join(out, "figure4.csv"))
	if !bytes.HasPrefix(picture, []byte("\x89PNG")) || !bytes.Contains(numbers, []byte("\n1,'=sum-1.tsv,0.7,0.701,3,352,")) {
		t.Errorf("a picture of %d bytes, and\n%s", len(picture), numbers)
	}
}

func TestFiguresRefusesBeforeItWrites(t *testing.T) {
	dir := t.TempDir()
	out := filepath.Join(dir, "out")
	for _, c := range []struct {
		args []string
		code int
		says string
	}{
		{nil, 2, "--out"},
		{[]string{"--out", out, "--format", "pdf"}, 2, "svg or png"},
		{[]string{"--out", out, "--traces", ""}, 2, "empty"},
		{[]string{"--out", dir, "--traces", dir + "/."}, 2, "name another"},
		{[]string{"--out", out, "--traces", dir}, 1, "no traces"},
	} {
		code, _, errs := runFigures(t, c.args...)
		if left, _ := os.ReadDir(dir); code != c.code || !strings.Contains(errs, c.says) || len(left) > 0 {
			t.Errorf("%q: exit %d, wrote %v: %s", c.args, code, left, errs)
		}
	}
}
