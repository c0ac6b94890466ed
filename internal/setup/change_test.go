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
	"time"

	"pfshaper/policy"
)

const (
	wireGuardFile = "/etc/wireguard/cover0.conf"
	shaperFile    = "/etc/pfshaper/cover0.toml"
	firewallFile  = "/etc/pfshaper/cover0.nft"
)

// eachCommand runs a test for every command that changes a machine, with and without systemd.
// prepare returns a machine that is ready for the command.
func eachCommand(t *testing.T, test func(t *testing.T, prepare func() *fake, command func(context.Context, *fake) error)) {
	server := newServerFake(t, false)
	v, other := server.invite("laptop"), server.invite("other")
	bare := func(*fake) {}
	setUp := func(f *fake) { f.check(f.Setup(t.Context(), serverOptions)); f.invite("phone") }
	joined := func(f *fake) { f.check(f.join(v, JoinOptions{})) }
	for _, c := range []struct {
		name    string
		prepare func(*fake)
		command func(context.Context, *fake) error
	}{
		{"setup", bare, func(ctx context.Context, f *fake) error { return f.Setup(ctx, serverOptions) }},
		{"setup again", setUp, func(ctx context.Context, f *fake) error { return f.Setup(ctx, ServerOptions{Port: 443, RateBPS: 50e6}) }},
		{"invite", setUp, func(ctx context.Context, f *fake) error { return f.Invite(ctx, "laptop", "", io.Discard) }},
		{"revoke", setUp, func(ctx context.Context, f *fake) error { return f.Revoke(ctx, "phone") }},
		{"join", bare, func(ctx context.Context, f *fake) error { return f.Join(ctx, v, JoinOptions{}) }},
		{"join again", joined, func(ctx context.Context, f *fake) error {
			return f.Join(ctx, other, JoinOptions{Cover: policy.OnDemand})
		}},
		{"pause", joined, func(ctx context.Context, f *fake) error { return f.Pause(ctx, time.Minute) }},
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
					if len(f.did) != step+1 {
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

func TestLeaveClearsUpAfterACrashAtAnyStep(t *testing.T) {
	eachCommand(t, func(t *testing.T, prepare func() *fake, command func(context.Context, *fake) error) {
		for step, crashed := 1, true; crashed; step++ {
			f := prepare()
			f.before = func(string) error {
				if len(f.did) == step {
					panic("the power is cut")
				}
				return nil
			}
			func() {
				defer func() { crashed = recover() != nil }()
				f.check(command(t.Context(), f))
			}()
			f.before = nil
			f.check(f.Leave(t.Context(), true))
			f.wantState(fmt.Sprint("after a crash at step ", step), newFake(t, false).state())
		}
	})
}

func TestADryRunPrintsWhatARealOneDoesButNoKey(t *testing.T) {
	anyKey := regexp.MustCompile(`[A-Za-z0-9+/]{43}=`)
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
			f.wantIn("the dry run", anyKey.ReplaceAllString(strings.ReplaceAll(printed, "'", ""), ""), "run: "+anyKey.ReplaceAllString(line, ""))
		}
		for name, text := range f.state() {
			if strings.HasPrefix(name, "/") && !strings.HasPrefix(name, "/proc") && text != before[name] {
				f.wantIn("the dry run", printed, "write: "+name)
			}
		}
		if key := values(f.text(wireGuardFile), "privatekey")[0]; strings.Contains(f.out.String(), key) || regexp.MustCompile(`PrivateKey = [^(]`).MatchString(printed) {
			t.Errorf("a private key was printed:\n%s", &f.out)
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
		if f.wantState("after a second run", once); len(f.did) > 0 && !strings.Contains(t.Name(), "pause") {
			t.Errorf("a second run ran %q", f.did)
		}
	})
}

func TestOtherPeoplesFilesStay(t *testing.T) {
	f := newFake(t, false)
	f.put(wireGuardFile, "theirs")
	f.put("/etc/pfshaper/cover1.toml", "theirs")
	f.network.Devices = append(f.network.Devices, "cover2")
	before := f.state()
	f.check(f.Setup(t.Context(), serverOptions))
	f.wantIn("the message", f.out.String(), "cover3")
	f.check(f.Leave(t.Context(), false))
	f.wantState("after leave", before)
}

func TestEditsSurviveAChangeOfSettings(t *testing.T) {
	f, v := newClientFake(t, false)
	f.edit(shaperFile, `max_delay = "`+maxDelay+`"`, "# mine\nmax_delay = \"77ms\"")
	f.check(f.join(v, JoinOptions{DownBPS: 8e6}))
	f.wantIn("the daemon's settings", f.kernel["daemon cover0"], "# mine\n", `"77ms"`, `rate_in = "8mbit"`, `rate = "3mbit"`)

	f.edit(shaperFile, `"8mbit"`, `"9mbit"`)
	edited := f.state()
	f.check(f.join(v, JoinOptions{}))
	f.wantError(f.join(v, JoinOptions{DownBPS: 5e6}), shaperFile, "has been edited", `rate_in = "5mbit"`)
	f.wantState("after a change that clashes with an edit", edited)

	f.put(shaperFile+".saved", "older")
	f.check(f.Leave(t.Context(), false))
	if f.text(shaperFile+".saved") != "older" || f.text(shaperFile+".saved2") != edited[shaperFile] || f.exists(shaperFile) || f.exists(wireGuardFile) {
		t.Errorf("leave did not keep just the edited file: %v", f.state())
	}
}

func TestOnlyRootReadsKeys(t *testing.T) {
	f := newServerFake(t, false)
	f.invite("laptop")
	for name, want := range map[string]os.FileMode{wireGuardFile: 0o600, recordDir + "/cover0.json": 0o600, shaperFile: 0o644} {
		if info, err := os.Stat(f.path(name)); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s: %v, %v; want the mode %v", name, info, err, want)
		}
	}
	key := values(f.text(wireGuardFile), "privatekey")[0]
	for _, complaint := range []string{"Line unrecognized: `PrivateKey=" + key + "x'", "Key is not the correct length or format: `" + key[1:] + "'"} {
		f.before = func(string) error { return errors.New(complaint) }
		if err := f.Setup(t.Context(), ServerOptions{Port: 443}); err == nil || strings.Contains(err.Error(), key[1:20]) {
			t.Errorf("the error is %v, want one without the key", err)
		}
	}
}

func TestARecordThatCannotBeReadStopsEveryCommand(t *testing.T) {
	f := newServerFake(t, false)
	name := recordDir + "/cover0.json"
	f.edit(name, `"version": 1`, `"version": 2`)
	f.wantError(f.Leave(t.Context(), true), "newer pfshaper")
	f.put(name, "{")
	f.wantError(f.Setup(t.Context(), serverOptions), name, "damaged")
}
