// Package plot draws charts as SVG or PNG and writes their numbers as CSV. Any text may come from a user.
//
// It brings in gonum/plot and its fonts, so the daemon must not import it.
package plot

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
	"gonum.org/v1/plot/vg/vgsvg"
)

// A Figure is a grid of panels under one title.
type Figure struct {
	Title   string
	Note    string // small print at the foot: method, credit
	Panels  []Panel
	Columns int // panels in a row; 0 means 1
}

// A Panel is one pair of axes, with series or a heat map.
type Panel struct {
	Title  string
	X, Y   Axis
	Series []Series
	Heat   *Heat
}

// An Axis fits its data, unless told otherwise.
type Axis struct {
	Label    string
	Log      bool     // points at or below 0 are left out
	Zero     bool     // reach to 0 even if the data does not
	Min, Max float64  // a fixed range, if Min < Max
	Names    []string // labels for the positions 0, 1, ... in place of numbers
}

// A Kind is a way to draw a series.
type Kind int

// The kinds of series.
const (
	Line       Kind = iota
	Dashed          // a line for an estimate or a limit
	Step            // each value holds until the next X
	Scatter         // points alone
	LinePoints      // a line with its points marked
	Bars            // from 0, a third of a unit of X wide: shift two series by ±1/6 to pair them
)

// A Series is a set of points. Those that are not finite are left out.
type Series struct {
	Name  string // for the legend; "" has no entry
	Kind  Kind
	X, Y  []float64
	Color int // from 1, to give related series one colour and marker; 0 goes by the position in the panel
}

// A Heat is a matrix drawn in colour, with a scale. Values[y][x] is centred on (x, y); NaN stays blank.
type Heat struct {
	Values   [][]float64
	Label    string  // what the colour means
	Min, Max float64 // the scale's range, if Min < Max
}

// CheckPath says whether Save knows the format that path asks for, so that a command can refuse before it works.
func CheckPath(path string) error {
	if ext := strings.ToLower(filepath.Ext(path)); ext != ".svg" && ext != ".png" {
		return fmt.Errorf("cannot tell the picture's format from %q: end the name in .svg or .png", path)
	}
	return nil
}

// Save draws the figure to path, as SVG or PNG by its extension. A figure that cannot be drawn leaves path untouched.
func (f Figure) Save(path string) error {
	if err := CheckPath(path); err != nil {
		return err
	}
	if len(f.Panels) == 0 {
		return errors.New("the figure has nothing to draw")
	}
	tiles := draw.Tiles{Cols: min(max(1, f.Columns), len(f.Panels)), PadX: 2 * gap, PadY: gap}
	tiles.Rows = (len(f.Panels) + tiles.Cols - 1) / tiles.Cols
	width, rowHeight := max(620, 310*vg.Length(tiles.Cols)), vg.Length(290)
	if tiles.Cols == 1 && tiles.Rows > 1 {
		rowHeight = 200
	}
	title, note := newBlock(f.Title, 14, width-2*gap), newBlock(f.Note, 9.5, width-2*gap)
	height := title.height() + rowHeight*vg.Length(tiles.Rows) + note.height() + 3*gap

	var out vg.CanvasWriterTo = vgsvg.New(width, height)
	if strings.EqualFold(filepath.Ext(path), ".png") {
		out = vgimg.PngCanvas{Canvas: vgimg.NewWith(vgimg.UseWH(width, height), vgimg.UseDPI(144))}
	}
	c := draw.New(out)
	fill(c, white, c.Rectangle) // a transparent SVG is unreadable on a dark page
	c = title.draw(draw.Crop(c, gap, -gap, gap, -gap))
	note.draw(draw.Crop(c, 0, 0, 0, note.height()-c.Size().Y))
	c = draw.Crop(c, 0, 0, note.height()+gap/2, -gap/2)
	for i, p := range f.Panels {
		if err := p.draw(tiles.At(c, i%tiles.Cols, i/tiles.Cols)); err != nil {
			return fmt.Errorf("draw %q: %w", cmp.Or(p.Title, f.Title), err)
		}
	}

	var picture bytes.Buffer
	if _, err := out.WriteTo(&picture); err != nil {
		return fmt.Errorf("encode %q: %w", path, err)
	}
	// Few viewers have Liberation Sans; Arial and Helvetica have the same widths.
	data := picture.Bytes()
	if _, svg := out.(*vgsvg.Canvas); svg {
		data = bytes.ReplaceAll(data, []byte(`"font-family:Liberation Sans;`), []byte(`"font-family:Liberation Sans,Arial,Helvetica,sans-serif;`))
	}
	return os.WriteFile(path, data, 0o666)
}
