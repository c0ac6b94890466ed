package trace

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

func TestTooManyLinesAreRefusedBeforeTheyAreKept(t *testing.T) {
	const part = 100_000
	data := bytes.Repeat(zipped(bytes.Repeat([]byte("1 9\n"), part)), maxPackets/part+1)
	path := filepath.Join(t.TempDir(), "long.gz")
	if err := os.WriteFile(path, data, 0o644); err != nil {
		t.Fatal(err)
	}
	for _, from := range []string{path, Stdin} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Load(from, Options{Stdin: bytes.NewReader(data)})
		runtime.ReadMemStats(&after)
		allocated := (after.TotalAlloc - before.TotalAlloc) >> 20
		if !errors.Is(err, errTooLong) || allocated > 32 {
			t.Errorf("%s: got %v after allocating %d MiB", from, err, allocated)
		}
	}
}
