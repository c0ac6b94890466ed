package nft

import (
	"encoding/binary"
	"strconv"
	"time"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/userdata"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// This file writes the messages about tables, since the library cannot give a table flags.

const (
	// No other socket can change or flush a table with ownerFlag. With persistFlag too, it outlasts its socket.
	ownerFlag, persistFlag = 2, 4

	counterObject   = 1
	protocolKeyType = 2 // what nft calls nf_proto
	dropVerdict     = 0
)

// A batch is messages that take effect together, or not at all.
type batch struct {
	messages []netlink.Message
	err      error
}

// nextID returns a number for a new set, which must differ from the others in the batch.
func (b *batch) nextID() uint32 { return uint32(len(b.messages)) }

func header(family byte, resource uint16) []byte {
	return append([]byte{family, unix.NFNETLINK_V0}, bigEndian(resource)...)
}

func (b *batch) add(kind int, flags netlink.HeaderFlags, family byte, fill func(*netlink.AttributeEncoder)) {
	attributes := netlink.NewAttributeEncoder()
	attributes.ByteOrder = binary.BigEndian
	fill(attributes)
	data, err := attributes.Encode()
	if err != nil {
		b.err = err
	}
	b.messages = append(b.messages, netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | kind), Flags: netlink.Request | flags},
		Data:   append(header(family, 0), data...),
	})
}

// deleteTable does no harm if there is no such table.
func (b *batch) deleteTable(family byte, name string) {
	named := func(a *netlink.AttributeEncoder) { a.String(unix.NFTA_TABLE_NAME, name) }
	b.add(unix.NFT_MSG_NEWTABLE, netlink.Create, family, named)
	b.add(unix.NFT_MSG_DELTABLE, 0, family, named)
}

func (b *batch) addTable(t Table, flags uint32) {
	b.add(unix.NFT_MSG_NEWTABLE, netlink.Create|netlink.Excl, t.family(), func(a *netlink.AttributeEncoder) {
		a.String(unix.NFTA_TABLE_NAME, t.Name)
		a.Uint32(unix.NFTA_TABLE_FLAGS, flags)
	})
	for _, set := range t.Sets {
		b.addSet(t, set)
	}
	for _, timer := range t.Timers {
		b.addTimer(t.Name, timer)
	}
	for _, name := range t.Counters {
		b.add(unix.NFT_MSG_NEWOBJ, netlink.Create, unix.NFPROTO_INET, func(a *netlink.AttributeEncoder) {
			a.String(unix.NFTA_OBJ_TABLE, t.Name)
			a.String(unix.NFTA_OBJ_NAME, name)
			a.Uint32(unix.NFTA_OBJ_TYPE, counterObject)
			a.Bytes(unix.NLA_F_NESTED|unix.NFTA_OBJ_DATA, nil)
		})
	}
	for _, chain := range t.Chains {
		b.addChain(t, chain)
	}
	for _, chain := range t.Chains {
		for _, rule := range chain.Rules {
			b.addRule(Place{t.family(), t.Name, chain.Name}, rule, chain.Comment, netlink.Append)
		}
	}
}

