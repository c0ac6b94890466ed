package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/pflag"

	"pfshaper/internal/cli"
	"pfshaper/internal/study/audit"
	"pfshaper/internal/study/plot"
	"pfshaper/internal/study/trace"
)

func init() {
	commands["audit"] = command{
		group:   groupStudy,
		summary: "say whether the traffic in a capture looks shaped",
		args:    "FILE [FLAGS]",
		help: `Reads a capture from anywhere on the path and says, for each direction of each link and conversation,
whether it has one size and a constant rate, and which packets break the pattern.

FILE is pcap, pcapng or a text trace, plain or gzipped; - is standard input. Capture at the far end or
at a router, for some seconds of idleness and some of use:

  sudo tcpdump -i eth0 -s 128 -w link.pcap
  pfshaper audit link.pcap --plot link.svg`,
		setup: func(flags *pflag.FlagSet) action {
			asJSON := flags.Bool("json", false, "print JSON")
			picture := flags.String("plot", "", "also draw the busiest streams to `FILE`, an .svg or .png")
			top := flags.Uint("top", 20, "list the `N` busiest streams; 0 lists all")
			input := newFormatFlags(flags)
			return func(ctx context.Context, s cli.Streams, args []string) error {
				path, err := auditInput(s, args, *picture)
				if err != nil {
					return err
				}
				o, err := input.traceOptions(s)
				if err != nil {
					return err
				}
				report, err := auditFile(ctx, o, path, int(*top))
				if err != nil {
					return err
				}
				if err := printStudy(s, report, report.Warnings, *asJSON); err != nil || *picture == "" {
					return err
				}
				return report.Figure().Save(*picture)
			}
		},
	}
}

// auditInput returns the file to read, having checked that the picture can be drawn without harming it.
func auditInput(s cli.Streams, args []string, picture string) (string, error) {
	if len(args) == 0 && piped(s.In) {
		args = []string{trace.Stdin}
	}
	if len(args) != 1 {
		return "", cli.Usagef("audit takes one capture or trace, or - for standard input; see 'pfshaper audit --help'")
	}
	if picture == "" {
		return args[0], nil
	}
	from, _ := os.Stat(args[0])
	if file, ok := s.In.(*os.File); ok && args[0] == trace.Stdin {
		from, _ = file.Stat()
	}
	if to, _ := os.Stat(picture); os.SameFile(from, to) {
		return "", cli.Usagef("--plot would overwrite the input; name another file")
	}
	return args[0], cli.Usage(plot.CheckPath(picture))
}

func piped(in io.Reader) bool {
	file, ok := in.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && (info.Mode().IsRegular() || info.Mode()&os.ModeNamedPipe != 0)
}

// auditFile audits path. On standard input Ctrl-C ends the input and not the audit, since that is how a live
// capture is stopped.
func auditFile(ctx context.Context, o trace.Options, path string, top int) (*audit.Report, error) {
	in, work := o.Stdin, ctx
	if path == trace.Stdin && in != nil {
		r, w := io.Pipe()
		defer r.Close()
		defer context.AfterFunc(ctx, func() { w.Close() })()
		go func() { _, err := io.Copy(w, in); w.CloseWithError(err) }()
		o.Stdin, work = r, context.WithoutCancel(ctx)
	}
	reader, err := o.Open(path)
	if err != nil {
		return nil, errors.Join(err, ctx.Err())
	}
	defer reader.Close()
	report, err := audit.Run(work, reader, top)
	if err == nil && ctx.Err() != nil {
		report.Warnings = append(report.Warnings, fmt.Sprintf("interrupted after %d packets", report.Packets))
	}
	return report, err
}
