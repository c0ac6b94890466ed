package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"pfshaper/internal/daemon/admin"
	"pfshaper/internal/status"
	"pfshaper/policy"
)

// routeOf is WireGuard's choice of a peer for an address, or -1.
func routeOf(peers []policy.Peer, a netip.Addr) int {
	best, bits := -1, -1
	for i, peer := range peers {
		for _, p := range peer.AllowedIPs {
			if p.Contains(a) && p.Bits() > bits {
				best, bits = i, p.Bits()
			}
		}
	}
	return best
}

// fate follows a TCP packet to an address through the attached gate. Every test file means that to be private.
func (w *world) fate(to netip.Addr) (passes bool, err error) {
	g := w.gate
	peer := routeOf(g.plan.Peers, to)
	i := slices.IndexFunc(g.plan.Flows, func(f policy.Flow) bool {
		return (len(f.Match.Peers) == 0 || slices.Contains(f.Match.Peers, peer)) && (len(f.Match.Proto) == 0 || f.Match.Proto[0] == syscall.IPPROTO_TCP)
	})
	if i < 0 || g.plan.Flows[i].Mode == policy.Blocked || w.link == policy.WireGuard && routeOf(w.peers, to) < 0 {
		return false, nil
	}
	f, e := g.plan.Flows[i], g.path.engine
	switch {
	case f.Mode != policy.Private:
		return true, fmt.Errorf("a packet to %s falls to the %s flow %q", to, f.Mode, f.Name)
	case e == nil || e.stopped || !slices.Equal(e.policy.IDs, g.binding.IDs):
		return false, errors.New("no clock runs the gate's flows")
	case w.link == policy.WireGuard && routeOf(w.peers, f.DummyDst) != routeOf(w.peers, to):
		return true, fmt.Errorf("a packet to %s goes to another peer than its flow's dummies, to %s", to, f.DummyDst)
	case w.link.Layer3() && e.policy.Plan.FrameSize != w.mtu && !w.failing["gather"]:
		return true, fmt.Errorf("frames of %d bytes on an MTU of %d", e.policy.Plan.FrameSize, w.mtu)
	}
	return e.rates.Shares[i].G > 0, nil
}

// lie returns an error unless a state is true of the fake kernel.
func (w *world) lie(state string, addresses []netip.Addr) error {
	gated := w.gate != nil && !w.displaced
	firewalled := w.lockdown && w.guarded != w.index
	switch state {
	case status.Waiting:
		if w.index != 0 && !w.down && !w.failing["gather"] {
			return errors.New("the device is up")
		}
	case status.Blocked:
		if w.index != 0 && !firewalled && !(gated && !w.gate.path.alive()) && !w.failing["gather"] {
			return errors.New("nothing blocks")
		}
	case status.Exposed:
		if gated && !w.failing["inspect"] && !w.failing["gather"] && w.gate.path.gate == w.gate && w.gate.path.engine == w.engine && w.gate.path.alive() {
			return errors.New("the gate is first")
		}
	case status.Shaping:
		if !gated || !w.gate.path.alive() {
			return errors.New("there is no gate in front, or no heartbeat")
		}
		for _, a := range addresses {
			if _, err := w.fate(a); err != nil {
				return err
			}
		}
	default:
		return errors.New("there is no such state")
	}
	return nil
}

func TestAnySequenceOfEventsEndsInATrueState(t *testing.T) {
	const rate = "rate = '10mbit'\n"
	configs := []string{
		rate, rate + "lockdown = true\n", rate + "metrics = '127.0.0.1:9477'\n", rate + "pair = true\n[peers]\nshare = 'online'\n",
		rate + "[[flow]]\nname = 'all'\ndummy_dst = '10.0.0.2'\n", // which has no plan for a second peer
		rate + "[[flow]]\nname = 'tcp'\nproto = 'tcp'\n[[flow]]\nname = 'rest'\nmode = 'open'\n",
		rate + "clock_cpu = 9\n", "rate = ", "",
	}
	candidates := []policy.Peer{peerAt(0, "10.0.0.0/24"), peerAt(1, "10.0.0.3/32"), peerAt(2, "10.0.0.2/32"), peerAt(3, "10.9.0.1/32")}
	var addresses []netip.Addr
	for _, text := range []string{"10.0.0.2", "10.0.0.3", "10.0.0.77", "10.9.0.1"} {
		addresses = append(addresses, netip.MustParseAddr(text))
	}
	operations := []string{"gather", "open", "load", "attach", "engine", "helper", "guard", "inspect", "detach", "shares", "rates", "route", "metrics", "awake", "fence"}

	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			link := rapid.SampledFrom([]policy.Link{policy.WireGuard, policy.WireGuard, policy.Ethernet, policy.Tunnel}).Draw(t, "link")
			w := newWorld(t, link, rapid.SampledFrom(configs[:3]).Draw(t, "first file"), candidates[0]).run()
			indices := 2
			// Each event draws first, and returns what it does to the host.
			events := map[string]func() func(){
				"delete":   func() func() { return func() { w.index, w.gate, w.displaced = 0, nil, false } },
				"create":   func() func() { return func() { indices++; w.index, w.gate, w.displaced = indices, nil, false } },
				"flap":     func() func() { return func() { w.down = !w.down } },
				"displace": func() func() { return func() { w.displaced = w.index != 0 } },
				"mend":     func() func() { return func() { clear(w.failing) } },
				"mtu": func() func() {
					mtu := rapid.SampledFrom([]int{1420, 1280, 9000}).Draw(t, "mtu")
					return func() { w.mtu = mtu }
				},
				"fail": func() func() {
					name := rapid.SampledFrom(operations).Draw(t, "operation")
					return func() { w.failing[name] = true }
				},
				"peer": func() func() {
					p := rapid.SampledFrom(candidates).Draw(t, "peer")
					return func() {
						before := len(w.peers)
						if w.peers = slices.DeleteFunc(w.peers, func(q policy.Peer) bool { return q.PublicKey == p.PublicKey }); len(w.peers) == before {
							w.peers = append(w.peers, p)
						}
					}
				},
				"reload": func() func() { w.reload(rapid.SampledFrom(configs).Draw(t, "file")); return func() {} },
				"rate": func() func() {
					w.ask(admin.Request{Op: admin.Rate, Rate: rapid.SampledFrom([]string{"2mbit", "30mbit", "1kbit"}).Draw(t, "rate")})
					return func() {}
				},
			}
			actions := map[string]func(*rapid.T){}
			for name, event := range events {
				actions[name] = func(t *rapid.T) {
					w.change(event())
					r := w.status()
					time.Sleep(time.Duration(handoverNS))
					w.do(func() {
						if err := w.lie(r.State, addresses); err != nil {
							t.Fatalf("status says %s, but %v; the warnings are %q", r.State, err, r.Warnings)
						}
					})
				}
			}
			t.Repeat(actions)

			// Once every cause has passed, nobody stays locked out.
			w.change(func() {
				clear(w.failing)
				w.index, w.down, w.mtu, w.peers = max(w.index, indices), false, 1420, slices.Clone(candidates)
			})
			if a := w.reload(rate); a.Error != "" {
				t.Fatalf("the last reload: %s", a.Error)
			}
			time.Sleep(3 * time.Second)
			w.want(status.Shaping, "!stays in force")
			w.do(func() {
				for _, a := range addresses {
					if passes, err := w.fate(a); !passes || err != nil {
						t.Fatalf("in the end a packet to %s passes: %v, %v", a, passes, err)
					}
				}
			})
		})
	})
}
