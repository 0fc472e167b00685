// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The program in the driver.

#pragma once

// any_frame returns an XDP action. It forwards the packets of one family.
static __always_inline int any_frame(struct xdp_md *ctx, const enum family family)
{
	// Some drivers put nothing of a large frame in its first buffer. Such a frame is
	// punted, but is counted as punted only if it would have been ours.
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	if (!cpu)
		return XDP_PASS;
	const struct ethhdr *eth = start_of(ctx);
	if (unlikely((void *)(eth + 1) > end_of(ctx))) {
		if (bpf_xdp_load_bytes(ctx, 0, cpu->fib_lookup, ETH_HLEN))
			return XDP_PASS;
		eth = (const struct ethhdr *)cpu->fib_lookup;
	}
	__u16 ether_type = eth->h_proto;
	if (!is_ours(ether_type))
		return XDP_PASS;
	__u32 now = bpf_jiffies64();
	const struct port *in = find_port(cpu, now, ctx->ingress_ifindex);
	if (!in || in->flags & SKIPS_XDP || !is_sent_to(in, eth))
		return XDP_PASS;

	enum counter verdict = PUNT;
	if (likely(ether_type == bpf_htons(family == IPV4 ? ETH_P_IP : ETH_P_IPV6)))
		verdict = handle(&(struct env){ctx, family, .cpu = cpu, .in = in, .now = now});
	switch ((int)verdict) {
	case IS_PATH_CHECK:
		return verdict;
	case TRANSLATED:
	case PLAIN:
		return XDP_REDIRECT;
	case PUNT:
		count_punted(cpu, ether_type, !in->has_tc);
		return XDP_PASS;
	case PASS_LOCAL:
		return XDP_PASS;
	default:
		return XDP_DROP;
	}
}

// Each family has a function of its own, so that their stack frames do not add up.

__noinline int ipv4_frame(struct xdp_md *ctx)
{
	return any_frame(ctx, IPV4);
}

__noinline int ipv6_frame(struct xdp_md *ctx)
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
	int action = try_fast_path(ctx);
	if (action)
		return action;
	if (unlikely(has_type(ctx, TYPE_KEY)))
		unlabel(ctx);
	enum family family = has_type(ctx, ETH_P_IPV6) ? IPV6 : IPV4;
	action = family == IPV6 ? ipv6_frame(ctx) : ipv4_frame(ctx);
	return unlikely(action == IS_PATH_CHECK) ? answer_check(ctx, family) : action;
}
