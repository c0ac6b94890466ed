// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finds a packet's flow. Each field's value is looked up in one trie, which gives the set
// of flows that accept it; the first flow in all of the sets wins.
#pragma once

#include "parse.h"

#define SET_WORDS 64
#define MAX_CGROUP_DEPTH 16
#define SOCK_RAW 3 // which no header for BPF defines

enum pfs_field {
	PFS_FIELD_SRC,
	PFS_FIELD_DST,
	PFS_FIELD_PEER,
	PFS_FIELD_PROTO,
	PFS_FIELD_SRC_PORT,
	PFS_FIELD_DST_PORT,
	PFS_FIELD_MARK,
	PFS_FIELD_UID,
	PFS_FIELD_CGROUP,
	PFS_FIELD_IN_IFACE,
	PFS_FIELD_COUNT,
};

struct pfs_value {
	__u32 bits; // counted from field
	__u16 field;
	__u16 family;
	__be32 value[4];
};

struct pfs_set {
	__u64 summary; // bit n: word n is not zero
	__u64 words[SET_WORDS];
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1); // sized by the loader
	__type(key, struct pfs_value);
	__type(value, __u32); // an index into pfs_sets
} pfs_values SEC(".maps");

// The first sets are fixed. ANY: the flows that do not select on a field. HIDDEN: those and
// every private flow, so that a packet whose field cannot be read errs on the side of being shaped.
#define SET_ANY(field) (field)
#define SET_HIDDEN(field) (PFS_FIELD_COUNT + (field))

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1); // sized by the loader
	__type(key, __u32);
	__type(value, struct pfs_set);
} pfs_sets SEC(".maps");

// A cgroup or a device that is newer than those which the daemon has checked may be one that a private flow names,
// created anew. So its packets match every private flow until the daemon has looked the names up again.
struct pfs_newest {
	__u64 cgroup, ifindex;
};

#define NEWEST_CHECKED 0 // written by the daemon
#define NEWEST_SEEN 1    // written here

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 2);
	__type(key, __u32);
	__type(value, struct pfs_newest);
} pfs_newest SEC(".maps");

// Fixed at load, so the verifier removes the code of unused fields.
volatile const __u32 fields_used; // a bit per field
volatile const __u32 words_used;

#define USED(field) (fields_used & 1 << (field))

struct sets {
	__u32 of[PFS_FIELD_COUNT];
};

static __always_inline __u32 look_up(struct pfs_value *key, __u32 otherwise)
{
	key->bits = 8 * (sizeof(*key) - sizeof(key->bits));
	__u32 *set = bpf_map_lookup_elem(&pfs_values, key);
	return set ? *set : otherwise;
}

static __always_inline __u32 by_number(enum pfs_field field, __u32 number)
{
	struct pfs_value key = { .field = field, .value = { bpf_htonl(number) } };
	return look_up(&key, SET_ANY(field));
}

static __always_inline __u32 by_address(enum pfs_field field, struct packet *p, __be32 *address)
{
	struct pfs_value key = { .field = field, .family = p->datagram.family };

	if (p->head.known & HIDDEN_ADDRESSES)
		return SET_HIDDEN(field);
	__builtin_memcpy(key.value, address, sizeof(key.value));
	return look_up(&key, SET_ANY(field));
}

static __always_inline __u32 by_header(enum pfs_field field, __u32 number, bool known, bool hidden)
{
	if (known)
		return by_number(field, number);
	return hidden ? SET_HIDDEN(field) : SET_ANY(field);
}

// Two CPUs may race on what was seen. The next packet mends that.
static __always_inline bool is_unchecked(__u64 cgroup, __u64 ifindex)
{
	__u32 checked_key = NEWEST_CHECKED, seen_key = NEWEST_SEEN;
	struct pfs_newest *checked = bpf_map_lookup_elem(&pfs_newest, &checked_key);
	struct pfs_newest *seen = bpf_map_lookup_elem(&pfs_newest, &seen_key);

	if (!checked || !seen || (cgroup <= checked->cgroup && ifindex <= checked->ifindex))
		return false;
	if (cgroup > seen->cgroup)
		seen->cgroup = cgroup;
	if (ifindex > seen->ifindex)
		seen->ifindex = ifindex;
	return true;
}

// The deepest cgroup that is named decides: its set holds its ancestors' flows too.
static __noinline int pfs_by_cgroup(struct __sk_buff *skb)
{
	for (int level = MAX_CGROUP_DEPTH; level >= 0; level--) {
		__u64 id = bpf_skb_ancestor_cgroup_id(skb, level);
		if (!id)
			continue;
		struct pfs_value key = { .field = PFS_FIELD_CGROUP, .value = { bpf_htonl(id >> 32), bpf_htonl(id) } };
		__u32 set = look_up(&key, SET_ANY(PFS_FIELD_CGROUP));
		if (set != SET_ANY(PFS_FIELD_CGROUP))
			return set;
	}
	return SET_ANY(PFS_FIELD_CGROUP);
}

