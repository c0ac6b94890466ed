// Package nft spells firewall tables as values, prints them as the nft command would, and loads them by netlink.
package nft

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A Table is of the family inet, which sees IPv4 and IPv6, unless it names another.
type Table struct {
	Name     string
	Family   byte
	Sets     []Set
	Timers   []Timer
	Counters []string
	Chains   []Chain
}

// The families that a table can have.
const (
	Inet   = unix.NFPROTO_INET
	Bridge = unix.NFPROTO_BRIDGE
	Netdev = unix.NFPROTO_NETDEV
)

var familyNames = map[byte]string{Inet: "inet", Bridge: "bridge", Netdev: "netdev", unix.NFPROTO_IPV4: "ip", unix.NFPROTO_IPV6: "ip6"}

func (t Table) family() byte { return cmp.Or(t.Family, Inet) }

// A Timer is a set that the kernel empties at some time. See Running.
type Timer struct {
	Name  string
	Until time.Time
}

// A Chain is a list of rules. Without a hook, only other chains lead to it.
type Chain struct {
	Name    string
	Hook    *Hook
	Rules   []Rule
	Comment string // on each rule
}

// A Hook says which packets a chain sees, and when.
type Hook struct {
	Kind     string // filter, route or nat
	Point    Point
	Priority int32
	Drops    bool   // what no rule has decided
	Egress   string // in the family Netdev, the device whose frames it sees, in place of a Point
}

func (h *Hook) place() string {
	if h.Egress != "" {
		return fmt.Sprintf("egress device %q", h.Egress)
	}
	return h.Point.String()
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
	fmt.Fprintf(&text, "table %s %s {\n", familyNames[t.family()], t.Name)
	for _, set := range t.Sets {
		fmt.Fprintf(&text, "\t%s\n", set)
	}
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
			fmt.Fprintf(&text, "\t\ttype %s hook %s priority %d; policy %s;\n", h.Kind, h.place(), h.Priority, policy)
		}
		for _, rule := range chain.Rules {
			fmt.Fprintf(&text, "\t\t%s", rule)
			if chain.Comment != "" {
				fmt.Fprintf(&text, " comment %q", chain.Comment)
			}
			text.WriteString("\n")
		}
		text.WriteString("\t}\n")
	}
	text.WriteString("}\n")
	return text.String()
}
