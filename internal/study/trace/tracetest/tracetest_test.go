package tracetest

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

// A recorder notes how a test was ended.
type recorder struct {
	testing.TB
	outcome string
}

func (r *recorder) Skipf(string, ...any)  { r.outcome = "skipped"; runtime.Goexit() }
func (r *recorder) Fatalf(string, ...any) { r.outcome = "failed"; runtime.Goexit() }

func TestOnlyAnAbsentFolderSkips(t *testing.T) {
	dir := t.TempDir()
	expect := func(want string) {
		t.Helper()
		r, done := &recorder{TB: t, outcome: "ran"}, make(chan struct{})
		go func() { defer close(done); Data(r, "web") }()
		if <-done; r.outcome != want {
			t.Errorf("the test %s, want %s", r.outcome, want)
		}
	}
	create := func(path string) {
		if err := os.MkdirAll(filepath.Join(dir, path), 0o755); err != nil {
			t.Fatal(err)
		}
	}
	defer func(old string) { startDir = old }(startDir)
	startDir = filepath.Join(dir, "repository", "any", "package")
	t.Setenv("PFSHAPER_DATA", "")
	expect("failed") // There is no module.
	create("repository/go.mod")
	expect("skipped")
	create("shared/data")
	expect("failed")
	create("shared/data/web")
	expect("failed")
	create("shared/data/web/page")
	expect("ran")
	t.Setenv("PFSHAPER_DATA", filepath.Join(dir, "elsewhere"))
	expect("failed")
}
