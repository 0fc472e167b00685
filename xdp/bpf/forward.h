// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The steps that a packet of either family takes, on either hook.

#pragma once

// guard keeps a packet from looping or leaking by the next hop that was found.
static __always_inline enum counter guard(const struct env *e, struct address destination, const struct decision *d)
{
	const struct hop *hop = d->hop;
	if (d->locator) {
		if (!hop->is_core)
			return DROP_LOCATOR_NOT_BY_CORE;
	} else if (d->exit_port) {
		if (hop->ifindex != d->exit_port && hop->kind != HOP_ALLOWED)
			return PUNT;
	} else if (hop->is_core) {
		if (in_range(e, destination))
			return DROP_PLAIN_INTO_RANGE;
		if (e->in->is_core && !d->native)
			return DROP_BACK_TO_CORE;
	}
	return !ON_TC && hop->no_redirect ? PUNT : GO_ON;
}

// bucket_of sorts flows for find_hop. ip is the packet's header if it is IPv4.
// Where the outer headers show the flow, there are enough buckets that the
// kernel's hash of them is about as even as its hash of the flows would be.
static __always_inline __u16 bucket_of(const struct env *e, const struct decision *d, const struct iphdr *ip)
{
	if (e->settings->single_path)
		return 0;
	if (e->family == IPV4 && d->locator && uses_flow(e, d->format))
		return d->flow >> (32 - HOP_BITS);
	__u32 hash = e->family == IPV4 ? scatter(bpf_ntohl(ip->saddr) ^ scatter(bpf_ntohl(ip->daddr))) : d->flow;
	return hash >> 24 | (d->exit_port ? FOR_EXIT : 0);
}

static __always_inline bool needs_flow(const struct env *e, __u64 target)
{
	return TARGET_KIND(target) == TO_SET || uses_flow(e, sending_format(e));
}

// route completes a decision that choose has begun, for a plain packet of some
// length. With TO_DISCARD_ROUTE it has set d->hop too.
static __always_inline enum counter route(const struct env *e, struct decision *d, struct address destination, __u32 length,
					  const struct iphdr *ip)
{
	struct address toward = destination;
	if (d->exit_port) {
		toward = address_of_exit(d->exit, e->family);
	} else if (d->locator) {
		d->format = sending_format(e);
		d->overhead = overhead_of(e, d->format);
		length += d->overhead;
		if (unlikely(!d->overhead || is_too_big(e->settings, d, length)))
			return PUNT;
		toward = toward_locator(e, d, length);
	}
	d->hop = find_hop(e, toward, bucket_of(e, d, ip), length);
	if (unlikely(!d->hop))
		return PUNT;
	if (unlikely(!d->hop->ifindex))
		return d->exit_port ? PUNT : TO_DISCARD_ROUTE;
	return guard(e, destination, d);
}

// A CPU punts this many refused packets in each jiffy, so that their sources get
// an ICMP error. A flood of them would crowd out all else on the way to the daemon.
#define REFUSALS 8

// refuse is for a packet that choose or route would not send on. It punts some of
// those whose source is to be told.
static __always_inline enum counter refuse(const struct env *e, const struct decision *d, enum counter verdict)
{
	bool answered = verdict == DROP_BACK_TO_CORE;
	if (verdict == TO_DISCARD_ROUTE) {
		answered = d->locator || d->hop->kind == HOP_REFUSED;
		verdict = d->locator ? DROP_NO_LOCATOR_ROUTE : DROP_NO_ROUTE;
	}
	struct cpu *cpu = e->cpu;
	if (answered && cpu->refusal_jiffy != e->now) {
		cpu->refusal_jiffy = e->now;
		cpu->refusals_in_jiffy = 0;
	}
	return answered && cpu->refusals_in_jiffy++ < REFUSALS ? PUNT : verdict;
}

// must_segment reports whether a packet in transit has to pass the segmenter
// first; tc.h explains.
static __always_inline bool must_segment(const struct env *e, const struct packet *p)
{
#if ON_TC
	return e->in->unfinished &&
	       (e->ctx->gso_size || e->cpu->segmenter_sent != e->cpu->segmenter_seen || BY_FAMILY(checksum_needs, e, p) != NEEDS_NOTHING);
#else
	return false;
#endif
}

// rewrite makes the frame what the decision says, or leaves it untouched and punts.
static __always_inline enum counter rewrite(const struct env *e, struct packet *p, const struct decision *d)
{
	struct context *ctx = e->ctx;
	if (!ON_TC && unlikely(p->multi_buffer) && !d->hop->multi_buffer)
		return PUNT;
	int checksum = !ON_TC && unlikely(e->in->unfinished) ? BY_FAMILY(checksum_needs, e, p) : NEEDS_NOTHING;
	int mss = unlikely(e->settings->mss) ? BY_FAMILY(mss_needs, e, p) : NEEDS_NOTHING;
	if (unlikely(checksum == NEEDS_KERNEL || mss == NEEDS_KERNEL))
		return PUNT;
	if (d->overhead != p->overhead && unlikely(grow(ctx, d->overhead - p->overhead)))
		return PUNT;

	if (unlikely(p->padding) && trim(ctx, p->padding))
		return DROP_MALFORMED;
	__u32 transport = ETH_HLEN + d->overhead + header_size(e);
	if (unlikely(checksum == NEEDS_PROGRAM))
		finish_checksum(ctx, transport, protocol_of(e, p) == IPPROTO_TCP ? TCP_AT_CHECKSUM : UDP_AT_CHECKSUM);
	if (unlikely(mss == NEEDS_PROGRAM)) {
		clamp_mss(ctx, transport, e->settings->mss);
		counters_of(e)[MSS_CLAMPED]++;
	}
	void *frame = start_of(ctx), *end = end_of(ctx), *ip = frame + ETH_HLEN;
	if (unlikely(ip + header_size(e) > end))
		return DROP_MALFORMED;
	address_frame(frame, d->hop, e->family);
	if (d->overhead)
		return likely(write_format(e, d->format, p, ip, end, d->locator, d->flow)) ? TRANSLATED : DROP_MALFORMED;
	BY_FAMILY(write, e, p, ip);
	return PLAIN;
}

