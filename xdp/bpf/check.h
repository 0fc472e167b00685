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

// path_check takes a packet to the locator range. It returns GO_ON unless that is a path check.
static __always_inline enum counter path_check(const struct env *e, const struct packet *p)
{
	const struct check_head *head = transport_of(e, p);
	if (protocol_of(e, p) != IPPROTO_UDP || (e->family == IPV4 && is_fragment(&p->v4)) ||
	    packet_length(e, p) < header_size(e) + offsetof(struct check_head, kind))
		return GO_ON;
	if ((void *)&head->kind > end_of(e->ctx))
		return PUNT;
	if (head->udp.destination != bpf_htons(CHECK_PORT) || head->magic != CHECK_MAGIC)
		return GO_ON;
	return brought_by(e->in, p->arrived_with) ? IS_PATH_CHECK : DROP_PATH_CHECK;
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

static __always_inline const struct hop *hop_toward(const struct env *e, struct address address, __u16 bucket)
{
	const struct hop *hop = find_hop(e, address, bucket, IP6_HEADER + CHECK_SIZE);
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
	address_frame(frame, hop, family);
	if (family == IPV6) {
		*(struct ipv6_header *)(frame + ETH_HLEN) = (struct ipv6_header){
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
	set_checksum(&h, 0);
	*(struct iphdr *)(frame + ETH_HLEN) = h;
	return true;
}

// answer returns the hook's verdict for the check that forward has just parsed.
static __always_inline int answer(struct context *ctx, const enum family family)
{
	struct env *e = &(struct env){ctx, family, .cpu = element(&cpus, bpf_get_smp_processor_id()), .now = bpf_jiffies64()};
	const struct table *t = table_of(e);
	const struct own_exits *own = element(t->own_exits, 0);
	if (!own || !e->cpu || !open_env(e))
		return VERDICT_PASS;
	const struct settings *s = e->settings;
	const struct packet *p = (const void *)e->cpu->packet;
	__u64 locator = destination_of(e, p).low;
	__u32 offset = ETH_HLEN + p->overhead + header_size(e);
	struct check_head head;
	if (length_of(ctx) < offset + CHECK_SIZE || load_bytes(ctx, offset, &head, sizeof(head)) || head.kind != KIND_CHECK)
		return VERDICT_PASS;
	const struct exit *exit = find_own_exit(t, own, locator);
	if (!exit)
		return VERDICT_PASS;
	__u64 place = READ_ONCE(exit->place);
	head.kind = place & EXIT_IS_DOWN ? KIND_DOWN : KIND_UP;
	if (head.kind == KIND_UP && (__u32)place && !hop_toward(e, address_of_exit(exit, family), FOR_EXIT))
		return VERDICT_PASS;

	// With no route of its own to the sender, the box relies on the core to have one.
	struct address sender = family == IPV4 ? (struct address){0, bpf_ntohl(head.reply_to[0])} : address_of(head.reply_to);
	const struct hop *hop = hop_toward(e, sender, 0);
	if (!hop || !hop->is_core)
		hop = hop_toward(e, (struct address){s->range6, (__u64)s->range_first + 1}, 0);
	if (!hop || !hop->is_core || (!ON_TC && hop->no_redirect))
		return VERDICT_PASS;
	if (!write_answer(ctx, hop, (struct address){s->range6, locator}, &head, own, offset, family))
		return VERDICT_DROP;
	return bpf_redirect(hop->ifindex, 0);
}

// answer_check is called after forward has returned, so that their stacks do not add up.
__noinline int answer_check(struct context *ctx, __u32 family)
{
	return family == IPV4 ? answer(ctx, IPV4) : answer(ctx, IPV6);
}
