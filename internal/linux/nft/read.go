package nft

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/nftables/userdata"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// An object is a table, a chain or a rule as the kernel lists it, or a part of one.
// Other programs' rules are read this way, since the library fails on what it does not know.
type object struct {
	family byte
	raw    []byte
}

// parts returns the attributes of one kind.
func (o object) parts(kind uint16) (found []object) {
	attributes, _ := netlink.UnmarshalAttributes(o.raw) // the kernel wrote them
	for _, a := range attributes {
		if a.Type&^unix.NLA_F_NESTED == kind {
			found = append(found, object{o.family, a.Data})
		}
	}
	return found
}

// part follows a path of attributes. What is missing is empty.
func (o object) part(path ...uint16) object {
	for _, kind := range path {
		found := o.parts(kind)
		if len(found) == 0 {
			return object{}
		}
		o = found[0]
	}
	return o
}

func (o object) text(path ...uint16) string {
	return strings.TrimSuffix(string(o.part(path...).raw), "\x00")
}

// comment returns the one in an attribute of user data, or nothing.
func (o object) comment(kind uint16) string {
	note, _ := userdata.GetString(o.part(kind).raw, userdata.TypeComment)
	return note
}

// number returns -1 for one that is missing.
func (o object) number(path ...uint16) int64 {
	switch raw := o.part(path...).raw; len(raw) {
	case 4:
		return int64(binary.BigEndian.Uint32(raw))
	case 8:
		return int64(binary.BigEndian.Uint64(raw))
	}
	return -1
}

// dump lists the objects of one kind: all, or a table's, or a chain's rules. Each kind names its table in its first attribute.
func (c *Conn) dump(kind int, family byte, table, chain string) (objects []object, err error) {
	var request batch
	request.add(kind, netlink.Dump, family, func(a *netlink.AttributeEncoder) {
		if table != "" {
			a.String(unix.NFTA_RULE_TABLE, table)
		}
		if chain != "" {
			a.String(unix.NFTA_RULE_CHAIN, chain)
		}
	})
	c.prepare()
	messages, err := c.socket.Execute(request.messages[0])
	for _, m := range messages {
		if len(m.Data) < 4 {
			continue
		}
		if o := (object{m.Data[0], m.Data[4:]}); table == "" || o.text(unix.NFTA_RULE_TABLE) == table {
			objects = append(objects, o)
		}
	}
	return objects, err
}

// Counted returns the packets in a table's counter, or 0 if there is none.
func (c *Conn) Counted(table, counter string) uint64 {
	objects, _ := c.dump(unix.NFT_MSG_GETOBJ, unix.NFPROTO_INET, table, "")
	for _, o := range objects {
		if o.text(unix.NFTA_OBJ_NAME) == counter {
			return uint64(max(o.number(unix.NFTA_OBJ_DATA, unix.NFTA_COUNTER_PACKETS), 0))
		}
	}
	return 0
}

// TimerEnds returns when a table's timer stops matching, or the zero time if it does not match now.
func TimerEnds(table, timer string) time.Time {
	conn, err := Open()
	if err != nil {
		return time.Time{}
	}
	defer conn.Close()
	elements, _ := conn.Elements(table, timer) // a set that cannot be read does not exist
	for _, e := range elements {
		date, _ := strconv.ParseInt(e.Comment, 10, 64)
		if left := min(e.Left, time.Until(time.Unix(date, 0))); left > 0 {
			return time.Now().Add(left)
		}
	}
	return time.Time{}
}

// A Place names a chain.
type Place struct {
	Family       byte
	Table, Chain string
}

func (p Place) String() string {
	return fmt.Sprint(familyNames[p.Family], " ", p.Table, " ", p.Chain)
}

// A Filter is any program's chain that judges the packets at one point.
type Filter struct {
	Place
	Point Point
	Drops bool // by its policy
}

// Filters lists the chains that judge what comes in, and what is forwarded.
func (c *Conn) Filters() (filters []Filter, err error) {
	chains, err := c.dump(unix.NFT_MSG_GETCHAIN, unix.NFPROTO_UNSPEC, "", "")
	for _, o := range chains {
		point := Point(o.number(unix.NFTA_CHAIN_HOOK, unix.NFTA_HOOK_HOOKNUM))
		isIP := slices.Contains([]byte{unix.NFPROTO_INET, unix.NFPROTO_IPV4, unix.NFPROTO_IPV6}, o.family)
		if isIP && o.text(unix.NFTA_CHAIN_TYPE) == "filter" && (point == Input || point == Forward) {
			place := Place{o.family, o.text(unix.NFTA_CHAIN_TABLE), o.text(unix.NFTA_CHAIN_NAME)}
			filters = append(filters, Filter{place, point, o.number(unix.NFTA_CHAIN_POLICY) == dropVerdict})
		}
	}
	return filters, err
}

// A ListedRule is what matters of another program's rule.
type ListedRule struct {
	Handle      uint64
	Comment     string
	DropsAll    bool // it drops or rejects without looking at the packet
	NotOutIndex int  // what it gives to the test of that name, or -1
}

// Rules lists a chain.
func (c *Conn) Rules(at Place) (rules []ListedRule, err error) {
	objects, err := c.dump(unix.NFT_MSG_GETRULE, at.Family, at.Table, at.Chain)
	for _, o := range objects {
		note := o.comment(unix.NFTA_RULE_USERDATA)
		rules = append(rules, ListedRule{uint64(o.number(unix.NFTA_RULE_HANDLE)), note, dropsAll(o), notOutIndex(o)})
	}
	return rules, err
}

func dropsAll(rule object) bool {
	for _, step := range rule.part(unix.NFTA_RULE_EXPRESSIONS).parts(unix.NFTA_LIST_ELEM) {
		switch step.text(unix.NFTA_EXPR_NAME) {
		case "counter", "log":
		case "reject":
			return true
		case "immediate":
			return step.number(unix.NFTA_EXPR_DATA, unix.NFTA_IMMEDIATE_DATA, unix.NFTA_DATA_VERDICT, unix.NFTA_VERDICT_CODE) == dropVerdict
		default:
			return false
		}
	}
	return false
}

func notOutIndex(rule object) int {
	afterIndex := false
	for _, step := range rule.part(unix.NFTA_RULE_EXPRESSIONS).parts(unix.NFTA_LIST_ELEM) {
		kind, data := step.text(unix.NFTA_EXPR_NAME), step.part(unix.NFTA_EXPR_DATA)
		value := data.part(unix.NFTA_CMP_DATA, unix.NFTA_DATA_VALUE).raw
		if afterIndex && kind == "cmp" && data.number(unix.NFTA_CMP_OP) == unix.NFT_CMP_NEQ && len(value) == 4 {
			return int(binary.NativeEndian.Uint32(value))
		}
		afterIndex = kind == "meta" && data.number(unix.NFTA_META_KEY) == unix.NFT_META_OIF
	}
	return -1
}

// Swap removes some rules from a chain, and puts others at its top under a comment, in one step.
func (c *Conn) Swap(at Place, handles []uint64, rules []Rule, note string) error {
	var b batch
	for _, handle := range handles {
		b.deleteRule(at, handle)
	}
	for _, rule := range slices.Backward(rules) {
		b.addRule(at, rule, note, 0)
	}
	if err := c.send(b); err != nil {
		return fmt.Errorf("change the firewall chain %s: %w", at, err)
	}
	return nil
}
