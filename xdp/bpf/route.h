// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Ports and next hops. The program asks the kernel, and each CPU caches the answers
// until the jiffy ends, 1 to 10 ms later. So nobody has to tell the program of a
// changed route or MAC address, and it stays right while the daemon is dead.

#pragma once

#define AF_INET 2
#define AF_INET6 10

static __always_inline const struct port *find_port(struct cpu *cpu, __u32 now, __u32 ifindex)
{
	struct recent_port *recent = &cpu->ports[ifindex % RECENT_PORTS];
	if (unlikely(recent->ifindex != ifindex || recent->jiffy != now)) {
		struct port *port = element(&ports, ifindex);
		if (!port)
			return NULL;
		*recent = (struct recent_port){ifindex, now, *port};
	}
	return &recent->port;
}

// A router forwards only the frames that are sent to it.
static __always_inline bool is_sent_to(const struct port *port, const void *frame)
{
	return *(__u32 *)frame == *(__u32 *)port->mac && ((__u16 *)frame)[2] == *(__u16 *)&port->mac[4];
}

// address_frame writes the Ethernet header.
static __always_inline void address_frame(void *frame, const struct hop *hop, const enum family family)
{
	__u32 *macs = frame;
	macs[0] = hop->macs[0];
	macs[1] = hop->macs[1];
	macs[2] = hop->macs[2];
	((struct ethhdr *)frame)->h_proto = bpf_htons(family == IPV4 ? ETH_P_IP : ETH_P_IPV6);
}

// arrival is the port that the frame came by. The hook has looked it up.
static __always_inline __u32 arrival(struct context *ctx, const struct cpu *cpu)
{
	return ON_TC ? cpu->arrival : cpu->ports[ctx->ingress_ifindex % RECENT_PORTS].port.ifindex;
}

// FOR_EXIT in a bucket says that the address is an exit behind an edge port.
#define FOR_EXIT 0x8000
// FOR_SOURCE as a bucket says that only the kind of route matters: the hop is
// HOP_FOUND for any that forwards packets, and has only the ifindex and is_core.
#define FOR_SOURCE 0x4000
// If the kernel chooses a next hop that is not allowed, it is asked again as if for
// another flow, up to this many times.
#define TRIES 16

// is_allowed reports whether exit_hops has the next hop that the kernel chose.
static __always_inline bool is_allowed(struct exit_hop *key, const struct bpf_fib_lookup *fib)
{
	key->ifindex = fib->ifindex;
	key->gateway[0] = fib->ipv6_dst[0];
	for (int i = 1; i < 4; i++)
		key->gateway[i] = fib->family == AF_INET ? 0 : fib->ipv6_dst[i];
	return bpf_map_lookup_elem(&exit_hops, key);
}

// take_answer fills in a hop that is all zero. It fails unless the route discards
// packets or leads to a resolved neighbor on a port that the program may send by.
static __always_inline bool take_answer(struct hop *hop, const struct bpf_fib_lookup *fib, long result)
{
	if (result == BPF_FIB_LKUP_RET_BLACKHOLE || result == BPF_FIB_LKUP_RET_UNREACHABLE || result == BPF_FIB_LKUP_RET_PROHIBIT) {
		hop->kind = result == BPF_FIB_LKUP_RET_BLACKHOLE ? HOP_BLACKHOLE : HOP_REFUSED;
		return true;
	}
	if (hop->bucket == FOR_SOURCE) {
		hop->kind = result == BPF_FIB_LKUP_RET_NOT_FWDED ? HOP_NO_ROUTE : HOP_FOUND;
		const struct port *by = element(&ports, fib->ifindex);
		hop->ifindex = fib->ifindex;
		hop->is_core = by && by->is_core;
		return true;
	}
	const struct port *port = result == BPF_FIB_LKUP_RET_SUCCESS ? element(&ports, fib->ifindex) : NULL;
	if (!port || port->flags & SKIPS_BPF)
		return false;
	hop->ifindex = fib->ifindex;
	hop->is_core = port->is_core;
	hop->multi_buffer = port->multi_buffer;
	hop->no_redirect = port->no_redirect;
	__builtin_memcpy(hop->macs, fib->dmac, ETH_ALEN);
	__builtin_memcpy((__u8 *)hop->macs + ETH_ALEN, fib->smac, ETH_ALEN);
	return true;
}

