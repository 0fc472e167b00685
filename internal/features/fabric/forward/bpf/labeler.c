// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The way from a box into the fabric: the twin of Labeler.label.

#include "fabric.h"

#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#define MAX_BOXES 4096
#define MAX_PATHS 8
#define MAX_PINS 64
#define MAX_OVERHEAD 50
#define PROTOCOL_EXPERIMENT 254

// An IPv4 address is mapped into IPv6 (RFC 4291 section 2.5.5.2).
struct address {
	__u32 word[4];
};

struct prefix {
	__u32 bits;
	struct address address;
};

struct destination {
	__u32 box;
	// is_locator says that the packet for the box is inside this one.
	__u32 is_locator;
};

struct path {
	__u8 port;
	__u8 overhead;
	// header is a label.Header.
	__u8 header[MAX_OVERHEAD];
};

struct route {
	__u32 paths;
	__u32 pinned;
	struct path path[MAX_PATHS];
};

struct pin {
	struct address source, source_mask, destination, destination_mask;
	struct path path;
};

struct pins {
	__u32 count;
	struct pin pin[MAX_PINS];
};

// A hash map replaces a value in one step, so no packet meets half a path.
MAP(destinations, BPF_MAP_TYPE_LPM_TRIE, 1 << 18, struct prefix, struct destination, BPF_F_NO_PREALLOC);
MAP(routes, BPF_MAP_TYPE_HASH, MAX_BOXES, __u32, struct route, BPF_F_NO_PREALLOC);
MAP(pins, BPF_MAP_TYPE_HASH, MAX_BOXES, __u32, struct pins, BPF_F_NO_PREALLOC);
MAP(box_bytes, BPF_MAP_TYPE_PERCPU_ARRAY, MAX_BOXES, __u32, __u64, 0);

struct flow {
	struct address source, destination;
	__u32 protocol;
	// ports is 0 unless every packet of the flow has them in the same place.
	__u32 ports;
};

static __always_inline bool has_ports(__u8 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP;
}

static __always_inline bool read_flow(void *at, void *end, bool v6, struct flow *f)
{
	const __u32 *ports;
	if (v6) {
		const struct ipv6hdr *ip = at;
		if ((void *)(ip + 1) > end)
			return false;
		*f = (struct flow){*(struct address *)&ip->saddr, *(struct address *)&ip->daddr, ip->nexthdr};
		ports = (void *)(ip + 1);
	} else {
		const struct iphdr *ip = at;
		if ((void *)(ip + 1) > end)
			return false;
		__u32 mapped = bpf_htonl(0xffff);
		*f = (struct flow){{{0, 0, mapped, ip->saddr}}, {{0, 0, mapped, ip->daddr}}, ip->protocol};
		if (ip->frag_off & bpf_htons(0x3fff))
			return true;
		ports = at + ip->ihl * 4;
	}
	if (has_ports(f->protocol) && (void *)(ports + 1) <= end)
		f->ports = *ports;
	return true;
}

static __always_inline __u32 hash(const struct flow *f)
{
	__u32 h = 0;
	for (int i = 0; i < sizeof(*f) / 4; i++) {
		h = (h ^ ((const __u32 *)f)[i]) * 0x9e3779b1;
		h ^= h >> 15;
	}
	return h * 0x9e3779b1;
}

static __always_inline const struct path *find_pin(__u32 box, const struct flow *f)
{
	const struct pins *all = element(&pins, box);
	if (!all)
		return NULL;
	for (__u32 i = 0; i < MAX_PINS && i < all->count; i++) {
		const struct pin *p = &all->pin[i];
		__u32 differs = 0;
		for (int w = 0; w < 4; w++)
			differs |= ((f->source.word[w] ^ p->source.word[w]) & p->source_mask.word[w]) |
				   ((f->destination.word[w] ^ p->destination.word[w]) & p->destination_mask.word[w]);
		if (!differs)
			return &p->path;
	}
	return NULL;
}

