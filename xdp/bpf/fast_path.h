// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The XDP fast path, for the IPv4 packet that needs nothing special: plain, or in
// the ipip or udp format. It takes the same decision as forward, by choose and
// route, but reads and writes the header as five words, and at the first doubt
// leaves the frame, untouched, to forward. Being short, it lets the processor
// reach the next packet's lookup while it still waits for this one's.

#pragma once

// words is a header without options, as a little-endian processor loads it.
struct words {
	__u32 length; // above the version, the header's size and the TOS
	__u32 fragment; // above the ID
	__u32 checksum; // above the TTL and the protocol
	__u32 source;
	__u32 destination;
};

#define TTL_OF(h) ((h)->checksum & 0xff)
#define PROTOCOL_OF(h) ((h)->checksum >> 8 & 0xff)
#define FRAGMENT_BITS ((__u32)(MORE_FRAGMENTS | OFFSET_MASK) << 16)
#define ECN_BITS (ECN_MASK << 8)

// is_simple reports whether a header is valid, has no options, and starts a
// packet of exactly this length.
static __always_inline bool is_simple(const struct words *h, __u32 length)
{
	return (h->length & 0xffff00ff) == ((__u32)bpf_htons(length) << 16 | 0x45) && fold(sum_words(h, 5)) == 0xffff;
}

// put writes a header, whose third word is given without a checksum.
static __always_inline void put(struct words *at, struct words h)
{
	h.checksum |= ~fold(sum_words(&h, 5)) << 16;
	*at = h;
}

// is_ordinary reports whether an address is certainly neither martian nor ours.
static __always_inline bool is_ordinary(const struct local_filter *filter, __u32 address)
{
	return (address >> 24) - 1 < 223 && address >> 24 != 127 && !may_be_local(filter, address);
}

// is_simple_tunnel reports whether the outer headers, of a constant size, come off
// an inner packet of some length without further checks.
static __always_inline bool is_simple_tunnel(const struct env *e, const struct words *outer, const int size, __u32 length)
{
	const struct words *inner = (const void *)outer + size;
	const struct udp *udp = (const struct udp *)(outer + 1);
	if (unlikely(!e->in->is_core || !is_simple(outer, length + size) || outer->fragment & FRAGMENT_BITS ||
		     outer->source != inner->source || (outer->length ^ inner->length) & ECN_BITS || !outer->destination))
		return false;
	if (size == UDP_OVERHEAD)
		return PROTOCOL_OF(outer) == IPPROTO_UDP && bpf_ntohs(udp->destination) == e->settings->port &&
		       bpf_ntohs(udp->length) == length + UDP_HEADER;
	return PROTOCOL_OF(outer) == PROTOCOL_EXPERIMENT || (PROTOCOL_OF(outer) == IPPROTO_IPIP && !e->in->unfinished);
}

// screen applies a port's filters and source check. It returns XDP_REDIRECT for a
// packet that may stay on the fast path, and otherwise what fast_path is to return.
static __always_inline int screen(struct xdp_md *ctx, struct cpu *cpu, const struct port *in, __u32 source)
{
	if (in->flags & SKIPS_XDP)
		return 0;
	int verdict = in->flags & FILTERS ? ipv4_judge(ctx, in->ifindex) : GO_ON;
	if (verdict == GO_ON && in->flags & CHECKS_SOURCE)
		return ipv4_check_source(ctx, source, in) == GO_ON ? XDP_REDIRECT : 0;
	if (verdict != DROP_FILTER && verdict != DROP_RATE_LIMIT)
		return verdict == GO_ON ? XDP_REDIRECT : 0;
	cpu->counters[verdict == DROP_FILTER ? DROP_FILTER : DROP_RATE_LIMIT]++;
	count_port(cpu, in);
	return XDP_DROP;
}

static __always_inline bool start_lookup(struct match *m, __u32 destination)
{
	return read_entry(TABLE4, m, destination >> 16) && read_slot(TABLE4, m, destination >> 8);
}

