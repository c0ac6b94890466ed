package loader

import (
	"cmp"
	"encoding/binary"
	"maps"
	"math/bits"
	"net/netip"
	"slices"
	"strings"

	"pfshaper/internal/linux/bpfobj"
	"pfshaper/policy"
)

type field = bpfobj.GatePfsField

const (
	fieldSrc     = bpfobj.GatePfsFieldPFS_FIELD_SRC
	fieldDst     = bpfobj.GatePfsFieldPFS_FIELD_DST
	fieldPeer    = bpfobj.GatePfsFieldPFS_FIELD_PEER
	fieldProto   = bpfobj.GatePfsFieldPFS_FIELD_PROTO
	fieldSrcPort = bpfobj.GatePfsFieldPFS_FIELD_SRC_PORT
	fieldDstPort = bpfobj.GatePfsFieldPFS_FIELD_DST_PORT
	fieldMark    = bpfobj.GatePfsFieldPFS_FIELD_MARK
	fieldUID     = bpfobj.GatePfsFieldPFS_FIELD_UID
	fieldCgroup  = bpfobj.GatePfsFieldPFS_FIELD_CGROUP
	fieldInIface = bpfobj.GatePfsFieldPFS_FIELD_IN_IFACE
	fieldCount   = bpfobj.GatePfsFieldPFS_FIELD_COUNT
)

// A flowSet has one bit for each flow of a plan.
type flowSet [len(bpfobj.GatePfsSet{}.Words)]uint64

func (s flowSet) with(flows []int) flowSet {
	for _, f := range flows {
		s[f/64] |= 1 << (f % 64)
	}
	return s
}

func (s flowSet) union(others []*flowSet) flowSet {
	for _, other := range others {
		for i, word := range other {
			s[i] |= word
		}
	}
	return s
}

// A listID identifies a selector's list by its memory. The flows that one rule becomes, one for each peer or host,
// share their lists, and a long list must not be gone through again for each of them.
type listID struct {
	first  any
	length int
}

func idOf[T any](list []T) listID {
	if len(list) == 0 {
		return listID{}
	}
	return listID{&list[0], len(list)}
}

// listIDs returns the ids of a flow's selectors by field. A length of 0 means that it does not look at the field.
func listIDs(m *policy.Match) [fieldCount]listID {
	return [...]listID{
		fieldSrc: idOf(m.Src), fieldDst: idOf(m.Dst), fieldPeer: idOf(m.Peers), fieldProto: idOf(m.Proto),
		fieldSrcPort: idOf(m.SrcPort), fieldDstPort: idOf(m.DstPort), fieldMark: idOf(m.Mark), fieldUID: idOf(m.UID),
		fieldCgroup: idOf(m.Cgroup), fieldInIface: idOf(m.InIface),
	}
}

// A prefix is a run of one field's values. Numbers are spelled as IPv6 addresses, from the top bit on.
type prefix struct {
	family uint16 // 4 or 6; 0 for a number
	netip.Prefix
}

func addressPrefix(p netip.Prefix) prefix {
	if p.Addr().Is4() {
		return prefix{4, p.Masked()}
	}
	return prefix{6, p.Masked()}
}

func numberPrefix(top uint64, length int) prefix {
	var b [16]byte
	binary.BigEndian.PutUint64(b[:], top)
	return prefix{0, netip.PrefixFrom(netip.AddrFrom16(b), length)}
}

// rangePrefixes covers ranges exactly, with the largest aligned blocks that fit.
func rangePrefixes(ranges []policy.Range) (all []prefix) {
	for _, r := range ranges {
		for at, end := uint64(r.First), uint64(r.Last)+1; at < end; {
			free := min(bits.TrailingZeros64(at), bits.Len64(end-at)-1)
			all = append(all, numberPrefix(at<<32, 32-free))
			at += 1 << free
		}
	}
	return all
}

// tables are the contents of the classifier's maps; bpf/classify.h says how they are read.
type tables struct {
	fieldsUsed uint32
	values     []bpfobj.GatePfsValue
	setOfValue []uint32
	sets       []bpfobj.GatePfsSet
	known      map[flowSet]uint32
}

