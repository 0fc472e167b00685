// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The program in the driver.

#pragma once

// general takes any frame, and returns an XDP action.
__noinline int general(struct xdp_md *ctx)
{
	// Some drivers put nothing of a large frame in its first buffer. It is then
	// handed over, and only what would have been ours is counted as that.
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	if (!cpu)
		return XDP_PASS;
	const struct ethhdr *eth = start_of(ctx);
	if (unlikely((void *)(eth + 1) > end_of(ctx))) {
		if (bpf_xdp_load_bytes(ctx, 0, cpu->question, ETH_HLEN))
			return XDP_PASS;
		eth = (const struct ethhdr *)cpu->question;
	}
	if (!is_ours(eth->h_proto))
		return XDP_PASS;
	__u32 now = bpf_jiffies64();
	const struct port *in = find_port(cpu, now, ctx->ingress_ifindex);
	if (!in || !is_sent_to(in, eth))
		return XDP_PASS;

	switch (handle(ctx, cpu, now, in)) {
	case TRANSLATED:
	case PLAIN:
		return XDP_REDIRECT;
	case HANDED_OVER:
		cpu->counters[HANDED_OVER] += !in->has_tc;
		return XDP_PASS;
	case PASS_LOCAL:
		return XDP_PASS;
	default:
		return XDP_DROP;
	}
}

SEC("xdp.frags")
int asnfwd(struct xdp_md *ctx)
{
	return try_straight(ctx) ?: general(ctx);
}
