// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Sending an IPv6 packet on. The steps are those of forward.h.

#pragma once

static __always_inline struct address toward_locator6(struct context *ctx, const struct settings *s, struct cpu *cpu, __u32 now,
						      __u32 index, __u64 target, const struct way *w, __u32 length)
{
	if (s->one_route)
		return (struct address){s->range6, 1};
	if (w->by_origin && w->exit_index && exit_will_do(ctx, cpu, now, index, target, w->exit_index, length, IPV6))
		return address_of_exit(w->exit);
	return (struct address){s->range6, w->locator};
}

static __always_inline int checksum_needs6(const struct header6 *ip, const void *end)
{
	if (ip->next == IPPROTO_ICMPV6 || ip->next == IPPROTO_FRAGMENT)
		return NEEDS_NOTHING;
	const __u32 *words = (const __u32 *)ip->source;
	__u64 addresses = 0;
#pragma unroll
	for (int i = 0; i < 8; i++)
		addresses += words[i];
	return transport_needs(ip->next, addresses, bpf_ntohs(ip->length), (const __u16 *)(ip + 1), end);
}

// mss_needs6 leaves to the Go path what may be TCP behind an extension header.
static __always_inline int mss_needs6(const struct header6 *ip, const void *end, __u16 limit)
{
	const __u8 *next = (const __u8 *)(ip + 1);
	if (ip->next == IPPROTO_TCP)
		return mss_needs(next, bpf_ntohs(ip->length), end, limit);
	return is_extension(ip->next) && ((void *)(next + 1) > end || *next != IPPROTO_UDP) ? NEEDS_KERNEL : NEEDS_NOTHING;
}

// write_headers6 takes a frame that has room for an outer header if there is a
// locator, and none if not.
static __always_inline bool write_headers6(struct context *ctx, const struct settings *s, const struct packet6 *p,
					   const struct hop *hop, __u64 locator, __u32 flow)
{
	void *frame = start_of(ctx), *end = end_of(ctx);
	struct header6 *ip = frame + ETH_HLEN, *inner = ip + 1;
	if (unlikely((void *)inner > end))
		return false;
	address_frame(frame, hop, ETH_P_IPV6);
	ip->first = p->first;
	ip->hop_limit = p->hop_limit - 1;
	if (!locator)
		return true;
	if (unlikely((void *)(inner + 1) > end))
		return false;
	inner->first = p->first;
	inner->hop_limit = p->hop_limit;
	ip->first = (p->first & ~FLOW_LABEL) | bpf_htonl(flow >> 12 ?: 1);
	ip->length = bpf_htons(p->length);
	ip->next = IPPROTO_IPV6;
	ip->source[0] = inner->source[0];
	ip->source[1] = inner->source[1];
	ip->destination[0] = bpf_cpu_to_be64(s->range6);
	ip->destination[1] = bpf_cpu_to_be64(locator);
	return true;
}

// find_target6 is a function of its own, so that its loop is verified once.
__noinline int find_target6(struct cpu6 *mine, __u64 high, __u64 low)
{
	struct match m;
	if (!mine || !read_entry(TABLE6, &m, high >> 48) || !read_slot(TABLE6, &m, high >> 40) ||
	    !read_target(TABLE6, &m, high, low, &mine->target))
		return -1;
	return m.slot;
}

// forward6 sends a packet on and returns TRANSLATED or PLAIN, or says why not.
static __always_inline enum counter forward6(struct context *ctx, const struct settings *s, struct cpu *cpu, struct cpu6 *mine,
					     __u32 now, const struct port *in, const struct packet6 *p)
{
	const __u32 before = p->arrived_with ? IP6_HEADER : 0;
	const void *frame_end = end_of(ctx);
	const struct header6 *ip = start_of(ctx) + ETH_HLEN + before;
	if (unlikely((void *)(ip + 1) > frame_end))
		return HANDED_OVER;
	enum counter end = in_transit6(s, p, ip, frame_end, in->is_core);
	if (unlikely(p->destination.high == s->range6) && end == GO_ON && ip->next == IPPROTO_UDP)
		end = path_check(ctx, ETH_HLEN + before + IP6_HEADER, p->length - IP6_HEADER, brought_by(in, p->arrived_with));
	if (unlikely(end != GO_ON))
		return end;
	// A Linux core router joins translated packets, and cuts them up unfinished.
	int checksum = unlikely(in->unfinished) ? checksum_needs6(ip, frame_end) : NEEDS_NOTHING;
	if (ON_TC && must_cut(ctx, cpu, in, checksum))
		return TO_CUTTER;
	int mss = unlikely(s->mss) ? mss_needs6(ip, frame_end, s->mss) : NEEDS_NOTHING;
	__u32 flow, checksum_at = ip->next == IPPROTO_TCP ? TCP_AT_CHECKSUM : UDP_AT_CHECKSUM;
	if (unlikely(!flow_hash6(p, ip, frame_end, &flow)))
		return HANDED_OVER;
	int index = find_target6(mine, p->destination.high, p->destination.low);
	if (unlikely(index < 0))
		return HANDED_OVER;
	struct way w = {};
	if (unlikely((end = choose(TABLE6, index, mine->target, brought_by(in, p->arrived_with), flow, &w)) != GO_ON))
		return end;

	const __u32 after = w.locator ? IP6_HEADER : 0, size = p->length + after;
	struct address toward = p->destination;
	if (w.exit_port) {
		toward = address_of_exit(w.exit);
	} else if (w.locator) {
		if (unlikely(is_too_big(s, &w, size)))
			return HANDED_OVER;
		toward = toward_locator6(ctx, s, cpu, now, index, mine->target, &w, size);
	}
	const struct hop *hop = find_hop6(ctx, mine, now, toward, s->single_path ? 0 : flow >> 24 | (w.exit_port ? FOR_EXIT : 0), size);
	if (unlikely(!hop))
		return HANDED_OVER;
	if (unlikely(!hop->ifindex))
		return w.exit_port ? HANDED_OVER : discard(cpu, now, hop, w.locator);
	if (unlikely((end = guard(p->destination.high == s->range6, &w, hop, in->is_core)) != GO_ON))
		return end;
	if (unlikely((!ON_TC && p->multi_buffer && !hop->multi_buffer) || checksum == NEEDS_KERNEL || mss == NEEDS_KERNEL))
		return HANDED_OVER;
	if (after != before && unlikely(grow(ctx, after - before)))
		return HANDED_OVER;

	if (unlikely(p->padding) && trim(ctx, p->padding))
		return DROP_MALFORMED;
	if (!ON_TC && unlikely(checksum == NEEDS_PROGRAM))
		finish_checksum(ctx, ETH_HLEN + IP6_HEADER + after, checksum_at);
	if (unlikely(mss == NEEDS_PROGRAM)) {
		clamp_mss(ctx, ETH_HLEN + IP6_HEADER + after, s->mss);
		mine->counters[MSS_CLAMPED]++;
	}
	if (unlikely(!write_headers6(ctx, s, p, hop, w.locator, flow)))
		return DROP_MALFORMED;
	if (w.counted)
		count_traffic(TABLE6, now, index, w.exit_index, p->length);
	bpf_redirect(hop->ifindex, 0);
	return after ? TRANSLATED : PLAIN;
}
