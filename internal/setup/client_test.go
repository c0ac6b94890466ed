package setup

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/network/reach"
	"pfshaper/internal/setup/proof"
	"pfshaper/internal/units"
	"pfshaper/policy"
)

func TestJoinAsksOnlyWhatNothingElseSays(t *testing.T) {
	v := newServerFake(t, false).invite("laptop")
	for _, c := range []struct {
		options  JoinOptions
		terminal bool
		asked    int
		want     policy.Cover
	}{
		{JoinOptions{}, true, 1, policy.OnDemand},
		{JoinOptions{}, false, 0, policy.Always},
		{JoinOptions{Cover: policy.Always}, true, 0, policy.Always},
		{JoinOptions{DataCap: "300 GB\nper month"}, true, 0, policy.OnDemand},
	} {
		f, asked := newFake(t, false), 0
		if c.terminal {
			c.options.Ask = func(offers []Offer) (policy.Cover, units.Hours, error) {
				asked++
				// 28 Mbit/s is 302.4 GB a day, and each frame of 1420 bytes takes 1480.
				f.wantIn("the offers", fmt.Sprint(offers), "9.771 TB a month", "TB a month for 07:00-23:00", "96.08 GB a month", "6.566 GB for each hour")
				return policy.OnDemand, units.Hours{}, nil
			}
		}
		f.check(f.join(v, c.options))
		f.check(f.join(v, c.options))
		p := f.plan()
		rates := map[policy.Cover][2]float64{policy.Always: {3e6, 25e6}, policy.OnDemand: {1e6, 13e6}}[c.want]
		if asked != c.asked || p.Pairing.Cover != c.want || (p.Pairing.DataCapBytes == 300e9) != (c.options.DataCap != "") ||
			p.RateBPS != rates[0] || p.Pairing.RateInBPS != rates[1] || !p.Lockdown {
			t.Errorf("%+v: asked %d times, and the plan is %+v", c, asked, p)
		}
	}
}

func TestADataCapIsNeverDroppedInSilence(t *testing.T) {
	f, v := newClientFake(t, false)
	f.wantError(f.join(v, JoinOptions{DataCap: "5GB/day"}), "--cover on-demand")
	f.check(f.join(v, JoinOptions{DataCap: "5GB/day", Cover: policy.OnDemand}))
	f.wantError(f.join(v, JoinOptions{Cover: policy.Always}), "--data-cap none")
	f.check(f.join(v, JoinOptions{Cover: policy.Always, DataCap: NoDataCap}))
}

func TestHoursAreAKindOfCover(t *testing.T) {
	f, v := newClientFake(t, false)
	hours, err := units.ParseHours("7-23")
	f.check(err)
	f.wantError(f.join(v, JoinOptions{Cover: policy.ByHours}), "--hours")
	f.wantError(f.join(v, JoinOptions{Hours: hours, Cover: policy.Always}), "leave --cover out")
	f.check(f.join(v, JoinOptions{Hours: hours}))
	f.check(f.join(v, JoinOptions{DataCap: "5GB/day"}))
	if p := f.plan().Pairing; p.Cover != policy.ByHours || p.Hours != hours {
		t.Errorf("the plan has %+v", p)
	}
	f.check(f.join(v, JoinOptions{Cover: policy.OnDemand}))
	if p := f.plan().Pairing; p.Cover != policy.OnDemand || !p.Hours.IsZero() {
		t.Errorf("the plan has %+v", p)
	}
}

func TestLeaveEndsTheDaemonFirstAndTheGateLast(t *testing.T) {
	f, _ := newClientFake(t, false)
	f.did = nil
	f.check(f.Leave(t.Context(), false))
	if want := []string{"stop daemon", "remove network", "unload"}; !slices.Equal(f.did, want) {
		t.Errorf("the steps were %q, want %q", f.did, want)
	}
}

func TestAJoinThatIsNotCoveredIsUndone(t *testing.T) {
	v := newServerFake(t, false).invite("laptop")
	for complaint, spoil := range map[string]func(*fake){
		"does not answer at vpn.example.org":   func(f *fake) { f.answers = false },
		"could not make the device":            func(f *fake) { f.fault = "make the device" },
		"but it routes nothing":                func(f *fake) { f.reached.Route = reach.Finding{Found: "it routes nothing"} },
		"but it has no resolver":               func(f *fake) { f.reached.Name = reach.Finding{Found: "it has no resolver"} },
		"cannot be resolved":                   func(f *fake) { f.names = nil },
		"no route":                             func(f *fake) { f.names[v.Server] = []netip.Addr{netip.MustParseAddr("127.0.0.1")} },
		"what the server sends is not covered": func(f *fake) { f.sample.In = proof.Stream{nil, {92, 124}, nil, {92, 124}} },
		"what this machine sends is not":       func(f *fake) { f.sample.Out[1] = f.sample.In[1] },
		"blocked; this host is too slow":       func(f *fake) { f.overloaded, f.sample = true, proof.Sample{} },
		"another VPN":                          func(f *fake) { f.kernel["wg-quick"] = "" },
		"an address that the tunnel needs":     func(f *fake) { f.links[0].Addrs = prefixes("10.137.72.2/24") },
	} {
		f := newFake(t, true)
		spoil(f)
		bare := f.state()
		f.wantError(f.join(v, JoinOptions{}), complaint)
		f.wantState("after: "+complaint, bare)
	}
}

