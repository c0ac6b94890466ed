// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Reads a packet's headers. Only helpers touch the packet, so it does not matter how the
// kernel has split its memory, and recent kernels load the programs without CAP_PERFMON. For that,
// what a helper fills in must also be zeroed first: some verifiers do not count its write.
#pragma once

#include <linux/ip.h>
#include <linux/ipv6.h>
#include "shared.h"

#define MAX_VLAN_TAGS 4
#define MAX_MPLS_LABELS 8
#define MAX_EXTENSION_HEADERS 8

enum {
	HAS_PROTO = 1,
	HAS_PORTS = 2,
	HIDDEN_PROTO = 4, // there is a protocol, but it could not be reached
	HIDDEN_PORTS = 8, // there may be ports, but they could not be read
	HIDDEN_ADDRESSES = 16,
	HIDDEN_ALL = HIDDEN_ADDRESSES | HIDDEN_PROTO | HIDDEN_PORTS,
};

// What only a datagram's first fragment is sure to tell.
struct pfs_head {
	__be16 src_port, dst_port;
	__u8 proto;
	__u8 known; // HAS_* and HIDDEN_*
	__u16 unused;
	__u32 mark;
	__u32 in_iface;
};

// Names a datagram. Without its id it names the two hosts.
struct pfs_datagram {
	__be32 src[4], dst[4];
	__be32 id;
	__u16 family; // 4, 6, or 0 if not IP
	__u16 proto;  // IPv4 alone counts ids by protocol
};

struct packet {
	struct pfs_datagram datagram;
	struct pfs_head head;
	__u32 network, transport; // where these headers start
	__be16 ethertype; // behind the VLAN tags; PPPoE's or MPLS's if the IP packet is inside one of those
	bool ownerless; // the kernel sent it for a socket that is gone; set by the classifier
	bool more;  // more fragments follow
	bool later; // a fragment, and not the first
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 4096);
	__type(key, struct pfs_datagram);
	__type(value, struct pfs_head);
} pfs_fragments SEC(".maps");

// Does nothing, but it is global, so the verifier takes it to change p. The paths that differ only in what they
// knew of p then become one, and what follows is walked once and not once for each of them.
__noinline int pfs_forget(struct packet *p)
{
	asm volatile("" : : "r"(p) : "memory");
	return 0;
}

static __always_inline bool is_vlan(__be16 type)
{
	return type == bpf_htons(ETH_P_8021Q) || type == bpf_htons(ETH_P_8021AD);
}

static __always_inline bool has_ports(__u8 proto)
{
	return proto == IPPROTO_TCP || proto == IPPROTO_UDP || proto == IPPROTO_UDPLITE ||
	       proto == IPPROTO_SCTP || proto == IPPROTO_DCCP;
}

static __always_inline void parse_ipv4(struct __sk_buff *skb, __u32 at, struct packet *p)
{
	struct iphdr ip = {};

	if (bpf_skb_load_bytes(skb, at, &ip, sizeof(ip)) || ip.version != 4 || ip.ihl < 5)
		return;
	p->datagram.family = 4;
	p->datagram.src[0] = ip.saddr;
	p->datagram.dst[0] = ip.daddr;
	p->datagram.id = ip.id;
	p->datagram.proto = ip.protocol;
	p->more = ip.frag_off & bpf_htons(0x2000);
	p->later = ip.frag_off & bpf_htons(0x1fff);
	p->head.proto = ip.protocol;
	p->head.known = HAS_PROTO;
	p->transport = at + ip.ihl * 4;
}

static __always_inline bool is_extension(__u8 next)
{
	return next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_FRAGMENT ||
	       next == IPPROTO_DSTOPTS || next == IPPROTO_AH;
}

static __always_inline void parse_ipv6(struct __sk_buff *skb, __u32 at, struct packet *p)
{
	struct ipv6hdr ip = {};
	struct {
		__u8 next, length;
		__be16 fragment_offset;
		__be32 fragment_id;
	} extension = {};

	if (bpf_skb_load_bytes(skb, at, &ip, sizeof(ip)) || ip.version != 6)
		return;
	p->datagram.family = 6;
	__builtin_memcpy(p->datagram.src, &ip.saddr, 16);
	__builtin_memcpy(p->datagram.dst, &ip.daddr, 16);
	p->head.known = HIDDEN_PROTO | HIDDEN_PORTS;

	__u8 next = ip.nexthdr;
	at += sizeof(ip);
	for (int i = 0; i < MAX_EXTENSION_HEADERS && is_extension(next); i++) {
		if (bpf_skb_load_bytes(skb, at, &extension, sizeof(extension)))
			return;
		if (next == IPPROTO_FRAGMENT) {
			p->datagram.id = extension.fragment_id;
			p->more = extension.fragment_offset & bpf_htons(1);
			p->later = extension.fragment_offset & bpf_htons(0xfff8);
			at += 8;
		} else {
			at += next == IPPROTO_AH ? (extension.length + 2) * 4 : (extension.length + 1) * 8;
		}
		next = extension.next;
		if (p->later)
			break;
	}
	if (is_extension(next))
		return;
	p->head.proto = next;
	p->head.known = HAS_PROTO;
	p->transport = at;
}

