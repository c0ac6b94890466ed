package plot

import (
	"bytes"
	"encoding/xml"
	"image/png"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	gonum "gonum.org/v1/plot"
)

func saved(t *testing.T, what interface{ Save(string) error }, name string) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := what.Save(path); err != nil {
		t.Fatal(err)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestTextStaysTextInSVG(t *testing.T) {
	const name = "<script>&\"$x^\x1b\xff\uffff"
	svg := saved(t, Figure{Title: name, Note: name, Panels: []Panel{
		{Title: name, X: Axis{Label: name}, Y: Axis{Label: name}, Series: []Series{{Name: name, X: []float64{1}, Y: []float64{1}}}},
		{X: Axis{Names: []string{name}}, Heat: &Heat{Label: name, Values: [][]float64{{1}}}},
	}}, "a.svg")
	found := 0
	for decoder := xml.NewDecoder(bytes.NewReader(svg)); ; {
		token, err := decoder.Token()
		if err == io.EOF {
			break
		} else if err != nil {
			t.Fatal(err)
		}
		if text, ok := token.(xml.CharData); ok && bytes.HasPrefix(text, []byte("<script>&")) {
			found++
		}
	}
	if found != 8 || bytes.Contains(svg, []byte("<script")) {
		t.Errorf("the name is text in %d places, want 8", found)
	}
}

func TestAwkwardDataIsDrawn(t *testing.T) {
	for _, values := range [][]float64{nil, {0}, {5, 5}, {-1, 0, 1}, {math.NaN(), math.Inf(1), 3}, {1e-300, 1e300, 1e-99, 1e99}, {1e18, 1e18 + 256}} {
		for _, axis := range []Axis{{}, {Log: true}, {Zero: true}, {Log: true, Max: 2}, {Min: 1, Max: 2}} {
			p := Panel{X: axis, Y: axis}
			for kind := range Bars + 1 {
				p.Series = append(p.Series, Series{Name: "s", Kind: kind, X: values, Y: values})
			}
			svg := saved(t, Figure{Panels: []Panel{p, {Heat: &Heat{Values: [][]float64{values}}}}}, "a.svg")
			if bytes.Contains(svg, []byte("NaN")) || bytes.Contains(svg, []byte("Inf")) {
				t.Errorf("%v on %+v gives coordinates that are not finite", values, axis)
			}
		}
	}
}

func TestPNGShowsEachSeriesInItsColour(t *testing.T) {
	picture, err := png.Decode(bytes.NewReader(saved(t, Figure{Panels: []Panel{{Series: []Series{
		{X: []float64{0, 1}, Y: []float64{0, 1}}, {Kind: Scatter, X: []float64{0}, Y: []float64{1}, Color: 3},
	}}}}, "a.PNG")))
	if err != nil {
		t.Fatal(err)
	}
	pixels := make([]int, 3)
	for y := range picture.Bounds().Dy() {
		for x := range picture.Bounds().Dx() {
			for i := range pixels {
				if picture.At(x, y) == colors[i] {
					pixels[i]++
				}
			}
		}
	}
	if pixels[0] < 500 || pixels[1] != 0 || pixels[2] < 20 {
		t.Errorf("pixels of the first three colours: %v", pixels)
	}
}

func TestAFailureLeavesTheFileAlone(t *testing.T) {
	for name, f := range map[string]Figure{
		"capture.pcap": {Panels: []Panel{{}}},
		"empty.svg":    {},
		"uneven.svg":   {Panels: []Panel{{Series: []Series{{X: []float64{1}}}}}},
	} {
		path := filepath.Join(t.TempDir(), name)
		if err := os.WriteFile(path, []byte("mine"), 0o600); err != nil {
			t.Fatal(err)
		}
		err := f.Save(path)
		if data, _ := os.ReadFile(path); err == nil || string(data) != "mine" {
			t.Errorf("%s: %v, and it holds %d bytes", name, err, len(data))
		}
	}
}

func TestTicksAreRound(t *testing.T) {
	for want, ticks := range map[string][]gonum.Tick{
		"0 0.1 0.2 0.3 0.4 0.5": linearTicks(-0.01, 0.52),
		"0.5 1 2 5 10":          logTicks(0.4, 12),
		"1 10 100 1000":         logTicks(1, 3000),
	} {
		var labels []string
		for _, tick := range slices.DeleteFunc(ticks, gonum.Tick.IsMinor) {
			labels = append(labels, tick.Label)
		}
		if got := strings.Join(labels, " "); got != want {
			t.Errorf("%s, want %s", got, want)
		}
	}
}

func TestCSVKeepsTextAsText(t *testing.T) {
	table := Table{Header: []string{"@name", "value"}}
	table.Add("=1+1", -0.1-0.2)
	table.Add("a;-b,c", -3)
	table.Add("café", math.NaN())
	want := "'@name,value\n'=1+1,-0.3\n\"a;'-b,c\",-3\ncafé,\n"
	if got := string(saved(t, table, "a.csv")); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}
