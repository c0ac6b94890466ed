package decoder

import (
	"fmt"
	"math"
	"slices"
)

// AddRate adds the stream's rate to the features, and how it changes afterwards. A sender that follows its path
// answers a round trip or more after the cause, which no feature of the window itself would show.
func (f *Features) AddRate() {
	frames, bytes, gap := slices.Index(f.Names, "frames"), slices.Index(f.Names, "bytes"), slices.Index(f.Names, "gap, mean")
	rate := func(window int) float32 {
		if window >= len(f.Rows) {
			return float32(math.NaN())
		}
		row := f.Rows[window]
		return row[bytes] / row[frames] / row[gap]
	}
	add := func(name string, value func(window int) float32) {
		f.Names = append(f.Names, name)
		for i := range f.Rows {
			f.Rows[i] = append(f.Rows[i], value(i))
		}
	}
	add("rate", rate)
	for _, later := range []int{1, 2, 3, 4, 6, 8, 12, 16} {
		earlier := later * 3 / 4
		add(fmt.Sprintf("change of rate, %d to %d windows later", earlier, later), func(i int) float32 { return rate(i+later) - rate(i+earlier) })
	}
}
