package admin

import (
	"errors"
	"testing"

	"pfshaper/internal/status"
	"pfshaper/loader"
)

func TestTheStateWithoutADaemon(t *testing.T) {
	other, silent := []string{"BPF program 9"}, errors.New("no answer")
	for _, c := range []struct {
		found   loader.Findings
		silence error
		want    string // empty for an error
	}{
		{loader.Findings{}, nil, status.Off},
		{loader.Findings{Ahead: other}, nil, status.Off},
		{loader.Findings{}, silent, status.Exposed},
		{loader.Findings{Gate: true}, silent, status.Blocked},
		{loader.Findings{Gate: true, Behind: other, Unidentified: other}, nil, status.Blocked},
		{loader.Findings{Gate: true, Ahead: other}, nil, status.Exposed},
		{loader.Findings{Gate: true, Ahead: other, Lockdown: true}, nil, status.Exposed},
		{loader.Findings{Lockdown: true}, nil, status.Exposed},
		{loader.Findings{Lockdown: true, Firewalled: true}, nil, status.Blocked},
		{loader.Findings{Ahead: other, Unidentified: other}, nil, ""},
	} {
		r, err := reportFindings("eth0", c.found, c.silence)
		if (err != nil) != (c.want == "") || err == nil && (r.State != c.want || (len(r.Warnings) == 0) != (c.want == status.Off)) {
			t.Errorf("%+v, %v: got %+v and %v, want %q", c.found, c.silence, r, err, c.want)
		}
	}
}
