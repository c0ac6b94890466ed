package trace

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"pfshaper/internal/units"
)

const (
	sampleRows = 1000    // rows that decide how a table is read
	maxAhead   = 1 << 16 // rows that are looked through for them
	maxColumns = 1000
	maxListed  = 20 // columns that a message shows
)

// readSample returns the first rows as they were read, and the cells of those that may be packets.
func readSample(read func() row) (ahead []row, rows [][]string) {
	for len(rows) < sampleRows && len(ahead) < maxAhead {
		r := read()
		ahead = append(ahead, r)
		if r.err != nil {
			break
		}
		if slices.ContainsFunc(r.cells, isValue) && !slices.ContainsFunc(r.cells, isTotal) && !isFiller(r.cells) {
			rows = append(rows, r.cells)
		}
	}
	return ahead, rows
}

// replay yields the rows that were read ahead, and then the rest.
func replay(ahead []row, rest func() row) func() row {
	return func() (next row) {
		if len(ahead) == 0 {
			return rest()
		}
		next, ahead = ahead[0], ahead[1:]
		return next
	}
}

// A content is what most cells of a column hold.
type content int

const (
	numbers content = iota
	clocks
	addresses
	directions
	words
	nothing
)

// contentTests are tried in order.
var contentTests = []func(string) bool{numbers: isNumber, clocks: isClock, addresses: isIP, directions: isDirection}

// A column is one column of a table's first rows.
type column struct {
	meaning
	index   int
	heading string // "" without a header
	content content
	values  []string  // without the missing ones
	numbers []float64 // those of the values that are numbers

	isFlag, trueIsUp bool // the heading is a direction, such as is_incoming
}

func newColumn(index int, heading, unit string, rows [][]string) *column {
	c := &column{meaning: meaningOf(heading + " " + unit), index: index, heading: heading}
	for _, cells := range rows {
		cell := cellAt(cells, index)
		if !isMissing(cell) {
			c.values = append(c.values, cell)
		}
		if number, ok := parseNumber(cell); ok {
			c.numbers = append(c.numbers, number)
		}
	}
	c.content = content(slices.IndexFunc(contentTests, c.mostly))
	if len(c.values) == 0 {
		c.content = nothing
	} else if c.content < 0 {
		c.content = words
	}
	word := squeeze(heading)
	if len(word) > 1 {
		c.trueIsUp, c.isFlag = directionWords[strings.TrimSuffix(strings.TrimPrefix(word, "is"), "flag")]
	}
	// A heading counts only if the cells bear it out.
	measures, locates := c.role == timeRole || c.role == sizeRole, c.role == sourceRole || c.role == targetRole
	switch {
	case c.isFlag && c.role != timeRole && c.mostly(isTruth):
		c.role, c.rank = directionRole, flagRank
	case c.role == timeRole && c.rank == 0 && c.content == clocks:
		c.rank = clockRank
	case measures && c.numbers == nil && c.content != nothing, locates && c.content == numbers:
		c.role = unused
	}
	return c
}

func cellAt(cells []string, i int) string {
	if i >= len(cells) {
		return ""
	}
	return cells[i]
}

func count[T any](values []T, test func(T) bool) (n int) {
	for _, value := range values {
		if test(value) {
			n++
		}
	}
	return n
}

// label is how messages and --columns call the column.
func (c *column) label() string { return cmp.Or(c.heading, strconv.Itoa(c.index+1)) }

// mostly allows for a few damaged cells, which are then reported with their line.
func (c *column) mostly(test func(string) bool) bool {
	return 4*count(c.values, test) > 3*len(c.values)
}

func (c *column) isNumeric() bool   { return c.content == numbers || c.content == clocks }
func (c *column) hasNegative() bool { return slices.ContainsFunc(c.numbers, math.Signbit) }
func (c *column) allWhole() bool    { return count(c.numbers, isWhole) == len(c.numbers) }

func (c *column) hasAddresses() bool { return c.content == addresses }

// hasDirections passes over a named column that holds one word throughout, which may mean anything.
func (c *column) hasDirections() bool {
	varies := slices.ContainsFunc(c.values, func(cell string) bool { return cell != c.values[0] })
	return c.content == directions && (varies || c.heading == "")
}

// hasCells reports whether the column is that of Wang's format.
func (c *column) hasCells() bool {
	return count(c.numbers, isCell) == len(c.numbers) && slices.ContainsFunc(c.numbers, isSign)
}

// rises reports whether the column, without its signs, runs on as times do.
func (c *column) rises() bool {
	balance := 0
	for i := 1; i < len(c.numbers); i++ {
		step := math.Abs(c.numbers[i]) - math.Abs(c.numbers[i-1])
		if step > 0 {
			balance++
		} else if step < 0 {
			balance -= 4
		}
	}
	return balance > 0 || c.content == clocks
}

// hasSignedTimes reports whether the numbers rise once their signs are dropped, and only then.
func (c *column) hasSignedTimes() bool {
	return c.rises() && c.hasNegative() && !slices.IsSorted(c.numbers)
}

// countsRows reports whether the column only numbers the rows.
func (c *column) countsRows() bool {
	for i, number := range c.numbers {
		if number != c.numbers[0]+float64(i) {
			return false
		}
	}
	return len(c.numbers) >= 3 && c.numbers[0] <= 1
}

// A sample is the columns of a table's first rows, or some of them.
type sample []*column

func newSample(headings, units []string, rows [][]string) (s sample) {
	listHeadings := []string{"no", "source", "protocol", "info"}
	isPacketList := count(headings, func(h string) bool { return slices.Contains(listHeadings, squeeze(h)) }) > 1
	for i, heading := range headings {
		s = append(s, newColumn(i, heading, cellAt(units, i), rows))
		if isPacketList && squeeze(heading) == "length" { // In Wireshark's packet list it is a frame's.
			s[i].extra = ethernetHeader
		}
	}
	return s
}

// where returns the columns that pass a test.
func (s sample) where(test func(*column) bool) sample {
	return slices.DeleteFunc(slices.Clone(s), func(c *column) bool { return !test(c) })
}

// first returns the first column that holds anything, or else nil.
func (s sample) first() *column {
	for _, c := range s {
		if c.content != nothing {
			return c
		}
	}
	return nil
}

func (s sample) named() bool {
	return slices.ContainsFunc(s, func(c *column) bool { return c.heading != "" })
}

// String lists the columns, each with its number, heading and first value.
func (s sample) String() string {
	var list []string
	for _, c := range s[:min(len(s), maxListed)] {
		heading := strings.TrimSpace(fmt.Sprintf("%d %.40s", c.index+1, c.heading))
		list = append(list, fmt.Sprintf("%s (%.40q)", units.Text(heading), cellAt(c.values, 0)))
	}
	return "its columns are " + strings.Join(list, ", ")
}
