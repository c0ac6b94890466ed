package trace

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"pfshaper/internal/study/trace/numpy"
)

const (
	maxArrayColumns = 8          // an axis that is longer counts packets or traces
	arrayPlace      = "position" // what messages call a row
	arrayForm       = "save signed times as X, with a row for each trace, and a label for each as y: " +
		"numpy.savez('set.npz', X=X, y=y)"
)

// The keys that published sets give their arrays. A set that is split has a word such as "train" in each key.
var (
	traceKeys = []string{"", "x", "data", "trace", "traces", "sequences", "arr_0"}
	labelKeys = []string{"y", "labels", "label", "targets", "target", "sites", "site", "classes", "arr_1"}
	splitWord = regexp.MustCompile(`[-_]?(training|train|testing|test|validation|valid|val)[-_]?`)
)

// An arraySet is the traces in the arrays of an .npy or .npz file. Each is read as a table, and all in the same way.
type arraySet struct {
	traces   []arrayTrace
	layout   *layout
	warnings []string
}

// An arrayTrace is one trace's place in the arrays.
type arrayTrace struct {
	label    string
	headings []string
	length   int
	cell     func(packet, column int) string
}

func newArraySet(arrays []*numpy.Array, o Options) (*arraySet, error) {
	set := &arraySet{}
	splits := map[string][]*numpy.Array{}
	for _, a := range arrays {
		split := strings.Trim(splitWord.FindString(strings.ToLower(a.Name)), "-_")
		splits[split] = append(splits[split], a)
	}
	if len(splits) > 1 && find(splits[""], traceKeys...) == nil {
		delete(splits, "") // notes on the whole set
	}
	for _, split := range slices.Sorted(maps.Keys(splits)) {
		if err := set.add(splits[split]); err != nil {
			return nil, err
		}
	}
	var rows [][]string // of the longest among the first traces
	for _, t := range set.traces[:min(len(set.traces), 20)] {
		own := t.sample(sampleRows)
		if len(own) > len(rows) {
			rows = own
		}
	}
	if len(rows) == 0 {
		return nil, errNoPackets
	}
	var err error
	set.layout, err = chooseLayout(newSample(set.traces[0].headings, rows), o)
	return set, err
}

func keyOf(a *numpy.Array) string { return splitWord.ReplaceAllString(strings.ToLower(a.Name), "") }

// find returns the array with the first of the keys that any has, or nil.
func find(arrays []*numpy.Array, keys ...string) *numpy.Array {
	for _, key := range keys {
		for _, a := range arrays {
			if keyOf(a) == key {
				return a
			}
		}
	}
	return nil
}

// add takes the traces from X, or else from the largest array. Other arrays of its shape are further columns.
func (s *arraySet) add(arrays []*numpy.Array) error {
	largest := slices.MaxFunc(arrays, func(a, b *numpy.Array) int { return cmp.Compare(a.Size(), b.Size()) })
	main := cmp.Or(find(arrays, traceKeys...), largest)
	labels, pages := find(arrays, labelKeys...), find(arrays, "pages")
	if labels != nil && labels.Name == "arr_1" && slices.Equal(labels.Shape, main.Shape) {
		labels = nil
	}
	var columns []*numpy.Array
	for _, a := range arrays {
		switch {
		case a == labels || a == pages || a.Name == "names":
		case slices.Equal(a.Shape, main.Shape) && len(columns) < maxArrayColumns:
			columns = append(columns, a)
		default:
			s.warnings = append(s.warnings, fmt.Sprintf("left out the array %s; labels are read from y", a))
			continue
		}
		if err := a.Load(); err != nil {
			return err
		}
	}
	traces := cutArrays(columns, labels != nil)
	s.traces = append(s.traces, traces...)
	traces = s.traces[len(s.traces)-len(traces):]
	if len(traces) == 0 || !slices.Equal(traces[0].headings, s.traces[0].headings) {
		return fmt.Errorf("%s cannot be read as traces; %s", main, arrayForm)
	}
	for i := 0; labels != nil && i < len(traces); i++ {
		label, err := labelAt(labels, pages, i, len(traces))
		if err != nil {
			return err
		}
		traces[i].label = label
	}
	return nil
}

