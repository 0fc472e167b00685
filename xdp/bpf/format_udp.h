// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The udp format: ipip with a UDP header in between, whose source port is a hash
// of the flow.

#pragma once

#include "format_ipip.h"

#define UDP_OVERHEAD (IP_HEADER + UDP_HEADER)

struct udp {
	__u16 source;
	__u16 destination;
	__u16 length;
	__u16 checksum;
};

static __always_inline struct format udp_format(void)
{
	return (struct format){.id = 28, .family = IPV4, .overhead = UDP_OVERHEAD, .uses_flow = true};
}

// udp_header returns the header in front of an inner packet of some length.
static __always_inline struct udp udp_header(const struct env *e, __u32 flow, __u32 length)
{
	return (struct udp){bpf_htons(0xc000 | flow >> 18), bpf_htons(e->settings->port), bpf_htons(length + UDP_HEADER)};
}

static __always_inline enum counter udp_restore(const struct env *e, struct packet *p, const struct iphdr *ip, const void *end)
{
	const struct udp *udp = (const struct udp *)(ip + 1);
	__u32 length = bpf_ntohs(ip->tot_len);
	if (ip->ihl != 5 || ip->protocol != IPPROTO_UDP)
		return GO_ON;
	// A later fragment has no port, so only a box that sends this format takes it for ours.
	if (ip->frag_off & OFFSET_MASK)
		return e->settings->format == udp_format().id ? DROP_CORE_FRAGMENT : GO_ON;
	if (length < UDP_OVERHEAD)
		return GO_ON;
	if ((void *)(udp + 1) > end)
		return PUNT;
	if (bpf_ntohs(udp->destination) != e->settings->port)
		return GO_ON;
	if (is_fragment(ip))
		return DROP_CORE_FRAGMENT;
	return bpf_ntohs(udp->length) == length - IP_HEADER ? unwrap_ipv4(p, ip, end, UDP_OVERHEAD) : DROP_MALFORMED;
}

static __always_inline bool udp_write(const struct env *e, struct packet *p, void *ip, const void *end, __u64 locator, __u32 flow)
{
	struct udp udp = udp_header(e, flow, packet_length(e, p));
	if (!wrap_ipv4(e, p, ip, end, locator, IPPROTO_UDP, UDP_OVERHEAD))
		return false;
	*(struct udp *)(ip + IP_HEADER) = udp;
	return true;
}
