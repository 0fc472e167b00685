// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The twin of package translate, for the common packet. Whatever it does must
// give the bytes that Box.Process gives; whatever it does not do it hands over,
// untouched, to the kernel, whose rules lead to the Go code. So nothing is
// written to a frame until its way out is known.
//
// It is built twice, for XDP and, with ON_TC set, for the tc ingress hook. The
// two programs share their maps.

#include <stdbool.h>
#include <stddef.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#ifndef ON_TC
#define ON_TC 0
#endif

#include "counter.h"
#include "state.h"

#include "frame.h"
#include "route.h"
#include "table.h"
#include "transport.h"

#include "choose.h"
#include "ipv4.h"
#include "ipv6.h"
#include "shortcut.h"

#include "check.h"
#include "forward.h"
#include "forward6.h"

char __license[] SEC("license") = "Dual MIT/GPL";

// is_ours reports whether the program deals with an EtherType, in network order.
static __always_inline bool is_ours(__u16 ether_type)
{
	if (ether_type != bpf_htons(ETH_P_IPV6))
		return ether_type == bpf_htons(ETH_P_IP);
	const struct settings *s = element(&settings, IPV6);
	return s && s->range6;
}

// count_handed_over is for a frame that is_ours.
static __always_inline void count_handed_over(struct cpu *cpu, __u16 ether_type, __u32 packets)
{
	struct cpu6 *mine;
	if (ether_type == bpf_htons(ETH_P_IP))
		cpu->counters[HANDED_OVER] += packets;
	else if ((mine = element(&cpus6, bpf_get_smp_processor_id())))
		mine->counters[HANDED_OVER] += packets;
}

// conclude counts what became of a frame if that is its end, and returns it.
static __always_inline enum counter conclude(struct cpu *cpu, __u64 *counters, const struct port *in, enum counter end, bool restored)
{
	// The census counts by class what reaches the kernel, and has seen a frame
	// before the tc hook does. If it is sound on the outside, Go counts it.
	if (ON_TC && (end == DROP_MALFORMED || end == DROP_MARTIAN))
		return PASS_LOCAL;
	if (end == PASS_LOCAL || end == HANDED_OVER || end >= NUM_COUNTERS)
		return end;
	counters[end]++;
	count_port(cpu, in);
	if (restored)
		counters[RESTORED]++;
	return end;
}

// handle and handle6 take a frame that is_ours and was sent to a port.

static __always_inline enum counter handle(struct context *ctx, struct cpu *cpu, __u32 now, const struct port *in)
{
	const struct settings *s = element(&settings, IPV4);
	if (!s)
		return HANDED_OVER;
	struct packet *p = (void *)cpu->packet;
	_Static_assert(sizeof(*p) <= sizeof(cpu->packet), "no room for the packet");
	*p = (struct packet){};
	enum counter end = parse(ctx, s, in->is_core, p);
	if (end != GO_ON)
		p->overhead = 0;
	else
		end = forward(ctx, s, cpu, now, in, p);
	return conclude(cpu, cpu->counters, in, end, p->overhead);
}

static __always_inline enum counter handle6(struct context *ctx, struct cpu *cpu, __u32 now, const struct port *in)
{
	const struct settings *s = element(&settings, IPV6);
	struct cpu6 *mine = element(&cpus6, bpf_get_smp_processor_id());
	if (unlikely(!s || !mine))
		return HANDED_OVER;
	struct packet6 *p = (void *)mine->packet;
	_Static_assert(sizeof(*p) <= sizeof(mine->packet), "no room for the packet");
	*p = (struct packet6){};
	enum counter end = parse6(ctx, s, in->is_core, p);
	if (likely(end == GO_ON))
		end = forward6(ctx, s, cpu, mine, now, in, p);
	return conclude(cpu, mine->counters, in, end, p->arrived_with);
}

#if ON_TC
#include "tc.h"
#else
#include "label.h"
#include "straight.h"

#include "xdp.h"
#endif
