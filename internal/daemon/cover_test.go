package daemon

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"pfshaper/internal/linux/host"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

// launchWith is launch with --wait, on a system that the test has changed.
func (w *world) launchWith(sys system) error { return w.launchOn(sys, true) }

func (w *world) runWith(sys system) {
	w.t.Helper()
	if err := w.launchWith(sys); err != nil {
		w.t.Fatalf("start: %v", err)
	}
}

func (w *world) wantAdmitted(peers ...policy.Peer) {
	w.t.Helper()
	var got, want []netip.AddrPort
	for _, p := range peers {
		want = append(want, p.Endpoint)
	}
	w.do(func() {
		if w.fence != nil {
			got = w.fence.admitted
		}
	})
	if !slices.Equal(got, want) {
		w.t.Fatalf("the fence admits %v, want %v", got, want)
	}
}

func TestWaitOutlastsADeviceThatChangesDuringTheStart(t *testing.T) {
	for name, after := range map[string]func(w *world){
		"gone":      func(w *world) { w.index = 0 },
		"recreated": func(w *world) { w.index++ },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, policy.WireGuard, tunnelRate, alice)
				sys, first := w.system(), true
				sys.gather = func(iface, name string, users []string) (host.Device, error) {
					d, err := w.gather(iface, name, users)
					if first {
						first = false
						w.do(func() { after(w) })
					}
					return d, err
				}
				w.runWith(sys)
				w.change(func() { w.index, w.gate = 9, nil })
				w.want(status.Shaping)
			})
		})
	}
}

func TestWaitOutlastsAPassingFailureButNotALastingOne(t *testing.T) {
	for name, fault := range map[string]func(w *world, on bool){
		"half read": func(w *world, on bool) { w.failing["gather"] = on },
		"flapping":  func(w *world, on bool) { w.failing["engine"] = on },
		"half made": func(w *world, on bool) { w.mtu = map[bool]int{true: 9000, false: 1420}[on] },
	} {
		for _, passes := range []bool{true, false} {
			synctest.Test(t, func(t *testing.T) {
				w := newWorld(t, policy.WireGuard, tunnelRate, alice)
				fault(w, true)
				if passes {
					time.AfterFunc(secondLookTime/2, func() { w.do(func() { fault(w, false) }) })
				}
				// A device that cannot be seen may yet come.
				wantExit := !passes && name != "half read"
				if err := w.launchWith(w.system()); (err != nil) != wantExit || wantExit && w.rescuing {
					t.Fatalf("%s, passing %v: the error is %v, and the rule is set: %v", name, passes, err, w.rescuing)
				}
				if passes {
					w.want(status.Shaping)
				}
			})
		}
	}
}

func TestTheNameIsGuardedWithoutLockdown(t *testing.T) {
	for signal, stays := range map[syscall.Signal]bool{syscall.SIGINT: false, syscall.SIGUSR2: true} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, policy.Ethernet, "#")
			w.index = 0
			w.runWith(w.system())
			for _, index := range []int{0, 5, 6} {
				w.change(func() { w.index, w.gate, w.rescuing = index, nil, false })
				w.do(func() {
					if !w.rescuing || w.lockdown || w.guarded != index || !slices.Equal(w.rescuePorts, []uint16{22}) {
						t.Errorf("with device %d the rule lets out %d: %+v", index, w.guarded, w.coverFakes)
					}
				})
			}
			if err := w.stop(signal); err != nil || w.rescuing != stays {
				t.Errorf("after %v the rule stays: %v (%v)", signal, w.rescuing, err)
			}
		})
	}
}

func TestAFirewallThatFailsIsRefusedUnlessAccepted(t *testing.T) {
	for config, starts := range map[string]bool{"#": false, policy.LeakNoFirewall.Setting(): true} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, policy.Ethernet, config)
			sys := w.system()
			sys.guardWithRescue = func(string, int, []uint16) error { return errors.New("no nftables") }
			if err := w.launchWith(sys); (err == nil) != starts {
				t.Errorf("%s: the error is %v", config, err)
			}
		})
	}
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice}, func(t *testing.T, w *world) {
		w.change(func() { w.failing["fence"] = true })
		w.want(status.Blocked, "no-firewall")
		w.reload(tunnelRate + policy.LeakNoFirewall.Setting())
		w.want(status.Shaping)
	})
}

