package trace

import (
	"regexp"
	"slices"
	"strings"
)

// This file holds what the names in a header mean. A name is taken apart into words, so that frame.time_delta,
// "Delta time" and deltaTime are alike.

// timeUnits gives the power of ten that turns a unit into seconds.
var timeUnits = map[string]int{
	"s": 0, "sec": 0, "secs": 0, "second": 0, "seconds": 0,
	"ms": -3, "msec": -3, "msecs": -3, "milli": -3, "millis": -3, "millisecond": -3, "milliseconds": -3,
	"us": -6, "µs": -6, "μs": -6, "usec": -6, "usecs": -6, "micro": -6, "micros": -6, "microsecond": -6, "microseconds": -6,
	"ns": -9, "nsec": -9, "nsecs": -9, "nano": -9, "nanos": -9, "nanosecond": -9, "nanoseconds": -9,
}

// sizeUnits gives the bytes in a unit.
var sizeUnits = map[string]float64{
	"b": 1, "byte": 1, "bytes": 1, "octets": 1, "bit": 0.125, "bits": 0.125, "kb": 1000, "kib": 1024, "cell": torCell, "cells": torCell,
}

var (
	timeWords     = strings.Fields("time times timestamp stamp t ts epoch elapsed datetime utc arrival")
	gapWords      = strings.Fields("delta gap gaps iat ipd ipt dt interarrival inter interval diff previous prev")
	sizeWords     = strings.Fields("size sizes len length plen bytes octets bits cells")
	ipWords       = strings.Fields("ip ipv")
	frameWords    = strings.Fields("frame wire eth ethernet")
	payloadWords  = strings.Fields("payload data tcp udp tls segment app cap captured incl")
	notSizeWords  = strings.Fields("hdr header window win cumulative cum sum mean avg max min flight option options")
	sourceWords   = strings.Fields("source src saddr sport sender from")
	targetWords   = strings.Fields("destination dest dst daddr dport receiver to")
	macWords      = strings.Fields("eth mac wlan hw ether")
	portWords     = strings.Fields("port sport dport")
	directionName = strings.Fields("direction dir")

	// fillerWords leave the meaning of a name as it is.
	fillerWords = strings.Fields("packet pkt ws col in of is flag signed relative rel abs absolute unix date since start displayed " +
		"orig original addr address host name resolved def tv")
)

// directionWords maps what a direction column may hold, in lower case and without punctuation, to whether the packet
// goes up. They are also the names of true-or-false columns.
var directionWords = func() map[string]bool {
	m := map[string]bool{}
	for up, list := range map[bool]string{
		true:  "up uplink upstream upload ul out outgoing outbound egress sent send s sn sp tx c2s cs fromclient toserver clienttoserver clientserver client forward fwd request",
		false: "down downlink downstream download dl in incoming inbound ingress received receive recv r rn rp rx s2c sc fromserver toclient servertoclient serverclient server backward bwd response",
	} {
		for word := range strings.FieldsSeq(list) {
			m[word] = up
		}
	}
	return m
}()

var truthWords = map[string]bool{
	"true": true, "t": true, "yes": true, "y": true, "1": true, "1.0": true,
	"false": false, "f": false, "no": false, "n": false, "0": false, "0.0": false,
}

// squeeze returns the letters and digits of s, in lower case.
func squeeze(s string) string {
	return strings.Map(func(c rune) rune {
		if c >= 'a' && c <= 'z' || c >= '0' && c <= '9' {
			return c
		}
		return -1
	}, strings.ToLower(s))
}

// A name is the words of a column's heading, in lower case.
type name []string

var (
	wordPattern = regexp.MustCompile(`[kK]i?B\b|[mun]S\b|\p{Lu}+\p{Ll}*|[\p{Ll}\p{Lo}]+`)
	vocabulary  = slices.Concat(timeWords, gapWords, sizeWords, ipWords, frameWords, payloadWords, notSizeWords,
		sourceWords, targetWords, macWords, portWords, directionName, fillerWords)
)

func isKnown(word string) bool {
	_, timeUnit := timeUnits[word]
	return timeUnit || sizeUnits[word] != 0 || slices.Contains(vocabulary, word)
}

