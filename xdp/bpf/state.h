// SPDX-License-Identifier: MIT OR GPL-2.0-only

// What the program knows besides the prefix table. A change to any map needs a
// new layout version in settings.go.

#pragma once

static __always_inline void *element(void *map, __u32 key)
{
	return bpf_map_lookup_elem(map, &key);
}

enum family { IPV4, IPV6 };

// address is an IPv6 one in host order. An IPv4 one is all in low.
struct address {
	__u64 high;
	__u64 low;
};

// There are settings and a local_filter for each family.
struct settings {
	// Every layout starts with its version.
	__u32 layout;
	__u32 range_first;
	__u32 range_mask;
	__u32 core_mtu;
	__u16 mss;
	// format is the ID of the format that IPv4 is sent in; see format.h.
	__u8 format;
	__u8 protocol;
	__u8 one_route;
	__u8 single_path;
	__u16 port;
	// range6 is the first half of every IPv6 locator, and 0 while IPv6 is off.
	__u64 range6;
};

// A bond's port is also found by the index of each member.
struct port {
	__u8 mac[ETH_ALEN];
	__u8 is_core;
	__u8 unfinished;
	__u8 multi_buffer;
	__u8 no_redirect;
	__u16 slot;
	__u32 ifindex;
	// segmenter is the interface that leads into the segmenter; see tc.h. Its far
	// end has an entry with only is_segmenter set.
	__u32 segmenter;
	__u8 is_segmenter;
	__u8 has_tc;
	// labelled marks a core port of the fabric.
	__u8 labelled;
	__u8 flags;
};

enum {
	// The XDP program may still be attached to a port that is on the tc hook, or
	// left to the kernel. It then passes every frame.
	SKIPS_XDP = 1,
	// Packets that would leave by the port are punted too.
	SKIPS_BPF = 2,
	// These four are for source_check.h. Without REFUSES_SOURCE, it drops only
	// sources whose route is a discard, and punts the others that fail.
	CHECKS_SOURCE = 4,
	CHECKS_SOURCE6 = 8,
	STRICT_SOURCE = 16,
	REFUSES_SOURCE = 32,
	// See filter.h.
	FILTERS = 64,
	// On a core port, a restored packet for the machine itself is punted, for the daemon
	// to deliver. Any other port with this flag is the link that own.h describes.
	SERVES_MACHINE = 128,
};

static __always_inline bool is_own(const struct port *port)
{
	return ON_TC && !port->is_core && port->flags & SERVES_MACHINE;
}

struct recent_port {
	__u32 ifindex;
	__u32 jiffy;
	struct port port;
};

// hop is the kernel's next hop for one address, cached for one jiffy.
struct hop {
	__u32 address;
	__u32 jiffy;
	__u32 ifindex;
	// fits is the longest packet known to pass the route's MTU.
	__u16 fits;
	__u16 bucket;
	// The destination's and the source's, as an Ethernet header has them.
	__u32 macs[3];
	__u8 is_core;
	__u8 multi_buffer;
	__u8 no_redirect;
	__u8 kind;
};

enum {
	HOP_FOUND,
	// It is one of those that exit_hops allows.
	HOP_ALLOWED,
	// The route discards packets: silently, or with an ICMP error. ifindex is 0.
	HOP_BLACKHOLE,
	HOP_REFUSED,
	HOP_NO_ROUTE,
};

// exit_hop is a next hop that may be used for an exit with several. Each such
// exit also has one with no gateway and port, and one with no gateway for each of
// their ports. Addresses are as in a packet.
struct exit_hop {
	__u32 exit[4];
	__u32 gateway[4];
	__u32 ifindex;
};

// route_query is what find_hop did not find in its cache.
struct route_query {
	struct address address;
	__u32 jiffy;
	__u32 family;
	__u32 bucket;
	__u32 length;
};

#define RECENT_PORTS 8
#define HOP_BITS 12
#define PORT_SLOTS 4096

