package trace

import (
	"bufio"
	"fmt"
	"io"
	"time"
)

// An OutputFormat is a text format in which traces can be written. Each is read back under the same name.
type OutputFormat struct {
	Name, Extension string
	line            func(w io.Writer, p Packet)
}

// OutputFormats lists them, the default first. None tells a dummy from a real frame, as an eavesdropper cannot.
var OutputFormats = []OutputFormat{
	{"plain", ".tsv", func(w io.Writer, p Packet) { writeSeconds(w, p.Time, sign(p.Up)*p.Size) }},
	{"wang", ".cell", func(w io.Writer, p Packet) { writeSeconds(w, p.Time, sign(p.Up)) }},
	{"maybenot", ".log", func(w io.Writer, p Packet) {
		event := 'r'
		if p.Up {
			event = 's'
		}
		fmt.Fprintf(w, "%d,%c,%d\n", p.Time.Nanoseconds(), event, p.Size)
	}},
}

func writeSeconds(w io.Writer, at time.Duration, value int) {
	us := at.Round(time.Microsecond).Microseconds()
	fmt.Fprintf(w, "%d.%06d\t%d\n", us/1e6, us%1e6, value)
}

// Write writes one line for each packet.
func (f OutputFormat) Write(w io.Writer, packets []Packet) error {
	b := bufio.NewWriter(w)
	for _, p := range packets {
		f.line(b, p)
	}
	return b.Flush()
}

// Write writes a plain trace: seconds to six decimals, a tab, and the size, negative on the way down.
func Write(w io.Writer, packets []Packet) error { return OutputFormats[0].Write(w, packets) }
