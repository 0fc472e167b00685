// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The format of IPv6: a second IPv6 header (RFC 2473), whose flow label is a hash
// of the inner flow.

#pragma once

static __always_inline struct format ip6_format(void)
{
	return (struct format){.id = 40, .family = IPV6, .overhead = IP6_HEADER, .uses_flow = true};
}

static __always_inline enum counter ip6_restore(const struct env *e, struct packet *p, const struct ipv6_header *outer, const void *end)
{
	const struct ipv6_header *inner = outer + 1;
	if (outer->next != IPPROTO_IPV6)
		return GO_ON;
	if (unlikely(p->v6.length < 2 * IP6_HEADER))
		return DROP_MALFORMED;
	// In p->arrived_with, a locator of 0 would mean that the packet came plain.
	if (unlikely((void *)(inner + 1) > end || !p->v6.destination.low))
		return PUNT;
	p->v6.length -= IP6_HEADER;
	if (unlikely(!is_plain_ipv6(inner) || bpf_ntohs(inner->length) + IP6_HEADER != p->v6.length))
		return DROP_MALFORMED;
	if (unlikely((inner->source[0] ^ outer->source[0]) | (inner->source[1] ^ outer->source[1])))
		return DROP_SOURCE_MISMATCH;
	int ecn = merge_ecn(inner->first >> ECN6_SHIFT & ECN_MASK, outer->first >> ECN6_SHIFT & ECN_MASK);
	if (unlikely(ecn < 0))
		return DROP_ECN;
	p->v6.first = (inner->first & ~(ECN_MASK << ECN6_SHIFT)) | ecn << ECN6_SHIFT;
	p->v6.next = inner->next;
	p->v6.destination = address_of(inner->destination);
	p->overhead = IP6_HEADER;
	return GO_ON;
}

static __always_inline bool ip6_write(const struct env *e, struct packet *p, void *ip, const void *end, __u64 locator, __u32 flow)
{
	struct ipv6_header *outer = ip, *inner = outer + 1;
	if (unlikely((void *)(inner + 1) > end))
		return false;
	inner->first = p->v6.first;
	inner->hop_limit = p->v6.hop_limit;
	outer->first = (p->v6.first & ~FLOW_LABEL) | bpf_htonl(flow >> 12 ?: 1);
	outer->length = bpf_htons(p->v6.length);
	outer->next = IPPROTO_IPV6;
	outer->hop_limit = p->v6.hop_limit - 1;
	outer->source[0] = inner->source[0];
	outer->source[1] = inner->source[1];
	outer->destination[0] = bpf_cpu_to_be64(e->settings->range6);
	outer->destination[1] = bpf_cpu_to_be64(locator);
	return true;
}
