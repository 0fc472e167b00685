// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The kernel's loose rp_filter, which is for IPv4 alone, by the box's table and
// the kernel's routes together.

#pragma once

// check_source refuses a source address whose route is a discard. One with no
// route at all that came by an edge port is for the daemon, which knows whether
// the table is complete.
__noinline int check_source(struct context *ctx, __u32 source, __u32 from_core)
{
	struct env e = {ctx, IPV4, .cpu = element(&cpus, bpf_get_smp_processor_id())};
	struct address address = {0, source};
	__u32 index;
	__u64 target;
	if (unlikely(!e.cpu || !find_target(&e, address, &index, &target)))
		return PUNT;
	if (likely(TARGET_KIND(target) == TO_EXIT || TARGET_KIND(target) == TO_SET))
		return GO_ON;
	if ((__u32)target)
		return DROP_REVERSE_PATH;
	e.now = bpf_jiffies64();
	const struct hop *hop = find_hop(&e, address, FOR_SOURCE, IP_HEADER);
	if (!hop || (hop->kind == HOP_NO_ROUTE && !from_core))
		return PUNT;
	return hop->kind == HOP_BLACKHOLE || hop->kind == HOP_REFUSED ? DROP_REVERSE_PATH : GO_ON;
}
