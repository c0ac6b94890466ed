package simulate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// An Output is where the shaped traces go: each to a text file, or all to one .npz file.
type Output struct {
	paths  []string
	format trace.OutputFormat
	set    *shapedSet // in place of those two
}

// NewOutput plans the files. If out ends in .npz, or there is one trace and out has a format's extension, out is the
// file, and the extension stands in for an empty formatName. Otherwise the traces go below the folder out, under the
// given relative names. It refuses a place that two traces would share, or that is one of the inputs.
func NewOutput(out, formatName string, names []string, inputs []os.FileInfo) (*Output, error) {
	if strings.EqualFold(formatName, "npz") || strings.EqualFold(filepath.Ext(out), ".npz") {
		return newSetOutput(out, formatName, len(names), inputs)
	}
	byName := slices.IndexFunc(trace.OutputFormats, func(f trace.OutputFormat) bool {
		return strings.EqualFold(f.Name, formatName)
	})
	byExtension := slices.IndexFunc(trace.OutputFormats, func(f trace.OutputFormat) bool {
		return strings.EqualFold(f.Extension, filepath.Ext(out))
	})
	oneFile := len(names) == 1 && byExtension >= 0
	o := &Output{format: trace.OutputFormats[0]}
	switch {
	case byName >= 0:
		o.format = trace.OutputFormats[byName]
	case formatName != "":
		return nil, fmt.Errorf("--out-format must be plain, wang, maybenot or npz, not %s", units.Quote(formatName))
	case oneFile:
		o.format = trace.OutputFormats[byExtension]
	}
	owner := map[string]string{}
	for _, name := range names {
		path := out
		if !oneFile {
			path = filepath.Join(out, trace.Stem(name)+o.format.Extension)
		}
		if owner[path] != "" {
			return nil, fmt.Errorf("%s and %s would both be written to %s; rename one",
				units.Text(owner[path]), units.Text(name), units.Text(path))
		}
		owner[path] = name
		if err := refuseInputs(inputs, path, out); err != nil {
			return nil, err
		}
		o.paths = append(o.paths, path)
	}
	return o, nil
}

func newSetOutput(out, formatName string, traces int, inputs []os.FileInfo) (*Output, error) {
	if formatName != "" && !strings.EqualFold(formatName, "npz") {
		return nil, fmt.Errorf("--out-format %s does not go with an --out that ends in .npz; leave it out",
			units.Text(formatName))
	}
	if !strings.EqualFold(filepath.Ext(out), ".npz") {
		return nil, errors.New("--out-format npz writes all traces to one file; give an --out that ends in .npz")
	}
	return &Output{set: &shapedSet{path: out, frames: make([][]trace.Packet, traces)}}, refuseInputs(inputs, out)
}

func refuseInputs(inputs []os.FileInfo, paths ...string) error {
	for _, path := range paths {
		if IsInput(path, inputs) {
			return fmt.Errorf("--out would write over or among the input, at %s; name another place", units.Text(path))
		}
	}
	return nil
}

// add takes the frames of trace i. Calls for different traces may overlap.
func (o *Output) add(i int, frames []trace.Packet) error {
	if o.set != nil {
		return o.set.add(i, frames)
	}
	return save(o.paths[i], func(w io.Writer) error { return o.format.Write(w, frames) })
}

// finish writes what had to wait for all the traces. o may be nil.
func (o *Output) finish(ctx context.Context, traces []*trace.Trace) (warnings []string, err error) {
	if o == nil || o.set == nil {
		return nil, nil
	}
	return unlabelled(traces), o.set.save(ctx, traces)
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

func save(path string, write func(io.Writer) error) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return fmt.Errorf("make a folder for the shaped traces: %w", err)
	}
	file, err := os.Create(path)
	if err == nil {
		err = errors.Join(write(file), file.Close())
	}
	if err != nil {
		return fmt.Errorf("write a shaped trace: %w", err)
	}
	return nil
}