// compile turns the selectors of the flows that this host runs into tables.
func compile(plan *policy.Plan, b Binding) *tables {
	var private []int
	var indifferent [fieldCount][]int
	var wanted [fieldCount]map[prefix][]*flowSet
	var sharing [fieldCount]map[listID]*flowSet
	for f := range fieldCount {
		wanted[f], sharing[f] = map[prefix][]*flowSet{}, map[listID]*flowSet{}
	}
	t := &tables{sets: make([]bpfobj.GatePfsSet, 2*fieldCount), known: map[flowSet]uint32{}}
	for i := range plan.Flows {
		flow := &plan.Flows[i]
		if flow.Elsewhere {
			continue
		}
		if flow.Mode == policy.Private || flow.Mode == policy.Blocked {
			private = append(private, i)
		}
		for f, list := range listIDs(&flow.Match) {
			if list.length == 0 {
				indifferent[f] = append(indifferent[f], i)
				continue
			}
			t.fieldsUsed |= 1 << f
			flows := sharing[f][list]
			if flows == nil {
				flows = new(flowSet)
				sharing[f][list] = flows
				for _, p := range selector(field(f), &flow.Match, plan.Peers, b) {
					if sets := wanted[f][p]; len(sets) == 0 || sets[len(sets)-1] != flows {
						wanted[f][p] = append(sets, flows)
					}
				}
			}
			*flows = flows.with([]int{i})
		}
	}
	// With no selector at all, one field's fixed set still says which flows are ours.
	t.fieldsUsed = cmp.Or(t.fieldsUsed, 1<<fieldProto)
	// An address belongs to one peer, the most specific; so every peer's prefixes count, selected or not.
	for _, peer := range plan.Peers {
		for _, p := range peer.AllowedIPs {
			if key := addressPrefix(p); wanted[fieldPeer][key] == nil {
				wanted[fieldPeer][key] = nil
			}
		}
	}
	for f := range fieldCount {
		anyValue := flowSet{}.with(indifferent[f])
		t.sets[f], t.sets[fieldCount+f] = anyValue.summarised(), anyValue.with(private).summarised()
		t.addField(f, wanted[f], anyValue)
	}
	return t
}

// selector returns the values that a flow accepts in one field.
func selector(f field, m *policy.Match, peers []policy.Peer, b Binding) (all []prefix) {
	addresses := func(prefixes []netip.Prefix) {
		for _, p := range prefixes {
			all = append(all, addressPrefix(p))
		}
	}
	switch f {
	case fieldSrc:
		addresses(m.Src)
	case fieldDst:
		addresses(m.Dst)
	case fieldPeer:
		for _, i := range m.Peers {
			addresses(peers[i].AllowedIPs)
		}
	case fieldProto:
		for _, proto := range m.Proto {
			all = append(all, numberPrefix(uint64(proto)<<32, 32))
		}
	case fieldSrcPort:
		all = rangePrefixes(m.SrcPort)
	case fieldDstPort:
		all = rangePrefixes(m.DstPort)
	case fieldMark:
		all = rangePrefixes(m.Mark)
	case fieldUID:
		all = rangePrefixes(m.UID)
	case fieldCgroup:
		named := map[string]bool{}
		for _, dir := range m.Cgroup {
			named[dir] = true
		}
		for dir, id := range b.Cgroups {
			if within(dir, named) {
				all = append(all, numberPrefix(id, 64))
			}
		}
	case fieldInIface:
		for _, name := range m.InIface {
			if index, ok := b.Ifaces[name]; ok {
				all = append(all, numberPrefix(uint64(index)<<32, 32))
			}
		}
	}
	return all
}

// within reports whether a cgroup is one of the named ones, or below one.
func within(dir string, named map[string]bool) bool {
	for ; !named[dir]; dir = dir[:max(strings.LastIndexByte(dir, '/'), 0)] {
		if dir == "" {
			return named["/"]
		}
	}
	return true
}

// addField enters one field's prefixes. The trie finds only the longest that matches,
// so each one's set takes in those of the prefixes around it.
func (t *tables) addField(f field, wanted map[prefix][]*flowSet, anyValue flowSet) {
	type level struct {
		prefix
		flows flowSet
	}
	var around []level
	for _, p := range slices.SortedFunc(maps.Keys(wanted), func(a, b prefix) int {
		return cmp.Or(cmp.Compare(a.family, b.family), a.Addr().Compare(b.Addr()), cmp.Compare(a.Bits(), b.Bits()))
	}) {
		for len(around) > 0 && !around[len(around)-1].holds(p) {
			around = around[:len(around)-1]
		}
		flows := anyValue
		if len(around) > 0 && f != fieldPeer {
			flows = around[len(around)-1].flows
		}
		flows = flows.union(wanted[p])
		around = append(around, level{p, flows})

		const fieldAndFamilyBits = 32
		t.values = append(t.values, bpfobj.GatePfsValue{
			Bits: uint32(fieldAndFamilyBits + p.Bits()), Field: uint16(f), Family: p.family, Value: addressWords(p.Addr()),
		})
		t.setOfValue = append(t.setOfValue, t.indexOf(flows))
	}
}

func (p prefix) holds(q prefix) bool { return p.family == q.family && p.Overlaps(q.Prefix) }

// indexOf stores each distinct set once.
func (t *tables) indexOf(s flowSet) uint32 {
	index, ok := t.known[s]
	if !ok {
		index = uint32(len(t.sets))
		t.known[s] = index
		t.sets = append(t.sets, s.summarised())
	}
	return index
}

func (s flowSet) summarised() bpfobj.GatePfsSet {
	set := bpfobj.GatePfsSet{Words: s}
	for i, word := range s {
		if word != 0 {
			set.Summary |= 1 << i
		}
	}
	return set
}

// addressWords lays an address out as the programs hold it: in network order, IPv4 in the first word.
func addressWords(a netip.Addr) (words [4]uint32) {
	b := a.AsSlice()
	for i := range len(b) / 4 {
		words[i] = binary.NativeEndian.Uint32(b[4*i:])
	}
	return words
}
