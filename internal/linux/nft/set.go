package nft

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// A Set holds keys that rules look up.
type Set struct {
	Name     string
	Key      []Field
	Elements [][]byte

	Dynamic bool          // rules add to it
	Timeout time.Duration // after which an element leaves, or 0
	Size    uint32        // the most elements, or 0 for the kernel's choice
}

// A Field is a part of a set's key. In a key of several, each is padded to four bytes.
type Field struct {
	name        string
	kind, bytes uint32 // the kind is nft's own number, by which it lists the set
}

// The fields that do not depend on a packet's family.
var (
	Port        = Field{"inet_service", 13, 2}
	DeviceIndex = Field{"iface_index", 20, 4}
)

// PortKey returns the key of a port.
func PortKey(port uint16) []byte { return bigEndian(port) }

func (s Set) String() string {
	var names []string
	for _, f := range s.Key {
		names = append(names, f.name)
	}
	return fmt.Sprintf("set %s { type %s; } # dynamic %v, timeout %v, size %d, keys %x",
		s.Name, strings.Join(names, " . "), s.Dynamic, s.Timeout, s.Size, s.Elements)
}

func (s Set) keyType() (kind, bytes uint32) {
	if len(s.Key) == 1 {
		return s.Key[0].kind, s.Key[0].bytes
	}
	const kindBits = 6
	for _, f := range s.Key {
		kind = kind<<kindBits | f.kind
		bytes += (f.bytes + 3) / 4 * 4
	}
	return kind, bytes
}

func (b *batch) addSet(t Table, s Set) {
	b.add(unix.NFT_MSG_NEWSET, netlink.Create, t.family(), func(a *netlink.AttributeEncoder) {
		kind, bytes := s.keyType()
		a.String(unix.NFTA_SET_TABLE, t.Name)
		a.String(unix.NFTA_SET_NAME, s.Name)
		a.Uint32(unix.NFTA_SET_KEY_TYPE, kind)
		a.Uint32(unix.NFTA_SET_KEY_LEN, bytes)
		a.Uint32(unix.NFTA_SET_ID, b.nextID())
		var flags uint32
		if s.Dynamic {
			flags |= unix.NFT_SET_EVAL
		}
		if s.Timeout > 0 {
			flags |= unix.NFT_SET_TIMEOUT
			a.Uint64(unix.NFTA_SET_TIMEOUT, uint64(s.Timeout.Milliseconds()))
		}
		a.Uint32(unix.NFTA_SET_FLAGS, flags)
		if s.Size > 0 {
			nest(a, unix.NFTA_SET_DESC, func(limits *netlink.AttributeEncoder) { limits.Uint32(unix.NFTA_SET_DESC_SIZE, s.Size) })
		}
	})
	b.changeElements(unix.NFT_MSG_NEWSETELEM, t.family(), t.Name, s.Name, s.Elements)
}

func (b *batch) changeElements(kind int, family byte, table, set string, keys [][]byte) {
	const keysPerMessage = 512 // within the size of an attribute
	for some := range slices.Chunk(keys, keysPerMessage) {
		b.add(kind, 0, family, func(a *netlink.AttributeEncoder) {
			a.String(unix.NFTA_SET_ELEM_LIST_TABLE, table)
			a.String(unix.NFTA_SET_ELEM_LIST_SET, set)
			nest(a, unix.NFTA_SET_ELEM_LIST_ELEMENTS, func(list *netlink.AttributeEncoder) {
				for _, key := range some {
					nest(list, unix.NFTA_LIST_ELEM, func(element *netlink.AttributeEncoder) {
						nest(element, unix.NFTA_SET_ELEM_KEY, func(k *netlink.AttributeEncoder) { k.Bytes(unix.NFTA_DATA_VALUE, key) })
					})
				}
			})
		})
	}
}

// ChangeSets removes the elements of some sets from an inet table's sets of those names, and adds others, in one step.
func (c *Conn) ChangeSets(table string, removed, added []Set) error {
	var b batch
	for _, s := range removed {
		b.changeElements(unix.NFT_MSG_DELSETELEM, Inet, table, s.Name, s.Elements)
	}
	for _, s := range added {
		b.changeElements(unix.NFT_MSG_NEWSETELEM, Inet, table, s.Name, s.Elements)
	}
	return c.send(b)
}

// An Element is a key in a set, and the time until it leaves.
type Element struct {
	Key     []byte
	Left    time.Duration
	Comment string
}

// Elements lists a set of an inet table.
func (c *Conn) Elements(table, set string) (elements []Element, err error) {
	lists, err := c.dump(unix.NFT_MSG_GETSETELEM, Inet, table, set)
	for _, list := range lists {
		for _, e := range list.part(unix.NFTA_SET_ELEM_LIST_ELEMENTS).parts(unix.NFTA_LIST_ELEM) {
			left := time.Duration(e.number(unix.NFTA_SET_ELEM_EXPIRATION)) * time.Millisecond
			key := e.part(unix.NFTA_SET_ELEM_KEY, unix.NFTA_DATA_VALUE).raw
			elements = append(elements, Element{key, left, e.comment(unix.NFTA_SET_ELEM_USERDATA)})
		}
	}
	return elements, err
}

// FromPortIn looks the source port up in a set of Port. It follows TCP or UDP.
func FromPortIn(set string) Clause {
	return clause("th sport @"+set, transport(0, 2), &expr.Lookup{SourceRegister: 1, SetName: set})
}

// OutIn looks the device that a packet leaves by up in a set of DeviceIndex.
func OutIn(set string) Clause {
	return clause("oif @"+set, meta(expr.MetaKeyOIF), &expr.Lookup{SourceRegister: 1, SetName: set})
}

// OutNotIn is the opposite of OutIn.
func OutNotIn(set string) Clause {
	return clause("oif != @"+set, meta(expr.MetaKeyOIF), &expr.Lookup{SourceRegister: 1, SetName: set, Invert: true})
}

// AddOut adds the device that a packet leaves by to a set of DeviceIndex.
func AddOut(set string) Clause {
	return clause(fmt.Sprintf("add @%s { oif }", set),
		meta(expr.MetaKeyOIF), &expr.Dynset{SrcRegKey: 1, SetName: set, Operation: unix.NFT_DYNSET_OP_ADD})
}
