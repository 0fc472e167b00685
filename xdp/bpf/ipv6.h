// SPDX-License-Identifier: MIT OR GPL-2.0-only

// IPv6's part of the packet logic. ipv4.h explains the ipv6_ functions.

#pragma once

#define FLOW_LABEL bpf_htonl(0xfffff)
#define ECN6_SHIFT 12 // in the first word as it is loaded

struct ipv6_header {
	__u32 first; // the version, the traffic class and the flow label
	__u16 length;
	__u8 next;
	__u8 hop_limit;
	__u64 source[2];
	__u64 destination[2];
};

static __always_inline struct address address_of(const __u64 words[2])
{
	return (struct address){bpf_be64_to_cpu(words[0]), bpf_be64_to_cpu(words[1])};
}

// These three take the first half of an address.

static __always_inline bool is_multicast(__u64 high)
{
	return high >> 56 == 0xff;
}

static __always_inline bool is_link_local(__u64 high)
{
	return high >> 54 == 0xfe80 >> 6;
}

static __always_inline bool is_unroutable(__u64 high)
{
	return !high || is_multicast(high) || is_link_local(high);
}

static __always_inline bool is_extension(__u8 next)
{
	return next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_FRAGMENT || next == IPPROTO_AH ||
	       next == IPPROTO_DSTOPTS;
}

// is_plain_ipv6 rules out other versions, and jumbograms.
static __always_inline bool is_plain_ipv6(const struct ipv6_header *h)
{
	return (h->first & 0xf0) == 0x60 && (h->length || h->next != IPPROTO_HOPOPTS);
}

// header_of returns the header that p describes, or NULL if it is past the
// frame's first buffer.
static __always_inline const struct ipv6_header *header_of(const struct env *e, const struct packet *p)
{
	const struct ipv6_header *ip = start_of(e->ctx) + ETH_HLEN + (p->overhead & MAX_OVERHEAD);
	return likely((void *)(ip + 1) <= end_of(e->ctx)) ? ip : NULL;
}

static __always_inline enum counter ipv6_parse(const struct env *e, struct packet *p, const struct ipv6_header *ip, const void *end)
{
	p->v6.length = bpf_ntohs(ip->length) + IP6_HEADER;
	if (unlikely(!measure(e->ctx, p->v6.length, end - (void *)ip, &p->padding, &p->multi_buffer) || !is_plain_ipv6(ip)))
		return DROP_MALFORMED;
	p->v6.first = ip->first;
	p->v6.next = ip->next;
	p->v6.hop_limit = ip->hop_limit;
	p->v6.destination = address_of(ip->destination);
	return GO_ON;
}

// may_need_daemon reports whether a packet that came plain may be an ICMP error
// that the daemon would rewrite, or neighbor discovery that the kernel answers by proxy.
static __always_inline bool may_need_daemon(const struct env *e, const struct packet *p)
{
	if (likely(p->v6.next != IPPROTO_ICMPV6))
		return e->in->is_core && is_extension(p->v6.next) && p->v6.next != IPPROTO_FRAGMENT;
	const void *end = end_of(e->ctx);
	const __u8 *icmp = start_of(e->ctx) + ETH_HLEN + IP6_HEADER;
	const struct ipv6_header *quote = (const struct ipv6_header *)(icmp + 8);
	if ((void *)quote > end || (icmp[0] >= 133 && icmp[0] <= 137))
		return true;
	if (!e->in->is_core || icmp[0] > 4 || p->v6.length < 2 * IP6_HEADER + 8)
		return false;
	return (void *)(quote + 1) > end || in_range(e, address_of(quote->destination));
}

static __always_inline enum counter ipv6_in_transit(const struct env *e, const struct packet *p)
{
	bool local = is_local(destination_of(e, p), IPV6);
	const struct ipv6_header *ip = header_of(e, p);
	if (unlikely(!ip))
		return PUNT;
	__u64 source = bpf_be64_to_cpu(ip->source[0]), destination = p->v6.destination.high;
	if (!p->overhead) {
		if (unlikely(local || is_multicast(destination) || is_link_local(destination) || is_link_local(source)))
			return PASS_LOCAL;
		if (unlikely(may_need_daemon(e, p)))
			return PUNT;
	}
	if (unlikely(is_unroutable(destination) || is_unroutable(source)))
		return DROP_MARTIAN;
	if (unlikely(local))
		return e->in->flags & SERVES_MACHINE ? PUNT : DROP_RESTORED_LOCAL;
	// Every router reads the hop-by-hop options.
	return unlikely(p->v6.hop_limit <= 1 || p->v6.next == IPPROTO_HOPOPTS || p->v6.length > 0xffff) ? PUNT : GO_ON;
}

static __always_inline int ipv6_checksum_needs(const struct env *e, const struct packet *p)
{
	const struct ipv6_header *ip = header_of(e, p);
	if (!ip)
		return NEEDS_KERNEL;
	return checksum_needs(e, ip, p->v6.next, ETH_HLEN + IP6_HEADER + (p->overhead & MAX_OVERHEAD), p->v6.length - IP6_HEADER);
}

// ipv6_mss_needs leaves to the daemon what may be TCP behind an extension header.
static __always_inline int ipv6_mss_needs(const struct env *e, const struct packet *p)
{
	const __u8 *next = transport_of(e, p);
	const void *end = end_of(e->ctx);
	if (p->v6.next == IPPROTO_TCP)
		return mss_needs(next, p->v6.length - IP6_HEADER, end, e->settings->mss);
	return is_extension(p->v6.next) && ((void *)(next + 1) > end || *next != IPPROTO_UDP) ? NEEDS_KERNEL : NEEDS_NOTHING;
}

static __always_inline bool ipv6_flow_hash(const struct env *e, const struct packet *p, __u32 *flow)
{
	const struct ipv6_header *ip = header_of(e, p);
	if (unlikely(!ip))
		return false;
	const __u32 *at = (const __u32 *)(ip + 1);
	__u32 ports = 0;
	if (has_ports(ip->next) && p->v6.length >= IP6_HEADER + 4) {
		if (unlikely((void *)(at + 1) > end_of(e->ctx)))
			return false;
		ports = bpf_ntohl(*at);
	}
	struct address source = address_of(ip->source);
	const __u64 words[] = {source.high, source.low, p->v6.destination.high, p->v6.destination.low};
	__u64 folded = bpf_ntohl(ip->first & FLOW_LABEL);
#pragma unroll
	for (int i = 0; i < 4; i++) {
		folded = folded * GOLDEN + words[i];
		folded ^= folded >> 32;
	}
	*flow = mix_flow(folded, ports, ip->next);
	return true;
}

static __always_inline void ipv6_write(const struct env *e, struct packet *p, struct ipv6_header *ip)
{
	ip->first = p->v6.first;
	ip->hop_limit = p->v6.hop_limit - 1;
}