// put_address writes a query's address as a packet has it.
static __always_inline void put_address(__u32 words[4], const struct route_query *q)
{
	if (q->family == IPV4) {
		words[0] = bpf_htonl(q->address.low);
		return;
	}
	words[0] = bpf_htonl(q->address.high >> 32);
	words[1] = bpf_htonl(q->address.high);
	words[2] = bpf_htonl(q->address.low >> 32);
	words[3] = bpf_htonl(q->address.low);
}

// look_up puts the CPU's query to the kernel, from a made-up source address that
// stands for its bucket and a try. It leaves the answer in cpu->fib_lookup.
static __always_inline long look_up(struct context *ctx, struct cpu *cpu, __u32 try, __u16 length)
{
	const struct route_query *q = &cpu->query;
	struct bpf_fib_lookup *fib = (void *)cpu->fib_lookup;
	__u32 source = bpf_htonl(1 << 24 | try << 16 | q->bucket);
	*fib = (struct bpf_fib_lookup){.family = AF_INET, .tot_len = length, .ifindex = arrival(ctx, cpu), .ipv4_src = source};
	if (q->family == IPV6) {
		fib->family = AF_INET6;
		fib->ipv6_src[0] = bpf_htonl(0x20000000);
		fib->ipv6_src[3] = source;
	}
	put_address(fib->ipv6_dst, q);
	// The rules would lead to the daemon's TUN, so go straight to the main table.
	return bpf_fib_lookup(ctx, fib, sizeof(*fib), BPF_FIB_LOOKUP_DIRECT);
}

// The next two are global functions, so that they are verified once.

// first_allowed returns the first try for which the kernel answers the CPU's query
// with a next hop that exit_hops allows. It returns 0 for an exit that exit_hops
// does not restrict, and -1 if no try succeeds.
__noinline int first_allowed(struct context *ctx)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	if (!cpu)
		return 0;
	struct exit_hop key = {};
	put_address(key.exit, &cpu->query);
	if (!bpf_map_lookup_elem(&exit_hops, &key))
		return 0;
	for (__u32 try = 1; try <= TRIES; try++) {
		look_up(ctx, cpu, try, 0);
		if (is_allowed(&key, (void *)cpu->fib_lookup))
			return try;
	}
	return -1;
}

// ask_kernel reports whether it could fill in a hop for the CPU's query.
__noinline int ask_kernel(struct context *ctx, struct hop *hop, __u32 try)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	if (!cpu || !hop)
		return false;
	const struct route_query *q = &cpu->query;
	// While fits is 0, the hop serves no packet.
	*hop = (struct hop){.address = q->address.low, .jiffy = q->jiffy, .bucket = q->bucket, .kind = try ? HOP_ALLOWED : HOP_FOUND};
	if (!take_answer(hop, (void *)cpu->fib_lookup, look_up(ctx, cpu, try, q->length)))
		return false;
	hop->fits = q->length;
	return true;
}

// cached_hop returns the place in the CPU's cache for an address and a bucket.
static __always_inline struct hop *cached_hop(const struct env *e, struct address a, __u16 bucket)
{
	__u64 folded = a.high ^ a.low;
	__u32 hash = scatter(e->family == IPV4 ? a.low : folded ^ scatter(folded >> 32));
	__u32 index = ((hash >> (32 - HOP_BITS)) + bucket) % (1 << HOP_BITS);
	if (e->family == IPV4)
		return &e->cpu->hops[index];
	// A hop has room for only the last 32 bits of an address.
	struct hop6 *entry = &e->cpu6->hops[index];
	if (unlikely(entry->address.high != a.high || entry->address.low != a.low)) {
		entry->address = a;
		entry->hop.fits = 0;
	}
	return &entry->hop;
}

// find_hop returns the next hop to an address for a packet of some length. It
// returns NULL if there is no route, the route leaves by no port, the packet is
// too big, or the neighbor is not resolved.
//
// Flows are sorted into buckets, and the kernel chooses among equal routes for
// the bucket as if that were a source address. A flow thus keeps its path
// whether or not the answer was cached.
static __always_inline const struct hop *find_hop(const struct env *e, struct address a, __u16 bucket, __u16 length)
{
	struct hop *hop = cached_hop(e, a, bucket);
	if (likely(hop->address == (__u32)a.low && hop->jiffy == e->now && hop->bucket == bucket && length <= hop->fits))
		return hop;
	e->cpu->query = (struct route_query){{a.high, a.low}, e->now, e->family, bucket, length};
	int try = bucket & FOR_EXIT ? first_allowed(e->ctx) : 0;
	return try >= 0 && ask_kernel(e->ctx, hop, try) ? hop : NULL;
}
