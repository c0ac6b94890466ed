package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// shippedFile reads a file from the checkout, or in the guest from the installed package.
func shippedFile(t *testing.T, inCheckout, installed string) string {
	t.Helper()
	path := filepath.Join("..", inCheckout)
	if inGuest {
		path = installed
	}
	return string(labtest.Must(os.ReadFile(path))(t))
}

// wrapped returns a script that runs the program under another command.
func wrapped(t *testing.T, program, format string, args ...any) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), filepath.Base(program))
	text := fmt.Sprintf("#!/bin/sh\nexec %s %q \"$@\"\n", fmt.Sprintf(format, args...), program)
	labtest.Check(t, os.WriteFile(path, []byte(text), 0o700))
	return path
}

// asUnit returns the commands wrapped so that they get exactly the capabilities of a systemd unit.
func asUnit(t *testing.T, unit string) netlab.Binaries {
	t.Helper()
	text := shippedFile(t, "scripts/system/"+unit, "/usr/lib/systemd/system/"+unit)
	set := regexp.MustCompile(`(?m)^CapabilityBoundingSet=(.+)$`).FindStringSubmatch(text)
	if set == nil {
		t.Fatalf("%s does not limit its capabilities", unit)
	}
	kept := strings.NewReplacer("cap_", "+", " ", ",").Replace(strings.ToLower(set[1]))
	wrap := func(program string) string {
		return wrapped(t, program, "%s --no-new-privs --inh-caps=-all --bounding-set=-all,%s", labtest.Program(t, "setpriv"), kept)
	}
	plain := labtest.Binaries(t)
	return netlab.Binaries{Daemon: wrap(plain.Daemon), Tool: wrap(plain.Tool)}
}

// The verifier is stricter with fewer capabilities, and sees only the code of selectors that are in use.
const everySelector = `
[[flow]]
name = "picky"
src = "192.0.2.9"
dst = "192.0.2.10"
proto = "tcp"
src_port = 1
dst_port = 2
mark = 3
uid = 4
cgroup = "/picky.slice"

[[flow]]
name = "routed"
in_iface = "lo"
dst_port = 5
`

func TestUnitCapabilitiesSuffice(t *testing.T) {
	for _, hook := range []string{"PFSHAPER_CLSACT=", "PFSHAPER_CLSACT=1"} {
		t.Run("Ethernet,"+hook, func(t *testing.T) {
			labtest.Program(t, "nft")
			daemonUnit, lockdownUnit := asUnit(t, "pfshaperd@.service"), asUnit(t, "pfshaper-lockdown@.service")
			p := labtest.Pair(t)
			probe := reachingProbe(t, p.Near, p.Far, netlab.At(netlab.Far4, 4000))
			shaper := netlab.Shaper{Binaries: daemonUnit, Host: p.Near, Iface: netlab.Eth, Config: tunnelConfig(1514) + everySelector, Env: []string{hook}}
			liveAsUnit(t, shaper, lockdownUnit, p.Far, probe, 1514, func() {})
		})
		t.Run("WireGuard,"+hook, func(t *testing.T) {
			labtest.Program(t, "nft")
			daemonUnit, lockdownUnit := asUnit(t, "pfshaperd@.service"), asUnit(t, "pfshaper-lockdown@.service")
			w := newWGTunnel(t, netlab.Far4, true, false)
			shaper := netlab.Shaper{Binaries: daemonUnit, Host: w.Near, Iface: w.near.name, Config: retimedConfig() + "pack = true\n", Env: []string{hook}}
			liveAsUnit(t, shaper, lockdownUnit, w.Far, w.up, wgFrameSize(netlab.Far4), func() { w.awaitHeld(t, true) })
		})
	}
}

// liveAsUnit goes through a service's life: early lockdown, start, kill, takeover, reload, restart and stop.
// From the lockdown until the stop, far must see frames of one size only.
func liveAsUnit(t *testing.T, shaper netlab.Shaper, lockdownUnit netlab.Binaries, far *netlab.Host, probe *netlab.Probe, size int, alsoCheck func()) {
	succeeds := func(result netlab.Result, err error) {
		t.Helper()
		if err != nil || result.Code != 0 {
			t.Fatalf("%v %+v", err, result)
		}
	}
	succeeds(shaper.Host.Run(lockdownUnit.Tool, "lockdown", "--iface", shaper.Iface))
	var d *netlab.Daemon
	frames := wireAt(t, far, func() {
		defer probe.Stream(tunnelSlots()/10, 100)()
		shaper.Args = []string{"--lockdown"}
		labtest.Start(t, shaper).Stop(syscall.SIGKILL)

		d = labtest.Start(t, shaper)
		succeeds(d.Control("reload"))
		labtest.Check(t, probe.Reach(t.Context(), tunnelPatience))
		alsoCheck()
		if code := d.Stop(syscall.SIGUSR2); code != 0 || strings.Contains(d.Log(), "not permitted") || strings.Contains(d.Log(), "permission denied") {
			t.Errorf("exit code %d, or the daemon lacked a privilege", code)
		}

		shaper.Args = nil
		d = labtest.Start(t, shaper)
		labtest.Check(t, probe.Reach(t.Context(), tunnelPatience))
	})
	if sizes := withoutHandshakes(frames).Sizes(); len(sizes) != 1 || sizes[size] == 0 {
		t.Errorf("frames by size %v, want only %d", sizes, size)
	}

	if code := d.Stop(syscall.SIGTERM); code != 0 {
		t.Errorf("exit code %d after SIGTERM", code)
	}
	labtest.Check(t, d.InState("off"))
	labtest.Check(t, probe.Reach(t.Context(), tunnelPatience))
	if left := script(t, shaper.Host, "nft list ruleset; ip -o link; tc filter show dev eth0 egress"); strings.Contains(left, "pfs") {
		t.Errorf("the daemon left something:\n%s", left)
	}
	expectNoTCX(t, shaper.Host, netlab.Eth)
	expectNoTCX(t, shaper.Host, shaper.Iface)
}
