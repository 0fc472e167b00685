// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The end of a path through the fabric. Only the key format needs work here: the
// relays have already popped every label of the stack format.

#pragma once

#define TYPE_KEY 0x88b6
#define KEY_OVERHEAD 16

// unlabel makes a frame in the key format plain, as label.Pop does, if it came by
// a port of the fabric and holds IP. The daemon reads and counts any other.
__noinline int unlabel(struct xdp_md *ctx)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	const struct port *in = cpu ? find_port(cpu, bpf_jiffies64(), ctx->ingress_ifindex) : NULL;
	struct ethhdr *eth = start_of(ctx), *plain = (void *)eth + KEY_OVERHEAD;
	if (!in || !in->labelled || in->flags & SKIPS_XDP || (void *)(plain + 1) > end_of(ctx))
		return 0;
	__u16 inner = *(__u16 *)(eth + 1);
	if (!is_ours(inner))
		return 0;
	*plain = *eth;
	plain->h_proto = inner;
	return grow(ctx, -KEY_OVERHEAD);
}
