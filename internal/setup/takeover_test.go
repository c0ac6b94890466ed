package setup

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"pfshaper/internal/network/record"
	"pfshaper/policy"
)

const (
	wireGuardFile = "/etc/wireguard/cover0.conf"
	firewallFile  = "/etc/pfshaper/cover0.nft"
)

// newReleasedFake returns a machine as 6c5902b has left it.
func newReleasedFake(t *testing.T, role string, systemd bool) *fake {
	f := newFake(t, systemd)
	for _, name := range []string{recordFile, ownFile, wireGuardFile, firewallFile} {
		text, err := os.ReadFile("../network/record/testdata/6c5902b/" + role + name[strings.LastIndex(name, "/"):])
		f.check(err)
		f.put(name, string(text))
	}
	for _, key := range []string{"wg-quick", "refresher", "table cover0", "gate cover0", "tunnel cover0"} {
		f.kernel[key] = ""
	}
	if systemd {
		f.edit(recordFile, `"units": false`, `"units": true`)
		for _, template := range []string{"pfshaper-firewall", "pfshaper-lockdown", "pfshaperd", "wg-quick"} {
			f.kernel["is-enabled "+template+"@cover0"] = ""
		}
	}
	return f
}

func TestATakeOverKeepsTheKillSwitchAndCanBeKilledAtAnyStep(t *testing.T) {
	for _, role := range []string{"client", "server"} {
		for _, systemd := range []bool{false, true} {
			whole := newReleasedFake(t, role, systemd)
			was := whole.record("cover0")
			whole.check(whole.Refresh(t.Context(), ""))
			now := whole.record("cover0")
			if now.Version != record.Version || len(now.Written) > 0 || slices.ContainsFunc([]string{ownFile, wireGuardFile, firewallFile}, whole.exists) ||
				whole.has("wg-quick") || whole.has("refresher") || whole.has("is-enabled wg-quick@cover0") || whole.has("is-enabled pfshaper-lockdown@cover0") {
				t.Errorf("%s: the old set-up is left: %v", role, whole.state())
			}
			if fmt.Sprint(now.PeerNames(), now.Settings()) != fmt.Sprint(was.PeerNames(), was.Settings()) || whole.has("is-enabled pfshaper-firewall@cover0") != (systemd && role == "client") {
				t.Errorf("%s: the record or the units are wrong: %v", role, whole.state())
			}
			for step := range whole.did {
				f := newReleasedFake(t, role, systemd)
				f.before = func(name string) error {
					if !f.has("table cover0") || !f.has("gate cover0") {
						t.Errorf("%s: before %q, traffic could leave in clear", role, name)
					}
					return nil
				}
				f.killedAt(step+1, func() error { return f.Refresh(t.Context(), "") })
				if role == "server" {
					f.check(f.Setup(t.Context(), ServerOptions{}))
				} else {
					f.check(f.join(was.Client.Invitation, JoinOptions{}))
				}
				if role == "server" { // each run makes up a certificate of its own
					f.edit(recordFile, f.record("cover0").Server.Fallback.Identity, now.Server.Fallback.Identity)
				}
				f.wantState(fmt.Sprintf("%s, killed at %q", role, whole.did[step]), whole.state())
			}
		}
	}
}

func TestATakeOverKeepsAClientsEdits(t *testing.T) {
	f := newReleasedFake(t, "client", false)
	const flow = "\n[[flow]]\nname = \"calls\"\ndst_port = 3478\nmax_delay = \"100ms\"\n"
	f.edit(ownFile, `max_delay = "100ms"`, "# mine\nmax_delay = \"77ms\"")
	f.put(ownFile, f.text(ownFile)+flow)
	f.edit(firewallFile, "# ip daddr 192.168.1.0/24", "ip daddr 192.168.1.0/24")
	f.edit(wireGuardFile, "MTU = 1420", "MTU = 1380\nPostUp = /usr/local/bin/mine")
	f.check(f.join(f.record("cover0").Client.Invitation, JoinOptions{Cover: policy.OnDemand}))

	if own := f.text(ownFile); own != "# mine\nmax_delay = \"77ms\"\n"+flow || f.plan().Pairing.Cover != policy.OnDemand {
		t.Errorf("the administrator's file is:\n%s", own)
	}
	f.wantIn("the host", f.kernel["tunnel cover0"], "mtu 1380", `oifname "eth0" ip daddr 192.168.1.0/24 accept`)
	f.wantIn("the saved file", f.text(wireGuardFile+".saved"), "PostUp = /usr/local/bin/mine")
	f.wantIn("the message", f.out.String(), wireGuardFile+".saved", firewallFile+".saved")
}

func TestLeaveRemovesASetUpThatWasNotTakenOver(t *testing.T) {
	f := newReleasedFake(t, "client", true)
	f.check(f.Leave(t.Context(), false))
	if len(f.kernel) > 0 || slices.ContainsFunc([]string{recordFile, ownFile, wireGuardFile, firewallFile}, f.exists) {
		t.Errorf("leave left %v", f.state())
	}
}
