// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Using the route to an exit in place of the route to an origin locator.
//
// On a machine that also runs a routing daemon, the kernel has a route for each origin
// locator. Looking one up costs more than all the other work on a packet. Nearly always it
// equals the route to the exit, which the CPU has cached. So the program compares the two
// for each target, and keeps comparing them on a sample of the packets.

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

// routes_agree reports whether the next hop to a locator is one of those to an
// exit. The answer does not depend on the packet's flow, so a flow keeps its path.
static __always_inline bool routes_agree(struct env *e, __u32 locator, __u32 exit_index, __u16 length)
{
	const struct exit *exit = element(table_of(e)->exits, exit_index);
	if (!exit || !open_env(e))
		return false;
	const struct hop *hop = find_hop(e, (struct address){e->settings->range6, locator}, 0, length);
	if (!hop)
		return false;
	__u32 ifindex = hop->ifindex, first = hop->macs[0], second = hop->macs[1];
	for (int bucket = 0; bucket < (e->settings->single_path ? 1 : AUDIT_BUCKETS); bucket++) {
		hop = find_hop(e, address_of_exit(exit, e->family), bucket & ~FOR_EXIT, length);
		if (!hop)
			return false;
		if (hop->ifindex == ifindex && hop->macs[0] == first && hop->macs[1] == second)
			return true;
	}
	return false;
}

// same_route is routes_agree as a global function, which is verified once.
__noinline int same_route(struct context *ctx, __u32 locator, __u32 exit_index, __u32 length, __u32 family)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	__u32 now = bpf_jiffies64();
	if (!cpu)
		return false;
	if (family == IPV4)
		return routes_agree(&(struct env){ctx, IPV4, .cpu = cpu, .now = now}, locator, exit_index, length);
	return routes_agree(&(struct env){ctx, IPV6, .cpu = cpu, .now = now}, locator, exit_index, length);
}

// exit_will_do reports whether the route to a decision's exit may stand in for
// that to its origin locator.
static __always_inline bool exit_will_do(const struct env *e, const struct decision *d, __u32 length)
{
	struct cpu *cpu = e->cpu;
	struct verdicts *some = element(e->family == IPV4 ? (void *)&verdicts : (void *)&verdicts6, d->target_index / 256);
	if (unlikely(!some))
		return false;
	__u16 *cell = &some->of[d->target_index % 256], verdict = READ_ONCE(*cell);
	__u32 exit = e->family == IPV4 ? READ_ONCE(d->exit->low) : d->exit_index;
	__u16 hash = scatter(d->locator ^ scatter(exit)) >> 16 & ~SAME_ROUTE;
	if (unlikely(cpu->audit_jiffy != e->now)) {
		cpu->audit_jiffy = e->now;
		cpu->audits_in_jiffy = 0;
	}
	if (likely(cpu->audits_in_jiffy++ >= AUDITS && !one_in_64(&cpu->audit_dice) && (verdict & ~SAME_ROUTE) == hash))
		return verdict & SAME_ROUTE;
	__u16 fresh = hash | (same_route(e->ctx, d->locator, d->exit_index, length, e->family) & SAME_ROUTE);
	// Writing only on a change keeps the cache line valid on the other CPUs.
	if (fresh != verdict)
		*cell = fresh;
	return fresh & SAME_ROUTE;
}

// toward_locator returns an address that has the route of a decision's locator.
static __always_inline struct address toward_locator(const struct env *e, const struct decision *d, __u32 length)
{
	const struct settings *s = e->settings;
	__u64 high = e->family == IPV4 ? 0 : s->range6;
	if (s->one_route)
		return (struct address){high, e->family == IPV4 ? s->range_first + 1 : 1};
	if (d->by_origin && d->exit_index && exit_will_do(e, d, length))
		return address_of_exit(d->exit, e->family);
	return (struct address){high, d->locator};
}
