package trace

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"
)

// A role is what a column is read for.
type role int

const (
	noRole role = iota // the heading says nothing, so the contents may
	timeRole
	sizeRole
	directionRole
	sourceRole
	targetRole
	sourcePortRole
	targetPortRole
	protocolRole
	summaryRole
	unused
)

// A meaning is what a heading says. frame.time_delta, "Delta time" and deltaTime say the same.
type meaning struct {
	role  role
	rank  int // the columns of a role's lowest rank are used
	extra int // bytes by which a size exceeds the IP packet's

	timeUnit, sizeUnit string
}

const torCell, ethernetHeader, ipv6Header = 514, 14, 40 // bytes; the cell is that of Tor's link protocol 4 and later

// The ranks that change how a column is read. Among times, a number comes before a date, which summer time may
// disturb, and gaps come last, as their errors add up.
const clockRank, gapRank, flagRank, frameRank, lastResort = 1, 2, 1, 2, 3

// The parts of meanings' patterns. A filler leaves the meaning of a heading as it is.
const (
	filler = `(?:wscol|packet|pkt|signed|rel|relative|abs|absolute|unix|date|since|start|displayed|capture|orig|` +
		`original|seq|in|of|tv|def|res|resolved|addr|address|host|name)*`
	sizeWords   = `(?:` + filler + `(?:sizes?|lengths?|len|bytes))+`
	timeWords   = `(?:` + filler + `(?:frame|times?|stamps?|ts|t|epoch|elapsed|utc|arrival))*`
	gapWords    = `(?:deltas?|gaps?|iats?|ipd|ipt|dt|interarrival|interpacket|interval|diff|last|prev|previous|prior)`
	sourceWords = `(?:source|src|saddr|sender|from)`
	targetWords = `(?:destination|dest|dst|daddr|receiver|to)`
	macWords    = `(?:eth|ether|mac|wlan|hw)`
)

// meanings are tried in order on a heading's letters, in which a unit has become "time" or "bytes".
var meanings = []struct {
	role        role
	rank, extra int
	pattern     *regexp.Regexp
}{
	{noRole, 0, 0, heading(`(?:frame)?`)},
	{unused, 0, 0, heading(`.*(?:hdr|header|win|ttl|cum|sum|mean|avg|max|flight|option).*`)},
	{timeRole, 0, 0, heading(timeWords + `|(?:send|sent|recv|receive|sniff)time(?:stamp)?|timeoffset`)},
	{timeRole, gapRank, 0, heading(`(?:` + timeWords + filler + gapWords + `(?:from|delay)?)+` + timeWords)},
	{sizeRole, 0, -ipv6Header, heading(`ipv?plen|ipvpayload` + sizeWords)},
	{sizeRole, 0, 0, heading(`ipv?(?:total)?` + sizeWords + `|(?:total|tot)(?:len|length)`)},
	{sizeRole, frameRank, ethernetHeader, heading(`(?:frame|wire|eth|ethernet)` + sizeWords + `|wscollength`)},
	{sizeRole, 1, 0, heading(sizeWords)},
	{sizeRole, lastResort, 0, heading(`.*(?:size|len|bytes).*`)},
	{directionRole, 0, 0, heading(`.*directions?|dirs?`)},
	{sourceRole, 0, 0, heading(`(?:ipv?)?` + sourceWords + `(?:ipv?)?`)},
	{targetRole, 0, 0, heading(`(?:ipv?)?` + targetWords + `(?:ipv?)?`)},
	{sourceRole, 1, 0, heading(macWords + sourceWords + `|` + sourceWords + macWords)},
	{targetRole, 1, 0, heading(macWords + targetWords + `|` + targetWords + macWords)},
	{sourcePortRole, 0, 0, heading(`(?:tcp|udp)?(?:s|` + sourceWords + `)port`)},
	{targetPortRole, 0, 0, heading(`(?:tcp|udp)?(?:d|` + targetWords + `)port`)},
	{protocolRole, 0, 0, heading(`(?:ipv?)?(?:protocol|proto|nxt)`)},
	{summaryRole, 0, 0, heading(`info`)},
}

func heading(pattern string) *regexp.Regexp {
	return regexp.MustCompile(`^` + filler + `(?:` + pattern + `)` + filler + `$`)
}

var (
	timeUnits = map[string]time.Duration{"s": time.Second, "ms": time.Millisecond, "us": time.Microsecond, "ns": 1}

	// sizeUnits gives the bytes in a unit.
	sizeUnits = map[string]float64{
		"b": 1, "byte": 1, "bytes": 1, "octets": 1, "bit": 0.125, "bits": 0.125, "kb": 1000, "kib": 1024,
		"cell": torCell, "cells": torCell,
	}

	timeUnitWord = regexp.MustCompile(`^(?:([mun]?)(?:s|secs?|seconds?)|([mun]))$`)
	unitPrefixes = strings.NewReplacer("milli", "m", "micro", "u", "nano", "n", "µ", "u", "μ", "u")

	// wordJoint finds where two words meet with nothing between them, as in timeMs or TIMEMS.
	wordJoint = regexp.MustCompile(`(\p{Ll}{3})(\p{Lu})|(?i:(time|stamp|ts|delta|iat|size)([mun]s|bits|kb)\b)`)
)

// timeUnitOf returns the key of timeUnits that a word stands for, or "".
func timeUnitOf(word string) string {
	match := timeUnitWord.FindStringSubmatch(unitPrefixes.Replace(strings.ToLower(word)))
	if match == nil || len(word) == len(match[2]) { // "milli" is a unit, but "m" is not.
		return ""
	}
	return match[1] + match[2] + "s"
}

// isUnit reports whether a cell can stand in a row of units, as "[ms]" and "-" can.
func isUnit(cell string) bool {
	word := strings.TrimFunc(strings.ToLower(cell), isNoLetter)
	return !isValue(cell) && (word == "" || timeUnitOf(word) != "" || sizeUnits[word] != 0)
}

func isNoLetter(c rune) bool { return !unicode.IsLetter(c) }

func meaningOf(heading string) (m meaning) {
	letters := ""
	spaced := strings.ToLower(wordJoint.ReplaceAllString(heading[:min(len(heading), 100)], "$1$3 $2$4"))
	for word := range strings.FieldsFuncSeq(spaced, isNoLetter) {
		if unit := timeUnitOf(word); unit != "" {
			m.timeUnit, word = cmp.Or(m.timeUnit, unit), "time"
		} else if sizeUnits[word] != 0 {
			m.sizeUnit, word = word, "bytes"
		}
		letters += word
	}
	for _, known := range meanings {
		if known.pattern.MatchString(letters) {
			m.role, m.rank, m.extra = known.role, known.rank, known.extra
			break
		}
	}
	return m
}

// namesPackets reports whether cells are headings that name a time, and a size or a direction.
func namesPackets(cells []string) bool {
	if len(cells) < 2 || slices.ContainsFunc(cells, isValue) {
		return false
	}
	var has [unused + 1]bool
	for _, cell := range cells[:min(len(cells), maxColumns)] {
		has[meaningOf(cell).role] = true
	}
	return has[timeRole] && (has[sizeRole] || has[directionRole])
}
