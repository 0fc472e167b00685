// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Beside a router, the kernel has a route for each origin locator, and asking
// for one costs more than all else that is done to a packet. Nearly always it is
// the route to the exit, which the CPU remembers. So the program checks whether
// it is, for each target, and keeps checking on a sample of the packets.

#pragma once

// A target's verdict is 15 bits of a hash of the target that was checked, above
// SAME_ROUTE. Only the program writes them.
#define SAME_ROUTE 1

struct verdicts {
	__u16 of[256];
};

MAP(verdicts, BPF_MAP_TYPE_ARRAY, MAX_TARGETS / 256, struct verdicts, 0);

// A CPU checks this many packets in each jiffy, and then one in 64.
#define AUDITS 8
// The kernel chooses among equal routes by a hash, so it takes several tries to
// see that two addresses have the same ones.
#define AUDIT_BUCKETS 8

// same_route reports whether the way to a locator is one of those to an exit.
// The answer does not depend on the packet's flow, which so keeps its path.
__noinline int same_route(struct context *ctx, __u32 now, __u32 locator, __u32 exit, __u32 length)
{
	const struct settings *s = element(&settings, 0);
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	const struct hop *hop;
	if (!s || !cpu || !(hop = find_hop(ctx, cpu, now, locator, 0, length)))
		return false;
	__u32 ifindex = hop->ifindex, first = hop->macs[0], second = hop->macs[1];
	for (int bucket = 0; bucket < (s->single_path ? 1 : AUDIT_BUCKETS); bucket++) {
		if (!(hop = find_hop(ctx, cpu, now, exit, bucket & ~FOR_EXIT, length)))
			return false;
		if (hop->ifindex == ifindex && hop->macs[0] == first && hop->macs[1] == second)
			return true;
	}
	return false;
}

// exit_will_do reports whether the route to a target's exit may stand in for
// that to its origin locator.
static __always_inline bool exit_will_do(struct context *ctx, struct cpu *cpu, __u32 now, __u32 index, __u64 target,
					 __u32 exit, __u32 length)
{
	struct verdicts *some = element(&verdicts, index / 256);
	if (unlikely(!some))
		return false;
	__u16 *cell = &some->of[index % 256], verdict = READ_ONCE(*cell);
	__u16 hash = scatter(target ^ scatter(exit)) >> 16 & ~SAME_ROUTE;
	if (unlikely(cpu->audit_jiffy != now)) {
		cpu->audit_jiffy = now;
		cpu->audits_in_jiffy = 0;
	}
	if (likely(cpu->audits_in_jiffy++ >= AUDITS && !one_in_64(&cpu->audit_dice) && (verdict & ~SAME_ROUTE) == hash))
		return verdict & SAME_ROUTE;
	__u16 fresh = hash | (same_route(ctx, now, target, exit, length) & SAME_ROUTE);
	// Other CPUs keep their copy of a cache line that is not written.
	if (fresh != verdict)
		*cell = fresh;
	return fresh & SAME_ROUTE;
}
