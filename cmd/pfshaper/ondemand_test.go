package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestStudyingCoverOnDemand(t *testing.T) {
	t.Chdir(t.TempDir())
	files := map[string]string{"days.txt": "100 110 5000\n200\n300 9000 20000\n", "bad.txt": "noon\n", "long.tsv": "0\t100\n700\t-100\n"}
	for i := range 8 {
		files[fmt.Sprintf("pages/page%d-%d.tsv", i%2, i)] = fmt.Sprintf("0\t100\n0.1%d\t-30000\n%d\t-30000\n", i, 1+7*(i%2))
	}
	for name, text := range files {
		if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(name, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	run := func(line string, result any) {
		t.Helper()
		code, out, errs := study(t.Context(), nil, strings.Fields(line+" --json")...)
		if err := json.Unmarshal([]byte(out), result); code != 0 || err != nil {
			t.Fatalf("%s: exit %d, %v\n%s", line, code, err, errs)
		}
	}
	type figures struct {
		RateIn float64 `json:"rate_in_bps"`
		Day    struct {
			Mean float64 `json:"mean_bytes"`
		}
		Days     []struct{ Visits, Holds int }
		Warnings []string
	}
	var advised, simulated figures
	run("advise pages --data-cap 60GB/month --days days.txt --out advice --plot advice.svg", &advised)
	run("simulate pages --days days.txt --config advice/client.toml --far-config advice/server.toml", &simulated)
	if advised.RateIn != simulated.RateIn || advised.Day != simulated.Day || advised.Day.Mean > 60e9/31 || advised.Day.Mean < 0.97*60e9/31 ||
		fmt.Sprint(simulated.Days) != "[{3 2} {1 1} {3 3}]" {
		t.Errorf("advised %+v, and simulated %+v", advised, simulated)
	}
	if w := simulated.Warnings; len(w) != 1 || !strings.Contains(w[0], "client.toml, 60 GB a month, is not applied") {
		t.Errorf("only the client's file has a data cap, and the warnings are %q", w)
	}
	for _, c := range []struct {
		line string
		code int
		want string
	}{
		{"simulate pages --on-demand --rate 1mbit --hold 3s --out shaped", 0, "holds of 3 s"},
		{"audit shaped/page1-1.tsv", 0, "2 on demand, holds alike"},
		{"attack pages --rate 1mbit --hold 3s", 0, "names 100.0% of the pages"},
		{"attack pages --rate 1mbit", 0, "names 50.0% of the pages"},
		{"attack pages --hold 1s", 2, "out of range"},
		{"simulate pages --hold 5s", 2, "add --on-demand"},
		{"simulate pages --on-demand --one-end", 2, "does not go with"},
		{"simulate pages --on-demand --rate 32kbit", 2, "below standby"},
		{"simulate --on-demand", 2, "traces"},
		{"simulate pages --days bad.txt", 1, "bad.txt: line 1"},
		{"simulate long.tsv --days days.txt", 2, "page loads"},
		{"advise pages --data-cap 100GB/month", 2, "--days"},
		{"advise pages --data-cap 100GB --days days.txt", 2, "period"},
		{"advise pages --data-cap 1GB/month --days days.txt", 2, "larger --data-cap"},
		{"advise pages --data-cap 100GB/month --days days.txt --out advice", 2, "replaces no configuration"},
		{"advise pages/page0-0.tsv --data-cap 100GB/month --days days.txt", 0, "leak is not measured"},
		{"advise pages/page0-0.tsv --data-cap 100GB/month --days days.txt --plot a.svg", 2, "PAGE-VISIT"},
	} {
		if code, out, errs := study(t.Context(), nil, strings.Fields(c.line)...); code != c.code || !strings.Contains(out+errs, c.want) {
			t.Errorf("%s: exit %d\n%s%s", c.line, code, out, errs)
		}
	}
}
