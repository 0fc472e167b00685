// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Packet sampling, at the edge ports. While it is on, each CPU counts down
// the packets that it forwards or drops, and the packet that takes the count below
// zero goes to the daemon as a sample. A punted packet leaves the count as it was,
// and the daemon samples such packets itself, so every packet has one chance.

#pragma once

#define SAMPLE_BYTES 128

struct sample {
	__u32 rate;
	// length is that of the whole frame, which stands for this many segments.
	__u32 length;
	__u32 segments;
	// picked is how many of the segments were picked.
	__u32 picked;
	// The interface indexes of the ports. out means nothing for a dropped packet.
	__u32 in;
	__u32 out;
	__u32 counter;
	__u8 frame[SAMPLE_BYTES];
};

// draft holds a sample while the fate of its packet is not known yet.
struct draft {
	// lost counts the samples that found the ring full.
	__u32 lost;
	struct sample sample;
};

MAP(sample_drafts, BPF_MAP_TYPE_PERCPU_ARRAY, 1, struct draft, 0);

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 21);
} sample_ring SEC(".maps");

static __always_inline __s32 segments_of(const struct context *ctx)
{
#if ON_TC
	return ctx->gso_segs ?: 1;
#else
	return 1;
#endif
}

// is_due reports whether a frame will be a sample, unless it is punted.
static __always_inline bool is_due(const struct context *ctx, const struct cpu *cpu, const struct port *in)
{
	return is_sampled(cpu, in) && unlikely(cpu->sample_skip < segments_of(ctx));
}

// draft_sample copies the start of a frame that is_due, before it is rewritten.
// Being global functions, this and send_sample are verified once.
__noinline int draft_sample(struct context *ctx)
{
	struct draft *draft = element(&sample_drafts, 0);
	if (!draft)
		return 0;
	draft->sample.length = length_of(ctx);
	draft->sample.segments = segments_of(ctx);
	__u64 last = draft->sample.length - 1ULL;
	// The verifier needs the bound on the very register that is used.
	asm volatile("" : "+r"(last));
	if (last > SAMPLE_BYTES - 1)
		last = SAMPLE_BYTES - 1;
	asm volatile("" : "+r"(last));
	if (load_bytes(ctx, 0, draft->sample.frame, last + 1))
		draft->sample.length = 0;
#if ON_TC
	// A frame from the segmenter has a ticket in place of its addresses; see tc.h.
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	if (cpu && cpu->arrival != ctx->ifindex)
		__builtin_memset(draft->sample.frame, 0, 2 * ETH_ALEN);
#endif
	return 0;
}

// send_sample sends the draft, and restarts the CPU's count.
__noinline int send_sample(__u32 in, __u32 counter)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	struct draft *draft = element(&sample_drafts, 0);
	if (!cpu || !draft)
		return 0;
	struct sample *s = &draft->sample;
	s->rate = READ_ONCE(cpu->sample_rate) ?: 1;
	s->picked = 1 + (__u32)~cpu->sample_skip / s->rate;
	// The gaps are random, with the rate as their mean, so that they cannot fall
	// into step with a pattern in the traffic.
	cpu->sample_skip += (s->picked - 1) * s->rate + 1 + bpf_get_prandom_u32() % (2 * s->rate - 1);
	s->in = in;
	s->out = cpu->sample_out;
	s->counter = counter;
	// The daemon polls the ring, since waking it would cost more than all the rest.
	if (s->length && bpf_ringbuf_output(&sample_ring, s, sizeof(*s), BPF_RB_NO_WAKEUP))
		draft->lost += s->picked;
	s->length = 0;
	return 0;
}

// finish_sample follows count_port, which has counted one of the frame's segments.
static __always_inline void finish_sample(const struct env *e, enum counter verdict)
{
	if (!is_sampled(e->cpu, e->in))
		return;
	e->cpu->sample_skip -= segments_of(e->ctx) - 1;
	if (unlikely(e->cpu->sample_skip < 0))
		send_sample(e->in->ifindex, verdict);
}
