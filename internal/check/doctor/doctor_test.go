package doctor

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/status"
)

func TestVerdicts(t *testing.T) {
	xdp := features[slices.IndexFunc(features, func(f feature) bool { return f.name == "af_xdp" })]
	wakeUps := func(usual, worst time.Duration) Check {
		return judgeWakeUps(append(slices.Repeat([]time.Duration{worst}, 5), slices.Repeat([]time.Duration{usual}, 95)...))
	}
	capacity := func(offered, carried float64) Check {
		e := pathExam{shaped: &subject{plan: &status.Report{RateBPS: 10e6}}}
		return e.judgeCapacity(10e6, offered*1e6, carried*1e6, headroom, true)
	}
	for i, c := range []struct {
		got     Check
		verdict Verdict
		text    string
	}{
		{xdp.judge(nil, true, ""), OK, "works"},
		{xdp.judge(unix.EAFNOSUPPORT, false, ""), Warn, "CONFIG_XDP_SOCKETS"},
		{xdp.judge(unix.EAFNOSUPPORT, true, ""), Warn, "packet sockets"},
		{xdp.judge(unix.EPERM, true, ""), Warn, "seccomp"},
		{xdp.judge(errNoNamespace, true, "\nCONFIG_XDP_SOCKETS=y"), OK, "not tried"},
		{xdp.judge(os.ErrPermission, false, "\n# CONFIG_XDP_SOCKETS is not set\nCONFIG_XDP_SOCKETS_DIAG=m"), Warn, "built without"},
		{xdp.judge(os.ErrPermission, false, ""), Skipped, "sudo"},
		{judgePrivileges(^uint64(0)), OK, "all"},
		{judgePrivileges(^uint64(1 << unix.CAP_NET_RAW)), Warn, "lacks CAP_NET_RAW"},
		{judgeRelease("6.1.0-18-amd64"), OK, "6.1"},
		{judgeRelease("5.15.0"), Warn, "6.1 or later"},
		{judgeSource("tsc", 1), OK, "tsc"},
		{judgeSource("hpet", 1), Warn, "clocksource=tsc"},
		{judgeSource("jiffies", 4*time.Millisecond), Fail, "HIGH_RES"},
		{capacity(11, 11), OK, "at least 11 Mbit/s"},
		{capacity(11, 10.1), OK, "at least 10.1 Mbit/s"},
		{capacity(11, 9.8), Fail, `rate = "8.8 Mbit/s"`},
		{capacity(5, 5), Skipped, "no faster"},
		{capacity(11, 0), Warn, "limits echoes"},
		{wakeUps(10*time.Microsecond, time.Millisecond), OK, "10 µs"},
		{wakeUps(10*time.Microsecond, 3*time.Millisecond), Warn, "missed"},
		{wakeUps(time.Millisecond, time.Millisecond), Warn, "timing"},
	} {
		if c.got.Verdict != c.verdict || !strings.Contains(c.got.Found+c.got.Why+c.got.Fix, c.text) || (c.got.Fix == "") != (c.verdict == OK) {
			t.Errorf("case %d: %+v, want %s and %q", i, c.got, c.verdict, c.text)
		}
	}
}

func TestTableKeepsNamesText(t *testing.T) {
	var b strings.Builder
	d := Diagnosis{Checks: []Check{passed("hook", "a\x1b[2J").but(Fail, "", "mend it")}}
	const want = "FAIL  hook           a\\x1b[2J\n                     fix: mend it\n\n0 passed, 0 with a warning, 1 failed, 0 skipped.\n"
	if err := d.WriteTable(&b); err != nil || b.String() != want {
		t.Errorf("got %q, %v", b.String(), err)
	}
}
