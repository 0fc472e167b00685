// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The Internet checksum, and checksums that a sender has left unfinished.
//
// A sender that offloads checksums puts only the pseudo-header's sum in the
// field, and on a virtual interface the packet arrives like that. The kernel
// knows which packets those are, but does not tell the program, and forgets on a
// redirect. So the program recognizes them by that sum.

#pragma once

#define TCP_AT_CHECKSUM 16
#define UDP_AT_CHECKSUM 6
#define UDP_HEADER 8

// The longest checksum that the program finishes is 4 KiB, one page.
#define CHUNK 256
#define MAX_CHUNKS 16

// What a transport header needs before the packet leaves.
enum { NEEDS_NOTHING, NEEDS_PROGRAM, NEEDS_KERNEL };

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum >> 32) + (__u32)sum;
	sum = (sum >> 16) + (__u16)sum;
	sum = (sum >> 16) + (__u16)sum;
	return (sum >> 16) + sum;
}

// sum_words adds up 2, 4, 5 or 8 words of 32 bits. The compiler would not unroll a loop.
static __always_inline __u64 sum_words(const void *at, const int count)
{
	const __u32 *w = at;
	__u64 sum = (__u64)w[0] + w[1];
	if (count >= 4)
		sum += (__u64)w[2] + w[3];
	if (count >= 5)
		sum += w[4];
	if (count == 8)
		sum += (__u64)w[5] + w[6] + w[7];
	return sum;
}

// pseudo_header_sum takes an IP header that has been checked against the frame's end.
static __always_inline __u16 pseudo_header_sum(const void *ip, const enum family family, __u8 protocol, __u16 length)
{
	__u64 addresses = family == IPV4 ? sum_words(ip + 12, 2) : sum_words(ip + 8, 8);
	return fold(addresses + bpf_htons(protocol) + bpf_htons(length));
}

// The results of examining one position in the search for a tunnel's inner packet.
enum { INNER_NONE, INNER_FINISHED, INNER_UNFINISHED, INNER_MAY_NEST };

// examine_inner looks at a position in the frame that has the version and the
// length of an inner IP header. That packet ends where the outer one does.
__noinline int examine_inner(struct context *ctx, __u32 offset, __u32 length)
{
	const __u8 *ip = start_of(ctx) + (offset & 0x3ff), *end = end_of(ctx);
	if (ip + IP_HEADER > end)
		return INNER_UNFINISHED;
	bool is_ipv4 = ip[0] >> 4 == 4;
	__u8 protocol = is_ipv4 ? ip[9] : ip[6];
	__u32 size = is_ipv4 ? (ip[0] & 15) * 4 : IP6_HEADER;
	switch (protocol) {
	case IPPROTO_TCP:
	case IPPROTO_UDP:
		break;
	case IPPROTO_SCTP:
		return INNER_UNFINISHED;
	case IPPROTO_HOPOPTS:
	case IPPROTO_ROUTING:
	case IPPROTO_DSTOPTS:
		return is_ipv4 ? INNER_NONE : INNER_UNFINISHED;
	default:
		return INNER_MAY_NEST;
	}
	const __u16 *field = (const void *)ip + size + (protocol == IPPROTO_TCP ? TCP_AT_CHECKSUM : UDP_AT_CHECKSUM);
	__u16 pseudo;
	if (is_ipv4)
		pseudo = pseudo_header_sum(ip, IPV4, protocol, length - size);
	else if (ip + IP6_HEADER <= end)
		pseudo = pseudo_header_sum(ip, IPV6, protocol, length - size);
	else
		return INNER_UNFINISHED;
	if ((void *)(field + 1) > (void *)end || *field == pseudo)
		return INNER_UNFINISHED;
	return protocol == IPPROTO_UDP ? INNER_MAY_NEST : INNER_FINISHED;
}

// The smallest inner packet with a checksum is UDP in IPv4.
#define SMALLEST_INNER (IP_HEADER + UDP_HEADER)
// A tunnel's own headers, with an Ethernet header and tags, take at most this
// many bytes. Only Geneve's options are longer, and its first byte counts them.
#define TUNNEL_HEADERS 40
// After one inner header, the search for another covers this many bytes.
#define NESTED_HEADERS 160

