//go:build ignore

// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The gate, on the shaped device's egress: parse, classify, limit, tag, divert.
// Every PASS lets a packet out as it is, so each one says why it may.

#include "classify.h"
#include "divert.h"

enum pfs_mode {
	PFS_MODE_BLOCKED, // zero, so that an entry that was never written drops
	PFS_MODE_PRIVATE,
	PFS_MODE_OPEN,
	PFS_MODE_BYPASS,
};

// The daemon rewrites g, tau and byte_ns_q10 in place when the shares change.
struct pfs_flow {
	__u32 g; // the flow owns g slots in every tau; with none, its packets are dropped
	__u32 tau;
	enum pfs_mode mode;
	__u32 id;
	__u32 burst_bytes; // what one connection may send at once
	__u32 first_bucket; // the flow's own; its connections' follow
	__u32 conn_mask;
	__u32 unused;
	__u64 byte_ns_q10; // the time of a byte at the rate that the flood limit starts from, in 1/1024 ns
};

struct pfs_config {
	__u32 helper;      // the index of the helper's outer end
	__u32 cookie;
	__u32 seed;
	__u32 least_bytes; // the least that a packet is charged
	__u32 layer3;
	__u32 version;     // of what stays in the kernel; for whoever finds this gate
	__u32 bulk;        // the index of the helper's inner end, or 0
	__u32 unused;
};

volatile const struct pfs_config config;

EXPORT(struct, pfs_tag);
EXPORT(enum, pfs_field);
EXPORT(enum, pfs_reason);
EXPORT(enum, pfs_tag_flag);

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1); // sized by the loader
	__type(key, __u32);
	__type(value, struct pfs_flow);
} pfs_flows SEC(".maps");

// A bucket is the time at which it will be full again.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1); // sized by the loader
	__type(key, __u32);
	__type(value, __u64);
} pfs_buckets SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1); // sized by the loader
	__type(key, __u16);
	__type(value, __u8);
} pfs_rescue SEC(".maps");

// The gate admits these multiples of a flow's rate. The queue in the daemon takes the fine decisions.
#define CONN_FACTOR 2
#define FLOW_FACTOR 8

// Reports whether the frame is spanning tree's, or one of the slow protocols, of which LACP is one.
// A switch that misses them takes the port out of its bond, or lets a loop form.
static __always_inline bool is_switch_protocol(struct __sk_buff *skb, struct packet *p)
{
	__u8 to[ETH_ALEN] = {}, llc[2] = {};
	bool slow = p->ethertype == bpf_htons(ETH_P_SLOW);

	if (!slow && bpf_ntohs(p->ethertype) >= ETH_P_802_3_MIN)
		return false;
	if (bpf_skb_load_bytes(skb, 0, to, sizeof(to)) || to[0] != 0x01 || to[1] != 0x80 || to[2] != 0xc2 || to[3] || to[4])
		return false;
	if (slow)
		return to[5] == 0x02;
	return to[5] == 0x00 && !bpf_skb_load_bytes(skb, p->network, llc, sizeof(llc)) && llc[0] == 0x42 && llc[1] == 0x42;
}

// Reports whether the packet keeps a physical link working. An IP packet that is only routed through,
// or that travels inside PPPoE or MPLS, never does.
static __noinline int pfs_is_upkeep(struct __sk_buff *skb, struct packet *p)
{
	if (p->ethertype == bpf_htons(ETH_P_ARP) || p->ethertype == bpf_htons(ETH_P_PAE) || is_switch_protocol(skb, p))
		return true;
	if (!is_bare_ip(p) || p->head.in_iface || p->more || p->later || !(p->head.known & HAS_PROTO))
		return false;

	__u16 from = bpf_ntohs(p->head.src_port), to = bpf_ntohs(p->head.dst_port);
	if (p->datagram.family == 4) {
		bool dhcp = (from == 67 || from == 68) && (to == 67 || to == 68);
		return p->head.proto == IPPROTO_IGMP || (p->head.proto == IPPROTO_UDP && dhcp);
	}
	if (p->head.proto == IPPROTO_UDP)
		return (from == 546 || from == 547) && (to == 546 || to == 547);

	__u8 type = 0;
	if (p->head.proto != IPPROTO_ICMPV6 || bpf_skb_load_bytes(skb, p->transport, &type, 1))
		return false;
	return (type >= 130 && type <= 137) || type == 143; // MLD and neighbour discovery
}

