// SPDX-License-Identifier: MIT OR GPL-2.0-only

// What the fabric's two programs share. Each is the twin of a Go function, and
// passes a frame up to it, untouched, if the way out cannot take XDP frames.

#pragma once

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char __license[] SEC("license") = "Dual MIT/GPL";

// The start of the list in counter.go.
enum counter {
	RELAYED,
	LABELLED,
	DROP_CUT_SHORT,
	DROP_HOP_LIMIT,
	DROP_NO_KEY,
	DROP_NO_PORT,
	DROP_PORT_DOWN,
	DROP_TOO_BIG,
	DROP_NO_PATH,
	NUM_COUNTERS,
};

// out is a port, as a frame that leaves by it needs it.
struct out {
	__u32 ifindex;
	// The neighbor's and our own, as an Ethernet header has them.
	__u32 macs[3];
	// longest is the largest frame, or 0 while the port is down.
	__u32 longest;
	__u8 takes_xdp;
	__u8 takes_multi_buffer;
	__u8 unused[2];
};

#define MAP(name, kind, entries, key_type, value_type, flags) \
	struct {                                              \
		__uint(type, kind);                           \
		__uint(map_flags, flags);                     \
		__uint(max_entries, entries);                 \
		__type(key, key_type);                        \
		__type(value, value_type);                    \
	} name SEC(".maps")

// tally has the counters, and then the bytes sent by each port.
#define MAX_PORTS 255

struct tally {
	__u64 counters[NUM_COUNTERS];
	__u64 bytes[MAX_PORTS + 1];
};

MAP(tallies, BPF_MAP_TYPE_PERCPU_ARRAY, 1, __u32, struct tally, 0);

static __always_inline void *element(void *map, __u32 key)
{
	return bpf_map_lookup_elem(map, &key);
}

static __always_inline void *start_of(struct xdp_md *ctx)
{
	return (void *)(long)*(volatile __u32 *)&ctx->data;
}

static __always_inline void *end_of(struct xdp_md *ctx)
{
	return (void *)(long)*(volatile __u32 *)&ctx->data_end;
}

static __always_inline int drop(struct tally *t, enum counter why)
{
	t->counters[why]++;
	return XDP_DROP;
}

// admit returns XDP_REDIRECT if the port takes the frame once it has grown.
static __always_inline int admit(struct xdp_md *ctx, struct tally *t, const struct out *out, __u32 length, int growth)
{
	if (!out || !out->ifindex)
		return drop(t, DROP_NO_PORT);
	if (!out->longest)
		return drop(t, DROP_PORT_DOWN);
	if (length + growth > out->longest)
		return drop(t, DROP_TOO_BIG);
	if (!out->takes_xdp || (!out->takes_multi_buffer && length > (__u32)(end_of(ctx) - start_of(ctx))))
		return XDP_PASS;
	return XDP_REDIRECT;
}

MAP(ports, BPF_MAP_TYPE_ARRAY, MAX_PORTS + 1, __u32, struct out, 0);
