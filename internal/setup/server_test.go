package setup

import (
	"bytes"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.zx2c4.com/wireguard/wgctrl/wgtypes"

	"pfshaper/internal/cli"
	"pfshaper/internal/network"
	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
	"pfshaper/policy"
)

func TestTheServerIsPairedAndFollowsItsClients(t *testing.T) {
	f := newServerFake(t, true)
	if p := f.plan(); !p.Pairing.Enabled || p.Pairing.Cover != policy.AsAsked || !p.ShareOnline || !p.Lockdown || p.RateBPS != 100e6 || p.Pairing.RateInBPS != 100e6 {
		t.Errorf("the plan is %+v", p)
	}
	if strings.Contains(f.out.String(), "reboot") || !f.has("is-enabled pfshaperd@cover0") {
		t.Errorf("under systemd the set-up must outlast a reboot: %v\n%s", f.kernel, &f.out)
	}
	f.check(f.Setup(t.Context(), ServerOptions{RateInBPS: 40e6}))
	f.wantError(f.Setup(t.Context(), ServerOptions{RateBPS: 200e6}), "--batched")
	f.check(f.Setup(t.Context(), ServerOptions{RateBPS: 200e6, Batched: new(true)}))
	if p := f.plan(); p.RateBPS != 200e6 || p.Pairing.RateInBPS != 40e6 {
		t.Errorf("the rates are %v and %v, want 200 and 40 Mbit/s", p.RateBPS, p.Pairing.RateInBPS)
	}
}

func TestTheServerFitsItsMachine(t *testing.T) {
	f := newFake(t, false)
	f.kernel["udp port 51820"] = ""
	f.links[0].Routes = append(f.links[0].Routes, netip.MustParsePrefix("10.0.0.0/8"))
	f.put("/etc/resolv.conf", "nameserver 127.0.0.53\n")
	f.put("/run/systemd/resolve/resolv.conf", "nameserver fe80::1%eth0\nnameserver 192.0.2.53\nnameserver 192.0.2.54\nnameserver 2001:db8::53\n")
	f.put("/etc/ssh/sshd_config.d/port.conf", "#Port 23\n Port 2222 # moved\n")
	f.check(f.Setup(t.Context(), ServerOptions{Address: "203.0.113.7", RateBPS: 100e6}))
	f.wantIn("the message", f.out.String(), "must forward UDP port 51821", "will not survive a reboot")
	// Forwarding must not cost the server the IPv6 route that its router advertises.
	f.wantIn("the host", f.kernel["tunnel cover0"], "172.27.184.1/22", "eth0/accept_ra = 2\nsetting "+network.Forwarding6+" = 1", "dnat ip to 192.0.2.53\n")
	if v := f.invite("laptop"); v.Port != 51821 || !slices.Equal(v.SSHPorts, []uint16{22, 2222}) {
		t.Errorf("the invitation has the ports %d and %d", v.Port, v.SSHPorts)
	}
}

func TestLeaveKeepsTheForwardingThatOthersNeed(t *testing.T) {
	router := newFake(t, false)
	router.put("/proc/sys/"+network.Forwards4("eth0"), "1")
	router.put("/proc/sys/"+network.Forwarding6, "1")
	router.check(router.Setup(t.Context(), serverOptions))
	router.wantIn("the host", router.kernel["tunnel cover0"], `ipv4 iifname "eth0" accept`)
	withDocker := newServerFake(t, false)
	withDocker.links = append(withDocker.links, network.Link{Name: "docker0", Guests: true})
	withDocker.put("/proc/sys/"+network.Forwarding4, "1")
	for _, f := range []*fake{router, withDocker} {
		if f.check(f.Leave(t.Context(), false)); f.sysctl(network.Forwards4("eth0")) != "1" || f.sysctl(network.Forwarding6) != "1" {
			t.Error("leave turned forwarding off")
		}
	}
}

func TestClientsReachLastsUntilItIsReplaced(t *testing.T) {
	f := newServerFake(t, false)
	f.check(f.Setup(t.Context(), ServerOptions{Reach: prefixes("192.168.1.0/24")}))
	f.check(f.Setup(t.Context(), ServerOptions{Port: 443}))
	f.wantIn("the host", f.kernel["tunnel cover0"], "ip daddr 192.168.1.0/24 accept")
	if f.check(f.Setup(t.Context(), ServerOptions{Reach: []netip.Prefix{}})); strings.Contains(f.kernel["tunnel cover0"], "192.168.1.0/24") {
		t.Error("'--clients-reach none' left the prefix open")
	}
}

func TestRevokeNeedsNoDaemon(t *testing.T) {
	f := newServerFake(t, false)
	f.invite("laptop")
	delete(f.kernel, "daemon cover0")
	if f.check(f.Revoke(t.Context(), "laptop")); f.kernel["peers cover0"] != "" {
		t.Error("the laptop is still admitted")
	}
}