func TestTheFenceAdmitsOnlyPeersWithCover(t *testing.T) {
	inWorld(t, policy.WireGuard, tunnelRate, []policy.Peer{alice}, func(t *testing.T, w *world) {
		w.wantAdmitted(alice)
		w.change(func() { w.failing["load"], w.peers = true, append(w.peers, bob) })
		w.wantAdmitted(alice)
		w.change(func() { clear(w.failing) })
		w.wantAdmitted(alice, bob)

		// A packet for an unknown endpoint brings the next look forward.
		w.status()
		moved := bob
		moved.Endpoint = netip.MustParseAddrPort("192.0.2.9:9")
		w.do(func() { w.peers[1] = moved; w.fence.stray() })
		time.Sleep(2 * settleTime)
		w.wantAdmitted(alice, moved)

		w.change(func() { w.failing["route"] = true })
		w.want(status.Blocked, "re-timer cannot run")
		w.do(func() {
			if w.fence != nil {
				t.Error("the fence keeps the rescue ports from the peers")
			}
		})
	})
}

func TestAPeerWithoutItsRetimerIsBlockedAlone(t *testing.T) {
	const bypass = "[[flow]]\nname = 'backup'\ndst = '10.0.0.3'\nproto = 'udp'\nmode = 'bypass'"
	inWorld(t, policy.WireGuard, tunnelRate+bypass, []policy.Peer{alice, bob}, func(t *testing.T, w *world) {
		w.want(status.Shaping, "re-timer cannot run for 1 peer", "retime = false")
		w.wantAdmitted(alice)
		w.reload(tunnelRate + "retime = false\n" + bypass)
		w.want(status.Shaping, "!re-timer cannot run")
		w.wantAdmitted(alice, bob)
	})
}

func TestABlindRetimerBlocksAndACutPathDoesNot(t *testing.T) {
	for want, answers := range map[string]bool{status.Blocked: true, status.Shaping: false} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, policy.WireGuard, tunnelRate, alice)
			sys, received := w.system(), uint64(0)
			sys.gather = func(iface, name string, users []string) (host.Device, error) {
				d, err := w.gather(iface, name, users)
				if answers {
					received++
				}
				session := d.WireGuard.Sessions[alice.PublicKey]
				session.RxBytes = received
				d.WireGuard.Sessions[alice.PublicKey] = session
				return d, err
			}
			w.runWith(sys)
			w.change(func() { w.vpnDrops = true })
			time.Sleep(2 * blindAfter)
			w.want(want)
			w.change(func() { w.vpnDrops = false })
			time.Sleep(blindRetry)
			w.want(status.Shaping, "!re-timer")
		})
	}
}

func TestCPUsThatCannotBeKeptAwakeBlock(t *testing.T) {
	for _, c := range []struct {
		config      string
		neverSleeps bool
		want        string
	}{{"#", false, status.Blocked}, {"#", true, status.Shaping}, {"power_save = true", false, status.Shaping}} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, policy.Ethernet, c.config)
			w.failing["awake"], w.neverSleeps = true, c.neverSleeps
			w.run()
			for range 3 {
				w.want(c.want)
			}
			w.change(func() { clear(w.failing) })
			w.want(status.Shaping)
		})
	}
}

func TestAnEncryptedLinkWithNoGatewayBlocks(t *testing.T) {
	for _, c := range []struct {
		link         policy.Link
		config, want string
	}{
		{policy.WiFi, "#", status.Blocked}, {policy.MACsec, "#", status.Blocked}, {policy.Ethernet, "#", status.Shaping},
		{policy.WiFi, policy.LeakNoGateway.Setting(), status.Shaping},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, c.link, c.config)
			sys := w.system()
			sys.nextHop = func(int, bool) (netip.Addr, net.HardwareAddr) { return netip.Addr{}, nil }
			w.runWith(sys)
			w.want(c.want)
		})
	}
}

func TestANewCgroupIsReleasedOnlyOnceTheGateHasItsName(t *testing.T) {
	config := "[[flow]]\nname = 'many'\ncgroup = ["
	for i := range 3 * namesPerRound {
		config += fmt.Sprintf("'/c%d',", i)
	}
	inWorld(t, policy.Ethernet, config+"]\n[[flow]]\nname = 'rest'\nmode = 'bypass'", nil, func(t *testing.T, w *world) {
		for i, failing := range []bool{false, false, true, false} {
			dir, id := fmt.Sprint("/c", 100*i), uint64(20+i)
			w.do(func() { w.cgroups[dir], w.seen.Cgroup, w.failing["load"] = id, id, failing })
			for range 50 {
				time.Sleep(checkPeriod)
				w.do(func() {
					b := w.gate.binding
					if w.checked.Max(*b.Checked).Cgroup >= id && b.Cgroups[dir] != id {
						t.Fatalf("%s counts as checked, and the gate does not know it", dir)
					}
				})
			}
			w.do(func() {
				if (w.checked.Cgroup == id) == failing {
					t.Errorf("with cgroup %d, the gate has checked %+v", id, w.checked)
				}
			})
		}
	})
}
