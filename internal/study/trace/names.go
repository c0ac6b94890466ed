package trace

import (
	"cmp"
	"regexp"
	"strings"
	"time"
	"unicode"
)

// A kind is what a column holds, going by its heading.
type kind int

const (
	unknownKind kind = iota
	unrelatedKind
	timeKind
	gapKind
	ipSize      // ip.len
	ipv6Payload // ipv6.plen: the IP packet without its header
	packetSize  // size: taken for the IP packet's
	frameSize   // frame.len
	otherSize   // tcp.len: differs from the IP packet's by an unknown amount
	directionKind
	sourceKind
	targetKind
	sourceMAC
	targetMAC
	sourcePort
	targetPort
	protocolKind
	summaryKind
)

// The parts of headingKinds. A filler leaves the meaning of a heading as it is.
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

func heading(pattern string) *regexp.Regexp {
	return regexp.MustCompile(`^` + filler + `(?:` + pattern + `)` + filler + `$`)
}

// headingKinds are tried in order on a heading's letters, in which a unit has become "time" or "bytes".
var headingKinds = []struct {
	kind    kind
	pattern *regexp.Regexp
}{
	{unknownKind, heading(`(?:frame)?`)},
	{unrelatedKind, heading(`.*(?:hdr|header|win|ttl|cum|sum|mean|avg|max|flight|option).*`)},
	{timeKind, heading(timeWords + `|(?:send|sent|recv|receive|sniff)time(?:stamp)?|timeoffset`)},
	{gapKind, heading(`(?:` + timeWords + filler + gapWords + `(?:from|delay)?)+` + timeWords)},
	{ipv6Payload, heading(`ipv?plen|ipvpayload` + sizeWords)},
	{ipSize, heading(`ipv?(?:total)?` + sizeWords + `|(?:total|tot)(?:len|length)`)},
	{frameSize, heading(`(?:frame|wire|eth|ethernet)` + sizeWords + `|wscollength`)},
	{packetSize, heading(sizeWords)},
	{otherSize, heading(`.*(?:size|len|bytes).*`)},
	{directionKind, heading(`.*directions?|dirs?`)},
	{sourceKind, heading(`(?:ipv?)?` + sourceWords + `(?:ipv?)?`)},
	{targetKind, heading(`(?:ipv?)?` + targetWords + `(?:ipv?)?`)},
	{sourceMAC, heading(macWords + sourceWords + `|` + sourceWords + macWords)},
	{targetMAC, heading(macWords + targetWords + `|` + targetWords + macWords)},
	{sourcePort, heading(`(?:tcp|udp)?(?:s|` + sourceWords + `)port`)},
	{targetPort, heading(`(?:tcp|udp)?(?:d|` + targetWords + `)port`)},
	{protocolKind, heading(`(?:ipv?)?(?:protocol|proto|nxt)`)},
	{summaryKind, heading(`info`)},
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

// A name is what a heading says. frame.time_delta, "Delta time" and deltaTime say the same.
type name struct {
	kind               kind
	timeUnit, sizeUnit string
	onlyUnits          bool
}

func nameOf(heading string) name {
	n := name{onlyUnits: true}
	letters := ""
	spaced := strings.ToLower(wordJoint.ReplaceAllString(heading[:min(len(heading), 100)], "$1$3 $2$4"))
	for word := range strings.FieldsFuncSeq(spaced, func(c rune) bool { return !unicode.IsLetter(c) }) {
		switch {
		case timeUnitOf(word) != "":
			n.timeUnit = cmp.Or(n.timeUnit, timeUnitOf(word))
			word = "time"
		case sizeUnits[word] != 0:
			n.sizeUnit = word
			word = "bytes"
		default:
			n.onlyUnits = false
		}
		letters += word
	}
	for _, known := range headingKinds {
		if known.pattern.MatchString(letters) {
			n.kind = known.kind
			break
		}
	}
	return n
}

// directionWords maps what a direction column may hold, squeezed, to whether the packet goes up. They are also the
// names of true-or-false columns.
var directionWords = wordsFor(
	"up uplink upstream upload ul out outgoing outbound egress sent send s sn sp tx c2s cs fromclient toserver "+
		"clienttoserver clientserver client forward fwd request +",
	"down downlink downstream download dl in incoming inbound ingress received receive recv r rn rp rx s2c sc "+
		"fromserver toclient servertoclient serverclient server backward bwd response -")

var truthWords = wordsFor("true t yes y 1 1.0", "false f no n 0 0.0")

func wordsFor(yes, no string) map[string]bool {
	words := map[string]bool{}
	for word := range strings.FieldsSeq(yes) {
		words[word] = true
	}
	for word := range strings.FieldsSeq(no) {
		words[word] = false
	}
	return words
}

// squeeze puts a cell into lower case, and takes the punctuation out of one that is more than a sign.
func squeeze(cell string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsLetter(c) || unicode.IsDigit(c) || len(cell) == 1 {
			return unicode.ToLower(c)
		}
		return -1
	}, cell)
}

// flagMeans reads the heading of a true-or-false column, such as is_incoming: whether true is up.
func flagMeans(heading string) (up, ok bool) {
	word := squeeze(heading)
	up, ok = directionWords[strings.TrimSuffix(strings.TrimPrefix(word, "is"), "flag")]
	return up, ok && len(word) > 1
}
