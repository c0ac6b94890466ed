package setup

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"time"

	"pfshaper/internal/network/invitation"
	"pfshaper/internal/network/record"
)

// enrol does what the server's daemon does when a machine hands in its key.
func (f *fake) enrol(name, key string) {
	f.check(f.records().Change("cover0", func(r *record.Record) error {
		p := &r.Server.Members[named(r.Server, name)]
		p.PublicKey, p.Lapses = key, time.Time{}
		return nil
	}))
}

func TestInvitingAgainReplacesTheKeyAndKeepsTheRest(t *testing.T) {
	f := newServerFake(t, false)
	first := f.inviteWith("ana", InviteOptions{RateBPS: new(5e6), DataCap: new("100GB/month")})
	second := f.invite("ana")
	p := f.record("cover0").Server.Members[0]
	if first.Lapses.Sub(f.now) != 7*24*time.Hour || second.PublicKey == first.PublicKey || second.Addresses[0] != first.Addresses[0] ||
		f.kernel["peers cover0"] != second.PublicKey || p.Terms != (record.Terms{RateBPS: 5e6, DataCap: "100GB/month"}) || second.MaxDownBPS != 5e6 {
		t.Errorf("the member is %+v, and the peers are %s", p, f.kernel["peers cover0"])
	}
}

func TestNewTermsLeaveAMemberOnline(t *testing.T) {
	f := newServerFake(t, false)
	own := f.invite("spare key").PublicKey
	f.check(f.Revoke(t.Context(), "spare key"))
	f.inviteWith("ana", InviteOptions{RateBPS: new(5e6)})
	f.enrol("ana", own)
	v := f.inviteWith("ana", InviteOptions{RateBPS: new(0.0), Weight: new(2.0)})
	if v.PrivateKey != "" || f.kernel["peers cover0"] != own || !strings.HasSuffix(f.kernel["daemon cover0"], "name = \"ana\"\nweight = 2\n") {
		t.Errorf("the peers are %s, and the daemon has:\n%s", f.kernel["peers cover0"], f.kernel["daemon cover0"])
	}
	before := f.state()
	f.wantError(f.tryInvite(t.Context(), "ana", InviteOptions{RateBPS: new(5.0)}, io.Discard), "too slow")
	f.wantError(f.tryInvite(t.Context(), "ana", InviteOptions{DataCap: new("1MB/month")}, io.Discard), "standby")
	f.wantError(f.Invite(t.Context(), []string{"ben", "ben"}, InviteOptions{}, func(invitation.Invitation) error { return nil }), "twice")
	f.wantState("after refusals", before)
}

func TestAnInvitationLapses(t *testing.T) {
	server, laptop := newServerFake(t, false), newFake(t, false)
	v := server.inviteWith("ana", InviteOptions{Life: time.Hour})
	server.now, laptop.now = server.now.Add(time.Hour), laptop.now.Add(time.Hour)
	laptop.wantError(laptop.join(v, JoinOptions{}), "lapsed")
	var list bytes.Buffer
	server.invite("ben")
	server.check(server.ListMembers(t.Context(), &list))
	server.wantIn("the list", list.String(), "lapsed", "invited until")
}

func TestAMachineMakesItsOwnKeyAndKeepsIt(t *testing.T) {
	f, v := newClientFake(t, false)
	joined := f.state()
	if strings.Contains(f.text(recordFile), v.PrivateKey) || f.record("cover0").Client.OwnKey == "" {
		t.Error("the machine still has the invitation's key")
	}
	f.now = v.Lapses
	f.check(f.join(v, JoinOptions{}))
	f.wantState("after the same file again", joined)
}

func TestAServerMovesWithOneFile(t *testing.T) {
	old, fresh := newServerFake(t, true), newFake(t, false)
	old.check(old.Setup(t.Context(), ServerOptions{DataCap: new("1TB/month"), Reach: prefixes("192.168.9.0/24")}))
	v := old.inviteWith("ana", InviteOptions{Weight: new(2.0)})
	copied, err := record.ReadCopy(old.path(recordFile))
	old.check(err)
	fresh.links[0].Name, fresh.namespace = "ens3", "elsewhere"
	bare := fresh.state()
	for range 2 {
		fresh.check(fresh.Setup(t.Context(), ServerOptions{From: copied}))
	}
	r := fresh.record("cover0")
	again := invitationFor(r.Server, r.Server.Members[0], v.PrivateKey)
	if again.ServerKey != v.ServerKey || again.Fallbacks != v.Fallbacks || fresh.kernel["peers cover0"] != v.PublicKey ||
		r.Settings() != old.record("cover0").Settings() || r.Units || strings.Contains(fresh.text(recordFile), "eth0") {
		t.Errorf("the moved server has:\n%s", fresh.text(recordFile))
	}
	fresh.check(fresh.Leave(t.Context(), true))
	fresh.wantState("after leave", bare)
	other := newServerFake(t, false)
	other.wantError(other.Setup(t.Context(), ServerOptions{From: copied}), "leave")
}

func TestAServerTakesOnlyTheFallbackPortsThatAreFree(t *testing.T) {
	f := newFake(t, false)
	f.kernel["tcp port 443"] = ""
	f.check(f.Setup(t.Context(), serverOptions))
	if got := f.invite("ana").Fallbacks; got != (invitation.Fallbacks{UDP: true}) {
		t.Errorf("beside a web server, the fallbacks are %+v", got)
	}
	delete(f.kernel, "tcp port 443")
	f.check(f.Setup(t.Context(), ServerOptions{Fallback: new(false)}))
	f.check(f.Setup(t.Context(), ServerOptions{}))
	if got := f.invite("ana").Fallbacks; got != (invitation.Fallbacks{}) {
		t.Errorf("after --fallback=false, the fallbacks are %+v", got)
	}
}
