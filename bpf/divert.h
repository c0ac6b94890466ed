// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The two ways to the daemon. Both lead through the helper device, never straight to memory: it is
// on the way into a device that the kernel encrypts what a socket had left to its NIC (TLS offload).
#pragma once

#include "parse.h"
#include "tag.h"

// The ends of the helper veth pair, by index.
struct pfs_helper {
	__u32 outer; // has no offloads: the kernel segments and checksums whatever it is given
	__u32 inner; // takes packets in bulk, and leaves that work to the daemon (see bulk.c); 0 if nobody reads them
};

// Reports whether the transport header directly follows a plain IP header, which internal/datapath/offload needs.
static __always_inline bool is_plain(struct packet *p, __u32 network)
{
	__u32 header = p->datagram.family == 4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr);

	return (p->head.known & HAS_PORTS) && !p->more && !p->later && p->network == network && p->transport == network + header;
}

// Tags the packet and sends it to the helper device. If that is gone, the kernel drops the packet.
// Only a packet that cannot be another's envelope may go in bulk: nothing tells which of its headers an offload is for.
static __always_inline int divert(struct __sk_buff *skb, struct packet *p, struct pfs_tag *tag, struct pfs_helper helper,
				  bool layer3, bool no_envelope)
{
	__u32 network = layer3 ? 0 : ETH_HLEN;
	bool bulk = helper.inner && no_envelope && is_plain(p, network) && skb->len <= MOST_BULK_BYTES;

	if (bulk)
		tag->network = network;
	if (skb->vlan_present) {
		tag->flags |= PFS_TAG_VLAN;
		tag->vlan_proto = skb->vlan_proto;
		tag->vlan_tci = skb->vlan_tci;
	}
	tag->protocol = skb->protocol;
	if (bpf_skb_change_head(skb, sizeof(*tag), 0) || bpf_skb_store_bytes(skb, 0, tag, sizeof(*tag), 0))
		return DROP;
	return bpf_redirect(bulk ? helper.inner : helper.outer, 0);
}
