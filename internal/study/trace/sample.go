package trace

import (
	"math"
	"slices"
	"strconv"
	"strings"
)

// A sample is the first rows of a text trace, by column. The format and the layout are chosen from it.
type sample struct {
	tshark  bool // the lines are TShark's summaries
	named   bool // by a header
	columns []*column
}

// A column is one column of a sample.
type column struct {
	index   int
	heading string // "" without a header
	name    name
	values  []string  // without the missing ones
	parsed  []float64 // by numbers, once
}

// newSample sorts rows into columns. Without a header, the commonest width counts.
func newSample(header, unitRow []string, rows [][]string) *sample {
	s := &sample{named: header != nil}
	width := len(header)
	if !s.named {
		widths := make([]int, len(rows))
		for i, row := range rows {
			widths[i] = len(row)
		}
		width = commonest(widths)
	}
	for i := range width {
		c := &column{index: i, heading: cellAt(header, i)}
		c.name = nameOf(c.heading)
		if unit := nameOf(cellAt(unitRow, i)); unit.only() {
			c.name = append(c.name, unit...)
		}
		for _, row := range rows {
			if v := cellAt(row, i); !isMissing(v) && (s.named || len(row) == width) {
				c.values = append(c.values, v)
			}
		}
		s.columns = append(s.columns, c)
	}
	return s
}

// commonest returns the most frequent value, and of equally frequent ones the first to get there.
func commonest[T comparable](values []T) (best T) {
	counts, most := map[T]int{}, 0
	for _, v := range values {
		if counts[v]++; counts[v] > most {
			best, most = v, counts[v]
		}
	}
	return best
}

func cellAt(cells []string, i int) string {
	if i < 0 || i >= len(cells) {
		return ""
	}
	return cells[i]
}

// bare reports whether the sample has no header, and so many columns.
func (s *sample) bare(least, most int) bool {
	return !s.named && len(s.columns) >= least && len(s.columns) <= most
}

// timeIsSecond reports whether two columns without a header hold the size first.
func (s *sample) timeIsSecond() bool {
	return len(s.columns) == 2 && looksMoreLikeTime(s.columns[1], s.columns[0])
}

// where returns the columns that pass a test.
func (s *sample) where(test func(*column) bool) (found []*column) {
	for _, c := range s.columns {
		if test(c) {
			found = append(found, c)
		}
	}
	return found
}

// label is how messages and --columns call the column.
func (c *column) label() string {
	if c.heading == "" {
		return strconv.Itoa(c.index + 1)
	}
	return c.heading
}

func (c *column) any(test func(string) bool) bool { return slices.ContainsFunc(c.values, test) }

func (c *column) all(test func(string) bool) bool {
	return !c.any(func(v string) bool { return !test(v) })
}

func (c *column) count(test func(string) bool) (n int) {
	for _, v := range c.values {
		if test(v) {
			n++
		}
	}
	return n
}

// mostly allows for a few damaged cells, which are then reported with their line.
func (c *column) mostly(test func(string) bool) bool {
	failed := 0
	return len(c.values) > 0 && !c.any(func(v string) bool {
		if !test(v) {
			failed++
		}
		return 4*failed >= len(c.values)
	})
}

// numbers returns the values that are numbers, near enough to judge the column by.
func (c *column) numbers() []float64 {
	if c.parsed != nil {
		return c.parsed
	}
	c.parsed = make([]float64, 0, len(c.values))
	for _, v := range c.values {
		if n, ok := parseNumber(v, 0); ok {
			c.parsed = append(c.parsed, n.float())
		} else if n, ok := parseNumber(v, -9); ok {
			c.parsed = append(c.parsed, n.float()*1e9)
		}
	}
	return c.parsed
}

// falls counts the values that are below the one before, as they are and without their signs.
func (c *column) falls() (signed, unsigned int) {
	v := c.numbers()
	for i := 1; i < len(v); i++ {
		if v[i] < v[i-1] {
			signed++
		}
		if math.Abs(v[i]) < math.Abs(v[i-1]) {
			unsigned++
		}
	}
	return signed, unsigned
}

// hasSignedTimes reports whether the values rise once their signs are dropped, and only then.
func (c *column) hasSignedTimes() bool {
	signed, unsigned := c.falls()
	return signed > 4*unsigned && c.any(func(v string) bool { return !isCell(v) })
}

// looksMoreLikeTime tells the time from the size where no name does.
func looksMoreLikeTime(c, other *column) bool {
	_, falls := c.falls()
	_, otherFalls := other.falls()
	if c.mostly(isClock) || !other.any(isTime) {
		return c.mostly(isTime)
	}
	return 4*falls < otherFalls && c.mostly(isTime) && other.mostly(isWhole) && !c.hasCells() && (len(c.values) >= 10 || !c.mostly(isWhole))
}

// isCell knows the values of Wang's format: 1 and -1, and the 888 and 999 with which defences mark their dummies.
func isCell(cell string) bool {
	n, _ := parseNumber(cell, 0)
	size := math.Abs(n.float())
	return size == 1 || size == 888 || size == 999
}

func isUnit(cell string) bool { n, _ := parseNumber(cell, 0); return math.Abs(n.float()) == 1 }

func (c *column) hasCells() bool {
	return !c.any(func(v string) bool { return isNumber(v) && !isCell(v) }) && c.any(isUnit)
}

func (c *column) hasDirectionWords() bool {
	return c.mostly(func(v string) bool { _, ok := directionWords[squeeze(v)]; return ok || v == "+" || v == "-" })
}

func (c *column) hasTruthValues() bool {
	return c.mostly(func(v string) bool { _, ok := truthWords[strings.ToLower(v)]; return ok })
}

// isRowNumber reports whether the column only numbers the rows.
func (c *column) isRowNumber() bool {
	v := c.numbers()
	for i := range v {
		if v[i] != v[0]+float64(i) {
			return false
		}
	}
	return len(v) >= 3 && (v[0] == 0 || v[0] == 1)
}
