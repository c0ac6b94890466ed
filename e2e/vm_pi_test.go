//go:build vm

package e2e

import (
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/check/doctor"
	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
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

// The daemon runs dnsmasq and writes the record from inside its unit's sandbox, and 'down' outlasts a reboot.
func TestPiIsAHouseholdsBox(t *testing.T) {
	needPiKernel(t)
	d := newDeployment(t)
	defer d.explain()
	d.join()
	box, tv := d.laptop, labtest.Must(d.lab.Host())(t)
	plug := func() { labtest.Check(t, netlab.Connect(linkEnd(d.client, "lan0"), linkEnd(tv, netlab.Eth))) }
	wantTelevision := func() {
		t.Helper()
		_, resolver := takeLease(t, tv, "tv")
		labtest.Eventually(t, 3*tunnelPatience, func() error {
			return errors.Join(askResolver(t, tv, resolver, "tv.example."), exchange(t, tv, d.web, web4, 80, tunnelPatience/2))
		})
		box.eventually("pfshaper status | grep '^tv '")
	}
	plug()
	wantText(t, "join", box.run("pfshaper join --lan lan0 --timeout 1m"), "The box serves: DHCP, DNS", "Both directions are covered")
	wantTelevision()
	box.wantNothingRefused()

	box.run("pfshaper down")
	box.powerOff(netlab.Eth, "lan0")
	d.plugClient(t)
	plug()
	box.bootSystemd(d.client)
	wantText(t, "the status after a reboot", box.try("pfshaper status").Out, "off, down")
	box.run("pfshaper up --timeout 1m")
	wantTelevision()
	box.wantCleanLeave()
}
