// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Checksums, flows, and the two things that are done to a TCP or UDP header.

#pragma once

#define TCP_SYN 0x02
#define TCP_AT_CHECKSUM 16
#define UDP_AT_CHECKSUM 6
#define TCP_OPTION_MSS bpf_htons(0x0204)

// The longest checksum that the program finishes is 4 KiB, one page.
#define CHUNK 256
#define MAX_CHUNKS 16

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum >> 32) + (__u32)sum;
	sum = (sum >> 16) + (__u16)sum;
	sum = (sum >> 16) + (__u16)sum;
	return (sum >> 16) + sum;
}

static __always_inline __u64 header_sum(const struct iphdr *h)
{
	const __u32 *words = (const __u32 *)h;
	return (__u64)words[0] + words[1] + words[2] + words[3] + words[4];
}

// seal writes the checksum of a header whose options add up to extra.
static __always_inline void seal(struct iphdr *h, __u64 extra)
{
	h->check = 0;
	h->check = ~fold(header_sum(h) + extra);
}

#define ECN_MASK 3
enum { NOT_ECT, ECT_1, ECT_0, CE };

// merge_ecn returns the field of a restored packet, or -1 if the packet is to be
// dropped (RFC 6040 section 4.2).
static __always_inline int merge_ecn(__u8 inner, __u8 outer)
{
	if (outer == CE)
		return inner == NOT_ECT ? -1 : CE;
	return outer == ECT_1 && inner == ECT_0 ? ECT_1 : inner;
}

#define GOLDEN 0x9e3779b97f4a7c15

// mix_flow is translate's mixFlow. Its arguments are in host order.
static __always_inline __u32 mix_flow(__u64 addresses, __u32 ports, __u8 protocol)
{
	__u64 x = addresses * GOLDEN;
	x ^= x >> 32 ^ (__u64)ports << 8 ^ protocol;
	return x * GOLDEN >> 32;
}

static __always_inline bool has_ports(__u8 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP;
}

// What the transport header needs before the packet leaves.
enum { NEEDS_NOTHING, NEEDS_PROGRAM, NEEDS_KERNEL };

// transport_needs looks at a packet from a virtual interface, where a sender
// that offloads checksums leaves only the pseudo-header's sum in the field.
// The kernel knows which packets those are, but forgets on a redirect. A
// finished checksum that looks the same by chance is finished to itself.
static __always_inline int transport_needs(__u8 protocol, __u64 address_sum, __u16 length, const __u16 *transport,
					   const void *end)
{
	__u16 field;
	if (protocol == IPPROTO_TCP && (void *)(transport + 10) <= end) {
		field = transport[TCP_AT_CHECKSUM / 2];
	} else if (protocol == IPPROTO_UDP && (void *)(transport + 4) <= end) {
		// In VXLAN and Geneve it may be the inner checksum that is unfinished.
		__u16 port = bpf_ntohs(transport[1]);
		if (port == 4789 || port == 8472 || port == 6081)
			return NEEDS_KERNEL;
		field = transport[UDP_AT_CHECKSUM / 2];
	} else {
		return NEEDS_KERNEL;
	}
	if (field != fold(address_sum + bpf_htons(protocol) + bpf_htons(length)))
		return NEEDS_NOTHING;
	if ((void *)transport + (length & (CHUNK * MAX_CHUNKS - 1)) > end || length >= CHUNK * MAX_CHUNKS)
		return NEEDS_KERNEL;
	return NEEDS_PROGRAM;
}

static __always_inline int checksum_needs(const struct iphdr *h, const __u16 *transport, const void *end)
{
	if (h->protocol == IPPROTO_ICMP)
		return NEEDS_NOTHING;
	return transport_needs(h->protocol, (__u64)h->saddr + h->daddr, bpf_ntohs(h->tot_len) - sizeof(*h), transport, end);
}

// must_cut reports whether a packet in transit has to pass the cutter, given
// what its checksum needs; tc.h explains.
static __always_inline bool must_cut(struct context *ctx, const struct cpu *cpu, const struct port *in, int checksum)
{
#if ON_TC
	return in->unfinished && (ctx->gso_size || checksum != NEEDS_NOTHING || cpu->cut_sent != cpu->cut_seen);
#else
	return false;
#endif
}

// finish_checksum sums a frame from an offset to its end, and stores the result
// in a field past that offset. Like clamp_mss it is a global function, so the
// verifier walks it once and not once for each way to get here.
__noinline int finish_checksum(struct context *ctx, __u32 offset, __u32 field_offset)
{
	void *at = start_of(ctx) + (offset & 0x7f), *end = end_of(ctx);
	__u16 *field = at + (field_offset & 0x1f);
	__u64 sum = 0;
	for (int i = 0; i < MAX_CHUNKS && at + CHUNK <= end; i++, at += CHUNK)
		sum += (__u32)bpf_csum_diff(NULL, 0, at, CHUNK, 0);
	for (int i = 0; i < CHUNK / 16 && at + 16 <= end; i++, at += 16)
		sum += (__u64)((__u32 *)at)[0] + ((__u32 *)at)[1] + ((__u32 *)at)[2] + ((__u32 *)at)[3];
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

// mss_needs leaves to the Go path a SYN whose first option is not the MSS.
static __always_inline int mss_needs(const __u8 *tcp, __u32 length, const void *end, __u16 limit)
{
	if (length < 24)
		return NEEDS_NOTHING;
	if ((void *)(tcp + 24) > end)
		return NEEDS_KERNEL;
	if (!(tcp[13] & TCP_SYN) || tcp[12] >> 4 <= 5)
		return NEEDS_NOTHING;
	const __u16 *option = (const __u16 *)(tcp + 20);
	if (option[0] != TCP_OPTION_MSS)
		return NEEDS_KERNEL;
	return bpf_ntohs(option[1]) > limit ? NEEDS_PROGRAM : NEEDS_NOTHING;
}

__noinline int clamp_mss(struct context *ctx, __u32 offset, __u32 limit)
{
	__u16 *tcp = start_of(ctx) + (offset & 0x7f);
	if ((void *)(tcp + 12) > end_of(ctx))
		return 0;
	__u16 *checksum = &tcp[TCP_AT_CHECKSUM / 2], *mss = &tcp[11], value = bpf_htons(limit);
	// RFC 1624, equation 3.
	*checksum = ~fold((__u64)(__u16)~*checksum + (__u16)~*mss + value);
	*mss = value;
	return 0;
}