static __always_inline bool is_bare_ip(struct packet *p)
{
	return p->ethertype == bpf_htons(ETH_P_IP) || p->ethertype == bpf_htons(ETH_P_IPV6);
}

// The next two functions move p->network past a header, and return the EtherType of the IP packet there.
// Where there may be one that cannot be read, they hide all fields and return 0.

static __always_inline __be16 skip_pppoe(struct __sk_buff *skb, struct packet *p)
{
	__u8 header[8] = {}; // PPPoE's six bytes, and PPP's protocol

	if (!bpf_skb_load_bytes(skb, p->network, header, sizeof(header))) {
		__u16 protocol = header[6] << 8 | header[7];

		p->network += sizeof(header);
		if (protocol == 0x0021)
			return bpf_htons(ETH_P_IP);
		if (protocol == 0x0057)
			return bpf_htons(ETH_P_IPV6);
		if ((protocol & 0x8100) == 0x8000)
			return 0; // PPP's own control protocols carry no packet
	}
	p->head.known = HIDDEN_ALL; // compressed, encrypted or split over several links
	return 0;
}

// MPLS does not say what it carries. A pseudowire's frame may start like an IP header, so the length must agree too.
static __noinline int pfs_skip_mpls(struct __sk_buff *skb, struct packet *p)
{
	struct {
		__u8 label[4];
		__u8 version, unused;
		__be16 ipv4_length, ipv6_length;
	} next = {};

	for (int i = 0; i < MAX_MPLS_LABELS && !bpf_skb_load_bytes(skb, p->network, &next, sizeof(next)); i++) {
		p->network += sizeof(next.label);
		if (!(next.label[2] & 1)) // not the bottom of the stack
			continue;
		__u32 length = skb->len - p->network;
		if (next.version >> 4 == 4 && bpf_ntohs(next.ipv4_length) == length)
			return bpf_htons(ETH_P_IP);
		if (next.version >> 4 == 6 && bpf_ntohs(next.ipv6_length) + sizeof(struct ipv6hdr) == length)
			return bpf_htons(ETH_P_IPV6);
		break;
	}
	p->head.known = HIDDEN_ALL;
	return 0;
}

static __noinline void parse_headers(struct __sk_buff *skb, struct packet *p, int layer3)
{
	__be16 type = skb->protocol;
	__u32 at = 0;

	p->head.mark = skb->mark;
	p->head.in_iface = skb->ingress_ifindex;
	if (!layer3) {
		at = 2 * ETH_ALEN - 4;
		for (int i = 0; i <= MAX_VLAN_TAGS; i++) {
			at += 4;
			if (bpf_skb_load_bytes(skb, at, &type, sizeof(type)))
				return;
			if (!is_vlan(type))
				break;
		}
		at += sizeof(type);
	}
	p->ethertype = type;
	p->network = at;
	if (type == bpf_htons(ETH_P_PPP_SES))
		type = skip_pppoe(skb, p);
	else if (type == bpf_htons(ETH_P_MPLS_UC) || type == bpf_htons(ETH_P_MPLS_MC))
		type = pfs_skip_mpls(skb, p);
	pfs_forget(p);
	if (type == bpf_htons(ETH_P_IP))
		parse_ipv4(skb, p->network, p);
	else if (type == bpf_htons(ETH_P_IPV6))
		parse_ipv6(skb, p->network, p);
	else if (is_vlan(type))
		p->head.known = HIDDEN_ALL;

	if ((p->head.known & HAS_PROTO) && has_ports(p->head.proto)) {
		__be16 ports[2] = {};

		if (p->later || bpf_skb_load_bytes(skb, p->transport, ports, sizeof(ports))) {
			p->head.known |= HIDDEN_PORTS;
		} else {
			p->head.src_port = ports[0];
			p->head.dst_port = ports[1];
			p->head.known |= HAS_PORTS;
		}
	}
}

// Fills in p, which must be zeroed.
static __always_inline void pfs_parse(struct __sk_buff *skb, struct packet *p, int layer3)
{
	parse_headers(skb, p, layer3);
	pfs_forget(p);
}

// Keeps what a first fragment tells, for the fragments after it.
static __always_inline void remember_head(struct packet *p)
{
	if (p->more && !p->later)
		bpf_map_update_elem(&pfs_fragments, &p->datagram, &p->head, BPF_ANY);
}

// Gives a later fragment its first fragment's facts. Returns false if that was never seen.
static __always_inline bool recall_head(struct packet *p)
{
	struct pfs_head *head = bpf_map_lookup_elem(&pfs_fragments, &p->datagram);

	if (head)
		p->head = *head;
	return head != NULL;
}
