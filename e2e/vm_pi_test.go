//go:build vm

package e2e

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/check/doctor"
	"pfshaper/internal/linux/xsk"
)

// The tests of this file are for the kernel of "make test-pi", and fail on one that has what a Raspberry Pi's lacks.
func needPiKernel(t *testing.T) {
	t.Helper()
	needGuest(t)
	if _, err := os.Stat("/sys/kernel/btf/vmlinux"); err == nil || xsk.Available() {
		t.Fatal("this kernel has BTF or AF_XDP, so the test would prove nothing")
	}
}

func TestPiDoctorNamesWhatIsMissing(t *testing.T) {
	needPiKernel(t)
	var found doctor.Diagnosis
	said := onMachine(t, "pfshaper doctor --json || true")
	if err := json.Unmarshal([]byte(said), &found); err != nil {
		t.Fatalf("%v in %s", err, said)
	}
	for _, want := range []struct {
		name    string
		verdict doctor.Verdict
		word    string
	}{
		{"bpf", doctor.OK, "works"},
		{"af_xdp", doctor.Warn, "CONFIG_XDP_SOCKETS"},
		{"btf", doctor.OK, "CONFIG_DEBUG_INFO_BTF"},
	} {
		if !slices.ContainsFunc(found.Checks, func(c doctor.Check) bool {
			return c.Name == want.name && c.Verdict == want.verdict && strings.Contains(c.Found+c.Fix, want.word)
		}) {
			t.Errorf("want %+v in %s", want, said)
		}
	}
}

func TestPiSetsUpAndJoins(t *testing.T) {
	needPiKernel(t)
	d := newDeployment(t)
	defer d.explain()
	d.join()
	for _, m := range d.both() {
		wantText(t, "the status", m.run("pfshaper status --json"), `"sender": "AF_PACKET"`)
		wantText(t, "the tunnel", m.run("ip -details link show cover0"), "wireguard")
	}
	d.wantCovered("after join", serverAddress)
	d.wantNoLeak("with the daemon killed", func() {
		defer d.chatter(20 * time.Millisecond)()
		d.laptop.run("systemctl kill -s KILL pfshaperd@cover0; sleep 3")
	})
	d.wantCovered("after the restart", serverAddress)
	for _, m := range d.both() {
		m.wantNothingRefused()
	}
}
