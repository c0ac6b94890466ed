package demo

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"pfshaper/internal/units"
)

const (
	chartRows = 3
	margin    = 16 // with the columns, a line fits in 80 characters
)

// A screen draws the demo as text.
type screen struct {
	w     io.Writer
	live  bool
	drawn int // the lines that the next drawing replaces
}

func (s *screen) introduce() {
	fmt.Fprintf(s.w, "A laptop talks to its server through WireGuard. An eavesdropper between them\n"+
		"cannot read a byte, but can count the bytes in every %s.\n", units.FormatTime(columnTime))
}

func (s *screen) begin(shaped bool) {
	title := "WITHOUT pfshaper"
	if shaped {
		title = "WITH pfshaper at both ends"
	}
	steps := ""
	for _, step := range script {
		steps = fmt.Sprintf("%-*s▼ %s", step.column, steps, step.name)
	}
	fmt.Fprintf(s.w, "\n%s\n%-*s%s\n", title, margin, "  the user", steps)
	s.drawn = 0
}

func (s *screen) progress(soFar session) {
	if s.live {
		s.draw(soFar)
	}
}

func (s *screen) end(whole session) {
	s.draw(whole)
	fmt.Fprintf(s.w, "  packet sizes: %s up, %s down\n", whole.Up.sizes(), whole.Down.sizes())
}

func (s *screen) draw(seen session) {
	lines := append(chart("to the server", seen.Up.Bytes), chart("to the laptop", seen.Down.Bytes)...)
	text := strings.Join(lines, "\n") + "\n"
	if s.drawn > 0 {
		text = fmt.Sprintf("\x1b[%dA\x1b[J", s.drawn) + text
	}
	fmt.Fprint(s.w, text)
	s.drawn = len(lines)
}

// chart draws a bar a column, scaled to the tallest. Any traffic at all shows.
func chart(label string, bytes []int) []string {
	levels := []rune(" ▁▂▃▄▅▆▇█")
	const perRow = 8
	peak := max(slices.Max(bytes), 1)
	labels := [chartRows]string{label, "peak", units.FormatRate(float64(peak) * 8 / columnTime.Seconds())}
	var lines []string
	for row := range chartRows {
		var bars strings.Builder
		for _, n := range bytes {
			// The tallest bar stops short of the top, to keep the two charts apart.
			height := max((n*(chartRows*perRow-4)+peak/2)/peak, min(n, 1))
			bars.WriteRune(levels[min(max(height-(chartRows-1-row)*perRow, 0), perRow)])
		}
		lines = append(lines, strings.TrimRight(fmt.Sprintf("  %-*s│%s", margin-3, labels[row], bars.String()), " "))
	}
	return lines
}

func (v view) sizes() string {
	sizes := slices.Sorted(maps.Keys(v.Sizes))
	switch len(sizes) {
	case 0:
		return "none"
	case 1:
		return fmt.Sprintf("always %d bytes", sizes[0])
	}
	return fmt.Sprintf("%d to %d bytes", sizes[0], sizes[len(sizes)-1])
}

func (v view) total(first, end int) (bytes float64) {
	for _, n := range v.Bytes[first:end] {
		bytes += float64(n)
	}
	return bytes
}

// conclude compares what the eavesdropper counts in equal times after each step, and what that cost.
func (s *screen) conclude(o outcome) {
	const watched = 10 // columns
	fmt.Fprintf(s.w, "\n%-*s%-30s%s\n", margin, "", "bytes seen in the next second", "the user waited")
	fmt.Fprintf(s.w, "%-*s%-12s%-18s%-12s%s\n", margin, "", "without", "with", "without", "with")
	row := func(name string, first, end int, waits string) {
		seen := func(s session) string { return units.FormatBytes(s.Up.total(first, end) + s.Down.total(first, end)) }
		fmt.Fprintln(s.w, strings.TrimRight(fmt.Sprintf("  %-*s%-12s%-18s%s", margin-2, name, seen(o.Unshaped), seen(o.Shaped), waits), " "))
	}
	for i, step := range script {
		wait := func(s session) string { return fmt.Sprintf("%.0f ms", 1000*s.Seconds[i]) }
		row(step.name, step.column, step.column+watched, fmt.Sprintf("%-12s%s", wait(o.Unshaped), wait(o.Shaped)))
	}
	fmt.Fprintf(s.w, "\nThe cover never pauses. At these rates it costs %s.\n"+
		"Still visible: that the tunnel is up. Any unevenness above comes from a busy\n"+
		"machine; 'pfshaper selftest' measures whether it gives the traffic away.\n", units.FormatCost(o.BytesPerDay))
}
