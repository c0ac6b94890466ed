package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// Commands that spoil /run/pfshaper, each within a mount namespace of its own.
const (
	runIsFull     = `mount -t tmpfs -o size=4k,nr_inodes=2 none /run/pfshaper; head -c 4096 /dev/zero >/run/pfshaper/filler`
	runIsEmpty    = `mount -t tmpfs none /run/pfshaper`
	runIsReadOnly = `mount --bind /run/pfshaper /run/pfshaper; mount -o remount,bind,ro /run/pfshaper`
	runIsMissing  = `mount -t tmpfs -o ro none /run`
)

// withRun returns the commands wrapped so that they see a spoilt /run, and lack CAP_SYS_ADMIN as a service does.
func withRun(t *testing.T, spoil string) netlab.Binaries {
	t.Helper()
	labtest.Check(t, os.MkdirAll("/run/pfshaper", 0o700))
	wrap := func(program string) string {
		return wrapped(t, program, `%s --mount sh -ec '%s; exec "$@"' sh %s --inh-caps=-all --bounding-set=-sys_admin`,
			labtest.Program(t, "unshare"), spoil, labtest.Program(t, "setpriv"))
	}
	plain := labtest.Binaries(t)
	return netlab.Binaries{Daemon: wrap(plain.Daemon), Tool: wrap(plain.Tool)}
}

func (s *site) shaperWithRun(spoil string) netlab.Shaper {
	shaper := s.shaper(slotEachMS)
	shaper.Binaries = withRun(s.T, spoil)
	return shaper
}

// wantUnloaded runs unload, which must say that all is off and be right.
func (s *site) wantUnloaded(shaper netlab.Shaper, probe *netlab.Probe) {
	s.Helper()
	if result := labtest.Must(shaper.Control("unload"))(s); result.Code != 0 || strings.Contains(result.Out, "Still loaded") {
		s.Errorf("unload: %+v", result)
	}
	s.check(shaper.InState("off"))
	s.wantBare("after unload", probe)
}

func TestShapingNeedsNothingInRun(t *testing.T) {
	for name, spoil := range map[string]string{"full": runIsFull, "missing and read-only": runIsMissing} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			probe, shaper := s.probe(netlab.Far4, privatePort), s.shaperWithRun(spoil)
			d := labtest.Start(t, shaper)
			s.chatter(probe)
			s.wantSize("through a second daemon, a reload, a crash and a restart", s.record(func() {
				if second := labtest.Must(labtest.Launch(t, shaper).Wait(eventual))(t); second.Code != 1 || !strings.Contains(second.Err, "already shaping") {
					t.Errorf("a second daemon: %+v", second)
				}
				s.control("rate", "5mbit")
				s.stop(d, syscall.SIGKILL)
				s.check(shaper.InState("blocked"))
				d = labtest.Start(t, shaper)
				s.reach(probe)
			}), fullFrame)
			s.stop(d, syscall.SIGKILL)
			s.wantUnloaded(shaper, probe)
		})
	}
}

func TestUnloadWithRunReadOnly(t *testing.T) {
	s := newSite(t)
	probe := s.probe(netlab.Far4, privatePort)
	s.chatter(probe)
	s.shape(slotEachMS)
	s.wantUnloaded(s.shaperWithRun(runIsReadOnly), probe)
	s.stop(s.shape(slotEachMS), syscall.SIGKILL)
	s.wantUnloaded(s.shaperWithRun(runIsReadOnly), probe)
}

func TestAGateThatCannotBeIdentifiedIsNeverOff(t *testing.T) {
	onBothHooks(t, func(s *site) {
		probe, limited := s.probe(netlab.Far4, privatePort), s.shaperWithRun(runIsEmpty)
		s.stop(s.shape(slotEachMS), syscall.SIGKILL)
		s.chatter(probe)
		s.check(s.Near.Netlink.LinkDel(s.helpers()[0])) // with the last copy of the record
		for _, args := range [][]string{{"status"}, {"status", "--iface", netlab.Eth}} {
			if result := labtest.Must(s.Near.Run(limited.Tool, args...))(s); strings.Contains(result.Out, "off") || result.Code == 0 {
				s.Errorf("%q: %+v", args, result)
			}
		}
		// A clsact filter's name is open to all, so there unload succeeds.
		if result := labtest.Must(s.Near.Run(limited.Tool, "unload"))(s); result.Code != 0 {
			if !strings.Contains(result.Err, "CAP_SYS_ADMIN") || strings.Contains(result.Out, "off") {
				s.Errorf("unload: %+v", result)
			}
			s.wantSilence("after unload has failed")
			s.control("unload")
		}
		s.wantBare("after unload has succeeded", probe)
	})
}
