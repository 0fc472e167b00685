// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Sending an IPv4 packet on.

#pragma once

// guard keeps packets from looping or leaking by the hop that was found.
static __always_inline enum counter guard(bool into_range, const struct way *w, const struct hop *hop, bool from_core)
{
	if (w->locator) {
		if (!hop->is_core)
			return DROP_LOCATOR_NOT_BY_CORE;
	} else if (w->exit_port) {
		if (hop->ifindex != w->exit_port && hop->kind != HOP_ALLOWED)
			return HANDED_OVER;
	} else if (hop->is_core) {
		if (into_range)
			return DROP_PLAIN_INTO_RANGE;
		if (from_core && !w->native)
			return DROP_BACK_TO_CORE;
	}
	return !ON_TC && hop->no_redirect ? HANDED_OVER : GO_ON;
}

// toward_locator returns an address that has the route of the way's locator.
static __always_inline __u32 toward_locator(struct context *ctx, const struct settings *s, struct cpu *cpu, __u32 now,
					    __u32 index, __u64 target, const struct way *w, __u32 length)
{
	if (s->one_route)
		return s->range_first + 1;
	__u32 exit = w->by_origin ? READ_ONCE(w->exit->low) : 0;
	return exit && exit_will_do(ctx, cpu, now, index, target, exit, length, IPV4) ? exit : w->locator;
}

// bucket_of sorts packets for find_hop by their addresses, in network order. In
// the udp format it goes by the flow, and into enough buckets that the kernel's
// hash of them is about as even as one of the flows.
static __always_inline __u16 bucket_of(const struct settings *s, const struct way *w, __u32 source, __u32 destination, __u32 flow)
{
	if (s->single_path)
		return 0;
	if (w->locator && s->overhead == UDP_OVERHEAD)
		return flow >> (32 - HOP_BITS);
	return scatter(bpf_ntohl(source) ^ scatter(bpf_ntohl(destination))) >> 24 | (w->exit_port ? FOR_EXIT : 0);
}

static __always_inline bool needs_flow(const struct settings *s, __u64 target)
{
	return TARGET_KIND(target) == TO_SET || s->overhead == UDP_OVERHEAD;
}

// write_headers fills the space in front of the transport header, which has
// been made overhead bytes larger than a plain packet's.
static __always_inline bool write_headers(struct context *ctx, const struct settings *s, struct iphdr *h,
					  const struct hop *hop, __u32 locator, __u32 overhead, __u32 flow)
{
	void *frame = start_of(ctx), *end = end_of(ctx);
	struct iphdr *ip = frame + ETH_HLEN;
	if ((void *)(ip + 1) > end)
		return false;
	address_frame(frame, hop, ETH_P_IP);

	__u64 options = 0;
	if (overhead == IP_HEADER) {
		if ((void *)(ip + 2) > end)
			return false;
		ip[1] = *h;
		h->protocol = s->protocol;
		h->frag_off &= ~(MORE_FRAGMENTS | OFFSET_MASK);
	} else if (overhead == UDP_OVERHEAD) {
		struct iphdr *inner = (void *)ip + UDP_OVERHEAD;
		if ((void *)(inner + 1) > end)
			return false;
		*inner = *h;
		*(struct udp *)(ip + 1) = udp_for(s, flow, bpf_ntohs(h->tot_len));
		h->protocol = IPPROTO_UDP;
		h->frag_off &= ~(MORE_FRAGMENTS | OFFSET_MASK);
	} else if (overhead) {
		__u16 *mark = (__u16 *)(ip + 1);
		if ((void *)(mark + 4) > end)
			return false;
		mark[0] = MARK_START;
		mark[1] = h->daddr;
		mark[2] = h->daddr >> 16;
		mark[3] = MARK_END;
		options = (__u64)MARK_START + h->daddr + MARK_END;
		h->ihl = 7;
	}
	if (overhead) {
		h->tot_len = bpf_htons(bpf_ntohs(h->tot_len) + overhead);
		h->daddr = bpf_htonl(locator);
	}
	h->ttl--;
	seal(h, options);
	*ip = *h;
	return true;
}

static __always_inline int unfinished_needs(struct context *ctx, const struct port *in, const struct packet *p)
{
	if (!in->unfinished || is_fragment(&p->h) || (p->overhead && !(p->came_as_ipip && p->h.protocol == IPPROTO_TCP)))
		return NEEDS_NOTHING;
	return checksum_needs(&p->h, start_of(ctx) + ETH_HLEN + IP_HEADER + (p->overhead & 0x1f), end_of(ctx));
}

