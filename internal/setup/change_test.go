package setup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"testing"

	"pfshaper/internal/network"
	"pfshaper/internal/network/record"
	"pfshaper/policy"
)

// eachCommand runs a test for every command that changes a machine, with and without systemd.
// prepare returns a machine that is ready for the command.
func eachCommand(t *testing.T, test func(t *testing.T, prepare func() *fake, command func(context.Context, *fake) error)) {
	server := newServerFake(t, false)
	v, other := lasting(server.invite("laptop")), lasting(server.invite("other"))
	spare := lasting(newServerFake(t, false).invite("laptop"))
	spare.Server = "203.0.113.8"
	own := InviteOptions{PublicKey: v.PublicKey, Weight: new(2.0)} // a key that the server makes is new at each run
	bare := func(*fake) {}
	setUp := func(f *fake) { f.check(f.Setup(t.Context(), serverOptions)); f.invite("phone") }
	joined := func(f *fake) { f.check(f.join(v, JoinOptions{})) }
	twice := func(f *fake) { joined(f); f.check(f.join(spare, JoinOptions{})) }
	down := func(f *fake) { joined(f); f.check(f.Down(t.Context())) }
	for _, c := range []struct {
		name    string
		prepare func(*fake)
		command func(context.Context, *fake) error
	}{
		{"setup", bare, func(ctx context.Context, f *fake) error { return f.Setup(ctx, serverOptions) }},
		{"setup again", setUp, func(ctx context.Context, f *fake) error { return f.Setup(ctx, ServerOptions{Port: 443, RateBPS: 50e6}) }},
		{"invite", setUp, func(ctx context.Context, f *fake) error { return f.tryInvite(ctx, "laptop", own, io.Discard) }},
		{"revoke", setUp, func(ctx context.Context, f *fake) error { return f.Revoke(ctx, "phone") }},
		{"join", bare, func(ctx context.Context, f *fake) error { return f.Join(ctx, &v, JoinOptions{}) }},
		{"join again", joined, func(ctx context.Context, f *fake) error {
			return f.Join(ctx, &other, JoinOptions{Cover: policy.OnDemand})
		}},
		{"join another", joined, func(ctx context.Context, f *fake) error { return f.Join(ctx, &spare, JoinOptions{}) }},
		{"switch", twice, func(ctx context.Context, f *fake) error { return f.Switch(ctx, v.Server, 0) }},
		{"up", down, func(ctx context.Context, f *fake) error { return f.Up(ctx, 0) }},
	} {
		for _, systemd := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/systemd=%v", c.name, systemd), func(t *testing.T) {
				t.Parallel()
				test(t, func() *fake {
					f := newFake(t, systemd)
					c.prepare(f)
					f.did = nil
					f.out.Reset()
					return f
				}, c.command)
			})
		}
	}
}

func TestAFailureOrAnInterruptAtAnyStepPutsEverythingBack(t *testing.T) {
	eachCommand(t, func(t *testing.T, prepare func() *fake, command func(context.Context, *fake) error) {
		if strings.Contains(t.Name(), "revoke") { // that is never put back
			return
		}
		whole := prepare()
		whole.check(command(t.Context(), whole))
		if len(whole.did) == 0 {
			t.Fatal("the command ran nothing")
		}
		f := prepare()
		before := f.state()
		for step, name := range whole.did {
			for _, interrupt := range []bool{false, true} {
				ctx, cancel := context.WithCancel(t.Context())
				f.did, f.before = nil, func(string) error {
					// A command that cannot ask the daemon sets the peers itself.
					if len(f.did) != step+1 && (len(f.did) != step+2 || f.did[step+1] != "set peers") {
						return nil
					} else if interrupt {
						cancel()
						return nil
					}
					return errors.New("it broke")
				}
				f.wantError(command(ctx, f), "put back")
				f.wantState(fmt.Sprintf("after a failure (interrupt: %v) of %q", interrupt, name), before)
				cancel()
			}
		}
	})
}

// killedAt runs a command that ends abruptly before one of its steps, and reports whether it got that far.
func (f *fake) killedAt(step int, command func() error) (killed bool) {
	watch := f.before
	f.did, f.before = nil, func(name string) error {
		if len(f.did) == step {
			panic("the power is cut")
		}
		if watch != nil {
			return watch(name)
		}
		return nil
	}
	defer func() { killed, f.before = recover() != nil, watch }()
	f.check(command())
	return false
}

func TestLeaveClearsUpAfterACrashAtAnyStep(t *testing.T) {
	eachCommand(t, func(t *testing.T, prepare func() *fake, command func(context.Context, *fake) error) {
		for step, crashed := 1, true; crashed; step++ {
			f := prepare()
			crashed = f.killedAt(step, func() error { return command(t.Context(), f) })
			f.check(f.Leave(t.Context(), true))
			f.wantState(fmt.Sprint("after a crash at step ", step), newFake(t, false).state())
		}
	})
}

