// SPDX-License-Identifier: MIT OR GPL-2.0-only

// Answering path checks, whose format internal/box/check defines. The program
// answers only if it could forward the exit's traffic too. Any other check goes
// to the daemon, as that traffic would.

#pragma once

#define CHECK_PORT 6079
#define CHECK_MAGIC bpf_htonl(0x41534e43)
#define NETWORK_CONTROL 0xc0
#define ANSWER_HOP_LIMIT 64

enum { KIND_CHECK, KIND_UP, KIND_DOWN };

// check_head is a check or an answer from its UDP header on, up to the list of exits.
struct check_head {
	struct udp udp;
	__u32 magic;
	__u8 kind;
	__u8 down_count;
	__u16 reply_port;
	__u64 nonce;
	__u64 reply_to[2];
};

#define CHECK_SIZE (sizeof(struct check_head) + MAX_DOWN * 4)

// path_check takes a UDP packet to the locator range, whose UDP header is at an
// offset in the frame. It returns GO_ON unless that is a path check.
static __always_inline enum counter path_check(struct context *ctx, __u32 offset, __u32 length, bool translated)
{
	const struct check_head *head = start_of(ctx) + offset;
	if (length < offsetof(struct check_head, kind))
		return GO_ON;
	if ((void *)&head->kind > end_of(ctx))
		return HANDED_OVER;
	if (head->udp.destination != bpf_htons(CHECK_PORT) || head->magic != CHECK_MAGIC)
		return GO_ON;
	return translated ? IS_PATH_CHECK : DROP_PATH_CHECK;
}

static __always_inline const struct exit *find_own_exit(const struct table *t, const struct own_exits *own, __u64 locator)
{
	for (__u32 i = 0; i < OWN_PROBES; i++) {
		const struct exit *exit = element(t->exits, READ_ONCE(own->by_locator[(locator + i) % OWN_SLOTS]));
		if (exit && READ_ONCE(exit->locator) == locator && READ_ONCE(exit->place) & (EXIT_IS_LOCAL | EXIT_IS_DOWN))
			return exit;
	}
	return NULL;
}

static __always_inline const struct hop *hop_toward(struct context *ctx, struct cpu *cpu, struct address address, __u16 bucket,
						    const enum family family)
{
	const __u32 now = bpf_jiffies64(), length = IP6_HEADER + CHECK_SIZE;
	const struct hop *hop = NULL;
	struct cpu6 *mine;
	if (family == IPV4)
		hop = find_hop(ctx, cpu, now, address.low, bucket, length);
	else if ((mine = element(&cpus6, bpf_get_smp_processor_id())))
		hop = find_hop6(ctx, mine, now, address, bucket, length);
	return hop && hop->ifindex ? hop : NULL;
}

// write_answer turns the frame into the answer. The check's UDP header is at an offset.
static __always_inline bool write_answer(struct context *ctx, const struct hop *hop, struct address locator, struct check_head *head,
					 const struct own_exits *own, __u32 offset, const enum family family)
{
	const __u32 at_udp = ETH_HLEN + (family == IPV4 ? IP_HEADER : IP6_HEADER), padding = length_of(ctx) - offset - CHECK_SIZE;
	if ((padding && trim(ctx, padding)) || (offset != at_udp && grow(ctx, at_udp - offset)))
		return false;
	head->udp = (struct udp){bpf_htons(CHECK_PORT), head->reply_port, bpf_htons(CHECK_SIZE)};
	head->down_count = READ_ONCE(own->down_count);
	if (store_bytes(ctx, at_udp, head, sizeof(*head)) || store_bytes(ctx, at_udp + sizeof(*head), own->down, sizeof(own->down)))
		return false;
	void *frame = start_of(ctx);
	if (frame + at_udp > end_of(ctx))
		return false;
	address_frame(frame, hop, family == IPV4 ? ETH_P_IP : ETH_P_IPV6);
	if (family == IPV6) {
		*(struct header6 *)(frame + ETH_HLEN) = (struct header6){
			bpf_htonl(6 << 28 | NETWORK_CONTROL << 20), bpf_htons(CHECK_SIZE), IPPROTO_UDP, ANSWER_HOP_LIMIT,
			{bpf_cpu_to_be64(locator.high), bpf_cpu_to_be64(locator.low)}, {head->reply_to[0], head->reply_to[1]},
		};
		return true;
	}
	struct iphdr h = {
		.version = 4, .ihl = 5, .tos = NETWORK_CONTROL, .tot_len = bpf_htons(IP_HEADER + CHECK_SIZE), .frag_off = bpf_htons(0x4000),
		.ttl = ANSWER_HOP_LIMIT, .protocol = IPPROTO_UDP,
	};
	h.saddr = bpf_htonl(locator.low);
	h.daddr = head->reply_to[0];
	seal(&h, 0);
	*(struct iphdr *)(frame + ETH_HLEN) = h;
	return true;
}

// answer returns the hook's verdict for a check about a locator.
static __always_inline int answer(struct context *ctx, __u64 locator, __u32 offset, const enum family family)
{
	const struct table *t = family == IPV4 ? TABLE4 : TABLE6;
	const struct settings *s = element(&settings, family);
	const struct own_exits *own = element(t->own_exits, 0);
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	struct check_head head;
	if (!s || !own || !cpu || length_of(ctx) < offset + CHECK_SIZE || load_bytes(ctx, offset, &head, sizeof(head)) || head.kind != KIND_CHECK)
		return VERDICT_PASS;
	const struct exit *exit = find_own_exit(t, own, locator);
	if (!exit)
		return VERDICT_PASS;
	__u64 place = READ_ONCE(exit->place);
	head.kind = place & EXIT_IS_DOWN ? KIND_DOWN : KIND_UP;
	if (head.kind == KIND_UP && (__u32)place && !hop_toward(ctx, cpu, address_of_exit(exit), FOR_EXIT, family))
		return VERDICT_PASS;

	// With no route of its own to the sender, the box relies on the core to have one.
	struct address sender = family == IPV4 ? (struct address){0, bpf_ntohl(head.reply_to[0])} : address_of(head.reply_to);
	const struct hop *hop = hop_toward(ctx, cpu, sender, 0, family);
	if (!hop || !hop->is_core)
		hop = hop_toward(ctx, cpu, (struct address){s->range6, (__u64)s->range_first + 1}, 0, family);
	if (!hop || !hop->is_core || (!ON_TC && hop->no_redirect))
		return VERDICT_PASS;
	if (!write_answer(ctx, hop, (struct address){s->range6, locator}, &head, own, offset, family))
		return VERDICT_DROP;
	return bpf_redirect(hop->ifindex, 0);
}

// These take the packet that the general path has just parsed. They are called
// after that path has returned, so that their stacks do not add to its own.

__noinline int answer_check(struct context *ctx)
{
	const struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	if (!cpu)
		return VERDICT_PASS;
	const struct packet *p = (const void *)cpu->packet;
	return answer(ctx, bpf_ntohl(p->h.daddr), ETH_HLEN + IP_HEADER + p->overhead, IPV4);
}

__noinline int answer_check6(struct context *ctx)
{
	const struct cpu6 *mine = element(&cpus6, bpf_get_smp_processor_id());
	if (!mine)
		return VERDICT_PASS;
	const struct packet6 *p = (const void *)mine->packet;
	return answer(ctx, p->destination.low, ETH_HLEN + (p->arrived_with ? 2 : 1) * IP6_HEADER, IPV6);
}