// Reports whether this host's kernel made the packet with no program's socket behind it. Once a program has closed its
// socket, the far end's packets draw such answers: resets, the last acknowledgements, and ICMP errors. They carry no
// owner, or that of the kernel's own raw socket, which is root. Yet they follow that program's traffic.
static __noinline int pfs_is_ownerless(struct __sk_buff *skb, struct packet *p)
{
	__u8 type = 0;

	if (p->head.in_iface || p->later || !(p->head.known & HAS_PROTO))
		return false;
	if (p->head.proto == IPPROTO_TCP) {
		struct bpf_sock *sk = skb->sk;

		if (!sk)
			return true;
		if (sk->state == BPF_TCP_NEW_SYN_RECV)
			return false; // the listener owns it
		sk = bpf_sk_fullsock(sk);
		return !sk || (sk->type == SOCK_RAW && sk->protocol == IPPROTO_TCP);
	}
	if (p->head.proto == IPPROTO_ICMP) // unreachable, time exceeded, and parameter problem
		return !bpf_skb_load_bytes(skb, p->transport, &type, 1) && (type == 3 || type == 11 || type == 12);
	return p->head.proto == IPPROTO_ICMPV6 && !bpf_skb_load_bytes(skb, p->transport, &type, 1) && type < 128;
}

// Returns the set for one field of the packet.
static __noinline int pfs_set_of(struct __sk_buff *skb, struct packet *p, int field)
{
	struct pfs_datagram *d = &p->datagram;
	struct pfs_head *h = &p->head;

	switch (field) {
	case PFS_FIELD_SRC:
		return by_address(field, p, d->src);
	case PFS_FIELD_DST:
	case PFS_FIELD_PEER:
		return by_address(field, p, d->dst);
	case PFS_FIELD_PROTO:
		return by_header(field, h->proto, h->known & HAS_PROTO, h->known & HIDDEN_PROTO);
	case PFS_FIELD_SRC_PORT:
		return by_header(field, bpf_ntohs(h->src_port), h->known & HAS_PORTS, h->known & HIDDEN_PORTS);
	case PFS_FIELD_DST_PORT:
		return by_header(field, bpf_ntohs(h->dst_port), h->known & HAS_PORTS, h->known & HIDDEN_PORTS);
	case PFS_FIELD_MARK:
		return p->ownerless && !h->mark ? SET_HIDDEN(field) : by_number(field, h->mark);
	case PFS_FIELD_UID: // without a socket the helper would answer "nobody"
		return by_header(field, bpf_get_socket_uid(skb), skb->sk != NULL && !p->ownerless, p->ownerless);
	case PFS_FIELD_CGROUP:
		return p->ownerless || is_unchecked(bpf_skb_cgroup_id(skb), 0) ? SET_HIDDEN(field) : pfs_by_cgroup(skb);
	default:
		return is_unchecked(0, h->in_iface) ? SET_HIDDEN(field) : by_number(field, h->in_iface);
	}
}

// Returns the first flow in one word of all the sets, or -1.
__noinline int pfs_first_in(struct sets *sets, __u32 word)
{
	__u64 bits = ~0ULL;

	if (!sets)
		return -1;
#pragma unroll
	for (int field = 0; field < PFS_FIELD_COUNT; field++) {
		if (!USED(field))
			continue;
		__u32 index = sets->of[field];
		struct pfs_set *set = bpf_map_lookup_elem(&pfs_sets, &index);
		if (!set)
			return -1;
		bits &= set->words[word % SET_WORDS];
	}
	if (!bits)
		return -1;
	// Counts the zeros below the lowest bit, without a branch.
	bits = (bits & -bits) - 1;
	bits -= bits >> 1 & 0x5555555555555555;
	bits = (bits & 0x3333333333333333) + (bits >> 2 & 0x3333333333333333);
	bits = (bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0f;
	return word * 64 + (bits * 0x0101010101010101 >> 56);
}

// Returns the packet's index in pfs_flows, or -1. The loader marks at least one field as used.
static __noinline int pfs_classify(struct __sk_buff *skb, struct packet *p)
{
	struct sets sets = {};
	__u64 summary = ~0ULL;

	if (USED(PFS_FIELD_UID) || USED(PFS_FIELD_CGROUP) || USED(PFS_FIELD_MARK))
		p->ownerless = pfs_is_ownerless(skb, p);
#pragma unroll
	for (int field = 0; field < PFS_FIELD_COUNT; field++) {
		if (!USED(field))
			continue;
		pfs_forget(p);
		__u32 index = pfs_set_of(skb, p, field);
		struct pfs_set *set = bpf_map_lookup_elem(&pfs_sets, &index);
		if (!set)
			return -1;
		sets.of[field] = index;
		summary &= set->summary;
	}
	for (__u32 word = 0; word < words_used && word < SET_WORDS; word++) {
		if (!(summary >> word & 1))
			continue;
		int flow = pfs_first_in(&sets, word);
		if (flow >= 0)
			return flow;
	}
	return -1;
}
