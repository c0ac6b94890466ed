package simulate

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"codeberg.org/sbinet/npyio/npz"
	"gonum.org/v1/gonum/mat"

	"pfshaper/internal/study/trace"
	"pfshaper/internal/study/trace/numpy"
)

// firstTime is added to every time in X, since a time of 0 has no sign and would pass for padding.
const firstTime = time.Microsecond

// A shapedSet gathers the shaped traces for one .npz file.
type shapedSet struct {
	path   string
	frames [][]trace.Packet // by trace
}

func (s *shapedSet) add(i int, frames []trace.Packet) error {
	if int64(len(frames))*int64(len(s.frames)) > numpy.MaxValues {
		return fmt.Errorf("%d traces of up to %d frames are over the limit of %d values in an .npz file; "+
			"give fewer traces, a lower --rate or a shorter --duration, or write to a folder",
			len(s.frames), len(frames), numpy.MaxValues)
	}
	s.frames[i] = frames
	return nil
}

// save writes X, the signed times, and sizes, both with a row for each trace and padded with zeros. y has the labels.
func (s *shapedSet) save(ctx context.Context, traces []*trace.Trace) error {
	width := 1
	for _, frames := range s.frames {
		width = max(width, len(frames))
	}
	matrix := mat.NewDense(len(traces), width, nil)
	fill := func(value func(trace.Packet) float64) *mat.Dense {
		for i, frames := range s.frames {
			for j, frame := range frames {
				matrix.Set(i, j, value(frame))
			}
		}
		return matrix
	}
	var names []string
	for _, t := range traces {
		names = append(names, t.Name)
	}
	labels, pages := numberPages(traces)
	return save(s.path, func(w io.Writer) error {
		archive := npz.NewWriter(interruptible{ctx, w})
		err := cmp.Or(
			archive.Write("X.npy", fill(signedTime)),
			archive.Write("sizes.npy", fill(func(frame trace.Packet) float64 { return float64(frame.Size) })),
			archive.Write("y.npy", labels),
			archive.Write("names.npy", names))
		if err == nil && pages != nil {
			err = archive.Write("pages.npy", pages)
		}
		return cmp.Or(err, archive.Close())
	})
}

func signedTime(frame trace.Packet) float64 {
	seconds := float64(frame.Time+firstTime) / float64(time.Second)
	if frame.Up {
		return seconds
	}
	return -seconds
}

// numberPages gives each trace's label as a number. Labels that are all plain numbers stay as they are, and pages is
// nil. Otherwise a number is an index into pages, or -1 for a trace with no label.
func numberPages(traces []*trace.Trace) (labels []int64, pages []string) {
	for _, t := range traces {
		number, err := strconv.ParseInt(t.Label, 10, 64)
		if err == nil && strconv.FormatInt(number, 10) == t.Label {
			labels = append(labels, number)
		}
		if t.Label != "" {
			pages = append(pages, t.Label)
		}
	}
	if len(labels) == len(traces) {
		return labels, nil
	}
	slices.Sort(pages)
	labels, pages = nil, slices.Compact(pages)
	for _, t := range traces {
		labels = append(labels, int64(slices.Index(pages, t.Label)))
	}
	return labels, pages
}

// unlabelled warns of traces whose page is not known.
func unlabelled(traces []*trace.Trace) []string {
	missing := 0
	for _, t := range traces {
		if t.Label == "" {
			missing++
		}
	}
	if missing == 0 || len(traces) == 1 {
		return nil
	}
	return []string{fmt.Sprintf("%d traces have no page, so their y is -1; give a folder of files named PAGE-VISIT, "+
		"with --label for other names", missing)}
}

// An interruptible writer fails once its context has ended.
type interruptible struct {
	ctx context.Context
	out io.Writer
}

func (w interruptible) Write(p []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	return w.out.Write(p)
}
