// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The frame that the program was given. This is all that the packet logic knows
// of its hook.

#pragma once

#define READ_ONCE(x) (*(volatile typeof(x) *)&(x))
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)

#if ON_TC
#include <linux/pkt_cls.h>
#define context __sk_buff
#define VERDICT_PASS TC_ACT_UNSPEC
#define VERDICT_DROP TC_ACT_SHOT
#define load_bytes bpf_skb_load_bytes
#define store_bytes(ctx, offset, from, size) bpf_skb_store_bytes(ctx, offset, from, size, 0)
#else
#define context xdp_md
#define VERDICT_PASS XDP_PASS
#define VERDICT_DROP XDP_DROP
#define load_bytes bpf_xdp_load_bytes
#define store_bytes(ctx, offset, from, size) bpf_xdp_store_bytes(ctx, offset, (void *)(from), size)
#endif

static __always_inline void *start_of(const struct context *ctx)
{
	return (void *)(long)READ_ONCE(ctx->data);
}

// end_of is the end of the first buffer. length_of is the length of all buffers together.
static __always_inline void *end_of(const struct context *ctx)
{
	return (void *)(long)READ_ONCE(ctx->data_end);
}

static __always_inline __u32 length_of(struct context *ctx)
{
#if ON_TC
	return ctx->len;
#else
	return bpf_xdp_get_buff_len(ctx);
#endif
}

// measure compares a packet's length with the frame, of which linear bytes from
// the packet's start are in the first buffer. It fails if the frame is too short.
static __always_inline bool measure(struct context *ctx, __u32 length, __u32 linear, __u32 *padding, bool *multi_buffer)
{
	if (likely(length == linear))
		return true;
	__u32 whole = length_of(ctx) - ETH_HLEN;
	*padding = whole - length;
	*multi_buffer = length > linear;
	return length <= whole;
}

// grow makes room for headers, or with a negative size takes it away. All that
// lies before the transport header has to be written anew. It returns 0 or an error.
static __always_inline long grow(struct context *ctx, int size)
{
#if ON_TC
	return bpf_skb_adjust_room(ctx, size, BPF_ADJ_ROOM_MAC, 0);
#else
	return bpf_xdp_adjust_head(ctx, -size);
#endif
}

// trim takes bytes off the end. It returns 0 or an error.
static __always_inline long trim(struct context *ctx, __u32 size)
{
#if ON_TC
	return bpf_skb_change_tail(ctx, ctx->len - size, 0);
#else
	return bpf_xdp_adjust_tail(ctx, -size);
#endif
}
