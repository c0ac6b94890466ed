package main

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/study/trace"
	"pfshaper/internal/units"
)

// inputFlags override what the trace reader works out. Every command that reads traces has them.
type inputFlags struct {
	set                    *pflag.FlagSet
	options                trace.Options
	client, label, columns string
	linkHeader             int
}

// newFormatFlags declares the flags that say how a text file is written.
func newFormatFlags(set *pflag.FlagSet) *inputFlags {
	f := &inputFlags{set: set}
	o := &f.options
	set.StringVar(&o.Format, "trace-format", "", "read text as `FORMAT`: "+strings.Join(trace.Formats(), ", ")+" (default: worked out, as are the next six)")
	set.StringVar(&o.Separator, "separator", "", "the `CHARACTER` between columns, or tab or space")
	set.StringVar(&f.columns, "columns", "", "a `LIST` such as time=ts,size=3; the roles are time, gap, signed-time, size, direction, source and destination")
	set.StringVar(&o.TimeUnit, "time-unit", "", "the times' `UNIT`: s, ms, us or ns")
	set.StringVar(&o.SizeUnit, "size-unit", "", "the sizes' `UNIT`: bytes, bits, kB, KiB, cells (514 bytes) or a number of bytes")
	set.IntVar(&f.linkHeader, "link-header", 0, "the `BYTES` of each size that come before the IP packet, such as Ethernet's 14")
	set.StringVar(&o.UplinkValue, "uplink-value", "", "the direction column's `VALUE` for the client's packets; -1 turns signs round")
	set.BoolVar(&o.SkipBadRows, "skip-bad-rows", false, "leave out damaged rows, and do not refuse the file")
	return f
}

// newInputFlags adds the flags of commands that take each trace as one client's.
func newInputFlags(set *pflag.FlagSet) *inputFlags {
	f := newFormatFlags(set)
	set.StringVar(&f.client, "client", "", "the client's `ADDRESS`, or its name in a table (default: worked out)")
	set.BoolVar(&f.options.KeepDuplicates, "keep-duplicates", false, "keep each copy of a packet that was captured on several interfaces")
	return f
}

// withLabel adds the flag of commands that tell pages apart.
func (f *inputFlags) withLabel() *inputFlags {
	f.set.StringVar(&f.label, "label", "", "take a file's page from its path with this `REGEXP`, or with its first group (default: the folder, or PAGE-VISIT)")
	return f
}

// traceOptions checks the flags. Its errors are usage errors.
func (f *inputFlags) traceOptions(s cli.Streams) (o trace.Options, err error) {
	o = f.options
	o.Stdin = s.In
	if o.Client, err = netip.ParseAddr(f.client); err != nil && f.client != "" {
		o.Client = trace.HostAddr(f.client)
	}
	if o.Client = o.Client.WithZone("").Unmap(); f.set.Changed("link-header") {
		o.LinkHeader = &f.linkHeader
	}
	if f.label != "" {
		if o.Label, err = regexp.Compile(f.label); err != nil {
			return o, cli.Usagef("--label: %s", units.Text(err.Error()))
		}
	}
	o.Columns = map[string]string{}
	for pair := range strings.SplitSeq(f.columns, ",") {
		if role, column, ok := strings.Cut(pair, "="); ok {
			o.Columns[strings.ToLower(strings.TrimSpace(role))] = column
		} else if strings.TrimSpace(pair) != "" {
			return o, cli.Usagef("--columns takes ROLE=COLUMN, such as time=1,size=ip.len, not %s", units.Quote(pair))
		}
	}
	return o, cli.Usage(o.Check())
}

// inputs are the traces that a command line names.
type inputs struct {
	traces   []*trace.Trace
	names    []string      // each one's name below its folder
	files    []os.FileInfo // all that was read, which nothing may overwrite
	readings []trace.Reading
	warnings []string
}

// load reads files, folders, and - for standard input. When ctx ends it returns at once and leaves the reading behind,
// since a read from a pipe cannot be interrupted. The process is about to exit then.
func (f *inputFlags) load(ctx context.Context, s cli.Streams, paths []string) (inputs, error) {
	var in inputs
	done := make(chan error, 1)
	go func() {
		var err error
		in, err = f.read(s, paths)
		done <- err
	}()
	select {
	case err := <-done:
		return in, err
	case <-ctx.Done():
		return inputs{}, ctx.Err()
	}
}

func (f *inputFlags) read(s cli.Streams, paths []string) (in inputs, err error) {
	o, err := f.traceOptions(s)
	for _, path := range paths {
		if err == nil {
			err = in.add(path, o)
		}
	}
	if _, notIP := netip.ParseAddr(f.client); notIP != nil && f.client != "" {
		named := slices.ContainsFunc(in.traces, func(t *trace.Trace) bool { return strings.EqualFold(t.Client, f.client) })
		if err == nil && !named || errors.Is(err, trace.ErrClientAbsent) {
			err = cli.Usagef("--client: %s is not an IP address, nor the name of a host in each trace", units.Quote(f.client))
		}
	}
	if err != nil {
		return in, err
	}
	in.readings = trace.Readings(in.traces)
	return in, nil
}

func (in *inputs) add(path string, o trace.Options) error {
	if info := in.protect(path); info != nil && info.IsDir() {
		traces, warnings, err := trace.LoadDir(path, o)
		for _, t := range traces {
			in.names = append(in.names, t.Name)
			in.protect(filepath.Join(path, t.Name))
		}
		in.traces, in.warnings = append(in.traces, traces...), append(in.warnings, warnings...)
		return err
	}
	traces, warnings, err := trace.LoadSet(path, o)
	if err != nil {
		return err
	}
	if path == trace.Stdin {
		path = "stdin"
		file, isFile := o.Stdin.(*os.File)
		if isFile {
			info, _ := file.Stat()
			in.files = append(in.files, info)
		}
	}
	for _, t := range traces {
		name := filepath.Base(path)
		if t.InSet {
			name = t.Name
		}
		in.names = append(in.names, name)
	}
	in.traces, in.warnings = append(in.traces, traces...), append(in.warnings, warnings...)
	return nil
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
