// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The source check of RFC 3704, by the box's table and the kernel's routes
// together: the twin of sourceAllowed in internal/box/datapath. Where it cannot be
// sure that a source is to be refused, it leaves the packet to the daemon.

#pragma once

// leads_by reports whether an exit has a next hop on a port.
static __always_inline bool leads_by(__u32 index, __u32 link, const enum family family)
{
	const struct exit *exit = element(family == IPV4 ? TABLE4->exits : TABLE6->exits, index);
	__u32 port = exit ? READ_ONCE(exit->place) : 0;
	if (!port || port == link)
		return port;
	struct exit_hop key = {.ifindex = link};
	put_address(key.exit, &(struct route_query){address_of_exit(exit, family), .family = family});
	return bpf_map_lookup_elem(&exit_hops, &key);
}

// The next two are global functions, so that they are verified once.

__noinline int exit_leads_by(__u32 index, __u32 link, __u32 family)
{
	return family == IPV4 ? leads_by(index, link, IPV4) : leads_by(index, link, IPV6);
}

// other_path_leads_by looks at all of a target's exits but the best.
__noinline int other_path_leads_by(__u32 index, __u64 target, __u32 link, __u32 family)
{
	if (exit_leads_by(TARGET_BACKUP(target), link, family))
		return true;
	const __u64 *word = family == IPV4 ? element(TABLE4->alternates, index) : element(TABLE6->alternates, index);
	__u64 further = word ? READ_ONCE(*word) : 0;
	for (int rank = 0; rank < MAX_ALTERNATES && further; rank++, further >>= 16)
		if (exit_leads_by((__u16)further, link, family))
			return true;
	if (TARGET_KIND(target) != TO_SET)
		return false;
	const struct set *set = family == IPV4 ? element(TABLE4->sets, target) : element(TABLE6->sets, target);
	for (int i = 0; set && i < MAX_LOCAL && i < (READ_ONCE(set->state) & 0xff); i++)
		if (exit_leads_by(READ_ONCE(set->local[i]), link, family))
			return true;
	return false;
}

static __always_inline enum counter check_source(struct context *ctx, struct address source, const struct port *in, const enum family family)
{
	struct env e = {ctx, family};
	if (family == IPV6)
		e.cpu = element(&cpus, bpf_get_smp_processor_id());
	__u32 index;
	__u64 target;
	if (unlikely(!in || (family == IPV6 && !e.cpu) || !find_target(&e, source, &index, &target)))
		return PUNT;
	bool strict = in->flags & STRICT_SOURCE, by_exit = TARGET_KIND(target) == TO_EXIT || TARGET_KIND(target) == TO_SET;
	if (likely(by_exit)) {
		if (!strict || exit_leads_by(TARGET_EXIT(target), in->ifindex, family) || other_path_leads_by(index, target, in->ifindex, family))
			return GO_ON;
	} else if ((__u32)target) {
		return DROP_REVERSE_PATH;
	}

	e.cpu = element(&cpus, bpf_get_smp_processor_id());
	e.now = bpf_jiffies64();
	if (unlikely(!e.cpu || !open_env(&e)))
		return PUNT;
	const struct hop *hop = find_hop(&e, source, FOR_SOURCE, IP_HEADER);
	if (!hop)
		return PUNT;
	enum counter refusal = in->flags & REFUSES_SOURCE ? DROP_REVERSE_PATH : PUNT;
	if (hop->kind == HOP_BLACKHOLE || hop->kind == HOP_REFUSED)
		return DROP_REVERSE_PATH;
	if (hop->kind == HOP_NO_ROUTE)
		return in->is_core ? GO_ON : refusal;
	if (!strict)
		return GO_ON;
	// The kernel does not say whether its route is a default, which the table's
	// route would override, nor whether the route has other next hops.
	if (hop->ifindex == in->ifindex)
		return by_exit ? PUNT : GO_ON;
	return e.settings->single_path || (by_exit && hop->is_core) ? refusal : PUNT;
}

__noinline int ipv4_check_source(struct context *ctx, __u32 source, const struct port *in)
{
	return check_source(ctx, (struct address){0, source}, in, IPV4);
}

__noinline int ipv6_check_source(struct context *ctx, const struct port *in)
{
	const struct ipv6_header *ip = start_of(ctx) + ETH_HLEN;
	if (unlikely((void *)(ip + 1) > end_of(ctx)))
		return PUNT;
	return check_source(ctx, address_of(ip->source), in, IPV6);
}
