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
	"pfshaper/internal/setup/invitation"
	"pfshaper/policy"
)

func (f *fake) plan() *policy.Plan {
	f.t.Helper()
	config, err := policy.Parse(shaperFile, []byte(f.kernel["daemon cover0"]))
	f.check(err)
	plan, err := config.Plan(onePeer)
	f.check(err)
	return plan
}

func TestTheServerIsPairedAndFollowsItsClients(t *testing.T) {
	f := newServerFake(t, true)
	if p := f.plan(); !p.Pairing.Enabled || p.Pairing.Cover != policy.AsAsked || !p.ShareOnline || !p.Lockdown || p.RateBPS != 100e6 || p.Pairing.RateInBPS != 100e6 {
		t.Errorf("the plan is %+v", p)
	}
	if strings.Contains(f.out.String(), "reboot") || !f.has("is-enabled wg-quick@cover0") || !f.has("is-enabled pfshaper-firewall@cover0") {
		t.Errorf("under systemd the set-up must outlast a reboot: %v\n%s", f.kernel, &f.out)
	}
	f.check(f.Setup(t.Context(), ServerOptions{RateInBPS: 40e6}))
	f.check(f.Setup(t.Context(), ServerOptions{RateBPS: 200e6}))
	if p := f.plan(); p.RateBPS != 200e6 || p.Pairing.RateInBPS != 40e6 {
		t.Errorf("the rates are %v and %v, want 200 and 40 Mbit/s", p.RateBPS, p.Pairing.RateInBPS)
	}
}

func TestTheServerFitsItsMachine(t *testing.T) {
	f := newFake(t, false)
	f.kernel["port 51820"] = ""
	f.network.Routes = append(f.network.Routes, Route{netip.MustParsePrefix("10.0.0.0/8"), "eth0"})
	f.put("/etc/resolv.conf", "nameserver 127.0.0.53\n")
	f.put("/run/systemd/resolve/resolv.conf", "nameserver fe80::1%eth0\nnameserver 192.0.2.53\nnameserver 192.0.2.54\nnameserver 2001:db8::53\n")
	f.put("/etc/ssh/sshd_config.d/port.conf", "#Port 23\n Port 2222 # moved\n")
	f.check(f.Setup(t.Context(), ServerOptions{Address: "203.0.113.7", RateBPS: 100e6}))
	f.wantIn("the message", f.out.String(), "must forward UDP port 51821", "will not survive a reboot")
	// Forwarding must not cost the server the IPv6 route that its router advertises.
	f.wantIn(wireGuardFile, f.text(wireGuardFile), "172.27.184.1/22", "eth0/accept_ra=2 "+forwarding6+"=1")
	f.wantIn(firewallFile, f.text(firewallFile), "dnat ip to 192.0.2.53\n", "dnat ip6 to 2001:db8::53\n", `ipv4 iifname { "eth0" }`)
	if v := f.invite("laptop"); v.Port != 51821 || !slices.Equal(v.SSHPorts, []uint16{22, 2222}) {
		t.Errorf("the invitation has the ports %d and %d", v.Port, v.SSHPorts)
	}
}

func TestARouterKeepsForwarding(t *testing.T) {
	router := newFake(t, false)
	router.put("/proc/sys/"+forwarding4, "1")
	router.check(router.Setup(t.Context(), serverOptions))
	if strings.Contains(router.text(firewallFile), "ipv4 iifname") {
		t.Error("the table closes devices that forwarded before")
	}
	withDocker := newServerFake(t, false)
	withDocker.network.Devices = append(withDocker.network.Devices, "docker0")
	for _, f := range []*fake{router, withDocker} {
		if f.check(f.Leave(t.Context(), false)); f.sysctl(forwarding4) != "1" {
			t.Error("leave turned forwarding off")
		}
	}
}

