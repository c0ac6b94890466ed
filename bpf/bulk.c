//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A socket filter on the helper's inner end, which copies each tagged packet whole into a ring that the
// daemon reads. That is one copy for up to 64 KiB, where the way by XDP takes three for every segment.
// It runs inside the sender's call, so a connection's packets keep their order whichever CPU sends them.
//
// Without AF_XDP it is on the outer end too, and copies the packets that the kernel has finished there.

#include <linux/if_packet.h>
#include "tag.h"

// Records are reserved in sizes that the verifier knows. These grow by a quarter, from an acknowledgement's to
// the first that holds a tag and MOST_BULK_BYTES.
#define LEAST_ROOM 128
#define ROOM_SIZES 29

struct pfs_record {
	__u32 length;  // of the tag and the packet, which follow
	__u16 segment; // the payload of each segment, or 0 if the packet is one
	__u16 finished; // 1 if the kernel has segmented and checksummed it
};

EXPORT(struct, pfs_record);

volatile const __u32 cookie;
volatile const __u32 outer; // the index of the helper's outer end

__u64 overruns; // the segments that found no room

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 8 << 20);
} pfs_records SEC(".maps");

static __always_inline bool store(struct __sk_buff *skb, __u64 length, __u64 room)
{
	struct pfs_record *record = bpf_ringbuf_reserve(&pfs_records, sizeof(*record) + room, 0);

	if (!record)
		return false;
	record->length = length;
	record->segment = skb->gso_size;
	record->finished = skb->ifindex == outer;
	if (bpf_skb_load_bytes(skb, 0, record + 1, length)) {
		bpf_ringbuf_discard(record, BPF_RB_NO_WAKEUP);
		return false;
	}
	bpf_ringbuf_submit(record, BPF_RB_NO_WAKEUP);
	return true;
}

// It returns 0, so the socket itself receives nothing.
SEC("socket")
int pfs_bulk(struct __sk_buff *skb)
{
	__u64 length = skb->len, room = LEAST_ROOM;
	__u32 found = 0;

	if (skb->pkt_type != PACKET_OUTGOING) // what leaves by one end arrives at the other
		return 0;
	if (length <= sizeof(struct pfs_tag) ||
	    bpf_skb_load_bytes(skb, __builtin_offsetof(struct pfs_tag, cookie), &found, sizeof(found)) || found != cookie)
		return 0;
#pragma unroll
	for (int i = 0; i < ROOM_SIZES; i++, room += room / 4) {
		if (length > room)
			continue;
		if (store(skb, length, room))
			return 0;
		break;
	}
	__sync_fetch_and_add(&overruns, skb->gso_segs ?: 1);
	return 0;
}
