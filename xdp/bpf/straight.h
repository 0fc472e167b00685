// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The straight path, for the IPv4 packet that needs nothing special. It makes
// no decision of its own: at the first doubt it leaves the frame, untouched, to
// the general path. What it gains is a processor that reaches the next packet's
// lookup while it still waits for this one's.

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

static __always_inline __u64 sum_of(const struct words *h)
{
	return (__u64)h->length + h->fragment + h->checksum + h->source + h->destination;
}

// is_simple reports whether a header is valid, has no options, and starts a
// packet of exactly this length.
static __always_inline bool is_simple(const struct words *h, __u32 length)
{
	return (h->length & 0xffff00ff) == ((__u32)bpf_htons(length) << 16 | 0x45) && fold(sum_of(h)) == 0xffff;
}

// put writes a header, whose third word is given without a checksum.
static __always_inline void put(struct words *at, struct words h)
{
	h.checksum |= ~fold(sum_of(&h)) << 16;
	*at = h;
}

// is_ordinary reports whether an address is certainly neither martian nor ours.
static __always_inline bool is_ordinary(const struct local_filter *filter, __u32 address)
{
	return (address >> 24) - 1 < 223 && address >> 24 != 127 && !may_be_local(filter, address);
}

// straight returns an XDP action, or 0 to leave the frame to the general path.
// The constant inside is the size of the outer headers that are to come off.
static __always_inline int straight(struct xdp_md *ctx, const struct settings *s, const int inside)
{
	void *frame = start_of(ctx), *end = end_of(ctx);
	const struct words *outer = frame + ETH_HLEN, *ip = frame + ETH_HLEN + inside;
	if (unlikely(!s || (void *)(ip + 1) + 4 > end))
		return 0;
	__u32 destination = bpf_ntohl(ip->destination), length = end - (void *)ip;
	struct match m;
	if (!read_entry(TABLE4, &m, destination >> 16) || !read_slot(TABLE4, &m, destination >> 8))
		return 0;

	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	const struct local_filter *filter = element(&local_filter, 0);
	if (unlikely(!cpu || !filter))
		return 0;
	__u32 now = bpf_jiffies64(), ifindex = ctx->ingress_ifindex;
	const struct recent_port *recent = &cpu->ports[ifindex % RECENT_PORTS];
	const struct port *in = &recent->port;
	if (unlikely(recent->ifindex != ifindex || recent->jiffy != now || in->slowed || !is_sent_to(in, frame) || !is_simple(ip, length)))
		return 0;

	if (unlikely(TTL_OF(outer) <= 1 || !is_ordinary(filter, destination) || !is_ordinary(filter, bpf_ntohl(ip->source))))
		return 0;
	__u32 arrived_with = 0;
	if (inside) {
		if (unlikely(!in->is_core || in_range(s, destination) || !is_simple(outer, length + inside) || outer->fragment & FRAGMENT_BITS ||
			     outer->source != ip->source || (outer->length ^ ip->length) & ECN_BITS))
			return 0;
		const struct udp *udp = (const struct udp *)(outer + 1);
		if (inside == UDP_OVERHEAD) {
			if (unlikely(PROTOCOL_OF(outer) != IPPROTO_UDP || bpf_ntohs(udp->destination) != s->port ||
				     bpf_ntohs(udp->length) != length + sizeof(*udp)))
				return 0;
		} else if (PROTOCOL_OF(outer) != PROTOCOL_EXPERIMENT && unlikely(PROTOCOL_OF(outer) != IPPROTO_IPIP || in->unfinished)) {
			return 0;
		}
		if (unlikely(!(arrived_with = bpf_ntohl(outer->destination))))
			return 0;
	} else if (unlikely(in->labelled || (PROTOCOL_OF(ip) == IPPROTO_ICMP && in->is_core))) {
		return 0;
	} else if (in->unfinished && checksum_needs((const struct iphdr *)ip, (const __u16 *)(ip + 1), end) != NEEDS_NOTHING) {
		return 0;
	}
	if (unlikely(s->mss) && PROTOCOL_OF(ip) == IPPROTO_TCP) {
		const __u8 *tcp = (const __u8 *)(ip + 1);
		if ((void *)(tcp + 14) > end || tcp[13] & TCP_SYN)
			return 0;
	}

	__u64 target;
	if (unlikely(!read_target(TABLE4, &m, (__u64)destination << 32, 0, &target)))
		return 0;
	__u32 flow = 0;
	if (inside ? TARGET_KIND(target) == TO_SET : needs_flow(s, target))
		flow = flow_of((const struct iphdr *)ip, *(const __u32 *)(ip + 1));
	struct way w = {};
	if (unlikely(choose(TABLE4, m.slot, target, arrived_with, flow, &w) != GO_ON))
		return 0;

	__u32 toward = destination, size = length, overhead = s->overhead;
	if (w.exit_port) {
		toward = READ_ONCE(w.exit->low);
	} else if (w.locator) {
		size += overhead;
		if (unlikely(inside || overhead == MARK_SIZE || is_too_big(s, &w, size)))
			return 0;
		toward = toward_locator(ctx, s, cpu, now, m.slot, target, &w, size);
	}
	const struct hop *hop = find_hop(ctx, cpu, now, toward, bucket_of(s, &w, ip->source, ip->destination, flow), size);
	if (unlikely(!hop || !hop->ifindex || guard(in_range(s, destination), &w, hop, in->is_core) != GO_ON))
		return 0;

	struct words h = *ip;
	h.checksum = (h.checksum & 0xff00) | (TTL_OF(outer) - 1);
	if (!inside && w.locator) {
		if (unlikely(grow(ctx, overhead)))
			return 0;
		h.length = (h.length & 0xffff) | (__u32)bpf_htons(size) << 16;
		h.fragment &= ~FRAGMENT_BITS;
		h.checksum = TTL_OF(&h) | (overhead == UDP_OVERHEAD ? IPPROTO_UDP : s->protocol) << 8;
		h.destination = bpf_htonl(w.locator);
		cpu->counters[TRANSLATED]++;
	} else {
		if (inside && unlikely(grow(ctx, -inside)))
			return 0;
		cpu->counters[PLAIN]++;
		cpu->counters[RESTORED] += !!inside;
	}
	frame = start_of(ctx);
	if (unlikely(frame + ETH_HLEN + IP_HEADER > end_of(ctx)))
		return XDP_DROP;
	address_frame(frame, hop, ETH_P_IP);
	put(frame + ETH_HLEN, h);
	if (!inside && size - length == UDP_OVERHEAD && frame + ETH_HLEN + UDP_OVERHEAD <= end_of(ctx))
		*(struct udp *)(frame + ETH_HLEN + IP_HEADER) = udp_for(s, flow, length);
	if (w.counted)
		count_traffic(TABLE4, now, m.slot, w.exit_index, length);
	count_port(cpu, in);
	return bpf_redirect(hop->ifindex, 0);
}

// These are functions so that their stacks do not add to the general path's.

__noinline int straight_plain(struct xdp_md *ctx, const struct settings *s)
{
	return straight(ctx, s, 0);
}

__noinline int straight_ipip(struct xdp_md *ctx, const struct settings *s)
{
	return straight(ctx, s, IP_HEADER);
}

__noinline int straight_udp(struct xdp_md *ctx, const struct settings *s)
{
	return straight(ctx, s, UDP_OVERHEAD);
}

static __always_inline int try_straight(struct xdp_md *ctx)
{
	const struct settings *s = element(&settings, 0);
	void *frame = start_of(ctx), *end = end_of(ctx);
	const struct words *ip = frame + ETH_HLEN;
	if (unlikely(!s || (void *)(ip + 1) > end || ((struct ethhdr *)frame)->h_proto != bpf_htons(ETH_P_IP)))
		return 0;
	if (in_range(s, bpf_ntohl(ip->destination)))
		return PROTOCOL_OF(ip) == IPPROTO_UDP ? straight_udp(ctx, s) : straight_ipip(ctx, s);
	return straight_plain(ctx, s);
}
