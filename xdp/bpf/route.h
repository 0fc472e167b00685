// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Ports and next hops. The kernel is asked, and each CPU remembers its answers
// until the jiffy ends, 1 to 10 ms later. So nobody has to tell the program of
// a changed route or MAC address, and it stays right while the daemon is dead.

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

static __always_inline void address_frame(void *frame, const struct hop *hop, __u16 ether_type)
{
	__u32 *macs = frame;
	macs[0] = hop->macs[0];
	macs[1] = hop->macs[1];
	macs[2] = hop->macs[2];
	((struct ethhdr *)frame)->h_proto = bpf_htons(ether_type);
}

// arrival is the port that the frame came by. The hook has looked it up.
static __always_inline __u32 arrival(struct context *ctx, const struct cpu *cpu)
{
	return ON_TC ? cpu->arrival : cpu->ports[ctx->ingress_ifindex % RECENT_PORTS].port.ifindex;
}

// FOR_EXIT in a bucket says that the address is an exit behind an edge port.
#define FOR_EXIT 0x8000
// Where a next hop is not allowed, the kernel is asked for other flows, so many times.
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

// take_answer fills in a hop that is all zero, if the answer will do.
static __always_inline bool take_answer(struct hop *hop, const struct bpf_fib_lookup *fib, long result)
{
	if (result == BPF_FIB_LKUP_RET_BLACKHOLE || result == BPF_FIB_LKUP_RET_UNREACHABLE || result == BPF_FIB_LKUP_RET_PROHIBIT) {
		hop->kind = result == BPF_FIB_LKUP_RET_BLACKHOLE ? HOP_BLACKHOLE : HOP_REFUSED;
		return true;
	}
	const struct port *port;
	if (result != BPF_FIB_LKUP_RET_SUCCESS || !(port = element(&ports, fib->ifindex)) || port->slowed == SLOWED_TO_KERNEL)
		return false;
	hop->ifindex = fib->ifindex;
	hop->is_core = port->is_core;
	hop->multi_buffer = port->multi_buffer;
	hop->no_redirect = port->no_redirect;
	__builtin_memcpy(hop->macs, fib->dmac, ETH_ALEN);
	__builtin_memcpy((__u8 *)hop->macs + ETH_ALEN, fib->smac, ETH_ALEN);
	return true;
}

// put_address writes an address as a packet has it.
static __always_inline void put_address(__u32 words[4], struct address a, const enum family family)
{
	if (family == IPV4) {
		words[0] = bpf_htonl(a.low);
		return;
	}
	words[0] = bpf_htonl(a.high >> 32);
	words[1] = bpf_htonl(a.high);
	words[2] = bpf_htonl(a.low >> 32);
	words[3] = bpf_htonl(a.low);
}

// look_up asks for the way to an address, from a made-up source that stands for
// a bucket and a try. It leaves the answer in cpu->question.
static __always_inline long look_up(struct context *ctx, struct cpu *cpu, struct address address, __u32 source, __u16 length,
				    const enum family family)
{
	struct bpf_fib_lookup *fib = (void *)cpu->question;
	*fib = (struct bpf_fib_lookup){
		.family = family == IPV4 ? AF_INET : AF_INET6,
		.tot_len = length,
		.ifindex = arrival(ctx, cpu),
	};
	put_address(fib->ipv6_src, (struct address){1ULL << 61, 1 << 24 | source}, family);
	put_address(fib->ipv6_dst, address, family);
	// The rules would lead to the daemon's TUN, so go straight to the main table.
	return bpf_fib_lookup(ctx, fib, sizeof(*fib), BPF_FIB_LOOKUP_DIRECT);
}

// first_allowed returns the first try for which the kernel chooses a next hop that
// exit_hops allows. That is 0 for an exit that it lacks, and -1 if there is none.
static __always_inline int first_allowed(struct context *ctx, struct address address, __u32 bucket, const enum family family)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	struct exit_hop key = {};
	put_address(key.exit, address, family);
	if (!cpu || !bpf_map_lookup_elem(&exit_hops, &key))
		return 0;
	for (__u32 try = 1; try <= TRIES; try++) {
		look_up(ctx, cpu, address, try << 16 | bucket, 0, family);
		if (is_allowed(&key, (void *)cpu->question))
			return try;
	}
	return -1;
}

