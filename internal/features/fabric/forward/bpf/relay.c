// SPDX-License-Identifier: MIT OR GPL-2.0-only

// A relay: the twin of label.Relay and Relay.relay.

#include "fabric.h"

#define TYPE_STACK 0x88b5
#define TYPE_KEY 0x88b6

struct keyed {
	struct ethhdr eth;
	__u16 inner;
	__u8 hop_limit;
	__u8 zero;
	__u64 label_high;
	__u32 label_low;
} __attribute__((packed, aligned(2)));

struct entry {
	__u16 port;
	__u8 last;
} __attribute__((packed));

struct stacked {
	struct ethhdr eth;
	__u16 inner;
	struct entry top;
} __attribute__((packed));

MAP(key, BPF_MAP_TYPE_ARRAY, 1, __u32, __u32, 0);

// send is for a frame in the key format if shrink is 0. Otherwise that is the
// size of a stack's entry, or of its last entry and its own EtherType.
static __always_inline int send(struct xdp_md *ctx, struct tally *t, __u32 port, __u32 shrink)
{
	const struct out *out = element(&ports, port);
	__u32 length = bpf_xdp_get_buff_len(ctx);
	int verdict = admit(ctx, t, out, length, -shrink);
	if (verdict != XDP_REDIRECT)
		return verdict;

	struct stacked *old = start_of(ctx);
	if ((void *)(old + 1) > end_of(ctx))
		return drop(t, DROP_CUT_SHORT);
	__u16 inner = old->inner;
	if (shrink && bpf_xdp_adjust_head(ctx, shrink))
		return drop(t, DROP_CUT_SHORT);
	struct keyed *frame = start_of(ctx);
	void *end = end_of(ctx);
	if ((void *)(&frame->eth + 1) > end)
		return drop(t, DROP_CUT_SHORT);
	if (shrink > sizeof(struct entry)) {
		frame->eth.h_proto = inner;
	} else if ((void *)(&frame->hop_limit + 1) > end) {
		return drop(t, DROP_CUT_SHORT);
	} else if (shrink) {
		frame->eth.h_proto = bpf_htons(TYPE_STACK);
		frame->inner = inner;
	} else {
		frame->hop_limit--;
	}
	__u32 *macs = (void *)frame;
	macs[0] = out->macs[0];
	macs[1] = out->macs[1];
	macs[2] = out->macs[2];
	t->counters[RELAYED]++;
	t->bytes[port & MAX_PORTS] += length - shrink;
	return bpf_redirect(out->ifindex, 0);
}

static __always_inline int by_key(struct xdp_md *ctx, struct tally *t)
{
	const struct keyed *frame = start_of(ctx);
	if ((void *)(frame + 1) > end_of(ctx))
		return drop(t, DROP_CUT_SHORT);
	if (frame->hop_limit <= 1)
		return drop(t, DROP_HOP_LIMIT);
	const __u32 *cell = element(&key, 0);
	__u64 divisor = cell ? *cell : 0;
	if (!divisor)
		return drop(t, DROP_NO_KEY);
	__u64 high = bpf_be64_to_cpu(frame->label_high) % divisor;
	return send(ctx, t, (high << 32 | bpf_ntohl(frame->label_low)) % divisor, 0);
}

static __always_inline int by_stack(struct xdp_md *ctx, struct tally *t)
{
	const struct stacked *frame = start_of(ctx);
	void *end = end_of(ctx);
	if ((void *)(frame + 1) > end)
		return drop(t, DROP_CUT_SHORT);
	if (frame->top.last)
		return send(ctx, t, bpf_ntohs(frame->top.port), sizeof(frame->inner) + sizeof(struct entry));
	if ((void *)(&frame->top + 2) > end)
		return drop(t, DROP_CUT_SHORT);
	return send(ctx, t, bpf_ntohs(frame->top.port), sizeof(struct entry));
}

// echo sends back LLDP that is addressed to one of our ports and not to a group.
// That is how a neighbor learns that we forward while our daemon is gone.
static __always_inline int echo(struct xdp_md *ctx, struct ethhdr *eth)
{
	if (eth->h_dest[0] & 1)
		return XDP_PASS;
	for (__u32 port = 1; port <= MAX_PORTS; port++) {
		const struct out *out = element(&ports, port);
		if (!out || out->ifindex != ctx->ingress_ifindex)
			continue;
		const __u16 *ours = (const __u16 *)out->macs + 3;
		__u16 *macs = (void *)eth;
		if (!out->longest || !out->takes_xdp || macs[0] != ours[0] || macs[1] != ours[1] || macs[2] != ours[2])
			return XDP_PASS;
		// It returns to LLDP's group, so that the sender's own program passes it up.
		macs[0] = bpf_htons(0x0180);
		macs[1] = bpf_htons(0xc200);
		macs[2] = bpf_htons(0x000e);
		for (int i = 0; i < 3; i++)
			macs[i + 3] = ours[i];
		return XDP_TX;
	}
	return XDP_PASS;
}

SEC("xdp.frags")
int asnfwd_relay(struct xdp_md *ctx)
{
	struct ethhdr *eth = start_of(ctx);
	struct tally *t = element(&tallies, 0);
	if ((void *)(eth + 1) > end_of(ctx) || !t)
		return XDP_PASS;
	switch (eth->h_proto) {
	case bpf_htons(TYPE_KEY):
		return by_key(ctx, t);
	case bpf_htons(TYPE_STACK):
		return by_stack(ctx, t);
	case bpf_htons(ETH_P_LLDP):
		return echo(ctx, eth);
	}
	return XDP_PASS;
}
