// SPDX-License-Identifier: MIT OR GPL-2.0-only

// What both families share above their addresses: ECN, flow hashes and the TCP MSS.

#pragma once

#define TCP_SYN 0x02
#define TCP_OPTION_MSS bpf_htons(0x0204)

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

// mss_needs leaves to the daemon a SYN whose first option is not the MSS.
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