func TestBadSettingsChangeNothing(t *testing.T) {
	f := newFake(t, false)
	f.kernel["udp port 53"] = ""
	bare := f.state()
	f.wantError(f.Setup(t.Context(), ServerOptions{RateBPS: 1e6}), "--address")
	f.wantError(f.Setup(t.Context(), ServerOptions{Address: "a.example", RateBPS: 1e6, Port: 53}), "another program")
	f.wantError(f.Setup(t.Context(), ServerOptions{Address: "a.example", RateBPS: 1e6, Subnet: netip.MustParsePrefix("192.168.0.0/16")}), "--subnet")
	if err := f.Setup(t.Context(), ServerOptions{Address: "a.example", RateBPS: 10}); cli.Code(err) != cli.ExitUsage {
		t.Errorf("a rate of 10 bit/s gave %v", err)
	}
	f.wantError(f.tryInvite(t.Context(), "laptop", InviteOptions{}, io.Discard), "pfshaper setup")
	f.wantState("after refusals", bare)
}

func TestNamesAreText(t *testing.T) {
	f := newServerFake(t, false)
	before := f.state()
	names := []string{"../../etc/passwd", "$(reboot) `id` ; #", `"a" 'b' \`, "[Peer]", "PostUp = id", "Zoë", "笔记本", "-x", "%s"}
	for _, name := range names {
		if v := f.invite(name); v.Name != name {
			t.Errorf("the invitation of %q has the name %q", name, v.Name)
		}
	}
	if len(strings.Fields(f.kernel["peers cover0"])) != len(names) || len(f.state()) != len(before) || f.kernel["daemon cover0"] != before["daemon cover0"] {
		t.Errorf("a name became a setting or a file:\n%v", f.state())
	}
	if f.invite("Zoe\u0308").Name != "Zoë" {
		t.Error("another spelling of one name made another member")
	}
	var list bytes.Buffer
	f.check(f.ListMembers(t.Context(), &list))
	f.wantIn("the list", list.String(), names...)
	for _, name := range []string{"", " ", "a\nPostUp = id", "a\x1b[2J", "\xff", "a\u202e", strings.Repeat("n", 65)} {
		f.wantError(f.tryInvite(t.Context(), name, InviteOptions{}, io.Discard), "cannot be a name")
	}
	f.wantError(f.Leave(t.Context(), false), "--force")
	for _, name := range names {
		f.check(f.Revoke(t.Context(), name))
	}
	if f.kernel["tunnel cover0"] != before["tunnel cover0"] || len(f.state()) != len(before) {
		t.Errorf("revoking everyone left:\n%v", f.kernel)
	}
}

func TestInviteKeepsClearOfTheAdministratorsPeers(t *testing.T) {
	f := newFake(t, false)
	f.check(f.Setup(t.Context(), ServerOptions{Address: "a.example", RateBPS: 1e7, Subnet: netip.MustParsePrefix("10.1.1.0/29")}))
	first := f.invite("first")
	r := f.record("cover0")
	r.Server.Members = append(r.Server.Members, record.Member{Name: "office", PublicKey: first.ServerKey, Extras: record.Extras{AllowedIPs: prefixes("10.1.1.3/32", "10.1.1.4/31")}})
	f.check(f.records().Write(r))
	f.check(f.Revoke(t.Context(), "first"))
	f.wantError(f.tryInvite(t.Context(), "office", InviteOptions{}, io.Discard), "added by hand")
	if got := fmt.Sprint(f.invite("second").Addresses[0], f.invite("third").Addresses[0]); got != "10.1.1.6/29 10.1.1.2/29" {
		t.Errorf("the addresses are %s, want the one that was never used first", got)
	}
	f.wantError(f.tryInvite(t.Context(), "fourth", InviteOptions{}, io.Discard), "are taken")
	f.check(f.Setup(t.Context(), ServerOptions{Port: 443}))
	f.wantIn("after a change of port", f.kernel["tunnel cover0"]+f.out.String(), `"office" for [10.1.1.3/32 10.1.1.4/31]`, "port 443", "invitations have changed")
}

func TestAnInvitationForAMachinesOwnKey(t *testing.T) {
	server, laptop := newServerFake(t, false), newFake(t, false)
	key, err := wgtypes.GeneratePrivateKey()
	server.check(err)
	var file bytes.Buffer
	server.check(server.tryInvite(t.Context(), "laptop", InviteOptions{PublicKey: key.PublicKey().String() + "\n"}, &file))
	v, err := invitation.Read(&file)
	if server.check(err); v.PrivateKey != "" {
		t.Error("the invitation holds a private key")
	}
	server.wantError(server.tryInvite(t.Context(), "twin", InviteOptions{PublicKey: key.PublicKey().String()}, io.Discard), "in use")
	server.wantError(server.tryInvite(t.Context(), "laptop", InviteOptions{PublicKey: v.ServerKey}, io.Discard), "in use")
	laptop.wantError(laptop.join(v, JoinOptions{}), "--private-key")
	laptop.wantError(laptop.join(v, JoinOptions{PrivateKey: v.ServerKey}), "--private-key")
	laptop.check(laptop.join(v, JoinOptions{PrivateKey: key.String()}))
	laptop.check(laptop.join(v, JoinOptions{}))
}