// cutArrays decides which axes of arrays of one shape count the traces, the packets and the columns.
func cutArrays(arrays []*numpy.Array, labelled bool) (traces []arrayTrace) {
	const maxTraces = 1 << 20
	if len(arrays) == 0 || len(arrays[0].Shape) == 0 || arrays[0].Size() == 0 {
		return nil
	}
	var headings []string
	for _, a := range arrays {
		heading := keyOf(a)
		if slices.Contains(traceKeys, heading) || heading == "arr_1" {
			heading = ""
		}
		headings = append(headings, heading)
	}
	first, shape := arrays[0], arrays[0].Shape
	alone := len(arrays) == 1
	add := func(headings []string, length int, cell func(packet, column int) string) {
		traces = append(traces, arrayTrace{headings: headings, length: length, cell: cell})
	}
	switch {
	case len(shape) == 1:
		add(headings, shape[0], func(p, c int) string { return arrays[c].At(p) })
	case len(shape) == 2 && alone && !labelled && shape[1] <= maxArrayColumns:
		add(make([]string, shape[1]), shape[0], func(p, c int) string { return first.At(p, c) })
	case len(shape) == 2 && alone && !labelled && shape[0] <= 3 && !allRise(first):
		add(make([]string, shape[0]), shape[1], func(p, c int) string { return first.At(c, p) })
	case shape[0] > maxTraces:
	case len(shape) == 2:
		for t := range shape[0] {
			add(headings, shape[1], func(p, c int) string { return arrays[c].At(t, p) })
		}
	case len(shape) == 3 && alone && shape[2] <= min(shape[1], maxArrayColumns):
		for t := range shape[0] {
			add(make([]string, shape[2]), shape[1], func(p, c int) string { return first.At(t, p, c) })
		}
	case len(shape) == 3 && alone && shape[1] <= maxArrayColumns:
		for t := range shape[0] {
			add(make([]string, shape[1]), shape[2], func(p, c int) string { return first.At(t, c, p) })
		}
	}
	return traces
}

// allRise reports whether each row of a matrix could be the times of a trace.
func allRise(matrix *numpy.Array) bool {
	for i := range matrix.Shape[0] {
		t := arrayTrace{headings: []string{""}, length: matrix.Shape[1]}
		t.cell = func(p, _ int) string { return matrix.At(i, p) }
		if !newSample(t.headings, t.sample(sampleRows))[0].rises() {
			return false
		}
	}
	return true
}

// labelAt returns the label of trace i of n: a value, or the place of the 1 in a one-hot row. pages, if it is not nil,
// names the numbers.
func labelAt(labels, pages *numpy.Array, i, n int) (string, error) {
	if len(labels.Shape) == 0 || len(labels.Shape) > 2 || labels.Shape[0] != n || labels.Size() == 0 {
		return "", fmt.Errorf("%s does not give one label to each of the %d traces; %s", labels, n, arrayForm)
	}
	label := labels.At(i)
	if labels.Size() > n {
		var hot []int
		for j := range labels.Shape[1] {
			if !slices.Contains([]string{"0", "false"}, labels.At(i, j)) {
				hot = append(hot, j)
			}
		}
		if len(hot) != 1 {
			return "", fmt.Errorf("%s gives trace %d %d labels; each must be a visit to one page", labels, i, len(hot))
		}
		label = strconv.Itoa(hot[0])
	}
	number, err := strconv.Atoi(label)
	switch {
	case label == "NaN":
		return "", nil
	case pages == nil || len(pages.Shape) != 1 || err != nil:
		return label, nil
	case number < 0 || number >= pages.Size():
		return "", nil
	}
	return pages.At(number), nil
}

// rows returns a function that yields the trace's rows, numbered from 0 as in NumPy.
func (t arrayTrace) rows() func() row {
	next := 0
	return func() row {
		if next == t.length {
			return row{err: io.EOF}
		}
		r := row{cells: make([]string, len(t.headings)), number: next}
		for c := range r.cells {
			r.cells[c] = t.cell(next, c)
		}
		next++
		return r
	}
}

// sample returns the first rows that are not padding.
func (t arrayTrace) sample(most int) (rows [][]string) {
	read := t.rows()
	for r := read(); r.err == nil && len(rows) < most; r = read() {
		if !isFiller(r.cells) {
			rows = append(rows, r.cells)
		}
	}
	return rows
}

func (s *arraySet) table(i int) *table {
	return newTable(s.layout, arrayPlace, s.traces[i].rows())
}
