package atomicfile

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/google/renameio/v2"
)

func TestAKilledWritersDraftDoesNotStay(t *testing.T) {
	dir := t.TempDir()
	path, other := filepath.Join(dir, "eth0.json"), filepath.Join(dir, "eth0.json.x")
	for want, next := range map[int]func() error{
		2: func() error { return Write(path, nil) },
		1: func() error { Remove(path); return nil },
	} {
		for _, name := range []string{path, other} {
			draft, err := renameio.NewPendingFile(name, renameio.WithTempDir(dir))
			if err != nil {
				t.Fatal(err)
			}
			defer draft.Close()
		}
		if err := next(); err != nil {
			t.Fatal(err)
		}
		entries, _ := os.ReadDir(dir)
		if len(entries) != want {
			t.Errorf("the folder holds %v, want %d files, the other's draft among them", entries, want)
		}
		Remove(other)
	}
}
