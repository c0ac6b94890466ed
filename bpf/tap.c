//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A socket filter on a tunnel, which picks out the cover frames of a daemon at the far end: all that carry
// packets, the headers of all from a paired end, and a sample of the others. docs/packing.md has the format.
// It also passes the IP header of a plain packet now and then, which shows that a peer is there without a daemon.

#include "base.h"

#define DUMMY_SAMPLE_NS 100000000 // for each source
#define PLAIN_SAMPLE_NS 500000000 // likewise
#define ANY_PLAIN_NS 1000000      // for all together, so that a flood from many sources cannot crowd out the frames

#define COVER_MAGIC 0x70667368 // "pfsh"
#define COVER_CARRIES_DATA 1
#define PAIRED_VERSION 2
#define BATCH_PORT 9

#define WHOLE_PACKET 0xffff
#define ALL_HEADERS 128
#define IP_HEADER 40

struct pfs_source {
	__be32 address[4];
	__u32 plain;
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 8192);
	__type(key, struct pfs_source);
	__type(value, __u64); // when the next sample is due
} pfs_heard SEC(".maps");

__u64 next_plain_ns;

// Reports whether an IPv4 packet is a batch of frames, or one frame of a batch: UDP to port 9, with a TTL of 0.
static __always_inline bool is_batch(struct __sk_buff *skb)
{
	struct {
		__u8 version, unused[7], ttl, protocol, unused_too[12];
		__be16 port;
	} ip = {};

	return skb->protocol == bpf_htons(ETH_P_IP) && !bpf_skb_load_bytes(skb, 0, &ip, sizeof(ip)) && ip.version == 0x45 &&
	       ip.ttl == 0 && ip.protocol == IPPROTO_UDP && ip.port == bpf_htons(BATCH_PORT);
}

// On the tunnel's ingress, behind the tap. The stack drops other frames by itself, but would answer or log these.
SEC("tc")
int pfs_discard(struct __sk_buff *skb)
{
	return is_batch(skb) ? DROP : PASS;
}

SEC("socket")
int pfs_tap(struct __sk_buff *skb)
{
	bool ipv4 = skb->protocol == bpf_htons(ETH_P_IP);
	struct pfs_source source = {};
	struct {
		__be32 magic;
		__u8 version, flags;
	} cover = {};

	source.plain = bpf_skb_load_bytes(skb, ipv4 ? 28 : 48, &cover, 6) || cover.magic != bpf_htonl(COVER_MAGIC);
	if (!source.plain && (cover.flags & COVER_CARRIES_DATA || is_batch(skb)))
		return WHOLE_PACKET;
	if (!source.plain && cover.version == PAIRED_VERSION)
		return ALL_HEADERS;

	__u64 now = bpf_ktime_get_ns(), next = now + (source.plain ? PLAIN_SAMPLE_NS : DUMMY_SAMPLE_NS);
	if (source.plain && now < next_plain_ns)
		return 0;
	if (ipv4 ? bpf_skb_load_bytes(skb, 12, &source, 4) : bpf_skb_load_bytes(skb, 8, &source, 16))
		return 0;
	__u64 *due = bpf_map_lookup_elem(&pfs_heard, &source);
	if (due && now < *due)
		return 0;
	bpf_map_update_elem(&pfs_heard, &source, &next, BPF_ANY);
	if (!source.plain)
		return ALL_HEADERS;
	next_plain_ns = now + ANY_PLAIN_NS;
	return IP_HEADER;
}
