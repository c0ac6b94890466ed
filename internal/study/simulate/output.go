package simulate

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// Outputs returns where each shaped trace goes, and in which format. If there is one trace and out has a format's
// extension, it goes to out itself, and the extension stands in for an empty formatName. Otherwise the traces go below the
// folder out, under the given relative names. It refuses a place that two traces would share, or that is one of the inputs.
func Outputs(out, formatName string, names []string, inputs []os.FileInfo) (paths []string, format trace.OutputFormat, err error) {
	byName := slices.IndexFunc(trace.OutputFormats, func(f trace.OutputFormat) bool { return strings.EqualFold(f.Name, formatName) })
	byExtension := slices.IndexFunc(trace.OutputFormats, func(f trace.OutputFormat) bool { return strings.EqualFold(f.Extension, filepath.Ext(out)) })
	oneFile := len(names) == 1 && byExtension >= 0
	switch {
	case byName >= 0:
		format = trace.OutputFormats[byName]
	case formatName != "":
		return nil, format, fmt.Errorf("--out-format must be plain, wang or maybenot, not %s", units.Quote(formatName))
	case oneFile:
		format = trace.OutputFormats[byExtension]
	default:
		format = trace.OutputFormats[0]
	}
	paths, owner := make([]string, len(names)), map[string]string{}
	for i, name := range names {
		if paths[i] = out; !oneFile {
			paths[i] = filepath.Join(out, trace.Stem(name)+format.Extension)
		}
		if other, taken := owner[paths[i]]; taken {
			return nil, format, fmt.Errorf("%s and %s would both be written to %s; rename one", units.Text(other), units.Text(name), units.Text(paths[i]))
		}
		owner[paths[i]] = name
		for _, path := range []string{paths[i], out} {
			if IsInput(path, inputs) {
				return nil, format, fmt.Errorf("--out would write over or among the input, at %s; name another folder", units.Text(path))
			}
		}
	}
	return paths, format, nil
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

func save(path string, format trace.OutputFormat, frames []trace.Packet) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return fmt.Errorf("make a folder for the shaped traces: %w", err)
	}
	file, err := os.Create(path)
	if err == nil {
		err = errors.Join(format.Write(file, frames), file.Close())
	}
	if err != nil {
		return fmt.Errorf("write a shaped trace: %w", err)
	}
	return nil
}