struct cpu {
	// As many as translate.MaxCounters, so that a new one changes no layout.
	__u64 counters[64];
	struct recent_port ports[RECENT_PORTS];
	__u32 audit_jiffy;
	__u32 audits_in_jiffy;
	__u32 audit_dice;
	__u32 refusal_jiffy;
	__u32 refusals_in_jiffy;
	// The numbers of the last frame into the segmenter and of the last one out.
	__u16 segmenter_sent;
	__u16 segmenter_seen;
	// On the tc hook, the port that the present frame came by.
	__u32 arrival;
	// For sample.h: the packets before the next sample; the rate, which is 0 while
	// sampling is off; and the port that the latest packet left by.
	__s32 sample_skip;
	__u32 sample_rate;
	__u32 sample_out;
	// The stack has no room for these: 512 bytes serve a whole chain of calls.
	__u64 fib_lookup[sizeof(struct bpf_fib_lookup) / 8];
	__u64 packet[11];
	__u64 target;
	struct route_query query;
	struct hop hops[1 << HOP_BITS];
	// The packets that were forwarded or dropped, by slot and by ON_TC.
	__u64 by_port[PORT_SLOTS][2];
};

struct hop6 {
	struct address address;
	struct hop hop;
	__u64 padding[2];
};

// cpu6 is what IPv6 has to itself.
struct cpu6 {
	__u64 counters[64];
	__u64 unused[8];
	struct hop6 hops[1 << HOP_BITS];
};

// local_filter is a Bloom filter of the machine's addresses. It spares nearly
// every packet the lookup in locals or locals6.
struct local_filter {
	__u64 bits[64];
};

#define MAP(name, kind, entries, value_type, flags) \
	struct {                                    \
		__uint(type, kind);                 \
		__uint(map_flags, flags);           \
		__uint(max_entries, entries);       \
		__type(key, __u32);                 \
		__type(value, value_type);          \
	} name SEC(".maps")

MAP(settings, BPF_MAP_TYPE_ARRAY, 2, struct settings, 0);
// The loader gives this an entry for each CPU. The entries of a per-CPU map could
// not be so large.
MAP(cpus, BPF_MAP_TYPE_ARRAY, 1, struct cpu, BPF_F_MMAPABLE);
MAP(ports, BPF_MAP_TYPE_HASH, 4096, struct port, BPF_F_NO_PREALLOC);
MAP(locals, BPF_MAP_TYPE_HASH, 65536, __u8, BPF_F_NO_PREALLOC);
MAP(local_filter, BPF_MAP_TYPE_ARRAY, 2, struct local_filter, 0);
// While IPv6 is off, the loader leaves one entry in each map whose name ends in 6.
MAP(cpus6, BPF_MAP_TYPE_ARRAY, 1, struct cpu6, BPF_F_MMAPABLE);

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 65536);
	__type(key, struct address);
	__type(value, __u8);
} locals6 SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 16384);
	__type(key, struct exit_hop);
	__type(value, __u8);
} exit_hops SEC(".maps");

static __always_inline bool is_sampled(const struct cpu *cpu, const struct port *in)
{
	return unlikely(cpu->sample_rate) && !in->is_core;
}

static __always_inline void count_port(struct cpu *cpu, const struct port *in)
{
	cpu->by_port[in->slot % PORT_SLOTS][ON_TC]++;
	if (is_sampled(cpu, in))
		cpu->sample_skip--;
}

// scatter is Fibonacci hashing: its top bits depend on all of x.
static __always_inline __u32 scatter(__u32 x)
{
	return x * 0x9e3779b1;
}

// one_in_64 is true for one call in 64, on average. Its steps are the golden
// ratio, so it cannot fall into step with a pattern in the traffic.
static __always_inline bool one_in_64(__u32 *dice)
{
	return (*dice += scatter(1)) >> 26 == 0;
}

static __always_inline bool may_be_local(const struct local_filter *filter, __u32 address)
{
	__u32 bit = scatter(address) >> 20;
	return filter->bits[bit / 64] >> bit % 64 & 1;
}
