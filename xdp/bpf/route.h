// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Ports and next hops. The kernel is asked, and each CPU remembers its answers
// until the jiffy ends, 1 to 10 ms later. So nobody has to tell the program of
// a changed route or MAC address, and it stays right while the daemon is dead.

#pragma once

#define AF_INET 2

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
static __always_inline bool is_sent_to(const struct port *port, const struct ethhdr *eth)
{
	return *(__u32 *)eth->h_dest == *(__u32 *)port->mac && *(__u16 *)&eth->h_dest[4] == *(__u16 *)&port->mac[4];
}

static __always_inline void address_frame(void *frame, const struct hop *hop, __u16 ether_type)
{
	__u32 *macs = frame;
	macs[0] = hop->macs[0];
	macs[1] = hop->macs[1];
	macs[2] = hop->macs[2];
	((struct ethhdr *)frame)->h_proto = bpf_htons(ether_type);
}

// ask_kernel fills in a hop, or leaves it as it was. Being a global function,
// it is verified once.
__noinline int ask_kernel(struct xdp_md *ctx, struct hop *hop, __u32 now, __u32 address, __u32 bucket_and_length)
{
	__u16 bucket = bucket_and_length >> 16, length = bucket_and_length;
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	if (!cpu || !hop)
		return false;
	struct bpf_fib_lookup *fib = (void *)cpu->question;
	*fib = (struct bpf_fib_lookup){
		.family = AF_INET,
		.tot_len = length,
		.ifindex = ctx->ingress_ifindex,
		.ipv4_src = bpf_htonl(1 << 24 | bucket),
		.ipv4_dst = bpf_htonl(address),
	};
	// The rules would lead to the daemon's TUN, so go straight to the main table.
	if (bpf_fib_lookup(ctx, fib, sizeof(*fib), BPF_FIB_LOOKUP_DIRECT) != BPF_FIB_LKUP_RET_SUCCESS)
		return false;
	const struct port *port = element(&ports, fib->ifindex);
	if (!port)
		return false;
	hop->address = address;
	hop->jiffy = now;
	hop->ifindex = fib->ifindex;
	hop->fits = length;
	hop->bucket = bucket;
	hop->is_core = port->is_core;
	hop->multi_buffer = port->multi_buffer;
	hop->no_redirect = port->no_redirect;
	__builtin_memcpy(hop->macs, fib->dmac, ETH_ALEN);
	__builtin_memcpy((__u8 *)hop->macs + ETH_ALEN, fib->smac, ETH_ALEN);
	return true;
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
// too big, or the neighbour is not resolved.
//
// Flows are sorted into buckets, and the kernel chooses among equal routes for
// the bucket as if that were a source address. A flow thus keeps its path
// whether or not the answer was remembered.
static __always_inline const struct hop *find_hop(struct xdp_md *ctx, struct cpu *cpu, __u32 now, __u32 address,
						  __u16 bucket, __u16 length)
{
	struct hop *hop = hop_for(cpu, address, bucket);
	if (likely(hop_serves(hop, now, address, bucket, length)))
		return hop;
	return ask_kernel(ctx, hop, now, address, bucket << 16 | length) ? hop : NULL;
}
