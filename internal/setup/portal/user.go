package portal

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/prometheus/procfs"
)

// An account is the user for whom the program runs.
type account struct {
	uid    uint32
	groups []uint32
	env    []string
}

// caller returns the user behind sudo, pkexec or doas, and otherwise root. Those clear the environment, so the
// desktop's variables are taken from the nearest process above that is the user's.
func caller() (account, error) {
	id := cmp.Or(os.Getenv("SUDO_UID"), os.Getenv("PKEXEC_UID"), "0")
	if u, err := user.Lookup(os.Getenv("DOAS_USER")); err == nil {
		id = u.Uid
	}
	uid, err := strconv.ParseUint(id, 10, 32)
	if err != nil {
		return account{}, fmt.Errorf("SUDO_UID is not a user's number: %w", err)
	}
	a := account{uid: uint32(uid), env: os.Environ()}
	if uid == 0 {
		return a, nil
	}
	if u, err := user.LookupId(id); err == nil {
		a.env = append(a.env, "HOME="+u.HomeDir, "USER="+u.Username, "LOGNAME="+u.Username)
		ids, _ := u.GroupIds() // a browser needs none
		for _, text := range ids {
			if gid, err := strconv.ParseUint(text, 10, 32); err == nil {
				a.groups = append(a.groups, uint32(gid))
			}
		}
	}
	a.env = append(a.env, environmentAbove(uid)...)
	return a, nil
}

func environmentAbove(uid uint64) []string {
	for pid := os.Getppid(); pid > 1; {
		process, err := procfs.NewProc(pid)
		if err != nil {
			break
		}
		stat, err1 := process.Stat()
		status, err2 := process.NewStatus()
		if err1 != nil || err2 != nil {
			break
		}
		if status.UIDs[0] == uid && status.UIDs[1] == uid {
			env, _ := process.Environ() // the program then has only what sudo kept
			return env
		}
		pid = stat.PPID
	}
	return nil
}

func (a account) getenv(name string) (value string) {
	for _, entry := range a.env {
		if rest, ok := strings.CutPrefix(entry, name+"="); ok {
			value = rest
		}
	}
	return value
}

// A browser is one that can be given a fresh profile. Without that, a window that is already open would take the page.
type browser struct {
	path  string
	gecko bool // it is Firefox or its kin, and otherwise Chromium or its kin
}

var (
	chromiums = []string{"chromium", "chromium-browser", "google-chrome", "google-chrome-stable", "brave-browser", "microsoft-edge", "vivaldi"}
	geckos    = []string{"firefox", "firefox-esr", "librewolf"}
)

// findBrowser prefers the one that the user has chosen, by $BROWSER or on the desktop.
func findBrowser(a account) (*browser, error) {
	ask := exec.Command("xdg-settings", "get", "default-web-browser")
	ask.Env, ask.SysProcAttr = a.env, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: a.uid, Gid: nobody}}
	desktops, _ := ask.Output() // not every machine has a desktop's settings
	chosen := []string{a.getenv("BROWSER"), strings.TrimSuffix(strings.TrimSpace(string(desktops)), ".desktop")}
	known := slices.Concat(chromiums, geckos)
	for _, name := range slices.Concat(chosen, known) {
		if path, err := exec.LookPath(name); err == nil && slices.Contains(known, filepath.Base(name)) {
			return &browser{path, slices.Contains(geckos, filepath.Base(name))}, nil
		}
	}
	return nil, errors.New("no Firefox or Chromium was found; name a program, as in 'sudo pfshaper portal -- lynx'")
}

const nobody = 65534

// command takes a page whose scheme is http or https, so it cannot pass for an option.
func (b *browser) command(profile, page string) []string {
	if b.gecko {
		return []string{b.path, "--no-remote", "--profile", profile, page}
	}
	return []string{
		b.path, "--user-data-dir=" + profile, "--no-first-run", "--no-default-browser-check", "--no-proxy-server",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", page,
	}
}
