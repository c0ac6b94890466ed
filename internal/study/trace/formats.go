package trace

import (
	"regexp"
	"slices"
	"strings"
)

// torCell is the size of a Tor cell on the wire, in link protocol 4 and later.
const torCell = 514

// A textFormat is a kind of text trace. It is a test that recognises the kind, and the options that read it.
type textFormat struct {
	name    string
	matches func(*sample) bool

	columns            map[string]string // roles that it does not name are worked out
	timeUnit, sizeUnit string
}

const formatTShark = "tshark"

// textFormats are tried in order.
var textFormats = []textFormat{
	{
		name:    formatTShark, // its lines are split by tsharkLine, and get tsharkHeader
		matches: func(s *sample) bool { return s.tshark },
	},
	{
		name: "maybenot", // 71750000,r,60
		matches: func(s *sample) bool {
			return s.bare(2, 3) && s.columns[0].mostly(isWhole) &&
				s.columns[1].mostly(func(v string) bool { return slices.Contains(maybenotEvents, v) })
		},
		columns: map[string]string{roleTime: "1", roleDirection: "2"}, timeUnit: "ns",
	},
	{
		name:    "tiktok", // -0.071750 60
		matches: func(s *sample) bool { return s.bare(1, 2) && s.columns[0].hasSignedTimes() && !s.timeIsSecond() },
		columns: map[string]string{roleSignedTime: "1"},
	},
	{
		name:    "wang", // 0.071750 -1
		matches: func(s *sample) bool { return s.bare(2, 2) && s.columns[1].hasCells() },
		columns: map[string]string{roleTime: "1", roleSize: "2"}, sizeUnit: "cells",
	},
	{
		name:    "plain", // 0.071750 -60
		matches: func(s *sample) bool { return s.bare(2, 2) && !s.timeIsSecond() && !s.columns[1].hasDirectionWords() },
		columns: map[string]string{roleTime: "1", roleSize: "2"}, sizeUnit: "bytes",
	},
	{
		name:    "table", // any columns, known by their names or their contents
		matches: func(*sample) bool { return true },
	},
}

// Formats lists the text formats that can be read.
func Formats() (names []string) {
	for _, f := range textFormats {
		names = append(names, f.name)
	}
	return names
}

// formatOf returns the format that is named, or else the first that fits the sample.
func formatOf(name string, s *sample) textFormat {
	return textFormats[slices.IndexFunc(textFormats, func(f textFormat) bool { return f.name == name || name == "" && f.matches(s) })]
}

// maybenotEvents are sent and received, alone or marked as normal or padding. An eavesdropper sees both kinds.
var maybenotEvents = []string{"s", "r", "sn", "rn", "sp", "rp"}

// tsharkLine matches TShark's summary of a packet: "1 0.071750 192.0.2.1 → 192.0.2.2 TCP 74 49822 → 443 [SYN]".
// Old versions have no number and another arrow, and a Windows console garbles the arrow.
var tsharkLine = regexp.MustCompile(`^\s*(?:\d+\s+)?((?:\d{4}-\d\d-\d\d )?-?\d[\d.,:]*)\s+(\S*)\s+(?:→|->|â†’|ΓåÆ)\s+(\S*)\s+(\S.*?)\s+(\d+)(?:\s+(.*))?$`)

// tcpdumpLine matches tcpdump's summary of a packet, which is refused.
var tcpdumpLine = regexp.MustCompile(`^\s*[\d:.]+ (?:\S+ +(?:In|Out) +)?IP6? \S+ > \S+: `)

var tsharkHeader = []string{"Time", "Source", "Destination", "Protocol", "Length", "Info"}

func splitTShark(line string) []string {
	if cells := tsharkLine.FindStringSubmatch(line); cells != nil {
		return cells[1:]
	}
	if first := strings.Fields(line); len(first) > 1 && isWhole(first[0]) && isTime(first[1]) {
		return first[1:2] // a packet, but its size cannot be found
	}
	return []string{line}
}