// ask reports whether it could fill in a hop. what holds a try, a bucket and a
// length, 16 bits each.
static __always_inline bool ask(struct context *ctx, struct hop *hop, __u32 now, struct address address, __u64 what,
				const enum family family)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	if (!cpu || !hop)
		return false;
	// Until it is answered, it serves no packet.
	*hop = (struct hop){.address = address.low, .jiffy = now, .bucket = what >> 16, .kind = what >> 32 ? HOP_ALLOWED : HOP_FOUND};
	if (!take_answer(hop, (void *)cpu->question, look_up(ctx, cpu, address, what >> 16, what, family)))
		return false;
	hop->fits = what;
	return true;
}

// Given the struct itself, clang 14 copies it byte by byte, through the stack.
static __always_inline struct address address_in(const struct hop6 *entry)
{
	return (struct address){entry->address.high, entry->address.low};
}

// Being global functions, these four are verified once.

__noinline int allowed_try(struct context *ctx, __u32 address, __u32 bucket)
{
	return first_allowed(ctx, (struct address){0, address}, bucket, IPV4);
}

__noinline int allowed_try6(struct context *ctx, const struct hop6 *entry, __u32 bucket)
{
	return entry ? first_allowed(ctx, address_in(entry), bucket, IPV6) : -1;
}

__noinline int ask_kernel(struct context *ctx, struct hop *hop, __u32 now, __u32 address, __u64 what)
{
	return ask(ctx, hop, now, (struct address){0, address}, what, IPV4);
}

__noinline int ask_kernel6(struct context *ctx, struct hop6 *entry, __u32 now, __u64 what)
{
	return entry && ask(ctx, &entry->hop, now, address_in(entry), what, IPV6);
}

// A CPU hands over this many refused packets in each jiffy, for their sources
// to be told. A flood of them would crowd out all else on the way to the daemon.
#define REFUSALS 8

// discard ends the way of a packet whose hop has no port.
static __always_inline enum counter discard(struct cpu *cpu, __u32 now, const struct hop *hop, bool to_locator)
{
	if (cpu->refusal_jiffy != now) {
		cpu->refusal_jiffy = now;
		cpu->refusals_in_jiffy = 0;
	}
	if ((to_locator || hop->kind == HOP_REFUSED) && cpu->refusals_in_jiffy++ < REFUSALS)
		return HANDED_OVER;
	return to_locator ? DROP_NO_LOCATOR_ROUTE : DROP_NO_ROUTE;
}

static __always_inline struct hop *hop_for(struct cpu *cpu, __u32 address, __u16 bucket)
{
	return &cpu->hops[((scatter(address) >> (32 - HOP_BITS)) + bucket) % (1 << HOP_BITS)];
}

static __always_inline bool hop_serves(const struct hop *hop, __u32 now, __u32 address, __u16 bucket, __u16 length)
{
	return hop->address == address && hop->jiffy == now && hop->bucket == bucket && length <= hop->fits;
}

// find_hop returns the way to an address for a packet of some length. It
// returns NULL if there is no route, the route leaves by no port, the packet is
// too big, or the neighbor is not resolved.
//
// Flows are sorted into buckets, and the kernel chooses among equal routes for
// the bucket as if that were a source address. A flow thus keeps its path
// whether or not the answer was remembered.
static __always_inline const struct hop *find_hop(struct context *ctx, struct cpu *cpu, __u32 now, __u32 address,
						  __u16 bucket, __u16 length)
{
	struct hop *hop = hop_for(cpu, address, bucket);
	if (likely(hop_serves(hop, now, address, bucket, length)))
		return hop;
	int try = bucket & FOR_EXIT ? allowed_try(ctx, address, bucket) : 0;
	return try >= 0 && ask_kernel(ctx, hop, now, address, (__u64)try << 32 | (__u32)bucket << 16 | length) ? hop : NULL;
}

static __always_inline const struct hop *find_hop6(struct context *ctx, struct cpu6 *mine, __u32 now, struct address address,
						   __u16 bucket, __u16 length)
{
	__u64 folded = address.high ^ address.low;
	struct hop6 *entry = &mine->hops[((scatter(folded ^ scatter(folded >> 32)) >> (32 - HOP_BITS)) + bucket) % (1 << HOP_BITS)];
	if (likely(entry->address.high == address.high && entry->address.low == address.low &&
		   hop_serves(&entry->hop, now, address.low, bucket, length)))
		return &entry->hop;
	entry->address = address;
	entry->hop.fits = 0;
	int try = bucket & FOR_EXIT ? allowed_try6(ctx, entry, bucket) : 0;
	return try >= 0 && ask_kernel6(ctx, entry, now, (__u64)try << 32 | (__u32)bucket << 16 | length) ? &entry->hop : NULL;
}
