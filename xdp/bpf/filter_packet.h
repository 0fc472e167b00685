// SPDX-License-Identifier: MIT OR GPL-2.0-only

// What filter rules see of a packet: the twin of Packet.Read in internal/box/acl.

#pragma once

enum field {
	TO_HIGH,
	TO_LOW,
	FROM_HIGH,
	FROM_LOW,
	IP_VERSION,
	PROTOCOL,
	FROM_PORT,
	TO_PORT,
	LENGTH,
	TCP_FLAGS,
	ICMP_TYPE,
	ICMP_CODE,
	DSCP,
	FRAGMENT,
	LABEL_OF_FLOW,
	LINK,
	NUM_FIELDS,
};

#define ABSENT (1 << 16)

enum { DONT_FRAGMENT = 1, LATER_FRAGMENT = 2, FIRST_FRAGMENT = 4, LAST_FRAGMENT = 8 };
enum visibility { READABLE, HIDDEN, EXEMPT };

// judging is a CPU's work on one packet. In a map it takes no stack, and the
// verifier does not follow its values, which keeps the loops cheap to verify.
struct judging {
	__u64 fields[NUM_FIELDS];
	// header is a copy of the IP header if that is not in the first buffer.
	__u64 header[IP6_HEADER / 8];
	__u32 word;
	// transport is where the headers that have been read end, counted from the
	// start of the packet. transport_size is that of a TCP or UDP header.
	__u32 transport, transport_size;
	// These are steps of the rule set.
	__u32 at, resume, best;
	// What the matching rule is to count and charge.
	__u32 unsettled, meter, packets;
	__u64 bytes, cost, now;
};

MAP(judging, BPF_MAP_TYPE_PERCPU_ARRAY, 1, struct judging, 0);

// read_word leaves four bytes of the packet in j->word, in host order.
static __always_inline bool read_word(struct context *ctx, struct judging *j, __u64 at)
{
	if (unlikely(at + 4 > j->fields[LENGTH]))
		return false;
	if (likely(at < 256)) {
		// The verifier needs the bound on the very register that is used.
		asm volatile("%0 &= 255" : "+r"(at));
		const __u32 *word = start_of(ctx) + ETH_HLEN + at;
		if (likely((void *)(word + 1) <= end_of(ctx))) {
			j->word = bpf_ntohl(*word);
			return true;
		}
	}
	if (load_bytes(ctx, ETH_HLEN + at, &j->word, 4))
		return false;
	j->word = bpf_ntohl(j->word);
	return true;
}

static __always_inline __u32 fragment_bits(__u32 offset, bool more)
{
	if (likely(!offset))
		return more ? FIRST_FRAGMENT : 0;
	return more ? LATER_FRAGMENT : LATER_FRAGMENT | LAST_FRAGMENT;
}

static __always_inline enum visibility read_transport(struct context *ctx, struct judging *j, __u32 at, const __u8 icmp)
{
	__u64 *f = j->fields, protocol = f[PROTOCOL];
	if (protocol != IPPROTO_TCP && protocol != IPPROTO_UDP && protocol != icmp)
		return READABLE;
	if (ON_TC)
		j->transport = at, j->transport_size = UDP_HEADER;
	if (protocol == IPPROTO_TCP) {
		if (unlikely(!read_word(ctx, j, at + 12)))
			return HIDDEN;
		f[TCP_FLAGS] = j->word >> 16 & 0xfff;
		if (ON_TC)
			j->transport_size = (j->word >> 28) * 4;
	}
	if (unlikely(!read_word(ctx, j, at)))
		return HIDDEN;
	if (protocol == icmp) {
		f[ICMP_TYPE] = j->word >> 24;
		f[ICMP_CODE] = j->word >> 16 & 0xff;
	} else {
		f[FROM_PORT] = j->word >> 16;
		f[TO_PORT] = j->word & 0xffff;
	}
	return READABLE;
}

// ip_header returns the frame's IP header, wherever it lies, or NULL.
static __always_inline const void *ip_header(struct context *ctx, struct judging *j, const int size)
{
	const void *ip = start_of(ctx) + ETH_HLEN;
	if (likely(ip + size <= end_of(ctx)))
		return ip;
	return load_bytes(ctx, ETH_HLEN, j->header, size) ? NULL : j->header;
}

// length_or_whole is for a BIG TCP aggregate, whose header cannot give its length.
static __always_inline __u32 length_or_whole(struct context *ctx, __u32 length)
{
#if ON_TC
	if (unlikely(ctx->gso_size))
		return ctx->len - ETH_HLEN;
#endif
	return length;
}