func TestBadSettingsChangeNothing(t *testing.T) {
	f := newFake(t, false)
	f.kernel["port 53"] = ""
	bare := f.state()
	f.wantError(f.Setup(t.Context(), ServerOptions{RateBPS: 1e6}), "--address")
	f.wantError(f.Setup(t.Context(), ServerOptions{Address: "a.example", RateBPS: 1e6, Port: 53}), "another program")
	f.wantError(f.Setup(t.Context(), ServerOptions{Address: "a.example", RateBPS: 1e6, Subnet: netip.MustParsePrefix("192.168.0.0/16")}), "--subnet")
	if err := f.Setup(t.Context(), ServerOptions{Address: "a.example", RateBPS: 10}); cli.Code(err) != cli.ExitUsage {
		t.Errorf("a rate of 10 bit/s gave %v", err)
	}
	f.wantError(f.Invite(t.Context(), "laptop", "", io.Discard), "pfshaper setup")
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
	if text := f.text(wireGuardFile); len(values(text, "postup")) != 1 || len(values(text, "publickey")) != len(names) || len(f.state()) != len(before)+len(names) {
		t.Errorf("a name became a setting or a file:\n%s", text)
	}
	if f.invite("Zoe\u0308").Name != "Zoë" {
		t.Error("another spelling of one name made another member")
	}
	var list bytes.Buffer
	f.check(f.ListMembers(t.Context(), &list))
	f.wantIn("the list", list.String(), names...)
	for _, name := range []string{"", " ", "a\nPostUp = id", "a\x1b[2J", "\xff", "a\u202e", strings.Repeat("n", 65)} {
		f.wantError(f.Invite(t.Context(), name, "", io.Discard), "cannot be a name")
	}
	f.wantError(f.Leave(t.Context(), false), "--force")
	for _, name := range names {
		f.check(f.Revoke(t.Context(), name))
	}
	if f.text(wireGuardFile) != before[wireGuardFile] || len(f.state()) != len(before) {
		t.Errorf("revoking everyone left:\n%s\n%v", f.text(wireGuardFile), f.kernel)
	}
}

func TestInviteAndRevokeKeepTheAdministratorsPeers(t *testing.T) {
	f := newFake(t, false)
	f.check(f.Setup(t.Context(), ServerOptions{Address: "a.example", RateBPS: 1e7, Subnet: netip.MustParsePrefix("10.1.1.0/29")}))
	first := f.invite("first")
	const theirs = "\n# The office\n[peer]\npublickey=theirs\nAllowedIPs = 10.1.1.3, 10.1.1.4/31\n"
	f.put(wireGuardFile, f.text(wireGuardFile)+"PersistentKeepalive = 5\n"+theirs)
	f.edit(wireGuardFile, "PublicKey = "+first.PublicKey, "publickey="+first.PublicKey+" # edited")
	f.check(f.Revoke(t.Context(), "first"))
	if text := f.text(wireGuardFile); !strings.HasSuffix(text, "=1\n"+theirs) {
		t.Errorf("revoke left:\n%s", text)
	}
	if got := fmt.Sprint(f.invite("second").Addresses[0], f.invite("third").Addresses[0]); got != "10.1.1.6/29 10.1.1.2/29" {
		t.Errorf("the addresses are %s, want the one that was never used first", got)
	}
	f.wantError(f.Invite(t.Context(), "fourth", "", io.Discard), "are taken")
	f.check(f.Setup(t.Context(), ServerOptions{Port: 443}))
	f.wantIn("after a change of port", f.text(wireGuardFile)+f.out.String(), theirs, "ListenPort = 443", "invitations have changed")
}

func TestAnInvitationForAMachinesOwnKey(t *testing.T) {
	server, laptop := newServerFake(t, false), newFake(t, false)
	key, err := wgtypes.GeneratePrivateKey()
	server.check(err)
	var file bytes.Buffer
	server.check(server.Invite(t.Context(), "laptop", key.PublicKey().String()+"\n", &file))
	v, err := invitation.Read(&file)
	if server.check(err); v.PrivateKey != "" {
		t.Error("the invitation holds a private key")
	}
	server.wantError(server.Invite(t.Context(), "twin", key.PublicKey().String(), io.Discard), "in use")
	server.wantError(server.Invite(t.Context(), "laptop", v.ServerKey, io.Discard), "another key")
	laptop.wantError(laptop.join(v, JoinOptions{}), "--private-key")
	laptop.wantError(laptop.join(v, JoinOptions{PrivateKey: v.ServerKey}), "--private-key")
	laptop.check(laptop.join(v, JoinOptions{PrivateKey: key.String()}))
	laptop.check(laptop.join(v, JoinOptions{}))
}
