package e2e

import (
	"fmt"
	"slices"
	"syscall"
	"testing"

	"github.com/google/nftables"

	"pfshaper/internal/check/netlab"
)

// replug deletes the cable and makes a new one, which has no gate.
func (s *site) replug() {
	s.Helper()
	s.check(s.Near.OnLink(netlab.Eth, s.Near.Netlink.LinkDel))
	s.check(s.Plug())
}

func TestLockdownOutlastsAnOrderlyStop(t *testing.T) {
	s := newSite(t)
	private, open := s.probe(netlab.Far4, privatePort), s.probe(netlab.Far4, openPort)
	s.chatter(private)
	before := s.snapshot()
	for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM} {
		d := s.shape(threeModes, "--lockdown")
		s.wantSize("through the stop", s.record(func() {
			s.reach(private)
			s.stop(d, sig)
			s.awaitState("blocked")
			s.reach(open)
			s.wantSilence(fmt.Sprint("after ", sig))
		}).Where(notPublic), fullFrame)
	}
	s.shape(threeModes, "--lockdown")
	s.control("unload")
	s.wantUnchanged("after unload", before)
	s.wantBare("after unload", private)
}

func TestLockdownCoversARecreatedDevice(t *testing.T) {
	s := newSite(t)
	private, private6 := s.probe(netlab.Far4, privatePort), s.probe(netlab.Far6, privatePort)
	s.chatter(private)
	s.chatter(private6)
	s.stop(s.shape(""), syscall.SIGINT)
	s.replug()
	s.wantBare("the control, after a stop without --lockdown", private)

	d := s.shape(slotEachMS, "--lockdown")
	s.wantSize("with and without a daemon", s.record(func() {
		s.replug()
		s.wantStream("the new device", fullFrame, 1000)
		s.reach(private, private6)

		s.stop(d, syscall.SIGKILL)
		s.replug()
		s.wantSilence("a new device and no daemon")
		s.awaitState("blocked")
		s.shape(slotEachMS, "--lockdown")
		s.reach(private, private6)
	}), fullFrame)
}

func TestLockdownReturnsAfterAFirewallFlush(t *testing.T) {
	s := newSite(t)
	private := s.probe(netlab.Far4, privatePort)
	s.chatter(private)
	d := s.shape("", "--lockdown")
	s.wantSize("through the flush", s.record(func() {
		s.firewall(func(conn *nftables.Conn) error { conn.FlushRuleset(); return conn.Flush() })
		s.eventually(func() error {
			if tables := s.firewallTables(); !slices.Contains(tables, "pfshaper-eth0") {
				return fmt.Errorf("the tables are %q", tables)
			}
			return nil
		})
		s.reach(private)
		s.stop(d, syscall.SIGKILL)
		s.replug()
		s.wantSilence("a new device after the flush")
	}), fullFrame)
}

// At boot the rule is set before the device exists, and the daemon comes last.
func TestLockdownCommandClosesTheWindowAtBoot(t *testing.T) {
	s := newSite(t)
	private := s.probe(netlab.Far4, privatePort)
	s.chatter(private)
	s.wantBare("the control", private)
	s.check(s.Near.OnLink(netlab.Eth, s.Near.Netlink.LinkDel))
	s.wantSize("from boot to shaping", s.record(func() {
		s.control("lockdown")
		s.check(s.Plug())
		s.wantSilence("before the daemon")
		s.shape("", "--lockdown")
		s.reach(private)
		s.control("lockdown") // again, which must not cut off the running daemon
		s.reach(private)
	}), fullFrame)
	s.control("unload")
	s.wantBare("after unload", private)
	if tables := s.firewallTables(); len(tables) > 0 {
		t.Errorf("unload left the tables %q", tables)
	}
}
