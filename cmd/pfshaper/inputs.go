package main

import (
	"net/netip"
	"os"
	"path/filepath"

	"pfshaper/internal/cli"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// inputs are the traces that a command line names.
type inputs struct {
	traces   []*trace.Trace
	names    []string      // each one's name below its folder
	files    []os.FileInfo // all that was read, which nothing may overwrite
	warnings []string
}

// loadInputs reads files, folders, and - for standard input. client is the value of --client.
func loadInputs(s cli.Streams, paths []string, client string) (in inputs, err error) {
	o := trace.Options{Stdin: s.In}
	if o.Client, err = netip.ParseAddr(client); err != nil && client != "" {
		return in, cli.Usagef("--client: %s is not an IP address", units.Quote(client))
	}
	for _, path := range paths {
		if info := in.protect(path); info != nil && info.IsDir() {
			traces, warnings, err := trace.LoadDir(path, o)
			if err != nil {
				return in, err
			}
			for _, t := range traces {
				in.names = append(in.names, t.Name)
				in.protect(filepath.Join(path, t.Name))
			}
			in.traces, in.warnings = append(in.traces, traces...), append(in.warnings, warnings...)
			continue
		}
		t, err := trace.Load(path, o)
		if err != nil {
			return in, err
		}
		if file, ok := s.In.(*os.File); path == trace.Stdin {
			if path = "stdin"; ok {
				info, _ := file.Stat()
				in.files = append(in.files, info)
			}
		}
		in.traces, in.names, in.warnings = append(in.traces, t), append(in.names, filepath.Base(path)), append(in.warnings, t.Warnings...)
	}
	return in, nil
}

// protect notes that path was read, and returns what it is, or nil if it does not exist.
func (in *inputs) protect(path string) os.FileInfo {
	info, err := os.Stat(path)
	if err != nil {
		return nil
	}
	in.files = append(in.files, info)
	return info
}