// addTimer fills a set with both families. Each element's comment is the date.
func (b *batch) addTimer(table string, t Timer) {
	b.add(unix.NFT_MSG_NEWSET, netlink.Create, unix.NFPROTO_INET, func(a *netlink.AttributeEncoder) {
		a.String(unix.NFTA_SET_TABLE, table)
		a.String(unix.NFTA_SET_NAME, t.Name)
		a.Uint32(unix.NFTA_SET_FLAGS, unix.NFT_SET_TIMEOUT)
		a.Uint32(unix.NFTA_SET_KEY_TYPE, protocolKeyType)
		a.Uint32(unix.NFTA_SET_KEY_LEN, 1)
		a.Uint32(unix.NFTA_SET_ID, b.nextID())
	})
	left := max(time.Until(t.Until).Milliseconds(), 1) // 0 would mean for ever
	for _, family := range []byte{unix.NFPROTO_IPV4, unix.NFPROTO_IPV6} {
		b.add(unix.NFT_MSG_NEWSETELEM, netlink.Create, unix.NFPROTO_INET, func(a *netlink.AttributeEncoder) {
			a.String(unix.NFTA_SET_ELEM_LIST_TABLE, table)
			a.String(unix.NFTA_SET_ELEM_LIST_SET, t.Name)
			nest(a, unix.NFTA_SET_ELEM_LIST_ELEMENTS, func(list *netlink.AttributeEncoder) {
				nest(list, unix.NFTA_LIST_ELEM, func(element *netlink.AttributeEncoder) {
					nest(element, unix.NFTA_SET_ELEM_KEY, func(key *netlink.AttributeEncoder) { key.Uint8(unix.NFTA_DATA_VALUE, family) })
					element.Uint64(unix.NFTA_SET_ELEM_TIMEOUT, uint64(left))
					element.Bytes(unix.NFTA_SET_ELEM_USERDATA, comment(strconv.FormatInt(t.Until.Unix(), 10)))
				})
			})
		})
	}
}

func (b *batch) addChain(t Table, c Chain) {
	b.add(unix.NFT_MSG_NEWCHAIN, netlink.Create, t.family(), func(a *netlink.AttributeEncoder) {
		a.String(unix.NFTA_CHAIN_TABLE, t.Name)
		a.String(unix.NFTA_CHAIN_NAME, c.Name)
		if c.Hook == nil {
			return
		}
		a.String(unix.NFTA_CHAIN_TYPE, c.Hook.Kind)
		nest(a, unix.NFTA_CHAIN_HOOK, func(hook *netlink.AttributeEncoder) {
			if c.Hook.Egress != "" {
				hook.Uint32(unix.NFTA_HOOK_HOOKNUM, unix.NF_NETDEV_EGRESS)
				hook.String(unix.NFTA_HOOK_DEV, c.Hook.Egress)
			} else {
				hook.Uint32(unix.NFTA_HOOK_HOOKNUM, uint32(c.Hook.Point))
			}
			hook.Int32(unix.NFTA_HOOK_PRIORITY, c.Hook.Priority)
		})
		if c.Hook.Drops {
			a.Uint32(unix.NFTA_CHAIN_POLICY, dropVerdict)
		}
	})
}

// addRule puts a rule first in its chain or, with the flag Append, last.
func (b *batch) addRule(at Place, r Rule, note string, flags netlink.HeaderFlags) {
	b.add(unix.NFT_MSG_NEWRULE, netlink.Create|flags, at.Family, func(a *netlink.AttributeEncoder) {
		a.String(unix.NFTA_RULE_TABLE, at.Table)
		a.String(unix.NFTA_RULE_CHAIN, at.Chain)
		nest(a, unix.NFTA_RULE_EXPRESSIONS, func(list *netlink.AttributeEncoder) {
			for _, c := range r {
				for _, step := range c.steps {
					list.Do(unix.NLA_F_NESTED|unix.NFTA_LIST_ELEM, func() ([]byte, error) { return expr.Marshal(at.Family, step) })
				}
			}
		})
		if note != "" {
			a.Bytes(unix.NFTA_RULE_USERDATA, comment(note))
		}
	})
}

func (b *batch) deleteRule(at Place, handle uint64) {
	b.add(unix.NFT_MSG_DELRULE, 0, at.Family, func(a *netlink.AttributeEncoder) {
		a.String(unix.NFTA_RULE_TABLE, at.Table)
		a.String(unix.NFTA_RULE_CHAIN, at.Chain)
		a.Uint64(unix.NFTA_RULE_HANDLE, handle)
	})
}

func comment(text string) []byte { return userdata.AppendString(nil, userdata.TypeComment, text) }

func nest(a *netlink.AttributeEncoder, kind uint16, fill func(*netlink.AttributeEncoder)) {
	a.Nested(kind, func(inner *netlink.AttributeEncoder) error {
		fill(inner)
		return nil
	})
}
