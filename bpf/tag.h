// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The tag, which goes in front of a packet on its way to the daemon.
#pragma once

#include "base.h"

// The longest packet that goes in bulk.
#define MOST_BULK_BYTES (65535 + ETH_HLEN)

enum pfs_tag_flag {
	PFS_TAG_CIPHERTEXT = 1, // from the re-timer
	PFS_TAG_MORE = 2,       // ciphertext: more fragments of this datagram follow
	PFS_TAG_VLAN = 4,       // the VLAN tag was held beside the frame, not in it
	PFS_TAG_SEGMENT = 8,    // ciphertext: a TCP segment
};

// The kernel takes the tag for part of the link header, so segmentation copies it to every segment.
struct pfs_tag {
	__u64 arrived_ns;
	__u32 cookie; // tells our packets from whatever else the helper device may send; odd
	__u32 conn;   // a hash of the connection; for ciphertext, the index of the device it was leaving by
	__u16 id;     // the flow; for ciphertext, the peer's lane
	__u16 flags;
	__be16 vlan_proto;
	__u16 vlan_tci;
	__be16 protocol;
	__u16 network; // in bulk, and for a segment: where the IP header starts, behind the tag
	__u16 unused[2];
};
