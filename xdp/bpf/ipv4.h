// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Reading an IPv4 packet, and restoring it in a copy of its header.

#pragma once

#define IP_HEADER 20
#define MORE_FRAGMENTS bpf_htons(0x2000)
#define OFFSET_MASK bpf_htons(0x1fff)
#define PROTOCOL_EXPERIMENT 254

// The udp format's header, and all that it adds.
struct udp {
	__u16 source;
	__u16 destination;
	__u16 length;
	__u16 checksum;
};

#define UDP_OVERHEAD (IP_HEADER + 8)

#define MARK_SIZE 8
#define MARK_START bpf_htons(0xde08)
#define MARK_END bpf_htons(0x0100)

// packet is a frame as it would be once restored.
struct packet {
	// h has no options. Its checksum is stale.
	struct iphdr h;
	// overhead is what restoring takes away, and is 0 for a plain packet.
	__u32 overhead;
	// arrived_with is the locator of a restored packet.
	__u32 arrived_with;
	__u32 padding;
	bool multi_buffer;
	// came_as_ipip marks protocol 4, which a Linux router in the core knows. It
	// may join such packets and cut them up again, with unfinished checksums.
	bool came_as_ipip;
};

static __always_inline bool is_fragment(const struct iphdr *h)
{
	return h->frag_off & (MORE_FRAGMENTS | OFFSET_MASK);
}

static __always_inline bool is_group(__u32 address)
{
	return address >> 28 == 0xe || address == 0xffffffff;
}

static __always_inline bool is_martian(__u32 address)
{
	return address >> 24 == 0 || address >> 24 == 127 || is_group(address);
}

static __always_inline enum counter remove_mark(struct packet *p, const struct iphdr *ip, const void *end)
{
	const __u16 *mark = (const __u16 *)(ip + 1);
	if ((void *)(mark + 4) > end || mark[0] != MARK_START)
		return HANDED_OVER;
	if (fold(header_sum(ip) + mark[0] + mark[1] + mark[2] + mark[3]) != 0xffff)
		return DROP_MALFORMED;
	p->h.ihl = 5;
	p->h.tot_len = bpf_htons(bpf_ntohs(ip->tot_len) - MARK_SIZE);
	p->h.daddr = mark[1] | (__u32)mark[2] << 16;
	p->overhead = MARK_SIZE;
	return GO_ON;
}

// unwrap takes off overhead bytes of outer headers.
static __always_inline enum counter unwrap(struct packet *p, const struct iphdr *outer, const void *end, const int overhead)
{
	const struct iphdr *inner = (const void *)outer + overhead;
	enum counter broken = is_fragment(outer) ? DROP_CORE_FRAGMENT : DROP_MALFORMED;
	__u32 length = bpf_ntohs(outer->tot_len) - overhead;
	if (length < IP_HEADER)
		return broken;
	if ((void *)(inner + 1) > end)
		return HANDED_OVER;
	if (inner->version != 4 || inner->ihl < 5 || bpf_ntohs(inner->tot_len) != length)
		return broken;
	if (inner->ihl > 5)
		return HANDED_OVER;
	if (fold(header_sum(inner)) != 0xffff || (is_fragment(outer) && inner->frag_off != outer->frag_off))
		return broken;
	if (inner->saddr != outer->saddr)
		return DROP_SOURCE_MISMATCH;

	p->h = *inner;
	p->h.ttl = outer->ttl;
	p->overhead = overhead;
	p->came_as_ipip = outer->protocol == IPPROTO_IPIP;
	int ecn = merge_ecn(inner->tos & ECN_MASK, outer->tos & ECN_MASK);
	if (ecn < 0)
		return DROP_ECN;
	p->h.tos = (inner->tos & ~ECN_MASK) | ecn;
	return GO_ON;
}

// unwrap_udp takes any UDP packet to a locator, and leaves alone what is not ours.
static __always_inline enum counter unwrap_udp(const struct settings *s, struct packet *p, const struct iphdr *outer, const void *end)
{
	const struct udp *udp = (const struct udp *)(outer + 1);
	__u32 length = bpf_ntohs(outer->tot_len);
	if (outer->frag_off & OFFSET_MASK)
		return s->overhead == UDP_OVERHEAD ? DROP_CORE_FRAGMENT : GO_ON;
	if (length < UDP_OVERHEAD)
		return GO_ON;
	if ((void *)(udp + 1) > end)
		return HANDED_OVER;
	if (bpf_ntohs(udp->destination) != s->port)
		return GO_ON;
	if (is_fragment(outer))
		return DROP_CORE_FRAGMENT;
	return bpf_ntohs(udp->length) == length - IP_HEADER ? unwrap(p, outer, end, UDP_OVERHEAD) : DROP_MALFORMED;
}

