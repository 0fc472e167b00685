// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The program in the driver.

#pragma once

// any_frame returns an XDP action. It forwards the packets of one family.
static __always_inline int any_frame(struct xdp_md *ctx, const enum family family)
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
	__u16 ether_type = eth->h_proto;
	if (!is_ours(ether_type))
		return XDP_PASS;
	__u32 now = bpf_jiffies64();
	const struct port *in = find_port(cpu, now, ctx->ingress_ifindex);
	if (!in || in->slowed || !is_sent_to(in, eth))
		return XDP_PASS;

	enum counter end = HANDED_OVER;
	if (likely(ether_type == bpf_htons(family == IPV4 ? ETH_P_IP : ETH_P_IPV6)))
		end = family == IPV4 ? handle(ctx, cpu, now, in) : handle6(ctx, cpu, now, in);
	switch ((int)end) {
	case IS_PATH_CHECK:
		return end;
	case TRANSLATED:
	case PLAIN:
		return XDP_REDIRECT;
	case HANDED_OVER:
		count_handed_over(cpu, ether_type, !in->has_tc);
		return XDP_PASS;
	case PASS_LOCAL:
		return XDP_PASS;
	default:
		return XDP_DROP;
	}
}

// Each has a stack of its own.

__noinline int general(struct xdp_md *ctx)
{
	return any_frame(ctx, IPV4);
}

__noinline int general6(struct xdp_md *ctx)
{
	return any_frame(ctx, IPV6);
}

static __always_inline bool has_type(const struct xdp_md *ctx, __u16 ether_type)
{
	const struct ethhdr *eth = start_of(ctx);
	return (void *)(eth + 1) <= end_of(ctx) && eth->h_proto == bpf_htons(ether_type);
}

SEC("xdp.frags")
int asnfwd(struct xdp_md *ctx)
{
	int action = try_straight(ctx);
	if (action)
		return action;
	if (unlikely(has_type(ctx, TYPE_KEY)))
		unlabel(ctx);
	if (has_type(ctx, ETH_P_IPV6))
		return (action = general6(ctx)) == IS_PATH_CHECK ? answer_check6(ctx) : action;
	return (action = general(ctx)) == IS_PATH_CHECK ? answer_check(ctx) : action;
}
