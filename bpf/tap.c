//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A socket filter on a tunnel, which picks out the cover frames of a daemon at the far end. docs/protocol.md has the format.
//
// Frames take two ways from here, so that the time which real packets take to deliver cannot reach a rate:
//
//   the ring     the time and the head of each frame, real and dummy alike
//   the socket   the frames that carry packets, whole
//
// The ring has only a sample of an unpaired end's frames. It also gets a plain packet now and then, which shows that a
// peer is there without a daemon.

#include "base.h"

#define COVER_SAMPLE_NS 100000000 // for each source
#define PLAIN_SAMPLE_NS 500000000 // likewise
#define ANY_PLAIN_NS 1000000      // for all together, so that a flood from many sources cannot crowd out the frames

#define COVER_MAGIC 0x70667368 // "pfsh"
#define COVER_CARRIES_DATA 1
#define PAIRED_VERSION 2
#define BATCH_PORT 9
#define NO_NEXT_HEADER 59

#define WHOLE_PACKET 0xffff
#define IPV4_HEADERS 28 // in front of the cover header
#define IPV6_HEADERS 48
#define LEAST_PAIRED_FRAME 256
#define MOST_IN_BATCH (WHOLE_PACKET / (LEAST_PAIRED_FRAME - IPV4_HEADERS))
#define HEAD_BYTES 128 // holds all of a frame's headers, and its message

struct pfs_arrival {
	__u64 at_ns;
	__u32 overruns; // as the counter stood
	__u16 size;     // of the frame
	__u16 length;   // of what head holds
	__u8 head[HEAD_BYTES];
};

EXPORT(struct, pfs_arrival);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} pfs_arrivals SEC(".maps");

__u32 overruns; // the records that found no room in the ring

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

struct ipv4_head {
	__u8 version, unused[7], ttl, protocol, unused_too[10];
	__be16 src_port, dst_port;
};

struct cover_head {
	__be32 magic;
	__u8 version, flags;
};

// Returns the size of the frames in a batch, or 0 for any other packet. A batch is UDP to port 9, with a TTL of 0.
static __always_inline __u32 batch_frame_size(struct __sk_buff *skb)
{
	struct ipv4_head ip = {};

	if (skb->protocol != bpf_htons(ETH_P_IP) || bpf_skb_load_bytes(skb, 0, &ip, sizeof(ip)))
		return 0;
	if (ip.version != 0x45 || ip.ttl != 0 || ip.protocol != IPPROTO_UDP || ip.dst_port != bpf_htons(BATCH_PORT))
		return 0;
	return bpf_ntohs(ip.src_port) ?: 1;
}

// On the tunnel's ingress, behind the tap. The stack drops other frames by itself, but would answer or log these.
SEC("tc")
int pfs_discard(struct __sk_buff *skb)
{
	return batch_frame_size(skb) ? DROP : PASS;
}

// Reports whether a packet has the IP header of a dummy. No router passes one on, so no stranger can fill the ring.
static __always_inline bool has_dummy_header(struct __sk_buff *skb, bool ipv4)
{
	__u16 words[10] = {};
	__u8 *bytes = (__u8 *)words, next = 0;
	__u32 sum = 0;

	if (bpf_skb_load_bytes(skb, 0, words, sizeof(words)))
		return false;
	if (!ipv4)
		return bytes[6] == 0 && !bpf_skb_load_bytes(skb, 40, &next, 1) && next == NO_NEXT_HEADER;
#pragma unroll
	for (int i = 0; i < 10; i++)
		sum += words[i];
	bool checksum_is_right = sum % 0xffff == 0;
	return bytes[0] == 0x45 && bytes[9] == IPPROTO_ICMP && !checksum_is_right;
}

// Writes a record to the ring. It is global so that the verifier walks it once, and not for each frame of a batch.
__noinline int pfs_note(struct pfs_arrival *arrival)
{
	if (!arrival)
		return 0;
	arrival->overruns = overruns;
	if (bpf_ringbuf_output(&pfs_arrivals, arrival, sizeof(*arrival), 0))
		__sync_fetch_and_add(&overruns, 1);
	return 0;
}

static __always_inline void note_packet(struct __sk_buff *skb, __u64 now)
{
	__u64 length = skb->len;
	struct pfs_arrival arrival = { .at_ns = now, .size = length };

	if (length > HEAD_BYTES)
		length = HEAD_BYTES;
	barrier_var(length); // so that the verifier sees the bounds on the register that is used
	if (length < IPV4_HEADERS || bpf_skb_load_bytes(skb, 0, arrival.head, length))
		return;
	arrival.length = length;
	pfs_note(&arrival);
}

// Notes each frame of a batch: the batch's first IPV4_HEADERS bytes, and then the frame's own, from its cover header on.
static __noinline int take_batch(struct __sk_buff *skb, __u64 now, __u32 size)
{
	struct pfs_arrival arrival = { .at_ns = now, .size = size, .length = HEAD_BYTES };
	struct cover_head *cover = (struct cover_head *)(arrival.head + IPV4_HEADERS);
	__u32 step = size - IPV4_HEADERS;
	__u8 flags = 0;

	if (size < LEAST_PAIRED_FRAME || bpf_skb_load_bytes(skb, 0, arrival.head, IPV4_HEADERS))
		return 0;
	__u32 frames = (skb->len - IPV4_HEADERS) / step;
#pragma nounroll
	for (__u32 i = 0; i < MOST_IN_BATCH && i < frames; i++) {
		if (bpf_skb_load_bytes(skb, IPV4_HEADERS + i * step, cover, HEAD_BYTES - IPV4_HEADERS))
			break;
		flags |= cover->flags;
		pfs_note(&arrival);
	}
	return flags & COVER_CARRIES_DATA ? WHOLE_PACKET : 0;
}

// Reports whether a sample of a source's cover frames, or of its plain packets, is due.
static __always_inline bool sample_is_due(struct __sk_buff *skb, __u64 now, bool ipv4, bool plain)
{
	struct pfs_source source = { .plain = plain };
	__u64 next = now + (plain ? PLAIN_SAMPLE_NS : COVER_SAMPLE_NS);

	if (plain && now < next_plain_ns)
		return false;
	if (ipv4 ? bpf_skb_load_bytes(skb, 12, &source, 4) : bpf_skb_load_bytes(skb, 8, &source, 16))
		return false;
	__u64 *due = bpf_map_lookup_elem(&pfs_heard, &source);
	if (due && now < *due)
		return false;
	bpf_map_update_elem(&pfs_heard, &source, &next, BPF_ANY);
	if (plain)
		next_plain_ns = now + ANY_PLAIN_NS;
	return true;
}

SEC("socket")
int pfs_tap(struct __sk_buff *skb)
{
	__u64 now = bpf_ktime_get_ns();
	__u32 batched = batch_frame_size(skb);
	bool ipv4 = skb->protocol == bpf_htons(ETH_P_IP);
	struct cover_head cover = {};

	if (batched)
		return take_batch(skb, now, batched);
	bool plain = bpf_skb_load_bytes(skb, ipv4 ? IPV4_HEADERS : IPV6_HEADERS, &cover, sizeof(cover)) ||
		     cover.magic != bpf_htonl(COVER_MAGIC) || !has_dummy_header(skb, ipv4);
	bool paired = !plain && cover.version == PAIRED_VERSION;
	if (paired || sample_is_due(skb, now, ipv4, plain))
		note_packet(skb, now);
	return !plain && cover.flags & COVER_CARRIES_DATA ? WHOLE_PACKET : 0;
}