// udp_for returns the header in front of a packet of some length.
static __always_inline struct udp udp_for(const struct settings *s, __u32 flow, __u32 length)
{
	return (struct udp){bpf_htons(0xc000 | flow >> 18), bpf_htons(s->port), bpf_htons(length + sizeof(struct udp))};
}

// may_quote_locator reports whether the Go path might rewrite this packet.
static __always_inline bool may_quote_locator(const struct settings *s, const struct iphdr *ip, const void *end)
{
	const __u8 *icmp = (const __u8 *)(ip + 1);
	const struct iphdr *quote = (const struct iphdr *)(icmp + 8);
	if (ip->protocol != IPPROTO_ICMP || bpf_ntohs(ip->tot_len) < 2 * IP_HEADER + 8)
		return false;
	if ((void *)(quote + 1) > end)
		return true;
	return (icmp[0] == 3 || icmp[0] == 11 || icmp[0] == 12) && in_range(s, bpf_ntohl(quote->daddr));
}

// parse checks a frame and fills in p, restoring it if it may be.
static __always_inline enum counter parse(struct context *ctx, const struct settings *s, bool from_core, struct packet *p)
{
	void *end = end_of(ctx);
	const struct iphdr *ip = start_of(ctx) + ETH_HLEN;
	if ((void *)(ip + 1) > end)
		return length_of(ctx) < ETH_HLEN + IP_HEADER ? DROP_MALFORMED : HANDED_OVER;
	__u32 length = bpf_ntohs(ip->tot_len);
	if (!measure(ctx, length, end - (void *)ip, &p->padding, &p->multi_buffer))
		return DROP_MALFORMED;
	if (ip->version != 4 || ip->ihl < 5 || length < ip->ihl * 4)
		return DROP_MALFORMED;

	p->h = *ip;
	bool to_locator = from_core && in_range(s, bpf_ntohl(ip->daddr));
	if (to_locator)
		p->arrived_with = bpf_ntohl(ip->daddr);
	if (to_locator && ip->ihl == 7)
		return remove_mark(p, ip, end);
	if (ip->ihl != 5)
		return HANDED_OVER;
	if (fold(header_sum(ip)) != 0xffff)
		return DROP_MALFORMED;
	if (to_locator && (ip->protocol == PROTOCOL_EXPERIMENT || ip->protocol == IPPROTO_IPIP))
		return unwrap(p, ip, end, IP_HEADER);
	if (to_locator && ip->protocol == IPPROTO_UDP) {
		enum counter verdict = unwrap_udp(s, p, ip, end);
		if (verdict != GO_ON || p->overhead)
			return verdict;
	}
	p->arrived_with = 0;
	return from_core && may_quote_locator(s, ip, end) ? HANDED_OVER : GO_ON;
}

static __always_inline enum counter in_transit(const struct packet *p)
{
	__u32 destination = bpf_ntohl(p->h.daddr);
	bool local = is_local(destination);
	if (!p->overhead && (local || is_group(destination)))
		return PASS_LOCAL;
	if (is_martian(destination) || is_martian(bpf_ntohl(p->h.saddr)))
		return DROP_MARTIAN;
	if (local)
		return DROP_RESTORED_LOCAL;
	// The kernel refuses a packet that claims to be its own, unless told not to.
	return p->h.ttl <= 1 || is_local(bpf_ntohl(p->h.saddr)) ? HANDED_OVER : GO_ON;
}

static __always_inline bool shows_ports(const struct iphdr *h)
{
	return has_ports(h->protocol) && !is_fragment(h) && bpf_ntohs(h->tot_len) >= IP_HEADER + 4;
}

// flow_of is translate's flowHash, given the four bytes after the header.
static __always_inline __u32 flow_of(const struct iphdr *h, __u32 ports)
{
	__u64 addresses = (__u64)bpf_ntohl(h->saddr) << 32 | bpf_ntohl(h->daddr);
	return mix_flow(addresses, shows_ports(h) ? bpf_ntohl(ports) : 0, h->protocol);
}

// flow_hash fails if the ports are out of reach.
static __always_inline bool flow_hash(struct context *ctx, const struct packet *p, __u32 *flow)
{
	const __u32 *ports = start_of(ctx) + ETH_HLEN + IP_HEADER + (p->overhead & 0x1f);
	if ((void *)(ports + 1) <= end_of(ctx))
		*flow = flow_of(&p->h, *ports);
	else if (shows_ports(&p->h))
		return false;
	else
		*flow = flow_of(&p->h, 0);
	return true;
}
