package trace

import (
	"bytes"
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
	maxArrayColumns = 8 // an axis that is longer counts packets or traces
	maxArrayTraces  = 1 << 20
	maxPipedZip     = 1 << 28 // bytes of an .npz file that has to be held in memory
	arrayForm       = "save signed times as X, with a row for each trace, and a label for each as y: " +
		"numpy.savez('set.npz', X=X, y=y)"
)

// The keys that published sets give their arrays. A set that is split has a word such as "train" in each key.
var (
	traceKeys = []string{"", "x", "data", "trace", "traces", "sequences", "arr_0"}
	labelKeys = []string{"y", "labels", "label", "targets", "target", "sites", "site", "classes", "arr_1"}
	splitWord = regexp.MustCompile(`[-_]?(training|train|testing|test|validation|valid|val)[-_]?`)
)

// openArrays reads the headers of an .npy or .npz file. A zip's index is at its end, so one that is not a plain file
// is read into memory.
func openArrays(format string, file, content io.Reader) ([]*numpy.Array, error) {
	if format == "npy" {
		a, err := numpy.Open(content)
		return []*numpy.Array{a}, err
	}
	if whole := reopen(file); whole != nil {
		start := make([]byte, 2)
		_, _ = whole.ReadAt(start, 0)
		if string(start) == "PK" { // and not gzip around one
			return numpy.OpenZip(whole, whole.Size())
		}
	}
	data, err := io.ReadAll(io.LimitReader(content, maxPipedZip+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxPipedZip {
		return nil, fmt.Errorf("a zip or .npz archive in a pipe or in gzip may have %d MiB; give the plain file",
			maxPipedZip>>20)
	}
	return numpy.OpenZip(bytes.NewReader(data), int64(len(data)))
}

// An arraySet is the traces in the arrays of an .npy or .npz file. Each is read as a table, and all in the same way.
type arraySet struct {
	traces   []arrayTrace
	headings []string
	layout   *layout
}

// An arrayTrace is one trace's place in arrays of one shape.
type arrayTrace struct {
	label  string
	arrays []*numpy.Array
	axes   string // see axesOf
	index  int
}

func (r *Reader) startArrays(arrays []*numpy.Array, o Options) (err error) {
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
		if err := set.add(splits[split], r.warn); err != nil {
			return skippable{err}
		}
	}
	r.warnings = abridge(r.warnings)
	var rows [][]string // of the longest among the first traces
	for _, t := range set.traces[:min(len(set.traces), 20)] {
		if own := t.sample(sampleRows); len(own) > len(rows) {
			rows = own
		}
	}
	if rows == nil {
		return errNoPackets
	}
	set.layout, err = newLayout(newSample(set.headings, nil, rows), o)
	if err == nil && len(set.traces) == 1 {
		r.startTable(set.layout, set.traces[0].rows())
	} else {
		r.set = set
	}
	return err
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
func (s *arraySet) add(arrays []*numpy.Array, warn func(string, ...any)) (err error) {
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
			warn("left out the array %s; labels are read from y", a)
			continue
		}
		if err := a.Load(); err != nil {
			return err
		}
	}
	t := arrayTrace{arrays: columns, axes: axesOf(columns, labels != nil)}
	if s.headings == nil {
		s.headings = t.headings()
	}
	n := t.length('t')
	if t.axes == "" || n > maxArrayTraces || !slices.Equal(t.headings(), s.headings) {
		return fmt.Errorf("%s cannot be read as traces; %s", main, arrayForm)
	}
	for ; t.index < n && err == nil; t.index++ {
		if labels != nil {
			t.label, err = labelAt(labels, pages, t.index, n)
		}
		s.traces = append(s.traces, t)
	}
	return err
}

// axesOf says what each axis of arrays of one shape counts: t for traces, p for packets and c for columns. It returns ""
// for a shape that holds no traces.
func axesOf(arrays []*numpy.Array, labelled bool) string {
	if len(arrays) == 0 || arrays[0].Size() == 0 {
		return ""
	}
	shape, alone := arrays[0].Shape, len(arrays) == 1
	switch {
	case len(shape) == 1:
		return "p"
	case len(shape) == 2 && alone && !labelled && shape[1] <= maxArrayColumns:
		return "pc"
	case len(shape) == 2 && alone && !labelled && shape[0] <= 3 && !allRise(arrays):
		return "cp"
	case len(shape) == 2:
		return "tp"
	case len(shape) == 3 && alone && shape[2] <= min(shape[1], maxArrayColumns):
		return "tpc"
	case len(shape) == 3 && alone && shape[1] <= maxArrayColumns:
		return "tcp"
	}
	return ""
}

// allRise reports whether each row of a matrix could be the times of a trace.
func allRise(matrix []*numpy.Array) bool {
	for i := range matrix[0].Shape[0] {
		if !newColumn(0, "", "", arrayTrace{arrays: matrix, axes: "tp", index: i}.sample(sampleRows)).rises() {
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

// length returns how many traces, packets or columns an array has.
func (t arrayTrace) length(axis byte) int {
	i := strings.IndexByte(t.axes, axis)
	if i < 0 {
		return 1
	}
	return t.arrays[0].Shape[i]
}

// headings are the arrays' keys, where those say more than that they hold traces.
func (t arrayTrace) headings() (headings []string) {
	for _, a := range t.arrays {
		heading := keyOf(a)
		if slices.Contains(traceKeys, heading) || heading == "arr_1" || strings.Contains(t.axes, "c") {
			heading = ""
		}
		headings = append(headings, slices.Repeat([]string{heading}, t.length('c'))...)
	}
	return headings
}

// rows returns a function that yields the trace's rows, numbered from 0 as in NumPy.
func (t arrayTrace) rows() func() row {
	packet, packets, columns := -1, t.length('p'), t.length('c')
	index := make([]int, len(t.axes))
	return func() row {
		packet++
		if packet >= packets {
			return row{err: io.EOF}
		}
		cells := make([]string, len(t.arrays)*columns)
		for c := range cells {
			place := [...]int{t.index, packet, c % columns}
			for i, axis := range t.axes {
				index[i] = place[strings.IndexRune("tpc", axis)]
			}
			cells[c] = t.arrays[c/columns].At(index...)
		}
		return row{cells: cells, number: packet}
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
