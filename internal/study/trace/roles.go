package trace

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"pfshaper/internal/units"
)

// Formats lists the text formats that can be read.
func Formats() []string { return []string{"tshark", "maybenot", "tiktok", "wang", "plain", "table"} }

// presets are the options that a format stands for. Roles that they do not name are worked out.
var presets = map[string]Options{
	"maybenot": {Columns: map[string]string{"time": "1", "direction": "2"}, TimeUnit: "ns"}, // 71750000,r,60
	"tiktok":   {Columns: map[string]string{"signed-time": "1"}},                            // -0.071750 60
	"wang":     {Columns: map[string]string{"time": "1", "size": "2"}, SizeUnit: "cells"},   // 0.071750 -1
	"plain":    {Columns: map[string]string{"time": "1", "size": "2"}, SizeUnit: "bytes"},   // 0.071750 -60
}

// isMaybenotEvent knows sent and received, alone or marked as normal or padding. An eavesdropper sees both kinds.
func isMaybenotEvent(cell string) bool {
	return slices.Contains([]string{"s", "r", "sn", "rn", "sp", "rp"}, cell)
}

// format recognises the formats that have no header.
func (s sample) format() string {
	switch {
	case s.named() || len(s) > 3:
		return "table"
	case len(s) == 1 && s[0].rises() && s[0].hasNegative():
		return "tiktok"
	case len(s) > 1 && s[0].allWhole() && s[1].mostly(isMaybenotEvent):
		return "maybenot"
	case len(s) != 2 || timeIsSecond(s[0], s[1]) || s[0].content == directions || s[1].content == directions:
		return "table"
	case s[0].hasSignedTimes():
		return "tiktok"
	case s[1].hasCells():
		return "wang"
	}
	return "plain"
}

// timeIsSecond tells the time from the size where no name does. A few whole numbers may rise by chance.
func timeIsSecond(first, second *column) bool {
	byChance := len(second.numbers) < 10 && second.allWhole() && second.content != clocks
	return second.rises() && !byChance && !first.rises() && first.allWhole()
}

// chooseStated gives their roles to the columns that the user or the format names. A format gives way to the user
// altogether.
func (l *layout) chooseStated() error {
	wanted := l.options.Columns
	if len(wanted) == 0 {
		wanted = presets[l.options.Format].Columns
	}
	for _, name := range roleNames {
		want, stated := wanted[name]
		want = strings.TrimSpace(want)
		role := namedRoles[name]
		i := slices.IndexFunc(l.sample, func(c *column) bool {
			return strconv.Itoa(c.index+1) == want || strings.EqualFold(c.label(), want)
		})
		switch {
		case !stated:
		case i >= 0:
			l.columns[role], l.stated[role], l.sample[i].role = l.sample[i:i+1], name, unused
		case want != "none":
			return skippable{fmt.Errorf("it has no column %s for the %s; %s", units.Quote(want), name, l.sample)}
		case role != timeRole:
			l.stated[role] = name
		}
	}
	return nil
}

// lacks reports whether a role is still to be given.
func (l *layout) lacks(r role) bool { return l.stated[r] == "" && len(l.columns[r]) == 0 }

// chooseByHeadings gives each role to all its columns of the best rank that holds anything, since they may take turns,
// as ip.src and ipv6.src do.
func (l *layout) chooseByHeadings() {
	byRank := slices.SortedStableFunc(slices.Values(l.sample), func(a, b *column) int { return a.rank - b.rank })
	for r := timeRole; r < unused; r++ {
		own := sample(byRank).where(func(c *column) bool { return c.role == r })
		best := own.first()
		if best != nil && l.lacks(r) {
			others := own.where(func(c *column) bool { return c.rank == best.rank && c != best })
			l.columns[r] = append(sample{best}, others...)
		}
	}
}

// contentRoles are given in order, each to the first column that is still free and passes the test. A role that bears on
// a packet's time or size must have only one such column.
var contentRoles = []struct {
	role     role
	measures bool
	test     func(*column) bool
}{
	{directionRole, false, (*column).hasDirections},
	{sourceRole, false, (*column).hasAddresses},
	{targetRole, false, (*column).hasAddresses},
	{directionRole, true, (*column).hasCells},
	{timeRole, true, (*column).rises},
	{sizeRole, true, (*column).isNumeric},
}

// chooseByContents gives the roles that are left to the columns whose headings say nothing.
func (l *layout) chooseByContents() error {
	free := l.sample.where(func(c *column) bool { return c.role == noRole && !c.countsRows() })
	timed, sized := !l.lacks(timeRole), !l.lacks(sizeRole)
	for _, rule := range contentRoles {
		found := free.where(rule.test)
		settled := !l.lacks(rule.role) || rule.measures && timed && sized
		if len(found) == 0 || settled {
			continue
		}
		// Without a header, a line of many words is some program's output, whose numbers may mean anything.
		wordy := !l.sample.named() && count(free, func(c *column) bool { return c.content == words }) > 2
		if rule.measures && (len(found) > 1 || wordy) {
			return l.unclear()
		}
		l.columns[rule.role] = found[:1]
		free = free.where(func(c *column) bool { return c != found[0] })
		if rule.measures && rule.role != directionRole && timed != sized && found[0].heading != "" {
			l.doubt("the column %s was chosen by its contents; --columns time=NAME,size=NAME settles it",
				units.Quote(found[0].heading))
		}
	}
	return nil
}

// unclear is the error for a table whose time and size cannot both be found.
func (l *layout) unclear() error {
	s := l.sample
	numeric := s.where(func(c *column) bool { return c.isNumeric() && !c.countsRows() })
	switch {
	case len(s) == 1 && s[0].hasCells():
		return skippable{errors.New("a column is missing: it holds only directions, and shaping needs times; " +
			"use a version of the data that has them, such as signed times")}
	case len(numeric) == 0:
		return fmt.Errorf("%w: no column holds numbers; %s", errNotTrace, textForm)
	case len(numeric) == 1:
		return skippable{fmt.Errorf("a column is missing or empty, as a packet needs a time, and a size or a direction; "+
			"%s. Use a version of the data that has both", s)}
	case len(numeric) > maxListed && !s.named():
		return skippable{fmt.Errorf("it has %d numbers a line, where a packet a line is expected; if each line is a "+
			"trace, save the array with numpy.savez('set.npz', X=X, y=y)", len(numeric))}
	}
	times := cmp.Or(numeric.where((*column).rises).first(), numeric[0])
	rest := numeric.where(func(c *column) bool { return c != times })
	sizes := cmp.Or(rest.where((*column).hasNegative).first(), rest[0])
	return skippable{fmt.Errorf("it has %d columns, and which hold the time and the size is not clear; %s. Name them, "+
		"as in --columns time=%d,size=%d. With decimal commas, separate the columns by semicolons",
		len(s), s, times.index+1, sizes.index+1)}
}
