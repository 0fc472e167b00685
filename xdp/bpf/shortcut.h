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
MAP(verdicts6, BPF_MAP_TYPE_ARRAY, MAX_TARGETS / 256, struct verdicts, 0);

// A CPU checks this many packets in each jiffy, and then one in 64.
#define AUDITS 8
// The kernel chooses among equal routes by a hash, so it takes several tries to
// see that two addresses have the same ones.
#define AUDIT_BUCKETS 8

static __always_inline const struct hop *find_either_hop(struct context *ctx, void *cpu, __u32 now, struct address a, __u16 bucket,
							 __u16 length, const enum family family)
{
	return family == IPV4 ? find_hop(ctx, cpu, now, a.low, bucket, length) : find_hop6(ctx, cpu, now, a, bucket, length);
}

// routes_agree reports whether the way to a locator is one of those to an exit.
// The answer does not depend on the packet's flow, which so keeps its path.
static __always_inline bool routes_agree(struct context *ctx, __u32 now, __u32 locator, struct address exit, __u32 length,
					 const enum family family)
{
	const struct settings *s = element(&settings, family);
	void *cpu = element(family == IPV4 ? (void *)&cpus : (void *)&cpus6, bpf_get_smp_processor_id());
	const struct hop *hop;
	if (!s || !cpu || !(hop = find_either_hop(ctx, cpu, now, (struct address){s->range6, locator}, 0, length, family)))
		return false;
	__u32 ifindex = hop->ifindex, first = hop->macs[0], second = hop->macs[1];
	for (int bucket = 0; bucket < (s->single_path ? 1 : AUDIT_BUCKETS); bucket++) {
		if (!(hop = find_either_hop(ctx, cpu, now, exit, bucket & ~FOR_EXIT, length, family)))
			return false;
		if (hop->ifindex == ifindex && hop->macs[0] == first && hop->macs[1] == second)
			return true;
	}
	return false;
}

__noinline int same_route(struct context *ctx, __u32 now, __u32 locator, __u32 exit, __u32 length)
{
	return routes_agree(ctx, now, locator, (struct address){0, exit}, length, IPV4);
}

__noinline int same_route6(struct context *ctx, __u32 now, __u32 locator, __u32 exit_index, __u32 length)
{
	const struct exit *exit = element(&exits6, exit_index);
	return exit && routes_agree(ctx, now, locator, address_of_exit(exit), length, IPV6);
}

// exit_will_do reports whether the route to a target's exit may stand in for
// that to its origin locator. exit is its address, or in IPv6 its index.
static __always_inline bool exit_will_do(struct context *ctx, struct cpu *cpu, __u32 now, __u32 index, __u64 target,
					 __u32 exit, __u32 length, const enum family family)
{
	struct verdicts *some = element(family == IPV4 ? (void *)&verdicts : (void *)&verdicts6, index / 256);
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
	__u16 fresh = hash | ((family == IPV4 ? same_route : same_route6)(ctx, now, target, exit, length) & SAME_ROUTE);
	// Other CPUs keep their copy of a cache line that is not written.
	if (fresh != verdict)
		*cell = fresh;
	return fresh & SAME_ROUTE;
}
