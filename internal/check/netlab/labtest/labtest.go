// Package labtest joins netlab to the testing package: skips, clean-up, and the two commands built once.
package labtest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"pfshaper/internal/check/netlab"
)

// Missing skips the test for want of something. With PFSHAPER_REQUIRE_KERNEL=1 it fails the test instead.
func Missing(t testing.TB, format string, args ...any) {
	t.Helper()
	what := fmt.Sprintf(format, args...)
	if os.Getenv("PFSHAPER_REQUIRE_KERNEL") == "1" {
		t.Fatalf("PFSHAPER_REQUIRE_KERNEL is set, and this test needs %s", what)
	}
	t.Skipf("needs %s", what)
}

// Program returns the path of an external program that the test needs.
func Program(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, "%s on PATH", name)
	}
	return path
}

// FirstCPU returns the lowest CPU that the calling thread may use.
func FirstCPU(t testing.TB) (cpu int) {
	t.Helper()
	var allowed unix.CPUSet
	Check(t, unix.SchedGetaffinity(0, &allowed))
	for !allowed.IsSet(cpu) {
		cpu++
	}
	return cpu
}

// Check ends the test on an error.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Must unwraps a result, and ends the test on an error: host := Must(lab.Host())(t).
func Must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		Check(t, err)
		return value
	}
}

// Context ends with the test, or after the limit.
func Context(t testing.TB, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

// Eventually ends the test unless check returns nil within the limit.
func Eventually(t testing.TB, limit time.Duration, check func() error) {
	t.Helper()
	Check(t, netlab.Await(t.Context(), limit, check))
}

var privileged = sync.OnceValue(func() error {
	var lab netlab.Lab
	defer lab.Close()
	_, err := lab.Host()
	return err
})

// New returns an empty lab that closes with the test.
func New(t testing.TB) *netlab.Lab {
	t.Helper()
	if err := privileged(); err != nil {
		Missing(t, "root, for network namespaces (%v)", err)
	}
	lab := new(netlab.Lab)
	t.Cleanup(lab.Close)
	return lab
}

// Pair returns two connected hosts in a lab of their own.
func Pair(t testing.TB) netlab.Pair {
	t.Helper()
	return Must(New(t).Pair())(t)
}

// Tunnel joins a pair by wireguard-go.
func Tunnel(t testing.TB, p netlab.Pair) netlab.Tunnel {
	t.Helper()
	if _, err := os.Stat("/dev/net/tun"); err != nil {
		Missing(t, "TUN devices (%v)", err)
	}
	return Must(p.Tunnel(t.Context()))(t)
}

// Record returns what arrives at a host while during runs.
func Record(t testing.TB, h *netlab.Host, tap netlab.Tap, during func()) netlab.Frames {
	t.Helper()
	capture := Must(h.Capture(tap))(t)
	during()
	return Must(capture.Stop())(t)
}

// Shaper describes a daemon without starting it.
func Shaper(t testing.TB, h *netlab.Host, iface, config string, args ...string) netlab.Shaper {
	t.Helper()
	return netlab.Shaper{Binaries: Binaries(t), Host: h, Iface: iface, Config: config, Args: args}
}

// Launch starts a daemon without waiting for it. Its log is shown if the test fails.
func Launch(t testing.TB, s netlab.Shaper) *netlab.Daemon {
	t.Helper()
	d := Must(s.Launch())(t)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("log of pfshaperd on %s:\n%s", s.Iface, d.Log())
		}
	})
	return d
}

// Start starts a daemon and waits until it is shaping.
func Start(t testing.TB, s netlab.Shaper) *netlab.Daemon {
	t.Helper()
	d := Launch(t, s)
	Check(t, d.AwaitShaping(t.Context()))
	return d
}

// Shape is Start for a configuration's text and further flags.
func Shape(t testing.TB, h *netlab.Host, iface, config string, args ...string) *netlab.Daemon {
	t.Helper()
	return Start(t, Shaper(t, h, iface, config, args...))
}

// built is the folder that Main removes.
var built string

var binaryDir = sync.OnceValues(func() (dir string, err error) {
	if dir := os.Getenv("PFSHAPER_BIN"); dir != "" {
		return filepath.Abs(dir)
	}
	if built, err = os.MkdirTemp("", "pfshaper-bin-"); err != nil {
		return "", err
	}
	// Under sudo the checkout has another owner, and git refuses to describe it.
	build := exec.Command("go", "build", "-buildvcs=false", "-o", built+"/", "pfshaper/cmd/...")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the commands (or name their folder in PFSHAPER_BIN): %w\n%s", err, out)
	}
	return built, os.Chmod(built, 0o755) // some tests run them as another user
})

// Binaries returns the commands in the folder PFSHAPER_BIN, or else builds them on first use.
// A package that calls it needs Main.
func Binaries(t testing.TB) netlab.Binaries {
	t.Helper()
	dir := Must(binaryDir())(t)
	return netlab.Binaries{Daemon: filepath.Join(dir, "pfshaperd"), Tool: filepath.Join(dir, "pfshaper")}
}

// Main is a package's TestMain. It removes what Binaries built.
func Main(m *testing.M) {
	m.Run()
	if built != "" {
		os.RemoveAll(built)
	}
}