// forward sends a packet on and returns TRANSLATED or PLAIN, or says why not.
static __always_inline enum counter forward(const struct env *e, struct packet *p)
{
	void *end = end_of(e->ctx), *ip = start_of(e->ctx) + ETH_HLEN;
	if (unlikely(ip + header_size(e) > end))
		return length_of(e->ctx) < ETH_HLEN + header_size(e) ? DROP_MALFORMED : PUNT;
	enum counter verdict = BY_FAMILY(parse, e, p, ip, end);
	if (likely(verdict == GO_ON) && e->in->is_core && in_range(e, destination_of(e, p)))
		verdict = restore(e, p, ip, end);
	if (likely(verdict == GO_ON))
		verdict = BY_FAMILY(in_transit, e, p);
	if (unlikely(in_range(e, destination_of(e, p))) && verdict == GO_ON)
		verdict = path_check(e, p);
	if (e->family == IPV4 && unlikely(e->in->flags & CHECKS_SOURCE) && verdict == GO_ON)
		verdict = ipv4_check_source(e->ctx, bpf_ntohl(p->v4.saddr), e->in);
	if (e->family == IPV6 && unlikely(e->in->flags & CHECKS_SOURCE6) && verdict == GO_ON)
		verdict = ipv6_check_source(e->ctx, e->in);
	if (unlikely(verdict != GO_ON))
		return verdict;
	if (must_segment(e, p))
		return TO_SEGMENTER;

	struct decision d = {};
	if (unlikely(!find_target(e, destination_of(e, p), &d.target_index, &d.target)))
		return PUNT;
	if (needs_flow(e, d.target) && unlikely(!BY_FAMILY(flow_hash, e, p, &d.flow)))
		return PUNT;
	verdict = choose(table_of(e), brought_by(e->in, p->arrived_with), &d);
	if (likely(verdict == GO_ON))
		verdict = route(e, &d, destination_of(e, p), packet_length(e, p), &p->v4);
	if (unlikely(verdict != GO_ON))
		return refuse(e, &d, verdict);

	__u32 length = packet_length(e, p);
	verdict = rewrite(e, p, &d);
	if (unlikely(verdict != TRANSLATED && verdict != PLAIN))
		return verdict;
	count_traffic(e, &d, length);
	e->cpu->sample_out = d.hop->ifindex;
	bpf_redirect(d.hop->ifindex, 0);
	return verdict;
}

// handle takes a frame that is_ours and was sent to a port. It counts what became
// of the frame, unless that is left to the kernel, and returns it.
static __always_inline enum counter handle(struct env *e)
{
	if (unlikely(!open_env(e)))
		return PUNT;
	if (is_due(e->ctx, e->cpu, e->in))
		draft_sample(e->ctx);
	struct packet *p = (void *)e->cpu->packet;
	_Static_assert(sizeof(*p) <= sizeof(e->cpu->packet), "no room for the packet");
	__builtin_memset(p, 0, __builtin_offsetof(struct packet, v4));
	enum counter verdict = GO_ON;
	if (unlikely(e->in->flags & FILTERS))
		verdict = e->family == IPV4 ? ipv4_judge(e->ctx, e->in->ifindex) : ipv6_judge(e->ctx, e->in->ifindex);
	if (likely(verdict == GO_ON || verdict == UNSETTLED))
		verdict = forward(e, p);
	if (unlikely(e->in->flags & FILTERS))
		settle(verdict, !ON_TC && e->in->has_tc);

	// The pass-through counters have seen a frame before the tc hook does, and
	// counted it if its outer header is bad. If only an inner one is, the daemon will.
	if (ON_TC && (verdict == DROP_MALFORMED || verdict == DROP_MARTIAN))
		return PASS_LOCAL;
	if (verdict == PASS_LOCAL || verdict == PUNT || verdict >= NUM_COUNTERS)
		return verdict;
	counters_of(e)[verdict]++;
	count_port(e->cpu, e->in);
	if (p->overhead)
		counters_of(e)[RESTORED]++;
	finish_sample(e, verdict);
	return verdict;
}

// is_ours reports whether the program deals with an EtherType, in network order.
static __always_inline bool is_ours(__u16 ether_type)
{
	if (ether_type != bpf_htons(ETH_P_IPV6))
		return ether_type == bpf_htons(ETH_P_IP);
	const struct settings *s = element(&settings, IPV6);
	return s && s->range6;
}

// count_punted is for a frame that is_ours.
static __always_inline void count_punted(struct cpu *cpu, __u16 ether_type, __u32 packets)
{
	if (ether_type == bpf_htons(ETH_P_IP)) {
		cpu->counters[HANDED_OVER] += packets;
		return;
	}
	struct cpu6 *cpu6 = element(&cpus6, bpf_get_smp_processor_id());
	if (cpu6)
		cpu6->counters[HANDED_OVER] += packets;
}
