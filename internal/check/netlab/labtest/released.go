package labtest

import (
	"errors"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"pfshaper/internal/check/netlab"
)

var releasedDir = sync.OnceValues(func() (string, error) {
	root, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}").Output()
	if err != nil {
		return "", err
	}
	dir, err := exec.Command(filepath.Join(strings.TrimSpace(string(root)), "scripts", "released.sh")).Output()
	return strings.TrimSpace(string(dir)), err
})

// ReleasedSource returns the folder with the source of the released version, which scripts/released.sh names.
// Without git's history the test is skipped, as by Missing.
func ReleasedSource(t testing.TB) string {
	t.Helper()
	Program(t, "go")
	dir, err := releasedDir()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		if exit.ExitCode() == 3 {
			Missing(t, "%s", exit.Stderr)
		}
		t.Fatalf("build the released version: %v\n%s", err, exit.Stderr)
	}
	Check(t, err)
	return dir
}

// Released returns the two commands of the released version. They are built once, and kept in the user's cache.
// To run its daemon, set them as a Shaper's Binaries.
func Released(t testing.TB) netlab.Binaries {
	t.Helper()
	dir := filepath.Join(ReleasedSource(t), "bin")
	return netlab.Binaries{Daemon: filepath.Join(dir, "pfshaperd"), Tool: filepath.Join(dir, "pfshaper")}
}
