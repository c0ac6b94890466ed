// Package portal runs the one program that may pass the kill switch: as the user, in the group that the firewall lets
// out, and with the local network's resolver.
package portal

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/cli"
	"pfshaper/internal/network"
)

// exitTime is how long a program gets to end by itself when this one is interrupted.
const exitTime = 3 * time.Second

// A Program is ready to run.
type Program struct {
	user    account
	argv    []string
	browser *browser // nil for a command of the user's own
}

// New finds a command or, with none, the user's browser. The user is the one who has run sudo.
func New(argv []string) (*Program, error) {
	user, err := caller()
	if err != nil {
		return nil, err
	}
	p := &Program{user: user, argv: argv}
	if len(argv) > 0 {
		return p, nil
	}
	if user.uid == 0 {
		return nil, cli.Usagef("a browser must not run as root; use sudo from your own account, or name a program, as in 'pfshaper portal -- lynx'")
	}
	p.browser, err = findBrowser(user)
	return p, err
}

// Run returns when the program has ended. A command finds the login page in the variable PFSHAPER_LOGIN_PAGE.
func (p *Program) Run(ctx context.Context, s cli.Streams, page string) error {
	dir, err := os.MkdirTemp("", "pfshaper-portal-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	argv, profile := p.argv, filepath.Join(dir, "profile")
	if err := errors.Join(os.Chmod(dir, 0o711), os.Mkdir(profile, 0o700), os.Chown(profile, int(p.user.uid), -1)); err != nil {
		return err
	}
	if p.browser != nil {
		argv = p.browser.command(profile, page)
	}
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.Env = s.In, s.Out, s.Err, append(p.user.env, "PFSHAPER_LOGIN_PAGE="+page)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: p.user.uid, Gid: network.PortalGroup, Groups: p.user.groups}}
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, exitTime

	started := make(chan error)
	go func() {
		// The program takes its view of the files from this thread, which ends with the goroutine.
		runtime.LockOSThread()
		err := useLocalResolver(dir)
		if err == nil {
			err = cmd.Start()
		}
		started <- err
	}()
	if err := <-started; err != nil {
		return err
	}
	err = cmd.Wait()
	if ctx.Err() != nil {
		return nil
	}
	if err != nil {
		return fmt.Errorf("%s has ended: %w", filepath.Base(argv[0]), err)
	}
	return nil
}

// useLocalResolver has this thread's children ask the network's resolvers themselves. A service such as
// systemd-resolved or nscd would ask for them, from behind the kill switch.
func useLocalResolver(dir string) error {
	var resolvers strings.Builder
	for _, a := range network.Resolvers("") {
		fmt.Fprintln(&resolvers, "nameserver", a)
	}
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return fmt.Errorf("give the program a resolver of its own: %w", err)
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return fmt.Errorf("give the program a resolver of its own: %w", err)
	}
	for path, text := range map[string]string{"/etc/resolv.conf": resolvers.String(), "/etc/nsswitch.conf": "hosts: files dns\n", "/run/nscd/socket": ""} {
		if _, err := os.Stat(path); err != nil {
			continue
		}
		if path == "/etc/nsswitch.conf" { // the users still come from wherever they did
			text += linesBut(path, "hosts:")
		}
		ours := filepath.Join(dir, filepath.Base(path))
		if err := errors.Join(os.WriteFile(ours, []byte(text), 0o644), os.Chmod(ours, 0o644), unix.Mount(ours, path, "", unix.MS_BIND, "")); err != nil {
			return fmt.Errorf("give the program its own %s: %w", path, err)
		}
	}
	return nil
}

func linesBut(path, prefix string) (kept string) {
	text, _ := os.ReadFile(path) // one that cannot be read has no lines to keep
	for line := range strings.Lines(string(text)) {
		if !strings.HasPrefix(strings.TrimSpace(line), prefix) {
			kept += line
		}
	}
	return kept
}
