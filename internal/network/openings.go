package network

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"pfshaper/internal/linux/nft"
)

// Openings are the rules that a server or a box has in the machine's other firewalls. The zero value is none.
//
// A packet must pass every firewall, so our own table cannot admit what another one drops. Each chain that drops by
// default gets a few rules at its top. They leave the tunnel's packets to our table, which says where those may go.
// They carry a comment by which we find them again, and nothing else in that firewall is touched.
type Openings struct {
	Tag    string // starts each comment
	Device string
	Ports  []Port
	Serves bool // the tunnel's packets for this machine itself are left to our table too
	Shut   bool // they are to be taken away
}

// A Port is admitted on one device, or on all if that is empty.
type Port struct {
	Protocol string // "udp" or "tcp"
	Number   uint16
	Device   string
}

func (p Port) String() string {
	return strings.TrimSuffix(fmt.Sprintf("%d/%s on %s", p.Number, p.Protocol, p.Device), " on ")
}

// comment ends in a checksum of the ports, so that a change of them is noticed.
func (o Openings) comment() string {
	return fmt.Sprintf("%s_%08x", o.Tag, crc32.ChecksumIEEE(fmt.Append(nil, o.Ports)))
}

func (o Openings) owns(comment string) bool { return strings.HasPrefix(comment, o.Tag+"_") }

// fit reports whether a chain has just the openings that it needs, by the comments of those that it has.
func (o Openings) fit(comments []string, needed int) bool {
	return len(comments) == needed && !slices.ContainsFunc(comments, func(c string) bool { return c != o.comment() })
}

// rules use only tests that iptables can read back, in case a copy of it that we cannot find owns the chain.
func (o Openings) rules(point nft.Point) (rules []nft.Rule) {
	if point == nft.Forward {
		return []nft.Rule{{nft.In(o.Device), nft.Accept}, {nft.Out(o.Device), nft.Accept}}
	}
	for _, p := range o.Ports {
		rule := nft.Rule{nft.UDP, nft.ToPort(p.Number), nft.Accept}
		if p.Protocol == "tcp" {
			rule[0] = nft.TCP
		}
		if p.Device != "" {
			rule = slices.Insert(rule, 0, nft.In(p.Device))
		}
		rules = append(rules, rule)
	}
	if o.Serves {
		rules = append(rules, nft.Rule{nft.In(o.Device), nft.Accept})
	}
	return rules
}

// keep brings the openings up to date in every firewall that uses nftables, and returns the chains that have some.
func (o Openings) keep(conn *nft.Conn) (open []string, err error) {
	filters, err := conn.Filters()
	for _, f := range filters {
		var has bool
		var trouble error
		name := "nftables " + f.Place.String()
		switch program := iptablesFor(f); {
		case f.Table == o.Tag || f.Table == "firewalld":
		case program != "":
			name = program + " " + f.Chain
			has, trouble = o.keepIptables(program, f.Chain)
		default:
			has, trouble = o.keepChain(conn, f)
		}
		err = errors.Join(err, trouble)
		if has {
			open = append(open, name)
		}
	}
	if o.Serves && conn.Has("firewalld") {
		if trouble := o.keepFirewalld(); trouble != nil {
			err = errors.Join(err, fmt.Errorf("open firewalld: %w", trouble))
		} else {
			open = append(open, "firewalld")
		}
	}
	return open, err
}

// shut takes the openings out of every firewall.
func (o Openings) shut(conn *nft.Conn) error {
	o.Shut = true
	_, current := o.keep(conn)
	_, legacy := o.keepLegacy()
	return errors.Join(current, legacy)
}

func (o Openings) keepChain(conn *nft.Conn, f nft.Filter) (open bool, err error) {
	listed, err := conn.Rules(f.Place)
	if err != nil {
		return false, err
	}
	var handles []uint64
	var comments []string
	for _, rule := range listed {
		f.Drops = f.Drops || rule.DropsAll
		if o.owns(rule.Comment) {
			handles, comments = append(handles, rule.Handle), append(comments, rule.Comment)
		}
	}
	var want []nft.Rule
	if f.Drops && !o.Shut {
		want = o.rules(f.Point)
	}
	if !o.fit(comments, len(want)) {
		err = conn.Swap(f.Place, handles, want, o.comment())
	}
	return len(want) > 0 && err == nil, err
}

// iptablesFor returns the program that owns a chain, if that is iptables. It cannot read a chain that others have added to.
func iptablesFor(f nft.Filter) string {
	if f.Table != "filter" || f.Chain != strings.ToUpper(f.Point.String()) {
		return ""
	}
	switch f.Family {
	case unix.NFPROTO_IPV4:
		return installed("iptables-nft")
	case unix.NFPROTO_IPV6:
		return installed("ip6tables-nft")
	}
	return ""
}