func TestACommandThatWasKilledIsMadeWholeByRunningItAgain(t *testing.T) {
	eachCommand(t, func(t *testing.T, prepare func() *fake, command func(context.Context, *fake) error) {
		for step, crashed := 1, true; crashed; step++ {
			f := prepare()
			crashed = f.killedAt(step, func() error { return command(t.Context(), f) })
			wanted := f.text(recordFile)
			if err := command(t.Context(), f); !strings.Contains(t.Name(), "revoke") {
				f.check(err)
			}
			after := f.state()
			f.keep("cover0")
			if f.wantState(fmt.Sprint("killed at step ", step, " and run again"), after); f.text(recordFile) != wanted {
				t.Errorf("killed at step %d, the command had half happened", step)
			}
		}
	})
}

func TestADryRunPrintsWhatARealOneDoesButNoKey(t *testing.T) {
	eachCommand(t, func(t *testing.T, prepare func() *fake, command func(context.Context, *fake) error) {
		f := prepare()
		before := f.state()
		f.DryRun = true
		f.check(command(t.Context(), f))
		f.wantState("after a dry run", before)
		printed := f.out.String()
		f.DryRun = false
		f.check(command(t.Context(), f))
		for _, line := range f.did {
			if !strings.HasPrefix(line, "ask ") {
				f.wantIn("the dry run", printed, "run: "+line)
			}
		}
		for name, text := range f.state() {
			if strings.HasPrefix(name, "/") && !strings.HasPrefix(name, "/proc") && name != record.SparePath("cover0") && text != before[name] {
				f.wantIn("the dry run", printed, "write: "+name)
			}
		}
		if regexp.MustCompile(`[A-Za-z0-9+/]{43}=`).MatchString(f.out.String()) {
			t.Errorf("a key was printed:\n%s", &f.out)
		}
	})
}

func TestASecondRunChangesNothing(t *testing.T) {
	eachCommand(t, func(t *testing.T, prepare func() *fake, command func(context.Context, *fake) error) {
		f := prepare()
		f.check(command(t.Context(), f))
		once := f.state()
		f.did = nil
		if err := command(t.Context(), f); !strings.Contains(t.Name(), "revoke") {
			f.check(err)
		}
		if f.wantState("after a second run", once); len(f.did) > 1 || len(f.did) == 1 && !strings.HasPrefix(f.did[0], "ask ") {
			t.Errorf("a second run ran %q", f.did)
		}
	})
}

func TestOtherPeoplesFilesStay(t *testing.T) {
	f := newFake(t, false)
	f.put(wireGuardFile, "theirs")
	f.put("/etc/pfshaper/cover1.toml", "theirs")
	f.links = append(f.links, network.Link{Name: "cover2"})
	before := f.state()
	f.check(f.Setup(t.Context(), serverOptions))
	f.wantIn("the message", f.out.String(), "cover3")
	f.check(f.Leave(t.Context(), false))
	f.wantState("after leave", before)
}

func TestTheAdministratorsFileCountsAndIsNeverRewritten(t *testing.T) {
	f, v := newClientFake(t, false)
	const own = "# mine\nrate_in = \"9mbit\"\n"
	f.put(ownFile, own)
	f.check(f.join(v, JoinOptions{UpBPS: 2e6}))
	if p := f.plan(); p.RateBPS != 2e6 || p.Pairing.RateInBPS != 9e6 || f.text(ownFile) != own {
		t.Errorf("the rates are %v and %v, and the file is:\n%s", p.RateBPS, p.Pairing.RateInBPS, f.text(ownFile))
	}
	f.wantIn("the message", f.out.String(), "sets rate_in, which counts instead")
	edited := f.state()
	f.wantError(f.join(v, JoinOptions{DownBPS: 5e6}), ownFile, "rate_in", "--down")
	f.wantState("after a flag that the file overrules", edited)

	f.put(ownFile+".saved", "older")
	f.check(f.Leave(t.Context(), false))
	if f.text(ownFile+".saved") != "older" || f.text(ownFile+".saved2") != own || f.exists(ownFile) {
		t.Errorf("leave did not keep the file: %v", f.state())
	}
}

func TestOnlyRootReadsKeys(t *testing.T) {
	f := newServerFake(t, false)
	key := f.invite("laptop").PrivateKey
	if info, err := os.Stat(f.path(recordFile)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the record: %v, %v", info, err)
	}
	if strings.Contains(fmt.Sprint(f.state()), key) {
		t.Error("the server has kept an invitation's private key")
	}
}

func TestARecordThatCannotBeReadStopsEveryCommand(t *testing.T) {
	f := newServerFake(t, false)
	f.edit(recordFile, `"version": 2`, `"version": 3`)
	f.wantError(f.Leave(t.Context(), true), "newer pfshaper")
	f.put(recordFile, "{")
	f.wantError(f.Setup(t.Context(), serverOptions), recordFile, "damaged")
	f.wantError(f.CloseKillSwitch("cover0"), "damaged")
}