// tunnel_is_unfinished reports whether a UDP payload holds an IP packet whose own
// checksum is unfinished. Tunnels use any port, and have headers of many shapes,
// so it looks for an IP header whose length reaches exactly to the payload's end.
// Where the frame's first buffer ends too soon to tell, the answer is yes.
__noinline int tunnel_is_unfinished(struct context *ctx, __u32 offset, __u32 length)
{
	offset &= 0x7f;
	const __u8 *at = start_of(ctx) + offset;
	if ((void *)(at + 4) > end_of(ctx))
		return true;
	__u16 geneve_type = bpf_ntohs(*(const __u16 *)(at + 2));
	if (at[0] < 64 && (geneve_type == ETH_P_TEB || geneve_type == ETH_P_IP || geneve_type == ETH_P_IPV6)) {
		__u32 options = at[0] * 4 & 0xfc;
		offset += options;
		length -= options;
	}
	const __u8 *end = end_of(ctx);
	at = start_of(ctx) + offset;
	int reach = TUNNEL_HEADERS;
	for (int i = 0; i <= reach && (int)length >= SMALLEST_INNER; i += 2, at += 2, length -= 2) {
		if (at + 6 > end)
			return true;
		const __u16 *words = (const __u16 *)at;
		__u8 version = at[0] >> 4;
		if (likely((version != 4 || bpf_ntohs(words[1]) != length) && (version != 6 || bpf_ntohs(words[2]) != length - IP6_HEADER)))
			continue;
		switch (examine_inner(ctx, offset + i, length)) {
		case INNER_FINISHED:
			return false;
		case INNER_UNFINISHED:
			return true;
		case INNER_MAY_NEST:
			reach = NESTED_HEADERS;
		}
	}
	return false;
}

// checksum_needs looks at a packet from a virtual interface. length is that of
// its transport header and data, which start at an offset in the frame. A
// finished checksum that looks unfinished by chance is finished to the same value.
static __always_inline int checksum_needs(const struct env *e, const void *ip, __u8 protocol, __u32 offset, __u16 length)
{
	const void *end = end_of(e->ctx);
	const __u16 *transport = start_of(e->ctx) + offset;
	__u16 field;
	if (protocol == IPPROTO_TCP && (void *)(transport + 10) <= end)
		field = transport[TCP_AT_CHECKSUM / 2];
	else if (protocol == IPPROTO_UDP && (void *)(transport + 4) <= end)
		field = transport[UDP_AT_CHECKSUM / 2];
	else if (e->family == IPV4)
		return protocol == IPPROTO_ICMP ? NEEDS_NOTHING : NEEDS_KERNEL;
	else
		return protocol == IPPROTO_ICMPV6 || protocol == IPPROTO_FRAGMENT ? NEEDS_NOTHING : NEEDS_KERNEL;

	if (field != pseudo_header_sum(ip, e->family, protocol, length)) {
		bool may_be_tunnel = protocol == IPPROTO_UDP && length >= UDP_HEADER + SMALLEST_INNER;
		return may_be_tunnel && tunnel_is_unfinished(e->ctx, offset + UDP_HEADER, length - UDP_HEADER) ? NEEDS_KERNEL : NEEDS_NOTHING;
	}
	if ((void *)transport + (length & (CHUNK * MAX_CHUNKS - 1)) > end || length >= CHUNK * MAX_CHUNKS)
		return NEEDS_KERNEL;
	return NEEDS_PROGRAM;
}

// finish_checksum sums a frame from an offset to its end, and stores the result
// in a field past that offset. It is a global function, so the verifier walks it
// once and not once for each way to get here.
__noinline int finish_checksum(struct context *ctx, __u32 offset, __u32 field_offset)
{
	void *at = start_of(ctx) + (offset & 0x7f), *end = end_of(ctx);
	__u16 *field = at + (field_offset & 0x1f);
	__u64 sum = 0;
	for (int i = 0; i < MAX_CHUNKS && at + CHUNK <= end; i++, at += CHUNK)
		sum += (__u32)bpf_csum_diff(NULL, 0, at, CHUNK, 0);
	for (int i = 0; i < CHUNK / 16 && at + 16 <= end; i++, at += 16)
		sum += sum_words(at, 4);
	for (int i = 0; i < 8 && at + 2 <= end; i++, at += 2)
		sum += *(__u16 *)at;
	if (at + 1 <= end)
		sum += *(__u8 *)at;
	// In UDP a checksum of 0 means none (RFC 768).
	__u16 checksum = ~fold(sum);
	if ((void *)(field + 1) <= end)
		*field = checksum ?: 0xffff;
	return 0;
}
