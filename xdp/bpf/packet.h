// SPDX-License-Identifier: MIT OR GPL-2.0-only

// What the program knows of the packet in hand.

#pragma once

#define IP_HEADER 20
#define IP6_HEADER 40

// No format adds more than this. As a mask, it shows the verifier that an offset
// is bounded.
#define MAX_OVERHEAD 0x3f

// env is the context of one packet. Every function that takes it is inlined, so it never
// exists in memory, and family is a constant to the compiler.
struct env {
	struct context *ctx;
	enum family family;
	const struct settings *settings;
	struct cpu *cpu;
	// cpu6 is NULL for IPv4.
	struct cpu6 *cpu6;
	// in is the port that the packet came by.
	const struct port *in;
	// now is the time in jiffies.
	__u32 now;
};

// open_env fills in the rest of an env that has ctx, family and cpu.
static __always_inline bool open_env(struct env *e)
{
	e->settings = element(&settings, e->family);
	if (e->family == IPV6)
		e->cpu6 = element(&cpus6, bpf_get_smp_processor_id());
	return e->settings && (e->family == IPV4 || e->cpu6);
}

static __always_inline __u64 *counters_of(const struct env *e)
{
	return e->family == IPV4 ? e->cpu->counters : e->cpu6->counters;
}

// BY_FAMILY calls the function of ipv4.h or of ipv6.h that has this name.
#define BY_FAMILY(name, e, ...) ((e)->family == IPV4 ? ipv4_##name(e, __VA_ARGS__) : ipv6_##name(e, __VA_ARGS__))

// packet describes a frame as it would be once restored. The frame itself is not
// changed until it is sent.
struct packet {
	// arrived_with is the locator of a restored packet, and 0 for a plain one.
	__u64 arrived_with;
	// padding is the number of bytes in the frame after the packet's end.
	__u32 padding;
	// overhead is what restoring takes away, and is 0 for a plain packet.
	__u16 overhead;
	bool multi_buffer;
	// finished says that the transport checksum is known to be complete.
	bool finished;
	union {
		// v4 is a copy of the header without options. Its checksum is stale.
		struct iphdr v4;
		// The rest of an IPv6 header is read and changed in the frame.
		struct {
			struct address destination;
			__u32 first; // the version, the traffic class and the flow label
			__u32 length;
			__u8 next;
			__u8 hop_limit;
		} v6;
	};
};

static __always_inline __u32 header_size(const struct env *e)
{
	return e->family == IPV4 ? IP_HEADER : IP6_HEADER;
}

static __always_inline __u32 packet_length(const struct env *e, const struct packet *p)
{
	return e->family == IPV4 ? bpf_ntohs(p->v4.tot_len) : p->v6.length;
}

static __always_inline __u8 protocol_of(const struct env *e, const struct packet *p)
{
	return e->family == IPV4 ? p->v4.protocol : p->v6.next;
}

static __always_inline struct address destination_of(const struct env *e, const struct packet *p)
{
	if (e->family == IPV4)
		return (struct address){0, bpf_ntohl(p->v4.daddr)};
	return (struct address){p->v6.destination.high, p->v6.destination.low};
}

// transport_of returns what follows the IP header, in the frame as it arrived.
static __always_inline const void *transport_of(const struct env *e, const struct packet *p)
{
	return start_of(e->ctx) + ETH_HLEN + header_size(e) + (p->overhead & MAX_OVERHEAD);
}

// in_range reports whether an address is in the locator range.
static __always_inline bool in_range(const struct env *e, struct address a)
{
	const struct settings *s = e->settings;
	return e->family == IPV4 ? ((__u32)a.low & s->range_mask) == s->range_first : a.high == s->range6;
}

// is_local reports whether the machine takes packets for an address itself.
static __always_inline bool is_local(struct address a, const enum family family)
{
	const struct local_filter *filter = element(&local_filter, family);
	__u64 folded = a.high ^ a.low;
	if (!filter || likely(!may_be_local(filter, folded ^ folded >> 32)))
		return false;
	return family == IPV4 ? element(&locals, a.low) : bpf_map_lookup_elem(&locals6, &a);
}
