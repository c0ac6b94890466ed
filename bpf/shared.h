// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the gate and the re-timer share with the daemon: the heartbeat and the counters.
#pragma once

#include "base.h"

// Flow ids outnumber flows, so that a removed flow's id rests before it is used again.
#define FLOW_IDS 16384

enum pfs_reason {
	PFS_REASON_FLOOD,     // over the gate's rate
	PFS_REASON_BLOCKED,   // the daemon was not running, the flow has no share, or its peer is not in the plan
	PFS_REASON_NO_FLOW,   // no flow matches
	PFS_REASON_NO_MEMORY, // the tag could not be added
	PFS_REASON_COUNT,
};

// The daemon maps this into its memory. It lasts from one policy to the next.
struct pfs_shared {
	__u64 alive_until_ns; // the heartbeat, on CLOCK_MONOTONIC
	__u64 own_cache_line[7];
	__u64 drops[PFS_REASON_COUNT];
	__u64 flow_drops[FLOW_IDS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct pfs_shared);
} pfs_shared SEC(".maps");

static __always_inline struct pfs_shared *shared_state(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&pfs_shared, &zero);
}
