// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The ipip format: a second IPv4 header, of protocol 254 or 4.

#pragma once

#define PROTOCOL_EXPERIMENT 254

static __always_inline struct format ipip_format(void)
{
	return (struct format){.id = 20, .family = IPV4, .overhead = IP_HEADER};
}

// unwrap_ipv4 restores the packet that starts overhead bytes into an outer one.
// It serves every format that has an outer IPv4 header.
static __always_inline enum counter unwrap_ipv4(struct packet *p, const struct iphdr *outer, const void *end, const int overhead)
{
	const struct iphdr *inner = (const void *)outer + overhead;
	enum counter broken = is_fragment(outer) ? DROP_CORE_FRAGMENT : DROP_MALFORMED;
	__u32 length = bpf_ntohs(outer->tot_len) - overhead;
	if (length < IP_HEADER)
		return broken;
	if ((void *)(inner + 1) > end)
		return PUNT;
	if (inner->version != 4 || inner->ihl < 5 || bpf_ntohs(inner->tot_len) != length)
		return broken;
	if (inner->ihl > 5)
		return PUNT;
	if (!has_valid_checksum(inner, 0) || (is_fragment(outer) && inner->frag_off != outer->frag_off))
		return broken;
	if (inner->saddr != outer->saddr)
		return DROP_SOURCE_MISMATCH;
	int ecn = merge_ecn(inner->tos & ECN_MASK, outer->tos & ECN_MASK);
	if (ecn < 0)
		return DROP_ECN;

	p->v4 = *inner;
	p->v4.ttl = outer->ttl;
	p->v4.tos = (inner->tos & ~ECN_MASK) | ecn;
	p->overhead = overhead;
	// A Linux router in the core knows protocol 4. It may join the TCP inside
	// and segment it again, which leaves the checksums unfinished.
	p->finished = outer->protocol != IPPROTO_IPIP || inner->protocol != IPPROTO_TCP;
	return GO_ON;
}

// wrap_ipv4 writes the inner and the outer header, overhead bytes apart.
static __always_inline bool wrap_ipv4(const struct env *e, struct packet *p, struct iphdr *outer, const void *end, __u32 locator,
				      __u8 protocol, const int overhead)
{
	struct iphdr *inner = (void *)outer + overhead, *h = &p->v4;
	if ((void *)(inner + 1) > end)
		return false;
	// A header that arrived plain goes inside as it is, checksum and all.
	if (p->overhead)
		set_checksum(h, 0);
	*inner = *h;
	h->protocol = protocol;
	h->frag_off &= ~(MORE_FRAGMENTS | OFFSET_MASK);
	h->tot_len = bpf_htons(bpf_ntohs(h->tot_len) + overhead);
	h->daddr = bpf_htonl(locator);
	ipv4_write(e, p, outer);
	return true;
}

static __always_inline enum counter ipip_restore(const struct env *e, struct packet *p, const struct iphdr *ip, const void *end)
{
	if (ip->ihl != 5 || (ip->protocol != PROTOCOL_EXPERIMENT && ip->protocol != IPPROTO_IPIP))
		return GO_ON;
	return unwrap_ipv4(p, ip, end, IP_HEADER);
}

static __always_inline bool ipip_write(const struct env *e, struct packet *p, void *ip, const void *end, __u64 locator, __u32 flow)
{
	return wrap_ipv4(e, p, ip, end, locator, e->settings->protocol, IP_HEADER);
}
