//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The re-timer's program, on the egress of a device that carries a tunnel. It diverts the tunnel's
// ciphertext to the daemon. That is shaped and encrypted already, so in any doubt, and whenever the
// daemon is not running, a packet passes.

#include "divert.h"

#define UDP_HEADER 8
#define WIREGUARD_DATA 4
#define WIREGUARD_KEEPALIVE_BYTES 32
#define OPENVPN_DATA_V1 6
#define OPENVPN_DATA_V2 9

// Places in TCP's header, and flags there.
#define TCP_ACK_AT 8
#define TCP_FLAGS_AT 13
#define TCP_CHECKSUM_AT 16
#define TCP_FIN_SYN_RST 7

// What the ciphertext on a path looks like.
enum pfs_carrier {
	PFS_CARRIER_WIREGUARD,
	PFS_CARRIER_OPENVPN,
	PFS_CARRIER_TCP,
};

// A trail is the steps between the sizes of PFS_SCOUTS datagrams in a row, a byte each. See loader/scout.go.
enum pfs_scouting {
	PFS_SCOUTS = 8,
	PFS_SCOUT_STEP = 16,
	PFS_SCOUT_LONGEST = 1024, // with the VPN's overhead
};

EXPORT(enum, pfs_carrier);
EXPORT(enum, pfs_scouting);

struct pfs_retime_config {
	__u64 own_socket; // the cookie of the socket that releases the packets
	__u32 helper;
	__u32 cookie;
	__u32 layer3;
	__u32 bulk;
	__u32 scouting;
	__u32 unused;
};

volatile const struct pfs_retime_config config;

// The outer addresses of one peer's packets.
struct pfs_path {
	__be32 dst[4];
	__u16 family;
	__u16 src_port, dst_port;
	__u16 proto;
};

struct pfs_lane {
	__u16 id;
	__u16 carrier;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 8192);
	__type(key, struct pfs_path);
	__type(value, struct pfs_lane);
} pfs_lanes SEC(".maps");

struct pfs_sighting {
	struct pfs_path path;
	__u32 ifindex; // 0 until the scouts have been seen
};

struct pfs_history {
	__u64 trail;
	__u64 length; // of the last datagram
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1024);
	__type(key, struct pfs_sighting);
	__type(value, struct pfs_history);
} pfs_histories SEC(".maps");

// By the trails that the daemon looks for.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 64);
	__type(key, __u64);
	__type(value, struct pfs_sighting);
} pfs_sightings SEC(".maps");

struct udp_start {
	__be16 src_port, dst_port, length, checksum;
	__u8 first;
};

// Reports whether a packet that starts a datagram or a segment belongs in a slot.
static __always_inline bool is_data(struct __sk_buff *skb, struct packet *p, __u16 carrier)
{
	struct udp_start udp = {};
	__u8 flags = 0;

	if (carrier == PFS_CARRIER_TCP)
		return is_plain(p, config.layer3 ? 0 : ETH_HLEN) && !skb->vlan_present &&
		       !bpf_skb_load_bytes(skb, p->transport + TCP_FLAGS_AT, &flags, 1) && !(flags & TCP_FIN_SYN_RST);
	if (bpf_skb_load_bytes(skb, p->transport, &udp, UDP_HEADER + 1))
		return false;
	if (carrier == PFS_CARRIER_OPENVPN)
		return udp.first >> 3 == OPENVPN_DATA_V1 || udp.first >> 3 == OPENVPN_DATA_V2;
	return udp.first == WIREGUARD_DATA && bpf_ntohs(udp.length) > UDP_HEADER + WIREGUARD_KEEPALIVE_BYTES;
}

// Adds a datagram to its path's trail, and notes the path if the daemon looks for that trail.
static __always_inline void follow_trail(struct __sk_buff *skb, struct packet *p, struct pfs_path *path)
{
	struct pfs_sighting here = { *path, skb->ifindex };
	struct pfs_history now = { .length = skb->len - p->transport };

	if (now.length > PFS_SCOUT_LONGEST || p->more || p->later)
		return;
	struct pfs_history *before = bpf_map_lookup_elem(&pfs_histories, &here);
	if (before && now.length > before->length && (now.length - before->length) % PFS_SCOUT_STEP == 0)
		now.trail = (before->trail << 8 | (now.length - before->length) / PFS_SCOUT_STEP) & ((1ULL << 8 * (PFS_SCOUTS - 1)) - 1);
	bpf_map_update_elem(&pfs_histories, &here, &now, BPF_ANY);

	// The first device counts: beyond it the scouts may be inside another tunnel.
	struct pfs_sighting *sought = bpf_map_lookup_elem(&pfs_sightings, &now.trail);
	if (sought && !sought->ifindex)
		*sought = here;
}

