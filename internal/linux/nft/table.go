// Package nft spells firewall tables as values, prints them as the nft command would, and loads them by netlink.
package nft

import (
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A Table is of the family inet, so it sees IPv4 and IPv6.
type Table struct {
	Name     string
	Timers   []Timer
	Counters []string
	Chains   []Chain
}

// A Timer is a set that the kernel empties at some time. See Running.
type Timer struct {
	Name  string
	Until time.Time
}

// A Chain is a list of rules. Without a hook, only other chains lead to it.
type Chain struct {
	Name  string
	Hook  *Hook
	Rules []Rule
}

// A Hook says which packets a chain sees, and when.
type Hook struct {
	Kind     string // filter, route or nat
	Point    Point
	Priority int32
	Drops    bool // what no rule has decided
}

// A Point is a place on a packet's way through the kernel.
type Point uint32

// The points.
const (
	Prerouting  Point = unix.NF_INET_PRE_ROUTING
	Input       Point = unix.NF_INET_LOCAL_IN
	Forward     Point = unix.NF_INET_FORWARD
	Output      Point = unix.NF_INET_LOCAL_OUT
	Postrouting Point = unix.NF_INET_POST_ROUTING
)

func (p Point) String() string {
	return []string{"prerouting", "input", "forward", "output", "postrouting"}[p]
}

// A Rule is some tests, and then some actions.
type Rule []Clause

// Add appends a rule.
func (c *Chain) Add(clauses ...Clause) { c.Rules = append(c.Rules, clauses) }

func (r Rule) String() string {
	words := make([]string, len(r))
	for i, clause := range r {
		words[i] = clause.text
	}
	return strings.Join(words, " ")
}

// String returns the table in the language of nft. Two tables with the same text are the same.
func (t Table) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "table inet %s {\n", t.Name)
	for _, timer := range t.Timers {
		fmt.Fprintf(&text, "\tset %s { type nf_proto; flags timeout; } # full until %d\n", timer.Name, timer.Until.Unix())
	}
	for _, name := range t.Counters {
		fmt.Fprintf(&text, "\tcounter %s { }\n", name)
	}
	for _, chain := range t.Chains {
		fmt.Fprintf(&text, "\tchain %s {\n", chain.Name)
		if h := chain.Hook; h != nil {
			policy := "accept"
			if h.Drops {
				policy = "drop"
			}
			fmt.Fprintf(&text, "\t\ttype %s hook %s priority %d; policy %s;\n", h.Kind, h.Point, h.Priority, policy)
		}
		for _, rule := range chain.Rules {
			fmt.Fprintf(&text, "\t\t%s\n", rule)
		}
		text.WriteString("\t}\n")
	}
	text.WriteString("}\n")
	return text.String()
}
