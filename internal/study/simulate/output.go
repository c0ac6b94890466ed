package simulate

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// Outputs returns where each shaped trace goes: below the folder out, under the given relative names with the
// extension .tsv, or to out itself if that ends in .tsv and there is one trace. It refuses a place that two traces
// would share, or that is one of the inputs.
func Outputs(out string, names []string, inputs []os.FileInfo) ([]string, error) {
	paths, owner := make([]string, len(names)), map[string]string{}
	for i, name := range names {
		if paths[i] = out; len(names) > 1 || !strings.EqualFold(filepath.Ext(out), ".tsv") {
			paths[i] = filepath.Join(out, trace.Stem(name)+".tsv")
		}
		if other, taken := owner[paths[i]]; taken {
			return nil, fmt.Errorf("%s and %s would both be written to %s; rename one", units.Text(other), units.Text(name), units.Text(paths[i]))
		}
		owner[paths[i]] = name
		for _, path := range []string{paths[i], out} {
			if IsInput(path, inputs) {
				return nil, fmt.Errorf("--out would write over or among the input, at %s; name another folder", units.Text(path))
			}
		}
	}
	return paths, nil
}

// IsInput reports whether path is one of the files, under any name.
func IsInput(path string, inputs []os.FileInfo) bool {
	target, err := os.Stat(path)
	for _, input := range inputs {
		if err == nil && os.SameFile(input, target) {
			return true
		}
	}
	return false
}

func save(path string, frames []trace.Packet) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return fmt.Errorf("make a folder for the shaped traces: %w", err)
	}
	file, err := os.Create(path)
	if err == nil {
		err = errors.Join(trace.Write(file, frames), file.Close())
	}
	if err != nil {
		return fmt.Errorf("write a shaped trace: %w", err)
	}
	return nil
}
