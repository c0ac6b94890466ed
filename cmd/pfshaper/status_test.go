package main

import (
	"encoding/json"
	"strings"
	"testing"

	"pfshaper/internal/cli"
	"pfshaper/internal/status"
)

func TestBarIsOneLineWithTheWorstTone(t *testing.T) {
	reports := []*status.Report{{Iface: "a<b", State: status.Blocked, Warnings: []status.Warning{{Problem: "x & y\nz"}}}, {Iface: "wg1", State: status.Waiting}}
	var plain, object strings.Builder
	if err := writeBar(&plain, reports, false); err != nil || plain.String() != "a<b: BLOCKED | wg1: waiting\n" {
		t.Errorf("got %q, %v", plain.String(), err)
	}
	var got struct{ Text, Tooltip, Class string }
	if err := writeBar(&object, reports, true); err != nil || strings.Count(object.String(), "\n") != 1 || json.Unmarshal([]byte(object.String()), &got) != nil {
		t.Fatalf("got %q, %v", object.String(), err)
	}
	if got.Text != "a&lt;b: BLOCKED | wg1: waiting" || got.Class != "bad" || !strings.Contains(got.Tooltip, `x &amp; y\nz`) {
		t.Errorf("got %+v", got)
	}
}

func TestHoldRefusesWhatIsNoTime(t *testing.T) {
	for _, args := range [][]string{{"hold"}, {"hold", "10"}, {"hold", "soon"}, {"hold", "--", "-5m"}} {
		var out, errOut strings.Builder
		if code := run(t.Context(), cli.Streams{Out: &out, Err: &errOut}, args); code != cli.ExitUsage || out.Len() > 0 || errOut.Len() == 0 {
			t.Errorf("%q: exit %d, %q, %q", args, code, out.String(), errOut.String())
		}
	}
}