static __always_inline enum visibility read_ipv4(struct context *ctx, struct judging *j)
{
	const struct iphdr *ip = ip_header(ctx, j, IP_HEADER);
	if (unlikely(!ip || ip->version != 4 || ip->ihl < 5 || is_group(bpf_ntohl(ip->daddr))))
		return EXEMPT;
	__u64 *f = j->fields;
	__u32 fragment = bpf_ntohs(ip->frag_off), offset = fragment & 0x1fff, size = ip->ihl * 4;
	f[TO_HIGH] = f[FROM_HIGH] = f[LABEL_OF_FLOW] = 0;
	f[TO_LOW] = bpf_ntohl(ip->daddr);
	f[FROM_LOW] = bpf_ntohl(ip->saddr);
	f[IP_VERSION] = 4;
	f[PROTOCOL] = ip->protocol;
	f[LENGTH] = length_or_whole(ctx, bpf_ntohs(ip->tot_len));
	f[DSCP] = ip->tos >> 2;
	f[FRAGMENT] = fragment_bits(offset, fragment & 0x2000) | (fragment >> 14 & DONT_FRAGMENT);
	if (unlikely(offset))
		return offset == 1 && f[PROTOCOL] == IPPROTO_TCP ? HIDDEN : READABLE;
	return read_transport(ctx, j, size, IPPROTO_ICMP);
}

struct reading {
	struct context *ctx;
	struct judging *j;
};

// skip_extension is a turn of bpf_loop.
static long skip_extension(__u32 turn, struct reading *r)
{
	struct judging *j = r->j;
	__u64 *f = j->fields, kind = f[PROTOCOL];
	if (!is_extension(kind) || !read_word(r->ctx, j, j->transport))
		return 1;
	__u32 word = j->word, size = word >> 16 & 0xff;
	f[PROTOCOL] = word >> 24;
	if (kind == IPPROTO_FRAGMENT) {
		f[FRAGMENT] |= fragment_bits(word >> 3 & 0x1fff, word & 1);
		size = 0;
	}
	j->transport += 8 + size * (kind == IPPROTO_AH ? 4 : 8);
	return f[FRAGMENT] & LATER_FRAGMENT ? 1 : 0;
}

static __always_inline enum visibility read_ipv6(struct context *ctx, struct judging *j)
{
	const struct ipv6_header *ip = ip_header(ctx, j, IP6_HEADER);
	if (unlikely(!ip))
		return EXEMPT;
	__u64 *f = j->fields;
	__u32 first = bpf_ntohl(ip->first);
	f[TO_HIGH] = bpf_be64_to_cpu(ip->destination[0]);
	f[TO_LOW] = bpf_be64_to_cpu(ip->destination[1]);
	f[FROM_HIGH] = bpf_be64_to_cpu(ip->source[0]);
	f[FROM_LOW] = bpf_be64_to_cpu(ip->source[1]);
	if (unlikely(first >> 28 != 6 || is_multicast(f[TO_HIGH]) || is_link_local(f[TO_HIGH])))
		return EXEMPT;
	f[IP_VERSION] = 6;
	f[PROTOCOL] = ip->next;
	f[LENGTH] = length_or_whole(ctx, bpf_ntohs(ip->length) + IP6_HEADER);
	f[DSCP] = first >> 22 & 63;
	f[LABEL_OF_FLOW] = first & 0xfffff;
	f[FRAGMENT] = 0;
	j->transport = IP6_HEADER;
	if (unlikely(is_extension(f[PROTOCOL]))) {
		// Each header takes at least 8 bytes, so this is enough for any packet.
		bpf_loop(0x10000 / 8, skip_extension, &(struct reading){ctx, j}, 0);
		if (f[FRAGMENT] & LATER_FRAGMENT)
			return READABLE;
		if (is_extension(f[PROTOCOL]))
			return HIDDEN;
	}
	return read_transport(ctx, j, j->transport, IPPROTO_ICMPV6);
}

static __always_inline enum visibility read_packet(struct context *ctx, struct judging *j, __u32 link, const enum family family)
{
	__u64 *f = j->fields;
	f[FROM_PORT] = f[TO_PORT] = f[TCP_FLAGS] = f[ICMP_TYPE] = f[ICMP_CODE] = ABSENT;
	f[LINK] = link;
	return family == IPV4 ? read_ipv4(ctx, j) : read_ipv6(ctx, j);
}
