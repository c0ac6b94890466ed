package setup

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/setup/wire"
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
			c.options.Ask = func(always, onDemand Offer) (policy.Cover, error) {
				asked++
				// 28 Mbit/s is 302.4 GB a day, and each frame of 1420 bytes takes 1480.
				f.wantIn("the offers", always.Cost+onDemand.Cost, "9.771 TB a month", "48.04 GB a month", "13.13 GB for each hour")
				return policy.OnDemand, nil
			}
		}
		f.check(f.join(v, c.options))
		f.check(f.join(v, c.options))
		p := f.plan()
		if asked != c.asked || p.Pairing.Cover != c.want || (p.Pairing.DataCapBytes == 300e9) != (c.options.DataCap != "") ||
			p.RateBPS != 3e6 || p.Pairing.RateInBPS != 25e6 || !p.Lockdown {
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

func TestTheKillSwitchAndTheDaemonComeBeforeTheTunnel(t *testing.T) {
	f, _ := newClientFake(t, false)
	f.did = append(f.did, "then")
	f.check(f.Leave(t.Context(), false))
	want := []string{"nft -f", "pfshaper lockdown", "pfshaperd", "wg-quick up", "pfshaper refresh", "then", "kill", "wg-quick down", "pfshaper unload", "nft delete"}
	if !slices.EqualFunc(f.did, want, strings.HasPrefix) {
		t.Errorf("the commands were %q, want %q", f.did, want)
	}
}

func TestAJoinThatIsNotCoveredIsUndone(t *testing.T) {
	v := newServerFake(t, false).invite("laptop")
	for complaint, spoil := range map[string]func(*fake){
		"does not answer at 203.0.113.7:51820": func(f *fake) { f.serverAt = netip.Addr{} },
		"cannot be resolved":                   func(f *fake) { f.names = nil },
		"no route":                             func(f *fake) { f.names[v.Server] = []netip.Addr{netip.MustParseAddr("127.0.0.1")} },
		"what the server sends is not covered": func(f *fake) { f.sample.In = wire.Stream{nil, {92, 124}, nil, {92, 124}} },
		"what this machine sends is not":       func(f *fake) { f.sample.Out[1] = f.sample.In[1] },
		"blocked; this host is too slow":       func(f *fake) { f.overloaded, f.sample = true, wire.Sample{} },
		"another VPN":                          func(f *fake) { f.kernel["rules"] = "32764:\tfrom all lookup main suppress_prefixlength 0\n" },
		"subnet 10.137.72.0/22 is in use": func(f *fake) {
			f.network.Routes = append(f.network.Routes, Route{netip.MustParsePrefix("10.137.73.0/24"), "eth0"})
		},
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
	f.serverAt = netip.Addr{}
	f.wantError(f.join(v, JoinOptions{UpBPS: 1e6}), "does not answer", "left running")
	f.wantState("after a repair without the server", whole)
}

func TestJoinRefusesASecondRole(t *testing.T) {
	f, _ := newClientFake(t, false)
	other := newServerFake(t, false)
	v := other.invite("laptop")
	f.wantError(f.join(v, JoinOptions{}), "another server", "leave")
	f.wantError(f.Setup(t.Context(), serverOptions), "leave")
	other.wantError(other.join(v, JoinOptions{}), "is a server")
	other.wantError(other.Pause(t.Context(), time.Minute), "no kill switch")

	before := other.state()
	other.namespace = "ip netns laptop"
	other.check(other.join(v, JoinOptions{}))
	other.check(other.Leave(t.Context(), false))
	delete(before, "refresher cover0") // the fake has one process id for all
	other.wantState("after another namespace has joined and left", before)
}

func TestJoinFitsItsMachine(t *testing.T) {
	f, v := newFake(t, false), newServerFake(t, false).invite("laptop")
	f.network.Devices[1] = "br-wan"
	f.put("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")
	f.put("/proc/self/status", "Name:\tpfshaper\nPPid:\t7\n")
	f.put("/proc/7/environ", "A=b\x00SSH_CONNECTION=192.0.2.9 50000 192.168.1.5 2200\x00")
	f.put("/proc/self/net/tcp", " 0: 0501A8C0:0898 090200C0:C350 01 0\n 1: 00000000:0016 00000000:0000 0A 0\n 2: 0100007F:0016 0100007F:C351 01 0\n")
	f.names[v.Server] = []netip.Addr{netip.MustParseAddr("2001:db8::7"), publicAddress, netip.MustParseAddr("203.0.113.1")}
	v.MaxDownBPS = 10e6
	f.check(f.join(v, JoinOptions{}))
	table := f.kernel["table cover0"]
	f.wantIn("the table", table, "tcp sport { 2200 } goto outside", "ip daddr 203.0.113.7 tcp dport { 22 } goto outside", `oifname "docker*" accept`)
	f.wantIn("the files", f.text(wireGuardFile)+f.text(shaperFile), "Address = 10.137.72.2/22\n", "AllowedIPs = 0.0.0.0/0\n", "203.0.113.7:51820", `rate_in = "10mbit"`)
	if strings.Contains(table, `"br-*"`) {
		t.Error("the kill switch takes the uplink for a bridge of containers")
	}
}

func TestRefreshFollowsTheServerButNotALie(t *testing.T) {
	f, v := newClientFake(t, true)
	f.edit(firewallFile, "# ip daddr 192.168.1.0/24", "ip daddr 192.168.1.0/24")
	delete(f.kernel, "table cover0")
	f.check(f.Refresh(t.Context(), ""))
	if f.wantIn("the table", f.kernel["table cover0"], "\tip daddr 192.168.1.0/24"); f.askedVia != nil {
		t.Error("the name was looked up outside a tunnel that works")
	}

	before := f.state()
	f.serverAt, f.names[v.Server] = netip.MustParseAddr("2001:db8::8"), []netip.Addr{netip.MustParseAddr("198.51.100.66")}
	f.check(f.Refresh(t.Context(), ""))
	f.wantState("after a false answer", before)

	f.names[v.Server] = append(f.names[v.Server], f.serverAt)
	f.check(f.Refresh(t.Context(), ""))
	f.wantIn("after the move", f.text(wireGuardFile)+f.kernel["table cover0"]+list(f.askedVia),
		"Endpoint = [2001:db8::8]:51820", "ip6 daddr 2001:db8::8 tcp dport", "\tip daddr 192.168.1.0/24", "192.168.1.1")
}

func TestAPauseHasBothLimitsAndShowsInStatus(t *testing.T) {
	f, _ := newClientFake(t, false)
	closed := f.state()
	f.now = time.Unix(1_900_000_000, 5e8)
	f.wantError(f.Pause(t.Context(), 25*time.Hour), "at most 24 hours")
	f.check(f.Pause(t.Context(), 5*time.Minute))
	f.wantIn("the pause", f.kernel["pause"]+f.PauseWarning("cover0"), "ipv4 timeout 300s, ipv6 timeout 300s", "meta time < 1900000301 ", "paused until")
	if f.now = f.now.Add(301 * time.Second); f.PauseWarning("cover0") != "" {
		t.Error("status still warns after the pause")
	}
	f.check(f.Pause(t.Context(), 0))
	f.wantState("after 'pause 0'", closed)
}
