package trace

import (
	"encoding/csv"
	"regexp"
	"strings"
	"unicode"
)

// separators are the ways to cut a line, the preferred first. The arrow stands for TShark's summaries, and the space for
// any white space. The comma comes late, since it may be a decimal mark.
const separators, tsharkArrow = "→\t;|, ", '→'

var (
	// tsharkLine matches TShark's summary of a packet: "1 0.071750 192.0.2.1 → 192.0.2.2 TCP 74 49822 → 443 [SYN]".
	// Old versions have no number and another arrow. A frame that is not IP may lack either address, so the length is
	// the first number after the arrow.
	tsharkLine = regexp.MustCompile(
		`^(?:\d+ )?((?:\d{4}-\d\d-\d\d )?-?\d[\d.,:]*) (.*?) ?(?:→|->) (\S.*?) (\d+)(?: (.*))?$`)
	tsharkHeadings = []string{"Time", "Source", "Destination", "Protocol", "Length", "Info"}
)

// separatorOf returns the first separator that sets two numbers or times apart, or else one, or else 0.
func separatorOf(text string) (best rune) {
	most := 0
	for _, separator := range separators {
		cells := split(text, separator)
		values := count(cells, isValue)
		if values >= 2 {
			return separator
		}
		cuts := len(cells) > 1 || isNumber(text) // A time of day is also found inside a longer cell.
		if values > most && cuts {
			best, most = separator, values
		}
	}
	return best
}

// split returns a line's cells, without spaces and quotes around them. encoding/csv gets one line at a time, so that a
// stray quotation mark cannot swallow the packets that follow it.
func split(text string, separator rune) (cells []string) {
	switch {
	case separator == tsharkArrow:
		return splitTShark(text)
	case strings.Contains(text, `"`):
		reader := csv.NewReader(strings.NewReader(text))
		reader.Comma, reader.LazyQuotes, reader.TrimLeadingSpace = separator, true, separator != '\t'
		cells, _ = reader.Read() // With lazy quotes the only error is an empty line, which has no cells.
	case separator == ' ':
		cells = strings.FieldsFunc(text, func(c rune) bool { return c == ' ' || c == '\t' })
	default:
		cells = strings.Split(text, string(separator))
	}
	for i, cell := range cells {
		cells[i] = strings.TrimFunc(cell, func(c rune) bool { return c == '"' || c == '\'' || unicode.IsSpace(c) })
	}
	return cells
}

// splitTShark returns a summary's cells, in the order of tsharkHeadings, and nothing for another line.
func splitTShark(text string) []string {
	if !strings.ContainsAny(text, "→>") { // This is far quicker than the pattern.
		return nil
	}
	match := tsharkLine.FindStringSubmatch(strings.Join(strings.Fields(text), " "))
	if match == nil {
		return nil
	}
	target, protocol, addressed := strings.Cut(match[3], " ")
	if !addressed {
		target, protocol = "", target
	}
	return []string{match[1], match[2], target, protocol, match[4], match[5]}
}
