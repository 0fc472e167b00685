// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Ports and next hops. The kernel is asked, and each CPU remembers its answers
// until the jiffy ends, 1 to 10 ms later. So nobody has to tell the program of
// a changed route or MAC address, and it stays right while the daemon is dead.

#pragma once

#define AF_INET 2

static __always_inline const struct port *find_port(struct cpu *cpu, __u32 now, __u32 ifindex)
{
	struct recent_port *recent = &cpu->ports[ifindex % RECENT_PORTS];
	if (recent->ifindex != ifindex || recent->jiffy != now) {
		struct port *port = element(&ports, ifindex);
		if (!port)
			return NULL;
		*recent = (struct recent_port){ifindex, now, *port};
	}
	return &recent->port;
}

// find_hop returns the way to an address for a packet of some length. It
// returns NULL if there is no route, the route leaves by no port, the packet is
// too big, or the neighbour is not resolved.
//
// Flows are sorted into buckets, and the kernel chooses among equal routes for
// the bucket as if that were a source address. A flow thus keeps its path
// whether or not the answer was remembered.
static __always_inline const struct hop *find_hop(struct xdp_md *ctx, struct cpu *cpu, __u32 now, __u32 address,
						  __u8 bucket, __u16 length)
{
	__u32 index = (scatter(address) >> (32 - HOP_BITS)) + bucket;
	struct hop *hop = &cpu->hops[index & ((1 << HOP_BITS) - 1)];
	if (hop->address == address && hop->jiffy == now && hop->bucket == bucket && length <= hop->fits)
		return hop;

	struct bpf_fib_lookup fib = {
		.family = AF_INET,
		.tot_len = length,
		.ifindex = ctx->ingress_ifindex,
		.ipv4_src = bpf_htonl(1 << 24 | bucket),
		.ipv4_dst = bpf_htonl(address),
	};
	// The rules would lead to the daemon's TUN, so go straight to the main table.
	if (bpf_fib_lookup(ctx, &fib, sizeof(fib), BPF_FIB_LOOKUP_DIRECT) != BPF_FIB_LKUP_RET_SUCCESS)
		return NULL;
	const struct port *port = element(&ports, fib.ifindex);
	if (!port)
		return NULL;
	hop->address = address;
	hop->jiffy = now;
	hop->ifindex = fib.ifindex;
	hop->fits = length;
	hop->bucket = bucket;
	hop->is_core = port->is_core;
	hop->multi_buffer = port->multi_buffer;
	hop->no_redirect = port->no_redirect;
	__builtin_memcpy(hop->macs, fib.dmac, ETH_ALEN);
	__builtin_memcpy((__u8 *)hop->macs + ETH_ALEN, fib.smac, ETH_ALEN);
	return hop;
}
