// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The frame that the program was given.

#pragma once

static __always_inline void *start_of(const struct xdp_md *ctx)
{
	return (void *)(long)READ_ONCE(ctx->data);
}

static __always_inline void *end_of(const struct xdp_md *ctx)
{
	return (void *)(long)READ_ONCE(ctx->data_end);
}