static __always_inline bool is_rescue(struct packet *p)
{
	__u16 port = bpf_ntohs(p->head.src_port);

	return !p->head.in_iface && p->head.proto == IPPROTO_TCP && (p->head.known & HAS_PORTS) &&
	       bpf_map_lookup_elem(&pfs_rescue, &port);
}

static __always_inline __u32 stir(__u32 hash, __u32 word)
{
	hash = (hash ^ word) * 0x9e3779b1;
	return hash ^ hash >> 15;
}

// The kernel's own hash would not do: it changes when TCP times out, and between fragments.
static __always_inline __u32 hash_connection(struct packet *p)
{
	__u32 hash = config.seed;

#pragma unroll
	for (int i = 0; i < 4; i++)
		hash = stir(stir(hash, p->datagram.src[i]), p->datagram.dst[i]);
	hash = stir(hash, (__u32)p->head.src_port << 16 | p->head.dst_port);
	return stir(hash, (__u32)p->ethertype << 16 | p->head.proto);
}

// Charges the packet to its connection and its flow, if both have room. Two CPUs may race
// on a bucket; that admits a packet too many, which the queue then judges.
static __always_inline bool admit(__u32 packets, __u32 bytes, struct pfs_flow *flow, __u32 conn, __u64 now)
{
	__u32 flow_index = flow->first_bucket, conn_index = flow_index + 1 + (conn & flow->conn_mask);
	__u64 *all = bpf_map_lookup_elem(&pfs_buckets, &flow_index);
	__u64 *own = bpf_map_lookup_elem(&pfs_buckets, &conn_index);

	if (!all || !own)
		return false;
	__u64 byte_q10 = flow->byte_ns_q10;
	__u64 least = (__u64)config.least_bytes * packets;
	__u64 cost = (bytes > least ? bytes : least) * byte_q10 >> 10;
	__u64 burst = flow->burst_bytes * byte_q10 >> 10;
	__u64 own_full = *own > now ? *own : now, all_full = *all > now ? *all : now;

	if (own_full - now > burst / CONN_FACTOR || all_full - now > 2 * burst / FLOW_FACTOR)
		return false;
	*own = own_full + cost / CONN_FACTOR;
	*all = all_full + cost / FLOW_FACTOR;
	return true;
}

static __always_inline int drop(__u32 packets, struct pfs_shared *shared, struct pfs_flow *flow, enum pfs_reason reason)
{
	__sync_fetch_and_add(&shared->drops[reason], packets);
	if (flow)
		__sync_fetch_and_add(&shared->flow_drops[flow->id % FLOW_IDS], packets);
	return DROP;
}

SEC("tc")
int pfs_gate(struct __sk_buff *skb)
{
	struct pfs_shared *shared = shared_state();
	struct packet p = {};

	if (!shared)
		return DROP;
	// The daemon's own frames, already shaped. Nothing else gets past the helper's ingress.
	if (config.layer3 && skb->ingress_ifindex == config.helper)
		return PASS;

	pfs_parse(skb, &p, config.layer3);
	if (!config.layer3 && pfs_is_upkeep(skb, &p))
		return PASS; // the link would not work without it
	remember_head(&p);
	if (p.later)
		recall_head(&p);

	__u64 now = bpf_ktime_get_ns();
	bool alive = now < shared->alive_until_ns;
	if (!alive && is_rescue(&p))
		return PASS; // the owner's way back in

	__u32 packets = skb->gso_segs ?: 1;
	__u32 index = pfs_classify(skb, &p);
	struct pfs_flow *flow = bpf_map_lookup_elem(&pfs_flows, &index);
	if (!flow)
		return drop(packets, shared, NULL, PFS_REASON_NO_FLOW);
	if (flow->mode == PFS_MODE_BYPASS || (flow->mode == PFS_MODE_OPEN && !alive))
		return PASS; // not private
	if (flow->mode == PFS_MODE_BLOCKED || !flow->g || !alive)
		return drop(packets, shared, flow, PFS_REASON_BLOCKED);

	struct pfs_tag tag = { .arrived_ns = now, .cookie = config.cookie, .conn = hash_connection(&p), .id = flow->id };
	if (!admit(packets, skb->len, flow, tag.conn, now))
		return drop(packets, shared, flow, PFS_REASON_FLOOD);
	struct pfs_helper helper = { config.helper, config.bulk };
	int verdict = divert(skb, &p, &tag, helper, config.layer3, p.head.proto == IPPROTO_TCP);
	return verdict == DROP ? drop(packets, shared, flow, PFS_REASON_NO_MEMORY) : verdict;
}
