package e2e

import (
	"encoding/binary"
	"math"
	"testing"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
	"pfshaper/internal/check/netlab/labtest"
)

// outerMarks counts the values of the outer header's DSCP, ECN and flow label.
func outerMarks(frames netlab.Frames) map[uint32]int {
	marks := map[uint32]int{}
	for _, f := range frames {
		word := binary.BigEndian.Uint32(f.Data[14:])
		if f.Headers().Src.Is4() {
			word >>= 16 // the rest is the length
		}
		marks[word]++
	}
	return marks
}

func TestTunnelShowsOneConstantStream(t *testing.T) {
	for _, c := range []struct {
		name, outer      string
		inside4, inside6 bool
	}{
		{"both in 4", netlab.Far4, true, true},
		{"4 in 6", netlab.Far6, true, false},
		{"6 in 6", netlab.Far6, false, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newWGTunnel(t, c.outer, c.inside4, c.inside6)
			d := labtest.Shape(t, w.Near, w.near.name, tunnelConfig(tunnelMTU))
			size := wgFrameSize(c.outer)

			var idle netlab.Frames
			answers := wireAt(t, w.Near, func() { idle = withoutHandshakes(wireAt(t, w.Far, aWhile)) })
			expectConstant(t, "idle", idle, size, tunnelSlots())
			if answers = withoutHandshakes(answers); len(answers) > 0 {
				t.Errorf("the stock peer answered the dummies: frames by size %v", answers.Sizes())
			}

			const expeditedWithECN = 0xb8 | 2
			busy := withoutHandshakes(wireAt(t, w.Far, func() {
				for inner, present := range map[string]bool{netlab.FarInner4: c.inside4, netlab.FarInner6: c.inside6} {
					if !present {
						continue
					}
					marked := reachingProbe(t, w.Near, w.Far, netlab.At(inner, 4001),
						netlab.IntOption(unix.IPPROTO_IP, unix.IP_TOS, expeditedWithECN),
						netlab.IntOption(unix.IPPROTO_IPV6, unix.IPV6_TCLASS, expeditedWithECN))
					expectCarried(t, marked, func() {
						ctx := labtest.Context(t, tunnelPatience)
						labtest.Must(netlab.Transfer(ctx, w.Near, w.Far, netlab.At(inner, 4002), int64(tunnelSlots()*tunnelMTU*0.75)))(t)
					})
				}
			}))
			expectConstant(t, "busy", busy, size, tunnelSlots())
			if marks := outerMarks(append(idle, busy...)); len(marks) != 1 {
				t.Errorf("the outer headers differ in DSCP, ECN or flow label: %x", marks)
			}

			// Whether a bill counts the Ethernet header makes a difference of 1%.
			onWire := tunnelSlots() * float64(size) * 86400
			if stated := labtest.Must(d.Status())(t).BytesPerDay; math.Abs(stated/onWire-1) > 0.015 {
				t.Errorf("the stated cost is %.0f bytes a day, and the wire carries %.0f", stated, onWire)
			}
		})
	}
}

func TestTunnelSurvivesRekey(t *testing.T) {
	w := newWGTunnel(t, netlab.Far4, true, false)
	labtest.Shape(t, w.Near, w.near.name, tunnelConfig(tunnelMTU))
	for _, starter := range []wgDevice{w.far, w.near} {
		frames := wireAt(t, w.Far, func() {
			expectCarried(t, w.up, func() {
				aWhile()
				starter.expireSessions(t)
				labtest.Check(t, w.down.Reach(t.Context(), tunnelPatience))
				aWhile()
			})
		})
		if n := len(wgSessions(frames)); n < 2 {
			t.Errorf("the capture shows %d session, so there was no rekey", n)
		}
		expectConstant(t, "across the rekey", withoutHandshakes(frames), wgFrameSize(netlab.Far4), tunnelSlots())
	}
}

func TestTunnelWarnsUntilBothEndsShape(t *testing.T) {
	w := newWGTunnel(t, netlab.Far4, true, false)
	near := labtest.Shape(t, w.Near, w.near.name, tunnelConfig(tunnelMTU))
	awaitWarning(t, near, inboundWarning, true)

	far := labtest.Shape(t, w.Far, w.far.name, tunnelConfig(tunnelMTU))
	awaitWarning(t, near, inboundWarning, false)
	awaitWarning(t, far, inboundWarning, false)
	back := wireAt(t, w.Near, func() { expectCarried(t, w.down, aWhile) })
	expectConstant(t, "the way back", withoutHandshakes(back), wgFrameSize(netlab.Far4), tunnelSlots())
}

func TestTunnelWarnsOfVanishingDummies(t *testing.T) {
	// A TUN device's reader has stopped, so its queue fills and the rest is dropped.
	p := labtest.Pair(t)
	labtest.Program(t, "ip")
	script(t, p.Near, "ip tuntap add tun0 mode tun; ip address add %s peer %s dev tun0; ip link set tun0 txqueuelen 10 up", netlab.NearInner4, netlab.FarInner4)
	fd := -1
	labtest.Check(t, p.Near.Do(func() (err error) {
		if fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
			return err
		}
		request, _ := unix.NewIfreq("tun0")
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		return unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
	}))
	defer unix.Close(fd)
	awaitWarning(t, labtest.Shape(t, p.Near, "tun0", tunnelConfig(1500)), vanishingWarning, true)
}

// Words that tell the warnings apart.
const (
	inboundWarning   = "inbound"
	vanishingWarning = "vanishing"
	retimerWarning   = "re-timer cannot run"
)
