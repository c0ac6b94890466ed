package plot

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"math"
	"os"
	"strings"

	"pfshaper/internal/units"
)

// A Table holds the numbers behind a figure. A cell is a float64, an int or text; NaN is written as an empty cell.
type Table struct {
	Header []string
	Rows   [][]any
}

// Add appends a row.
func (t *Table) Add(cells ...any) { t.Rows = append(t.Rows, cells) }

// Save writes the table to path as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front.
func (t Table) Save(path string) error {
	records := make([][]string, 1+len(t.Rows))
	for _, name := range t.Header {
		records[0] = append(records[0], cell(name))
	}
	for i, row := range t.Rows {
		if len(row) != len(t.Header) {
			return fmt.Errorf("row %d of %q has %d cells for %d columns", i+1, path, len(row), len(t.Header))
		}
		for _, v := range row {
			records[i+1] = append(records[i+1], cell(v))
		}
	}
	var out bytes.Buffer
	if err := csv.NewWriter(&out).WriteAll(records); err != nil {
		return fmt.Errorf("encode %q: %w", path, err)
	}
	return os.WriteFile(path, out.Bytes(), 0o666)
}

func cell(v any) string {
	switch v := v.(type) {
	case float64:
		if math.IsNaN(v) {
			return ""
		}
		return number(v)
	case int, int64:
		return fmt.Sprint(v)
	}
	// Where lists are separated by semicolons, a spreadsheet starts a new cell after each.
	parts := strings.Split(units.Text(fmt.Sprint(v)), ";")
	for i, part := range parts {
		if strings.IndexAny(strings.TrimLeft(part, ` "`), "=+-@") == 0 {
			parts[i] = "'" + part
		}
	}
	return strings.Join(parts, ";")
}
