// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Reading an IPv6 packet. Its header is read and changed where it lies.

#pragma once

#define IP6_HEADER 40
#define FLOW_LABEL bpf_htonl(0xfffff)
#define ECN6_SHIFT 12 // in the first word as it is loaded

struct header6 {
	__u32 first; // the version, the traffic class and the flow label
	__u16 length;
	__u8 next;
	__u8 hop_limit;
	__u64 source[2];
	__u64 destination[2];
};

// packet6 is a frame as it would be once restored.
struct packet6 {
	struct address destination;
	// arrived_with is the locator of a restored packet, and else 0.
	__u64 arrived_with;
	__u32 first;
	__u32 length;
	__u32 padding;
	__u8 hop_limit;
	bool multi_buffer;
};

static __always_inline struct address address_of(const __u64 words[2])
{
	return (struct address){bpf_be64_to_cpu(words[0]), bpf_be64_to_cpu(words[1])};
}

static __always_inline bool is_group6(__u64 high)
{
	return high >> 56 == 0xff;
}

static __always_inline bool is_link_local(__u64 high)
{
	return high >> 54 == 0xfe80 >> 6;
}

static __always_inline bool is_martian6(__u64 high)
{
	return !high || is_group6(high) || is_link_local(high);
}

static __always_inline bool is_local6(struct address a)
{
	const struct local_filter *filter = element(&local_filter, 1);
	__u64 folded = a.high ^ a.low;
	return filter && unlikely(may_be_local(filter, folded ^ folded >> 32)) && bpf_map_lookup_elem(&locals6, &a);
}

static __always_inline bool is_extension(__u8 next)
{
	return next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_FRAGMENT || next == IPPROTO_AH ||
	       next == IPPROTO_DSTOPTS;
}

// is_sound6 rules out other versions, and jumbograms.
static __always_inline bool is_sound6(const struct header6 *h)
{
	return (h->first & 0xf0) == 0x60 && (h->length || h->next != IPPROTO_HOPOPTS);
}

static __always_inline enum counter unwrap6(struct packet6 *p, const struct header6 *outer, const void *end)
{
	const struct header6 *inner = outer + 1;
	if (unlikely(p->length < 2 * IP6_HEADER))
		return DROP_MALFORMED;
	// To choose, a locator of 0 would mean that the packet came plain.
	if (unlikely((void *)(inner + 1) > end || !p->destination.low))
		return HANDED_OVER;
	p->length -= IP6_HEADER;
	if (unlikely(!is_sound6(inner) || bpf_ntohs(inner->length) + IP6_HEADER != p->length))
		return DROP_MALFORMED;
	if (unlikely((inner->source[0] ^ outer->source[0]) | (inner->source[1] ^ outer->source[1])))
		return DROP_SOURCE_MISMATCH;
	int ecn = merge_ecn(inner->first >> ECN6_SHIFT & ECN_MASK, outer->first >> ECN6_SHIFT & ECN_MASK);
	if (unlikely(ecn < 0))
		return DROP_ECN;
	p->first = (inner->first & ~(ECN_MASK << ECN6_SHIFT)) | ecn << ECN6_SHIFT;
	p->arrived_with = p->destination.low;
	p->destination = address_of(inner->destination);
	return GO_ON;
}

// parse6 checks a frame and fills in p, restoring it if it may be.
static __always_inline enum counter parse6(struct context *ctx, const struct settings *s, bool from_core, struct packet6 *p)
{
	void *end = end_of(ctx);
	const struct header6 *ip = start_of(ctx) + ETH_HLEN;
	if (unlikely((void *)(ip + 1) > end))
		return length_of(ctx) < ETH_HLEN + IP6_HEADER ? DROP_MALFORMED : HANDED_OVER;
	p->length = bpf_ntohs(ip->length) + IP6_HEADER;
	if (unlikely(!measure(ctx, p->length, end - (void *)ip, &p->padding, &p->multi_buffer) || !is_sound6(ip)))
		return DROP_MALFORMED;
	p->first = ip->first;
	p->hop_limit = ip->hop_limit;
	p->destination = address_of(ip->destination);
	if (from_core && p->destination.high == s->range6 && ip->next == IPPROTO_IPV6)
		return unwrap6(p, ip, end);
	return GO_ON;
}

// needs_go reports whether a packet that came plain may be an error that the Go
// path would rewrite, or neighbor discovery that the kernel answers by proxy.
static __always_inline bool needs_go(const struct settings *s, const struct packet6 *p, const struct header6 *ip,
				     const void *end, bool from_core)
{
	if (likely(ip->next != IPPROTO_ICMPV6))
		return from_core && is_extension(ip->next) && ip->next != IPPROTO_FRAGMENT;
	const __u8 *icmp = (const __u8 *)(ip + 1);
	const struct header6 *quote = (const struct header6 *)(icmp + 8);
	if ((void *)quote > end || (icmp[0] >= 133 && icmp[0] <= 137))
		return true;
	if (!from_core || icmp[0] > 4 || p->length < 2 * IP6_HEADER + 8)
		return false;
	return (void *)(quote + 1) > end || bpf_be64_to_cpu(quote->destination[0]) == s->range6;
}

// in_transit6 takes the header that p describes.
static __always_inline enum counter in_transit6(const struct settings *s, const struct packet6 *p, const struct header6 *ip,
						const void *end, bool from_core)
{
	__u64 source = bpf_be64_to_cpu(ip->source[0]), destination = p->destination.high;
	bool local = is_local6(p->destination);
	if (!p->arrived_with) {
		if (unlikely(local || is_group6(destination) || is_link_local(destination) || is_link_local(source)))
			return PASS_LOCAL;
		if (unlikely(needs_go(s, p, ip, end, from_core)))
			return HANDED_OVER;
	}
	if (unlikely(is_martian6(destination) || is_martian6(source)))
		return DROP_MARTIAN;
	if (unlikely(local))
		return DROP_RESTORED_LOCAL;
	// Every router reads the hop-by-hop options.
	return unlikely(p->hop_limit <= 1 || ip->next == IPPROTO_HOPOPTS || p->length > 0xffff) ? HANDED_OVER : GO_ON;
}

// flow_hash6 is translate's flowHash. It fails if the ports are out of reach.
static __always_inline bool flow_hash6(const struct packet6 *p, const struct header6 *ip, const void *end, __u32 *flow)
{
	const __u32 *at = (const __u32 *)(ip + 1);
	__u32 ports = 0;
	if (has_ports(ip->next) && p->length >= IP6_HEADER + 4) {
		if (unlikely((void *)(at + 1) > end))
			return false;
		ports = bpf_ntohl(*at);
	}
	struct address source = address_of(ip->source);
	const __u64 words[] = {source.high, source.low, p->destination.high, p->destination.low};
	__u64 folded = bpf_ntohl(ip->first & FLOW_LABEL);
#pragma unroll
	for (int i = 0; i < 4; i++) {
		folded = folded * GOLDEN + words[i];
		folded ^= folded >> 32;
	}
	*flow = mix_flow(folded, ports, ip->next);
	return true;
}
