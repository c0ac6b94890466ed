package plot

import (
	"image/color"
	"strings"

	gonum "gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"pfshaper/internal/units"
)

const gap vg.Length = 10

// wider is the room that text gets for each unit of its width: an SVG viewer may have only a wider font, such as DejaVu.
const wider = 1.17

var (
	white = color.Gray{Y: 255}
	faint = color.Gray{Y: 228}
	ink   = color.Gray{Y: 30}

	// Okabe and Ito's colours, which stay apart under the common kinds of colour blindness. Markers differ as well.
	colors = []color.RGBA{
		{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
		{230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255},
	}
	markers = []draw.GlyphDrawer{draw.CircleGlyph{}, draw.PyramidGlyph{}, draw.BoxGlyph{}}
)

// lettering is the style of all text. Its handler is the plain one, which reads no markup.
func lettering(size vg.Length) text.Style {
	return text.Style{Color: ink, Font: font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}, Handler: gonum.DefaultTextHandler}
}

// fit returns s as printable text on one line, cut short if it is wider than width.
func fit(s string, style text.Style, width vg.Length) string {
	s = units.Text(s)
	if style.Width(s) <= width {
		return s
	}
	runes := []rune(s)
	runes = runes[:min(len(runes), 300)]
	for len(runes) > 0 && style.Width(string(runes)+"…") > width {
		runes = runes[:len(runes)-1]
	}
	return string(runes) + "…"
}

// A block is text wrapped to a width.
type block struct {
	lines []string
	style text.Style
}

func newBlock(s string, size, width vg.Length) block {
	b := block{style: lettering(size)}
	b.style.YAlign = text.YTop
	width /= wider
	for word := range strings.FieldsFuncSeq(s, func(r rune) bool { return r == ' ' || r == '\n' }) {
		word = fit(word, b.style, width)
		if last := len(b.lines) - 1; last >= 0 && b.style.Width(b.lines[last]+" "+word) <= width {
			b.lines[last] += " " + word
		} else {
			b.lines = append(b.lines, word)
		}
	}
	return b
}

func (b block) leading() vg.Length { return 1.3 * b.style.Font.Size }
func (b block) height() vg.Length  { return b.leading() * vg.Length(len(b.lines)) }

// draw writes the block at the top of c, and returns the rest of c.
func (b block) draw(c draw.Canvas) draw.Canvas {
	for _, line := range b.lines {
		c.FillText(b.style, vg.Point{X: c.Min.X, Y: c.Max.Y}, line)
		c.Max.Y -= b.leading()
	}
	return c
}

func fill(c draw.Canvas, with color.Color, r vg.Rectangle) {
	c.SetColor(with)
	c.Fill(r.Path())
}