func nameOf(heading string) (n name) {
	for _, word := range wordPattern.FindAllString(heading, 12) {
		if word = strings.ToLower(word); word == "pv" || word == "v" { // of IPv6
			continue
		}
		if parts := compound(word, 3); parts != nil {
			n = append(n, parts...)
		} else {
			n = append(n, word)
		}
	}
	return n
}

// compound takes a word such as "srcport" apart into at most so many known words, or returns nil.
func compound(word string, most int) []string {
	if isKnown(word) {
		return []string{word}
	}
	for i := min(len(word)-2, 12); i >= 2 && most > 1; i-- {
		if isKnown(word[:i]) {
			if rest := compound(word[i:], most-1); rest != nil {
				return append([]string{word[:i]}, rest...)
			}
		}
	}
	return nil
}

func (n name) has(words ...string) bool {
	return slices.ContainsFunc(n, func(w string) bool { return slices.Contains(words, w) })
}

// only reports whether the name has nothing but units, fillers and words from the lists.
func (n name) only(lists ...[]string) bool {
	return !slices.ContainsFunc(n, func(w string) bool {
		_, timeUnit := timeUnits[w]
		return !timeUnit && sizeUnits[w] == 0 && !slices.Contains(fillerWords, w) &&
			!slices.ContainsFunc(lists, func(list []string) bool { return slices.Contains(list, w) })
	})
}

// timeUnit returns the finest unit in the name, since "milli seconds" has two.
func (n name) timeUnit() (shift int, stated bool) {
	for _, word := range n {
		if s, ok := timeUnits[word]; ok {
			shift, stated = min(shift, s), true
		}
	}
	return shift, stated
}

// sizeUnit returns the last unit in the name, or "".
func (n name) sizeUnit() string {
	for _, word := range slices.Backward(n) {
		if sizeUnits[word] != 0 {
			return word
		}
	}
	return ""
}

func (n name) isGap() bool { return n.has(gapWords...) || n.has("since") && n.has("last", "prior") }

// timeRank is 0 unless the name is that of a packet's time, and higher for a better one. A name with other words in
// it, such as tcp.time_relative, may be the time of something else. Gaps come second, as their errors add up.
func (n name) timeRank() int {
	_, unit := n.timeUnit()
	pure, gaps := n.only(timeWords, gapWords, frameWords), n.isGap()
	switch {
	case n.has(sizeWords...) || n.has("live", "zone", "rtt") || !n.has(timeWords...) && !gaps && !(unit && pure):
		return 0
	case pure && !gaps:
		return 4
	case pure:
		return 3
	case !gaps:
		return 2
	}
	return 1
}

// A sizeKind is what a column of sizes measures. A later kind is a better one.
type sizeKind int

const (
	noSize      sizeKind = iota
	payloadSize          // tcp.len: less than the IP packet, by an unknown amount
	otherSize            // record_size: of something that is not known here
	frameSize            // frame.len
	packetSize           // size: taken for the IP packet's
	ipv6Payload          // ipv6.plen: the IP packet without its header
	ipSize               // ip.len
)

func (n name) sizeKind() sizeKind {
	switch {
	case !n.has(sizeWords...) || n.has(notSizeWords...):
		return noSize
	case n.has(ipWords...) && n.has("plen") || n.has("ipv") && n.has("payload"):
		return ipv6Payload
	case n.has(payloadWords...):
		return payloadSize
	case n.has(ipWords...) || n.has("total", "tot") && n.has("len", "length"):
		return ipSize
	case n.has(frameWords...):
		return frameSize
	case n.only(sizeWords):
		return packetSize
	}
	return otherSize
}

// isAddress reports whether the name is that of one end's address. The end is sourceWords or targetWords.
func (n name) isAddress(end []string) bool {
	return n.has(end...) && !n.has(portWords...) && n.only(end, ipWords, macWords)
}

func (n name) isPort(end []string) bool { return n.has(end...) && n.has(portWords...) }

// flagMeans reads the name of a true-or-false column, such as is_incoming: whether true is up.
func flagMeans(heading string) (up, ok bool) {
	word := squeeze(heading)
	up, ok = directionWords[strings.TrimSuffix(strings.TrimPrefix(word, "is"), "flag")]
	return up, ok && len(word) > 1
}
