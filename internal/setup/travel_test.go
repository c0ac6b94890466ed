package setup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"pfshaper/internal/cli"
	"pfshaper/internal/network/desk"
	"pfshaper/internal/status"
)

func (f *fake) servers() (names []string) {
	for _, h := range f.record("cover0").Client.Homes() {
		names = append(names, h.Server)
	}
	return names
}

func TestServersComeAndGoBehindAClosedKillSwitch(t *testing.T) {
	f, first := newClientFake(t, false)
	f.before = func(step string) error {
		if !f.has("table cover0") || step == "remove network" || step == "stop daemon" {
			t.Errorf("the kill switch opens at %q", step)
		}
		return nil
	}
	want := func(names ...string) {
		t.Helper()
		if got := f.servers(); !slices.Equal(got, names) || f.kernel["peers cover0"] != f.record("cover0").Client.ServerKey {
			t.Errorf("the servers are %q, want %q", got, names)
		}
	}
	second := newServerFake(t, false).invite("laptop")
	second.Server = "203.0.113.8"
	f.check(f.join(second, JoinOptions{}))
	want(second.Server, first.Server)
	f.wantError(f.Switch(t.Context(), "nowhere", 0), first.Server, second.Server)
	f.check(f.Switch(t.Context(), "VPN.example.org", 0))
	want(first.Server, second.Server)

	setUpAnew := newServerFake(t, false).invite("laptop")
	f.check(f.join(setUpAnew, JoinOptions{}))
	want(first.Server, second.Server)
	f.answers = false
	f.wantError(f.Switch(t.Context(), second.Server, 0), "does not answer", "put back")
	f.wantError(f.Forget(t.Context(), first.Server), "in use")
	f.check(f.Forget(t.Context(), second.Server))
	want(first.Server)
}

func TestDownLeavesOnlyTheRecord(t *testing.T) {
	for _, systemd := range []bool{false, true} {
		f, _ := newClientFake(t, systemd)
		up := f.state()
		f.check(f.Down(t.Context()))
		f.check(f.Refresh(t.Context(), ""))
		if len(f.kernel) > 0 || !slices.Contains(f.told, desk.Request{Goodbye: true}) || !errors.Is(f.CloseKillSwitch("cover0"), ErrDown) {
			t.Errorf("down left %v, and told the server %v", f.kernel, f.told)
		}
		f.wantIn("the message", f.out.String(), "now shows")

		f.trouble = status.Portal
		if err := f.Up(t.Context(), 0); cli.Code(err) != cli.ExitNotShaping {
			t.Errorf("behind a login page, up gave %v", err)
		}
		f.wantIn("the message", f.out.String(), "sudo pfshaper portal")
		f.wantState("after up", up)
	}
}

func TestThePortalIsOpenOnlyWhileItsProgramRuns(t *testing.T) {
	f, _ := newClientFake(t, false)
	var pages []string
	program := func(_ context.Context, page string) error {
		pages = append(pages, fmt.Sprint(page, " ", f.has("portal")))
		return errors.New("it has crashed")
	}
	f.wantError(f.Portal(t.Context(), program), "needs no login")
	f.trouble = status.Portal
	f.wantError(f.Portal(t.Context(), program), "crashed")
	if !slices.Equal(pages, []string{"http://203.0.113.7/ true"}) || f.has("portal") {
		t.Errorf("the program ran with %q, and the opening is left: %v", pages, f.has("portal"))
	}
}

func TestAJoinThatIsRefusedSaysSo(t *testing.T) {
	f, v := newFake(t, false), newServerFake(t, false).invite("laptop")
	f.answers, f.trouble, f.cause = false, status.Unreachable, status.Refused
	f.wantError(f.join(v, JoinOptions{}), "the invitation has been used")
}