// fast_path returns an XDP action, or 0 to leave the frame to forward. The
// constant removed is the size of the outer headers that are to come off.
static __always_inline int fast_path(struct xdp_md *ctx, const struct settings *s, const int removed)
{
	void *frame = start_of(ctx), *end = end_of(ctx);
	const struct words *outer = frame + ETH_HLEN, *ip = frame + ETH_HLEN + removed;
	if (unlikely(!s || (void *)(ip + 1) + 4 > end))
		return 0;
	__u32 destination = bpf_ntohl(ip->destination), length = end - (void *)ip;
	// The lookup starts early, so that other work overlaps its wait for memory. Where
	// there are filter rules it starts after them, so that a dropped packet does not wait.
	struct match m = {};
	bool has_rules = !removed && element(&rule_set, 0);
	if (likely(!has_rules) && !start_lookup(&m, destination))
		return 0;

	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	const struct local_filter *filter = element(&local_filter, IPV4);
	if (unlikely(!cpu || !filter))
		return 0;
	__u32 now = bpf_jiffies64(), ifindex = ctx->ingress_ifindex;
	const struct recent_port *recent = &cpu->ports[ifindex % RECENT_PORTS];
	const struct port *in = &recent->port;
	const struct env *e = &(struct env){ctx, IPV4, s, cpu, .in = in, .now = now};
	if (unlikely(recent->ifindex != ifindex || recent->jiffy != now || !is_sent_to(in, frame) || !is_simple(ip, length)))
		return 0;
	if (is_due(ctx, cpu, in))
		return 0;

	if (unlikely(TTL_OF(outer) <= 1 || !is_ordinary(filter, destination) || !is_ordinary(filter, bpf_ntohl(ip->source))))
		return 0;
	if (unlikely(in->flags)) {
		int action = screen(ctx, cpu, in, bpf_ntohl(ip->source));
		if (action != XDP_REDIRECT)
			return action;
	}
	if (unlikely(has_rules) && !start_lookup(&m, destination))
		return 0;
	if (removed) {
		// A path check is addressed to a locator inside too.
		if (unlikely(in_range(e, (struct address){0, destination}) || !is_simple_tunnel(e, outer, removed, length)))
			return 0;
	} else if (unlikely(in->labelled || (PROTOCOL_OF(ip) == IPPROTO_ICMP && in->is_core))) {
		return 0;
	} else if (in->unfinished && checksum_needs(e, ip, PROTOCOL_OF(ip), ETH_HLEN + IP_HEADER, length - IP_HEADER) != NEEDS_NOTHING) {
		return 0;
	}
	if (unlikely(s->mss) && PROTOCOL_OF(ip) == IPPROTO_TCP) {
		const __u8 *tcp = (const __u8 *)(ip + 1);
		if ((void *)(tcp + 14) > end_of(ctx) || tcp[13] & TCP_SYN)
			return 0;
	}

	struct decision d = {};
	if (unlikely(!read_target(TABLE4, &m, (__u64)destination << 32, 0, &d.target)))
		return 0;
	d.target_index = m.slot;
	if (removed ? TARGET_KIND(d.target) == TO_SET : needs_flow(e, d.target))
		d.flow = flow_of((const struct iphdr *)ip, *(const __u32 *)(ip + 1));
	if (unlikely(choose(TABLE4, removed ? bpf_ntohl(outer->destination) : 0, &d) != GO_ON))
		return 0;
	if (d.locator && unlikely(removed || (s->format != ipip_format().id && s->format != udp_format().id)))
		return 0;
	if (unlikely(route(e, &d, (struct address){0, destination}, length, (const struct iphdr *)ip) != GO_ON))
		return 0;

	struct words h = *ip;
	h.checksum = (h.checksum & 0xff00) | (TTL_OF(outer) - 1);
	if (!removed && d.locator) {
		if (unlikely(grow(ctx, d.overhead)))
			return 0;
		h.length = (h.length & 0xffff) | (__u32)bpf_htons(length + d.overhead) << 16;
		h.fragment &= ~FRAGMENT_BITS;
		h.checksum = TTL_OF(&h) | (d.format == udp_format().id ? IPPROTO_UDP : s->protocol) << 8;
		h.destination = bpf_htonl(d.locator);
		cpu->counters[TRANSLATED]++;
	} else {
		if (removed && unlikely(grow(ctx, -removed)))
			return 0;
		cpu->counters[PLAIN]++;
		cpu->counters[RESTORED] += !!removed;
	}
	frame = start_of(ctx);
	if (unlikely(frame + ETH_HLEN + IP_HEADER > end_of(ctx)))
		return XDP_DROP;
	address_frame(frame, d.hop, IPV4);
	put(frame + ETH_HLEN, h);
	if (!removed && d.format == udp_format().id && frame + ETH_HLEN + UDP_OVERHEAD <= end_of(ctx))
		*(struct udp *)(frame + ETH_HLEN + IP_HEADER) = udp_header(e, d.flow, length);
	count_traffic(e, &d, length);
	count_port(cpu, in);
	return bpf_redirect(d.hop->ifindex, 0);
}

// As functions, these do not add to each other's stack, nor to that of forward.

__noinline int fast_plain(struct xdp_md *ctx, const struct settings *s)
{
	return fast_path(ctx, s, 0);
}

__noinline int fast_ipip(struct xdp_md *ctx, const struct settings *s)
{
	return fast_path(ctx, s, IP_HEADER);
}

__noinline int fast_udp(struct xdp_md *ctx, const struct settings *s)
{
	return fast_path(ctx, s, UDP_OVERHEAD);
}

static __always_inline int try_fast_path(struct xdp_md *ctx)
{
	const struct settings *s = element(&settings, IPV4);
	void *frame = start_of(ctx), *end = end_of(ctx);
	const struct words *ip = frame + ETH_HLEN;
	if (unlikely(!s || (void *)(ip + 1) > end || ((struct ethhdr *)frame)->h_proto != bpf_htons(ETH_P_IP)))
		return 0;
	if (in_range(&(struct env){ctx, IPV4, s}, (struct address){0, bpf_ntohl(ip->destination)}))
		return PROTOCOL_OF(ip) == IPPROTO_UDP ? fast_udp(ctx, s) : fast_ipip(ctx, s);
	return fast_plain(ctx, s);
}
