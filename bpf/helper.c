//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The two ends of the helper veth pair. Neither lets a packet reach the host's stack from there.

#include "tag.h"

// The daemon puts an Ethernet header on what it sends, with one of these as the source's last byte.
enum pfs_action {
	PFS_ACTION_DISCARD, // a frame that only warms the caches
	PFS_ACTION_SEND,    // out through the tunnel
	PFS_ACTION_DELIVER, // to the stack, as if it had arrived on the tunnel
};

struct pfs_order {
	__u8 unused[8];
	__u8 zero; // where a tag has the low byte of its cookie, which is odd
	__u8 unused_too[2];
	__u8 action;
};

_Static_assert(__builtin_offsetof(struct pfs_order, zero) == __builtin_offsetof(struct pfs_tag, cookie), "a tag would pass for an order");

EXPORT(enum, pfs_action);

volatile const __u32 tunnel; // the shaped device's index; 0 if it is no tunnel

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} pfs_socket SEC(".maps");

SEC("xdp")
int pfs_collect(struct xdp_md *ctx)
{
	return bpf_redirect_map(&pfs_socket, 0, XDP_DROP);
}

// In pfs_collect's place where there is no AF_XDP. The filter of bulk.c has copied the packet by now.
SEC("xdp")
int pfs_absorb(struct xdp_md *ctx)
{
	return XDP_DROP;
}

SEC("tc")
int pfs_inject(struct __sk_buff *skb)
{
	struct pfs_order order = {};

	// What went to the daemon in bulk arrives here too, and is not shaped yet.
	if (!tunnel || bpf_skb_load_bytes(skb, 0, &order, sizeof(order)) || order.zero)
		return DROP;
	if (order.action == PFS_ACTION_DELIVER)
		return bpf_redirect(tunnel, BPF_F_INGRESS);
	if (order.action != PFS_ACTION_SEND)
		return DROP;
	// WireGuard keeps the inner hash, and it picks the NIC's queue: it must not tell packets apart.
	bpf_set_hash(skb, tunnel);
	return bpf_redirect(tunnel, 0);
}
