// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The twin of package translate, for the common packet. Whatever it does must
// give the bytes that Box.Process gives; whatever it does not do it hands over,
// untouched, to the kernel, whose rules lead to the Go code. So nothing is
// written to a frame until its way out is known.

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "counter.h"
#include "state.h"

#include "frame.h"
#include "route.h"
#include "table.h"
#include "transport.h"

#include "choose.h"
#include "ipv4.h"
#include "shortcut.h"

#include "forward.h"

#include "straight.h"

char __license[] SEC("license") = "Dual MIT/GPL";

// general takes any frame, and returns an XDP action.
__noinline int general(struct xdp_md *ctx)
{
	const struct ethhdr *eth = start_of(ctx);
	if ((void *)(eth + 1) > end_of(ctx) || eth->h_proto != bpf_htons(ETH_P_IP))
		return XDP_PASS;
	const struct settings *s = element(&settings, 0);
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	if (!s || !cpu)
		return XDP_PASS;
	__u32 now = bpf_jiffies64();
	const struct port *in = find_port(cpu, now, ctx->ingress_ifindex);
	if (!in || !is_sent_to(in, eth))
		return XDP_PASS;

	struct packet p = {};
	enum counter end = parse(ctx, s, in->is_core, &p);
	if (end != GO_ON)
		p.overhead = 0;
	else
		end = forward(ctx, s, cpu, now, in, &p);

	// What the kernel gets is counted by class there, on either datapath.
	if (end == PASS_LOCAL || end >= NUM_COUNTERS)
		return XDP_PASS;
	cpu->counters[end]++;
	if (end == HANDED_OVER)
		return XDP_PASS;
	if (p.overhead)
		cpu->counters[RESTORED]++;
	return end == TRANSLATED || end == PLAIN ? XDP_REDIRECT : XDP_DROP;
}

SEC("xdp.frags")
int asnfwd(struct xdp_md *ctx)
{
	return try_straight(ctx) ?: general(ctx);
}