// carry_hop_limit gives the inner packet the hop that the box took off the outer.
static __always_inline void carry_hop_limit(void *at, void *end, bool v6)
{
	if (v6) {
		struct ipv6hdr *ip = at;
		if ((void *)(ip + 2) <= end)
			ip[1].hop_limit = ip->hop_limit;
		return;
	}
	struct iphdr *ip = at;
	if ((void *)(ip + 2) > end)
		return;
	// RFC 1624, equation 3.
	__u32 sum = (__u16)~bpf_ntohs(ip[1].check) + (__u16)~(ip[1].ttl << 8) + (ip->ttl << 8);
	sum = (sum & 0xffff) + (sum >> 16);
	ip[1].check = bpf_htons(~(sum + (sum >> 16)));
	ip[1].ttl = ip->ttl;
}

static __always_inline bool push(struct xdp_md *ctx, const struct out *out, const struct path *path, __u64 overhead, __u16 type)
{
	// The verifier needs the bounds on the very register that is used.
	__u64 size = overhead - 1;
	asm volatile("" : "+r"(size));
	if (size < MAX_OVERHEAD) {
		asm volatile("" : "+r"(size));
		if (bpf_xdp_store_bytes(ctx, ETH_HLEN, (void *)path->header, size + 1))
			return false;
	}
	__u32 *frame = start_of(ctx);
	if ((void *)(frame + 4) > end_of(ctx))
		return false;
	frame[0] = out->macs[0];
	frame[1] = out->macs[1];
	frame[2] = out->macs[2];
	__u16 *types = (__u16 *)(frame + 3);
	if (overhead) {
		types[0] = types[1];
		types[1] = type;
	} else {
		types[0] = type;
	}
	return true;
}

SEC("xdp.frags")
int asnfwd_labeler(struct xdp_md *ctx)
{
	struct ethhdr *eth = start_of(ctx);
	void *end = end_of(ctx);
	struct tally *t = element(&tallies, 0);
	if ((void *)(eth + 1) > end || !t)
		return XDP_DROP;
	__u16 type = eth->h_proto;
	bool v6 = type == bpf_htons(ETH_P_IPV6);
	// Only the kernel's own chatter goes to a group, or is not IP.
	if (eth->h_dest[0] & 1 || (!v6 && type != bpf_htons(ETH_P_IP)))
		return XDP_DROP;

	struct flow f;
	if (!read_flow(eth + 1, end, v6, &f))
		return drop(t, DROP_CUT_SHORT);
	struct prefix key = {128, f.destination};
	const struct destination *to = bpf_map_lookup_elem(&destinations, &key);
	if (!to)
		return drop(t, DROP_NO_PATH);
	__u32 box = to->box, outer = 0;
	if (to->is_locator) {
		if (f.protocol != (v6 ? IPPROTO_IPV6 : PROTOCOL_EXPERIMENT))
			return drop(t, DROP_NO_PATH);
		outer = v6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
		if (!read_flow((void *)(eth + 1) + outer, end, v6, &f))
			return drop(t, DROP_CUT_SHORT);
	}
	const struct route *route = element(&routes, box);
	if (!route)
		return drop(t, DROP_NO_PATH);
	const struct path *path = route->pinned ? find_pin(box, &f) : NULL;
	__u64 *movable = NULL;
	if (!path) {
		__u32 paths = route->paths;
		if (!paths)
			return drop(t, DROP_NO_PATH);
		path = &route->path[paths == 1 ? 0 : ((__u64)hash(&f) * paths >> 32) % MAX_PATHS];
		movable = element(&box_bytes, box);
	}

	__u32 port = path->port, overhead = path->overhead, length = bpf_xdp_get_buff_len(ctx);
	int growth = overhead - outer;
	const struct out *out = element(&ports, port);
	int verdict = admit(ctx, t, out, length, growth);
	if (verdict != XDP_REDIRECT)
		return verdict;
	if (outer)
		carry_hop_limit(eth + 1, end, v6);
	if (bpf_xdp_adjust_head(ctx, -growth) || !push(ctx, out, path, overhead, type))
		return drop(t, DROP_TOO_BIG);
	t->counters[LABELLED]++;
	t->bytes[port & MAX_PORTS] += length + growth;
	if (movable)
		*movable += length + growth;
	return bpf_redirect(out->ifindex, 0);
}
