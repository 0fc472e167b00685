// SPDX-License-Identifier: MIT OR GPL-2.0-only

// IPv4's part of the packet logic. ipv6.h has the same ipv4_ functions for IPv6.

#pragma once

#define MORE_FRAGMENTS bpf_htons(0x2000)
#define OFFSET_MASK bpf_htons(0x1fff)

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

static __always_inline bool has_valid_checksum(const struct iphdr *h, __u64 sum_of_options)
{
	return fold(sum_words(h, 5) + sum_of_options) == 0xffff;
}

static __always_inline void set_checksum(struct iphdr *h, __u64 sum_of_options)
{
	h->check = 0;
	h->check = ~fold(sum_words(h, 5) + sum_of_options);
}

// ipv4_parse checks the frame's outermost header and describes it in p. Whoever
// reads a header's options checks its checksum.
static __always_inline enum counter ipv4_parse(const struct env *e, struct packet *p, const struct iphdr *ip, const void *end)
{
	__u32 length = bpf_ntohs(ip->tot_len);
	if (!measure(e->ctx, length, end - (void *)ip, &p->padding, &p->multi_buffer))
		return DROP_MALFORMED;
	if (ip->version != 4 || ip->ihl < 5 || length < ip->ihl * 4 || (ip->ihl == 5 && !has_valid_checksum(ip, 0)))
		return DROP_MALFORMED;
	p->v4 = *ip;
	return GO_ON;
}

// may_quote_locator reports whether a packet may be an ICMP error about a
// translated packet, which the daemon would rewrite.
static __always_inline bool may_quote_locator(const struct env *e, const struct packet *p)
{
	if (p->v4.protocol != IPPROTO_ICMP || bpf_ntohs(p->v4.tot_len) < 2 * IP_HEADER + 8)
		return false;
	const __u8 *icmp = start_of(e->ctx) + ETH_HLEN + IP_HEADER;
	const struct iphdr *quote = (const struct iphdr *)(icmp + 8);
	if ((void *)(quote + 1) > end_of(e->ctx))
		return true;
	return (icmp[0] == 3 || icmp[0] == 11 || icmp[0] == 12) && in_range(e, (struct address){0, bpf_ntohl(quote->daddr)});
}

// ipv4_in_transit returns GO_ON for a packet that the program may forward.
static __always_inline enum counter ipv4_in_transit(const struct env *e, const struct packet *p)
{
	if (!p->overhead && (p->v4.ihl != 5 || (e->in->is_core && may_quote_locator(e, p))))
		return PUNT;
	__u32 destination = bpf_ntohl(p->v4.daddr);
	bool local = is_local((struct address){0, destination}, IPV4);
	if (!p->overhead && (local || is_group(destination)))
		return PASS_LOCAL;
	if (is_martian(destination) || is_martian(bpf_ntohl(p->v4.saddr)))
		return DROP_MARTIAN;
	if (local)
		return e->in->flags & SERVES_MACHINE ? PUNT : DROP_RESTORED_LOCAL;
	// Whether a packet may claim one of the machine's addresses is the kernel's setting.
	return p->v4.ttl <= 1 || (!is_own(e->in) && is_local((struct address){0, bpf_ntohl(p->v4.saddr)}, IPV4)) ? PUNT : GO_ON;
}

static __always_inline int ipv4_checksum_needs(const struct env *e, const struct packet *p)
{
	if (p->finished || is_fragment(&p->v4))
		return NEEDS_NOTHING;
	return checksum_needs(e, &p->v4, p->v4.protocol, ETH_HLEN + IP_HEADER + (p->overhead & MAX_OVERHEAD), packet_length(e, p) - IP_HEADER);
}

static __always_inline int ipv4_mss_needs(const struct env *e, const struct packet *p)
{
	if (p->v4.protocol != IPPROTO_TCP || p->v4.frag_off & OFFSET_MASK)
		return NEEDS_NOTHING;
	return mss_needs(transport_of(e, p), packet_length(e, p) - IP_HEADER, end_of(e->ctx), e->settings->mss);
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

// ipv4_flow_hash fails if the ports are past the frame's first buffer.
static __always_inline bool ipv4_flow_hash(const struct env *e, const struct packet *p, __u32 *flow)
{
	const __u32 *ports = transport_of(e, p);
	if ((void *)(ports + 1) <= end_of(e->ctx))
		*flow = flow_of(&p->v4, *ports);
	else if (shows_ports(&p->v4))
		return false;
	else
		*flow = flow_of(&p->v4, 0);
	return true;
}

// ipv4_write writes the frame's first IP header from p, one hop on.
static __always_inline void ipv4_write(const struct env *e, struct packet *p, struct iphdr *ip)
{
	p->v4.ttl--;
	set_checksum(&p->v4, 0);
	*ip = p->v4;
}
