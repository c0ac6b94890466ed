//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The re-timer's program, on the egress of a device that carries a WireGuard tunnel. It diverts
// the tunnel's data messages to the daemon. They are shaped and encrypted already, so in any
// doubt, and whenever the daemon is not running, a packet passes.

#include "divert.h"

#define UDP_HEADER 8
#define WIREGUARD_DATA 4
#define WIREGUARD_KEEPALIVE_BYTES 32

struct pfs_retime_config {
	__u64 own_socket; // the cookie of the socket that releases the packets
	__u32 helper;
	__u32 cookie;
	__u32 layer3;
	__u32 bulk;
};

volatile const struct pfs_retime_config config;

// The outer addresses of one peer's packets.
struct pfs_path {
	__be32 dst[4];
	__u16 family;
	__u16 src_port, dst_port;
	__u16 unused;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 8192);
	__type(key, struct pfs_path);
	__type(value, __u16);
} pfs_lanes SEC(".maps");

static __always_inline bool is_data(struct __sk_buff *skb, struct packet *p)
{
	struct {
		__be16 src_port, dst_port, length, checksum;
		__u8 type;
	} udp = {};

	return !bpf_skb_load_bytes(skb, p->transport, &udp, UDP_HEADER + 1) && udp.type == WIREGUARD_DATA &&
	       bpf_ntohs(udp.length) > UDP_HEADER + WIREGUARD_KEEPALIVE_BYTES;
}

SEC("tc")
int pfs_retime(struct __sk_buff *skb)
{
	struct pfs_shared *shared = shared_state();
	struct packet p = {};

	if (!shared || bpf_get_socket_cookie(skb) == config.own_socket)
		return PASS;
	// The tunnel's ciphertext is made on this host, and so came in by no device. If this device is shaped too, its
	// own daemon sends the ciphertext again, in its slots and by way of its helper. Catching that would make a loop.
	if (skb->ingress_ifindex)
		return PASS;
	pfs_parse(skb, &p, config.layer3);
	if (!is_bare_ip(&p) || p.head.proto != IPPROTO_UDP || (p.later && !recall_head(&p)))
		return PASS;

	struct pfs_path path = {
		.family = p.datagram.family,
		.src_port = bpf_ntohs(p.head.src_port),
		.dst_port = bpf_ntohs(p.head.dst_port),
	};
	__builtin_memcpy(path.dst, p.datagram.dst, sizeof(path.dst));
	__u16 *lane = bpf_map_lookup_elem(&pfs_lanes, &path);
	__u64 now = bpf_ktime_get_ns();
	if (!lane || now >= shared->alive_until_ns || (!p.later && !is_data(skb, &p))) {
		if (p.more && !p.later) // an earlier datagram of ours may have had this id
			bpf_map_delete_elem(&pfs_fragments, &p.datagram);
		return PASS;
	}
	remember_head(&p);

	struct pfs_tag tag = {
		.arrived_ns = now,
		.cookie = config.cookie,
		.conn = skb->ifindex,
		.id = *lane,
		.flags = PFS_TAG_CIPHERTEXT | (p.more ? PFS_TAG_MORE : 0),
	};
	struct pfs_helper helper = { config.helper, config.bulk };
	return divert(skb, &p, &tag, helper, config.layer3, true);
}