func TestAFailedRepairUncoversNothing(t *testing.T) {
	f, v := newClientFake(t, false)
	whole := f.state()
	delete(f.kernel, "daemon cover0")
	f.answers = false
	f.wantError(f.join(v, JoinOptions{UpBPS: 1e6}), "does not answer", "left running")
	f.wantState("after a repair without the server", whole)
}

func TestJoinRefusesASecondRole(t *testing.T) {
	f, _ := newClientFake(t, false)
	other := newServerFake(t, false)
	v := other.invite("laptop")
	f.wantError(f.Setup(t.Context(), serverOptions), "leave")
	other.wantError(other.join(v, JoinOptions{}), "is a server")
	other.wantError(other.Pause(time.Minute), "no kill switch")

	before := other.state()
	other.namespace = "ip netns laptop"
	other.check(other.join(v, JoinOptions{}))
	other.check(other.Leave(t.Context(), false))
	other.wantState("after another namespace has joined and left", before)
}

func TestJoinFitsItsMachine(t *testing.T) {
	f, v := newFake(t, false), newServerFake(t, false).invite("laptop")
	f.put("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")
	f.put("/proc/self/status", "Name:\tpfshaper\nPPid:\t7\n")
	f.put("/proc/7/environ", "A=b\x00SSH_CONNECTION=192.0.2.9 50000 192.168.1.5 2200\x00")
	f.put("/proc/self/net/tcp", " 0: 0501A8C0:0898 090200C0:C350 01 0\n 1: 00000000:0016 00000000:0000 0A 0\n 2: 0100007F:0016 0100007F:C351 01 0\n")
	f.names[v.Server] = []netip.Addr{netip.MustParseAddr("2001:db8::7"), publicAddress, netip.MustParseAddr("203.0.113.1")}
	v.MaxDownBPS = 10e6
	f.check(f.join(v, JoinOptions{}))
	f.wantIn("the host", f.kernel["tunnel cover0"]+f.kernel["daemon cover0"], "at 203.0.113.1:51820 for [0.0.0.0/0]", "address 10.137.72.2/22\nsetting",
		"th dport 2200 fib daddr type local goto outside", `rate_in = "10mbit"`)
	f.wantIn("NetworkManager's file", f.text(networkManagerPath(f.record("cover0"))), "interface-name:cover0\nmanaged=0", "[connectivity]\nenabled=false")
}

func TestAllowLANTakesOnlyThePresentNetwork(t *testing.T) {
	f, v := newClientFake(t, false)
	f.links[0].Routes = append(f.links[0].Routes, prefixes("192.0.0.0/4", "10.0.0.0/8")...)
	f.check(f.join(v, JoinOptions{AllowLAN: new(true)}))
	f.check(f.join(v, JoinOptions{}))
	if lan := f.record("cover0").Client.LAN; !slices.Equal(lan, prefixes("192.168.1.0/24", "2001:db8:1::/64")) {
		t.Errorf("the local network is %v", lan)
	}
	f.wantIn("the message", f.out.String(), "That traffic shows")
	f.check(f.join(v, JoinOptions{AllowLAN: new(false)}))
	if strings.Contains(f.kernel["tunnel cover0"], "192.168.1.0") {
		t.Error("--allow-lan=false left the local network open")
	}
}

func TestAPauseWritesNothingAndIsReadBack(t *testing.T) {
	for _, daemon := range []string{"runs", "is gone", "is stuck"} {
		f, _ := newClientFake(t, false)
		if daemon == "is gone" {
			delete(f.kernel, "daemon cover0")
		}
		f.before = func(step string) error {
			if daemon == "is stuck" && step == "ask pause" {
				return errors.New("no answer")
			}
			return nil
		}
		f.wantError(f.Pause(25*time.Hour), "at most 24 hours")
		f.check(f.Pause(5 * time.Minute))
		if f.kernel["pause"] != "5m0s" || f.has("daemon cover0") != (daemon == "runs") {
			t.Errorf("the daemon %s, and the kernel holds %q", daemon, f.kernel["pause"])
		}
		open := f.state()
		f.check(f.Pause(0))
		delete(open, "pause")
		f.wantState("after 'pause 0'", open)
	}
}
