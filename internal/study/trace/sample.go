package trace

import (
	"math"
	"slices"
	"strconv"
)

// A sample is the first rows of a table, by column. The format and the layout are chosen from it.
type sample []*column

// A column is one column of a sample.
type column struct {
	name
	index   int
	heading string    // "" without a header
	values  []string  // without the missing ones
	numbers []float64 // those of the values that are numbers
	taken   bool      // it has a role
}

// newSample sorts rows into columns, one for each heading. Totals and padding would mislead, and stay out.
func newSample(headings []string, rows [][]string) sample {
	rows = slices.DeleteFunc(rows, func(cells []string) bool {
		return slices.ContainsFunc(cells, isTotal) || isFiller(cells)
	})
	var s sample
	for i, heading := range headings {
		c := &column{name: nameOf(heading), index: i, heading: heading}
		for _, cells := range rows {
			cell := cellAt(cells, i)
			if !isMissing(cell) {
				c.values = append(c.values, cell)
			}
			number, ok := parseNumber(cell)
			if ok {
				c.numbers = append(c.numbers, number)
			}
		}
		s = append(s, c)
	}
	return s
}

func cellAt(cells []string, i int) string {
	if i >= len(cells) {
		return ""
	}
	return cells[i]
}

// where returns the columns that pass a test.
func (s sample) where(test func(*column) bool) sample {
	return slices.DeleteFunc(slices.Clone(s), func(c *column) bool { return !test(c) })
}

// free returns the columns of a kind that have no role yet.
func (s sample) free(k kind) sample {
	return s.where(func(c *column) bool { return c.kind == k && !c.taken })
}

func (s sample) named() bool {
	return slices.ContainsFunc(s, func(c *column) bool { return c.heading != "" })
}

// isPacketList reports whether the headings are those of Wireshark's packet list, whose "Length" is a frame's.
func (s sample) isPacketList() bool {
	own := s.where(func(c *column) bool {
		return slices.Contains([]string{"no", "source", "protocol", "info"}, squeeze(c.heading))
	})
	return len(own) > 1
}

// first returns the first column, or nil.
func (s sample) first() *column {
	if len(s) == 0 {
		return nil
	}
	return s[0]
}

// label is how messages and --columns call the column.
func (c *column) label() string {
	if c.heading == "" {
		return strconv.Itoa(c.index + 1)
	}
	return c.heading
}

// mostly allows for a few damaged cells, which are then reported with their line.
func (c *column) mostly(test func(string) bool) bool {
	return 4*count(c.values, test) > 3*len(c.values)
}

func count[T any](values []T, test func(T) bool) (n int) {
	for _, value := range values {
		if test(value) {
			n++
		}
	}
	return n
}

func (c *column) hasValues() bool   { return len(c.values) > 0 }
func (c *column) hasNumbers() bool  { return len(c.numbers) > 0 }
func (c *column) hasNegative() bool { return slices.ContainsFunc(c.numbers, math.Signbit) }
func (c *column) allWhole() bool    { return count(c.numbers, isWhole) == len(c.numbers) }
func (c *column) hasClock() bool {
	return !c.mostly(isNumber) && slices.ContainsFunc(c.values, isClock)
}

// steps counts the numbers that are above the one before, and those that are below it, without their signs.
func (c *column) steps() (rises, falls int) {
	for i := 1; i < len(c.numbers); i++ {
		step := math.Abs(c.numbers[i]) - math.Abs(c.numbers[i-1])
		if step > 0 {
			rises++
		} else if step < 0 {
			falls++
		}
	}
	return rises, falls
}

// rises reports whether the column runs on as times do.
func (c *column) rises() bool {
	rises, falls := c.steps()
	return rises > 4*falls || c.hasClock()
}

// hasSignedTimes reports whether the numbers rise once their signs are dropped, and only then.
func (c *column) hasSignedTimes() bool {
	return c.rises() && c.hasNegative() && !slices.IsSorted(c.numbers)
}

// isCell knows the values of Wang's format: 1 and -1, and the 888 and 999 with which defences mark their dummies.
func isCell(value float64) bool { return slices.Contains([]float64{0, 1, 888, 999}, math.Abs(value)) }
func isSign(value float64) bool { return math.Abs(value) == 1 }

func (c *column) hasCells() bool {
	return count(c.numbers, isCell) == len(c.numbers) && slices.ContainsFunc(c.numbers, isSign)
}

func (c *column) hasDirectionWords() bool {
	return c.mostly(func(cell string) bool {
		_, known := directionWords[squeeze(cell)]
		return known
	})
}

// isRowNumber reports whether the column only numbers the rows.
func (c *column) isRowNumber() bool {
	for i, number := range c.numbers {
		if number != c.numbers[0]+float64(i) {
			return false
		}
	}
	return len(c.numbers) >= 3 && c.numbers[0] <= 1
}