// forward sends a packet on and returns TRANSLATED or PLAIN, or says why not.
static __always_inline enum counter forward(struct context *ctx, const struct settings *s, struct cpu *cpu, __u32 now,
					    const struct port *in, struct packet *p)
{
	__u32 destination = bpf_ntohl(p->h.daddr), flow = 0;
	struct match m;
	if (!read_entry(TABLE4, &m, destination >> 16))
		return HANDED_OVER;
	enum counter end = in_transit(p);
	if (unlikely(in_range(s, destination)) && end == GO_ON && p->h.protocol == IPPROTO_UDP && !is_fragment(&p->h))
		end = path_check(ctx, ETH_HLEN + IP_HEADER + (p->overhead & 0x1f), bpf_ntohs(p->h.tot_len) - IP_HEADER, brought_by(in, p->arrived_with));
	if (unlikely(end != GO_ON))
		return end;
	if (ON_TC && must_cut(ctx, cpu, in, unfinished_needs(ctx, in, p)))
		return TO_CUTTER;
	__u64 target;
	if (unlikely(!read_slot(TABLE4, &m, destination >> 8) || !read_target(TABLE4, &m, (__u64)destination << 32, 0, &target)))
		return HANDED_OVER;
	if (needs_flow(s, target) && !flow_hash(ctx, p, &flow))
		return HANDED_OVER;
	struct way w = {};
	if (unlikely((end = choose(TABLE4, m.slot, target, brought_by(in, p->arrived_with), flow, &w)) != GO_ON))
		return end;

	__u32 length = bpf_ntohs(p->h.tot_len), overhead = 0, toward = destination;
	if (w.exit_port) {
		toward = READ_ONCE(w.exit->low);
	} else if (w.locator) {
		overhead = s->overhead & 0x1f;
		if (is_too_big(s, &w, length + overhead))
			return HANDED_OVER;
		toward = toward_locator(ctx, s, cpu, now, m.slot, target, &w, length + overhead);
	}
	const struct hop *hop = find_hop(ctx, cpu, now, toward, bucket_of(s, &w, p->h.saddr, p->h.daddr, flow), length + overhead);
	if (!hop)
		return HANDED_OVER;
	if (!hop->ifindex)
		return w.exit_port ? HANDED_OVER : discard(cpu, now, hop, w.locator);
	if ((end = guard(in_range(s, destination), &w, hop, in->is_core)) != GO_ON)
		return end;
	if (!ON_TC && p->multi_buffer && !hop->multi_buffer)
		return HANDED_OVER;

	int checksum = ON_TC ? NEEDS_NOTHING : unfinished_needs(ctx, in, p), mss = NEEDS_NOTHING;
	if (s->mss && p->h.protocol == IPPROTO_TCP && !(p->h.frag_off & OFFSET_MASK))
		mss = mss_needs(start_of(ctx) + ETH_HLEN + IP_HEADER + (p->overhead & 0x1f), length - IP_HEADER,
				end_of(ctx), s->mss);
	if (checksum == NEEDS_KERNEL || mss == NEEDS_KERNEL)
		return HANDED_OVER;
	if (overhead != p->overhead && grow(ctx, overhead - p->overhead))
		return HANDED_OVER;

	if (p->padding && trim(ctx, p->padding))
		return DROP_MALFORMED;
	__u32 transport = ETH_HLEN + IP_HEADER + overhead;
	if (checksum == NEEDS_PROGRAM)
		finish_checksum(ctx, transport, p->h.protocol == IPPROTO_TCP ? TCP_AT_CHECKSUM : UDP_AT_CHECKSUM);
	if (mss == NEEDS_PROGRAM) {
		clamp_mss(ctx, transport, s->mss);
		cpu->counters[MSS_CLAMPED]++;
	}
	// A header that arrived plain goes inside as it is, checksum and all.
	if (p->overhead && overhead)
		seal(&p->h, 0);
	if (!write_headers(ctx, s, &p->h, hop, w.locator, overhead, flow))
		return DROP_MALFORMED;
	if (w.counted)
		count_traffic(TABLE4, now, m.slot, w.exit_index, length);
	bpf_redirect(hop->ifindex, 0);
	return overhead ? TRANSLATED : PLAIN;
}
