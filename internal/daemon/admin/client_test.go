package admin

import (
	"errors"
	"testing"

	"pfshaper/internal/report"
	"pfshaper/loader"
)

func TestTheStateWithoutADaemon(t *testing.T) {
	other, silent := []string{"BPF program 9"}, errors.New("no answer")
	for _, c := range []struct {
		found   loader.Findings
		silence error
		want    string // empty for an error
	}{
		{loader.Findings{}, nil, report.Off},
		{loader.Findings{Ahead: other}, nil, report.Off},
		{loader.Findings{}, silent, report.Exposed},
		{loader.Findings{Gate: true}, silent, report.Blocked},
		{loader.Findings{Gate: true, Behind: other, Unidentified: other}, nil, report.Blocked},
		{loader.Findings{Gate: true, Ahead: other}, nil, report.Exposed},
		{loader.Findings{Gate: true, Ahead: other, Lockdown: true}, nil, report.Exposed},
		{loader.Findings{Lockdown: true}, nil, report.Exposed},
		{loader.Findings{Lockdown: true, Firewalled: true}, nil, report.Blocked},
		{loader.Findings{Ahead: other, Unidentified: other}, nil, ""},
	} {
		r, err := reportFindings("eth0", c.found, c.silence)
		if (err != nil) != (c.want == "") || err == nil && (r.State != c.want || (len(r.Warnings) == 0) != (c.want == report.Off)) {
			t.Errorf("%+v, %v: got %+v and %v, want %q", c.found, c.silence, r, err, c.want)
		}
	}
}
