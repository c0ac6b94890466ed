package trace

import (
	"regexp"
	"slices"
	"strings"
)

// torCell is the size of a Tor cell on the wire, in link protocol 4 and later.
const torCell = 514

const formatTShark, formatTable = "tshark", "table"

// Formats lists the text formats that can be read.
func Formats() []string {
	return []string{formatTShark, "maybenot", "tiktok", "wang", "plain", formatTable}
}

// presets are the options that a format stands for. Roles that they do not name are worked out.
var presets = map[string]Options{
	"maybenot": {Columns: map[string]string{roleTime: "1", roleDirection: "2"}, TimeUnit: "ns"}, // 71750000,r,60
	"tiktok":   {Columns: map[string]string{roleSignedTime: "1"}},                               // -0.071750 60
	"wang":     {Columns: map[string]string{roleTime: "1", roleSize: "2"}, SizeUnit: "cells"},   // 0.071750 -1
	"plain":    {Columns: map[string]string{roleTime: "1", roleSize: "2"}, SizeUnit: "bytes"},   // 0.071750 -60
}

// isMaybenotEvent knows sent and received, alone or marked as normal or padding. An eavesdropper sees both kinds.
func isMaybenotEvent(cell string) bool {
	return slices.Contains([]string{"s", "r", "sn", "rn", "sp", "rp"}, cell)
}

// format recognises the formats that have no header.
func (s sample) format() string {
	switch {
	case s.named() || len(s) > 3:
		return formatTable
	case len(s) == 1 && s[0].rises() && s[0].hasNegative():
		return "tiktok"
	case len(s) > 1 && s[0].allWhole() && s[1].mostly(isMaybenotEvent):
		return "maybenot"
	case len(s) != 2 || timeIsSecond(s[0], s[1]) || s[1].hasDirectionWords():
		return formatTable
	case s[0].hasSignedTimes():
		return "tiktok"
	case s[1].hasCells():
		return "wang"
	}
	return "plain"
}

// timeIsSecond tells the time from the size where no name does. A few whole numbers may rise by chance.
func timeIsSecond(first, second *column) bool {
	byChance := len(second.numbers) < 10 && second.allWhole() && !second.hasClock()
	return second.rises() && !byChance && !first.rises() && first.allWhole()
}

var (
	// tsharkLine matches TShark's summary of a packet: "1 0.071750 192.0.2.1 → 192.0.2.2 TCP 74 49822 → 443 [SYN]".
	// Old versions have no number and another arrow. A frame that is not IP may lack either address, so the length is
	// the first number after the arrow.
	tsharkLine = regexp.MustCompile(
		`^\s*(?:\d+\s+)?((?:\d{4}-\d\d-\d\d )?-?\d[\d.,:]*)\s(.*?)(?:→|->)\s+(\S.*?)\s+(\d+)(?:\s+(.*))?$`)
	tsharkHeader = []string{"Time", "Source", "Destination", "Protocol", "Length", "Info"}

	// tcpdumpLine matches tcpdump's summary of a packet, which is refused.
	tcpdumpLine = regexp.MustCompile(`^\s*[\d:.]+ (?:\S+ +(?:In|Out) +)?IP6? \S+ > \S+: `)
)

// splitTShark returns a line's cells, in the order of tsharkHeader.
func splitTShark(text string) []string {
	match := tsharkLine.FindStringSubmatch(strings.Join(strings.Fields(text), " "))
	if match == nil {
		return []string{text}
	}
	target, protocol, addressed := strings.Cut(match[3], " ")
	if !addressed {
		target, protocol = "", target
	}
	return []string{match[1], strings.TrimSpace(match[2]), target, protocol, match[4], match[5]}
}