// Has a segment that is being released acknowledge all that has arrived. The number that TCP gave it would show when it was made.
static __always_inline void acknowledge(struct __sk_buff *skb, struct packet *p)
{
	struct bpf_sock_tuple from = {};
	struct bpf_sock *socket;
	__be32 old = 0, new = 0;

	if (bpf_skb_load_bytes(skb, p->transport + TCP_ACK_AT, &old, sizeof(old)))
		return;
	if (p->datagram.family == 4) {
		from.ipv4.saddr = p->datagram.dst[0];
		from.ipv4.daddr = p->datagram.src[0];
		from.ipv4.sport = p->head.dst_port;
		from.ipv4.dport = p->head.src_port;
		socket = bpf_sk_lookup_tcp(skb, &from, sizeof(from.ipv4), BPF_F_CURRENT_NETNS, 0);
	} else {
		__builtin_memcpy(from.ipv6.saddr, p->datagram.dst, sizeof(from.ipv6.saddr));
		__builtin_memcpy(from.ipv6.daddr, p->datagram.src, sizeof(from.ipv6.daddr));
		from.ipv6.sport = p->head.dst_port;
		from.ipv6.dport = p->head.src_port;
		socket = bpf_sk_lookup_tcp(skb, &from, sizeof(from.ipv6), BPF_F_CURRENT_NETNS, 0);
	}
	if (!socket)
		return;
	struct bpf_tcp_sock *tcp = socket->state == BPF_TCP_ESTABLISHED ? bpf_tcp_sock(socket) : NULL;
	new = tcp ? bpf_htonl(tcp->rcv_nxt) : old;
	bpf_sk_release(socket);
	bpf_l4_csum_replace(skb, p->transport + TCP_CHECKSUM_AT, old, new, sizeof(new));
	bpf_skb_store_bytes(skb, p->transport + TCP_ACK_AT, &new, sizeof(new), 0);
}

SEC("tc")
int pfs_retime(struct __sk_buff *skb)
{
	struct pfs_shared *shared = shared_state();
	struct packet p = {};

	// The tunnel's ciphertext is made on this host, and so came in by no device. If this device is shaped too, its
	// own daemon sends the ciphertext again, in its slots and by way of its helper. Catching that would make a loop.
	if (!shared || skb->ingress_ifindex)
		return PASS;
	pfs_parse(skb, &p, config.layer3);
	if (!is_bare_ip(&p) || (p.head.proto != IPPROTO_UDP && p.head.proto != IPPROTO_TCP))
		return PASS;
	if (bpf_get_socket_cookie(skb) == config.own_socket) {
		if (p.head.proto == IPPROTO_TCP)
			acknowledge(skb, &p);
		return PASS;
	}
	if (p.later && !recall_head(&p))
		return PASS;

	struct pfs_path path = {
		.family = p.datagram.family,
		.src_port = bpf_ntohs(p.head.src_port),
		.dst_port = bpf_ntohs(p.head.dst_port),
		.proto = p.head.proto,
	};
	__builtin_memcpy(path.dst, p.datagram.dst, sizeof(path.dst));
	if (config.scouting && path.proto == IPPROTO_UDP)
		follow_trail(skb, &p, &path);
	struct pfs_lane *lane = bpf_map_lookup_elem(&pfs_lanes, &path);
	__u64 now = bpf_ktime_get_ns();
	if (!lane || now >= shared->alive_until_ns || (!p.later && !is_data(skb, &p, lane->carrier))) {
		if (p.more && !p.later) // an earlier datagram of ours may have had this id
			bpf_map_delete_elem(&pfs_fragments, &p.datagram);
		return PASS;
	}
	remember_head(&p);

	struct pfs_tag tag = {
		.arrived_ns = now,
		.cookie = config.cookie,
		.conn = skb->ifindex,
		.id = lane->id,
		.flags = PFS_TAG_CIPHERTEXT | (p.more ? PFS_TAG_MORE : 0),
	};
	if (path.proto == IPPROTO_TCP) {
		tag.flags |= PFS_TAG_SEGMENT;
		tag.network = p.network;
	}
	struct pfs_helper helper = { config.helper, config.bulk };
	return divert(skb, &p, &tag, helper, config.layer3, true);
}
