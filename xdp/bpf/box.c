// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The twin of package translate, for the common packet. Whatever it does must
// give the bytes that Box.Process gives; whatever it does not do it hands over,
// untouched, to the kernel, whose rules lead to the Go code. So nothing is
// written to a frame until its way out is known.

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "state.h"

#include "route.h"
#include "table.h"
#include "transport.h"

char __license[] SEC("license") = "Dual MIT/GPL";

#define IP_HEADER 20
#define MORE_FRAGMENTS bpf_htons(0x2000)
#define OFFSET_MASK bpf_htons(0x1fff)
#define PROTOCOL_EXPERIMENT 254

#define MARK_SIZE 8
#define MARK_START bpf_htons(0xde08)
#define MARK_END bpf_htons(0x0100)

#define ECN_MASK 3
enum { NOT_ECT, ECT_1, ECT_0, CE };

// A step returns the counter that ends the packet's way, or this.
#define GO_ON NUM_COUNTERS

// packet is a frame as it would be once restored.
struct packet {
	// h has no options. Its checksum is stale.
	struct iphdr h;
	// overhead is what restoring takes away, and is 0 for a plain packet.
	__u32 overhead;
	// arrived_with is the locator of a restored packet.
	__u32 arrived_with;
	__u32 padding;
	bool multi_buffer;
};

// way is where a packet is going.
struct way {
	// At most one of locator and exit is set; with neither it goes by route.
	__u32 locator;
	__u32 exit;
	__u32 exit_port;
	// target, unless 0, has its traffic counted.
	__u32 target;
	bool native;
};

static __always_inline bool is_fragment(const struct iphdr *h)
{
	return h->frag_off & (MORE_FRAGMENTS | OFFSET_MASK);
}

static __always_inline bool is_group(__u32 address)
{
	return address >> 28 == 0xe || address == 0xffffffff;
}

static __always_inline bool is_martian(__u32 address)
{
	return address >> 24 == 0 || address >> 24 == 127 || is_group(address);
}

static __always_inline enum counter remove_mark(struct packet *p, const struct iphdr *ip, const void *end)
{
	const __u16 *mark = (const __u16 *)(ip + 1);
	if ((void *)(mark + 4) > end || mark[0] != MARK_START)
		return HANDED_OVER;
	if (fold(header_sum(ip) + mark[0] + mark[1] + mark[2] + mark[3]) != 0xffff)
		return DROP_MALFORMED;
	p->h.ihl = 5;
	p->h.tot_len = bpf_htons(bpf_ntohs(ip->tot_len) - MARK_SIZE);
	p->h.daddr = mark[1] | (__u32)mark[2] << 16;
	p->overhead = MARK_SIZE;
	return GO_ON;
}

static __always_inline enum counter unwrap(struct packet *p, const struct iphdr *outer, const void *end)
{
	const struct iphdr *inner = outer + 1;
	enum counter broken = is_fragment(outer) ? DROP_CORE_FRAGMENT : DROP_MALFORMED;
	__u32 length = bpf_ntohs(outer->tot_len) - IP_HEADER;
	if (length < IP_HEADER)
		return broken;
	if ((void *)(inner + 1) > end)
		return HANDED_OVER;
	if (inner->version != 4 || inner->ihl < 5 || bpf_ntohs(inner->tot_len) != length)
		return broken;
	if (inner->ihl > 5)
		return HANDED_OVER;
	if (fold(header_sum(inner)) != 0xffff || (is_fragment(outer) && inner->frag_off != outer->frag_off))
		return broken;
	if (inner->saddr != outer->saddr)
		return DROP_SOURCE_MISMATCH;

	p->h = *inner;
	p->h.ttl = outer->ttl;
	p->overhead = IP_HEADER;
	// RFC 6040 section 4.2.
	__u8 in = inner->tos & ECN_MASK, out = outer->tos & ECN_MASK;
	if (out == CE && in == NOT_ECT)
		return DROP_ECN;
	if (out == CE || (out == ECT_1 && in == ECT_0))
		p->h.tos = (inner->tos & ~ECN_MASK) | out;
	return GO_ON;
}

// may_quote_locator reports whether the Go path might rewrite this packet.
static __always_inline bool may_quote_locator(const struct settings *s, const struct iphdr *ip, const void *end)
{
	const __u8 *icmp = (const __u8 *)(ip + 1);
	const struct iphdr *quote = (const struct iphdr *)(icmp + 8);
	if (ip->protocol != IPPROTO_ICMP || bpf_ntohs(ip->tot_len) < 2 * IP_HEADER + 8)
		return false;
	if ((void *)(quote + 1) > end)
		return true;
	return (icmp[0] == 3 || icmp[0] == 11 || icmp[0] == 12) && in_range(s, bpf_ntohl(quote->daddr));
}

// parse checks a frame and fills in p, restoring it if it may be.
static __always_inline enum counter parse(struct xdp_md *ctx, const struct settings *s, bool from_core, struct packet *p)
{
	void *end = end_of(ctx);
	const struct iphdr *ip = start_of(ctx) + ETH_HLEN;
	if ((void *)(ip + 1) > end)
		return DROP_MALFORMED;
	__u32 length = bpf_ntohs(ip->tot_len), linear = end - (void *)ip;
	if (length != linear) {
		__u32 whole = bpf_xdp_get_buff_len(ctx) - ETH_HLEN;
		if (length > whole)
			return DROP_MALFORMED;
		p->padding = whole - length;
		p->multi_buffer = length > linear;
	}
	if (ip->version != 4 || ip->ihl < 5 || length < ip->ihl * 4)
		return DROP_MALFORMED;

	p->h = *ip;
	bool to_locator = from_core && in_range(s, bpf_ntohl(ip->daddr));
	if (to_locator)
		p->arrived_with = bpf_ntohl(ip->daddr);
	if (to_locator && ip->ihl == 7)
		return remove_mark(p, ip, end);
	if (ip->ihl != 5)
		return HANDED_OVER;
	if (fold(header_sum(ip)) != 0xffff)
		return DROP_MALFORMED;
	if (to_locator && (ip->protocol == PROTOCOL_EXPERIMENT || ip->protocol == IPPROTO_IPIP))
		return unwrap(p, ip, end);
	p->arrived_with = 0;
	return from_core && may_quote_locator(s, ip, end) ? HANDED_OVER : GO_ON;
}

static __always_inline enum counter in_transit(const struct packet *p)
{
	__u32 destination = bpf_ntohl(p->h.daddr);
	bool local = is_local(destination);
	if (!p->overhead && (local || is_group(destination)))
		return PASS_LOCAL;
	if (is_martian(destination) || is_martian(bpf_ntohl(p->h.saddr)))
		return DROP_MARTIAN;
	if (local)
		return DROP_RESTORED_LOCAL;
	// The kernel refuses a packet that claims to be its own, unless told not to.
	return p->h.ttl <= 1 || is_local(bpf_ntohl(p->h.saddr)) ? HANDED_OVER : GO_ON;
}

// choose applies the longest match, as Box.forward does.
static __always_inline enum counter choose(const struct packet *p, struct way *w)
{
	__u32 index = find_target(bpf_ntohl(p->h.daddr));
	__u64 *cell = element(&targets, index);
	if (!cell)
		return HANDED_OVER;
	__u64 target = READ_ONCE(*cell);
	// The target was freed between the two reads.
	if (index && !target)
		return HANDED_OVER;
	if (target & TARGET_IS_NATIVE) {
		w->native = true;
		return GO_ON;
	}
	if (!p->overhead)
		w->target = index;

	struct exit exit = read_exit(TARGET_EXIT(target));
	__u32 locator = target;
	if (!locator || (p->overhead && exit.locator))
		locator = exit.locator;
	if (TARGET_BACKUP(target) && (p->overhead || exit.place & EXIT_IS_DOWN)) {
		struct exit backup = read_exit(TARGET_BACKUP(target));
		bool sent_to_backup = p->overhead && p->arrived_with == backup.locator && (__u32)backup.place;
		bool usable = !(backup.place & EXIT_IS_DOWN) && (backup.place || backup.locator);
		if ((sent_to_backup || exit.place & EXIT_IS_DOWN) && usable) {
			exit = backup;
			locator = backup.locator;
		}
	}

	if ((__u32)exit.place) {
		w->exit = exit.address;
		w->exit_port = exit.place;
	} else if (!(exit.place & EXIT_IS_HERE) && locator) {
		if (locator == p->arrived_with)
			return DROP_SAME_LOCATOR;
		w->locator = locator;
	}
	return GO_ON;
}

// guard keeps packets from looping or leaking by the hop that was found.
static __always_inline enum counter guard(const struct settings *s, const struct packet *p, const struct way *w,
					  const struct hop *hop, bool from_core)
{
	if (w->locator) {
		if (!hop->is_core)
			return DROP_LOCATOR_NOT_BY_CORE;
	} else if (w->exit_port) {
		if (hop->ifindex != w->exit_port)
			return HANDED_OVER;
	} else if (hop->is_core) {
		if (in_range(s, bpf_ntohl(p->h.daddr)))
			return DROP_PLAIN_INTO_RANGE;
		if (from_core && !w->native)
			return DROP_BACK_TO_CORE;
	}
	return hop->no_redirect || (p->multi_buffer && !hop->multi_buffer) ? HANDED_OVER : GO_ON;
}

// write_headers fills the space in front of the transport header, which has
// been made overhead bytes larger than a plain packet's.
static __always_inline bool write_headers(struct xdp_md *ctx, const struct settings *s, struct iphdr *h,
					  const struct hop *hop, __u32 locator, __u32 overhead)
{
	__u32 *frame = start_of(ctx);
	void *end = end_of(ctx);
	struct iphdr *ip = (void *)frame + ETH_HLEN;
	if ((void *)(ip + 1) > end)
		return false;
	frame[0] = hop->macs[0];
	frame[1] = hop->macs[1];
	frame[2] = hop->macs[2];
	((struct ethhdr *)frame)->h_proto = bpf_htons(ETH_P_IP);

	__u64 options = 0;
	if (overhead == IP_HEADER) {
		if ((void *)(ip + 2) > end)
			return false;
		ip[1] = *h;
		h->protocol = s->protocol;
		h->frag_off &= ~(MORE_FRAGMENTS | OFFSET_MASK);
	} else if (overhead) {
		__u16 *mark = (__u16 *)(ip + 1);
		if ((void *)(mark + 4) > end)
			return false;
		mark[0] = MARK_START;
		mark[1] = h->daddr;
		mark[2] = h->daddr >> 16;
		mark[3] = MARK_END;
		options = (__u64)MARK_START + h->daddr + MARK_END;
		h->ihl = 7;
	}
	if (overhead) {
		h->tot_len = bpf_htons(bpf_ntohs(h->tot_len) + overhead);
		h->daddr = bpf_htonl(locator);
	}
	h->ttl--;
	seal(h, options);
	*ip = *h;
	return true;
}

// forward sends a packet on and returns TRANSLATED or PLAIN, or says why not.
static __always_inline enum counter forward(struct xdp_md *ctx, const struct settings *s, struct cpu *cpu, __u32 now,
					    const struct port *in, struct packet *p)
{
	struct way w = {};
	pay_owed(cpu);
	enum counter end = choose(p, &w);
	if (end != GO_ON)
		return end;

	__u32 length = bpf_ntohs(p->h.tot_len), overhead = 0, toward = w.exit ?: bpf_ntohl(p->h.daddr);
	if (w.locator) {
		overhead = s->use_option ? MARK_SIZE : IP_HEADER;
		if (length + overhead > s->core_mtu)
			return HANDED_OVER;
		toward = s->one_route ? s->range_first + 1 : w.locator;
	}
	__u8 bucket = s->single_path ? 0 : scatter(bpf_ntohl(p->h.saddr) ^ scatter(bpf_ntohl(p->h.daddr))) >> 24;
	const struct hop *hop = find_hop(ctx, cpu, now, toward, bucket, length + overhead);
	if (!hop)
		return HANDED_OVER;
	if ((end = guard(s, p, &w, hop, in->is_core)) != GO_ON)
		return end;

	int checksum = NEEDS_NOTHING, mss = NEEDS_NOTHING;
	if (in->unfinished && !p->overhead && !is_fragment(&p->h))
		checksum = checksum_needs(&p->h, start_of(ctx) + ETH_HLEN + IP_HEADER, end_of(ctx));
	if (s->mss && p->h.protocol == IPPROTO_TCP && !(p->h.frag_off & OFFSET_MASK))
		mss = mss_needs(start_of(ctx) + ETH_HLEN + IP_HEADER + (p->overhead & 0x1f), length - IP_HEADER,
				end_of(ctx), s->mss);
	if (checksum == NEEDS_KERNEL || mss == NEEDS_KERNEL)
		return HANDED_OVER;
	if (overhead != p->overhead && bpf_xdp_adjust_head(ctx, p->overhead - overhead))
		return HANDED_OVER;

	if (p->padding && bpf_xdp_adjust_tail(ctx, -p->padding))
		return DROP_MALFORMED;
	__u32 transport = ETH_HLEN + IP_HEADER + overhead;
	if (checksum == NEEDS_PROGRAM)
		finish_checksum(ctx, transport, p->h.protocol == IPPROTO_TCP ? TCP_AT_CHECKSUM : UDP_AT_CHECKSUM);
	if (mss == NEEDS_PROGRAM) {
		clamp_mss(ctx, transport, s->mss);
		cpu->counters[MSS_CLAMPED]++;
	}
	// A header that arrived plain goes inside as it is, checksum and all.
	if (p->overhead && overhead)
		seal(&p->h, 0);
	if (!write_headers(ctx, s, &p->h, hop, w.locator, overhead))
		return DROP_MALFORMED;
	if (w.target)
		count_traffic(cpu, now, w.target, length);
	bpf_redirect(hop->ifindex, 0);
	return overhead ? TRANSLATED : PLAIN;
}

SEC("xdp.frags")
int asnfwd(struct xdp_md *ctx)
{
	const struct ethhdr *eth = start_of(ctx);
	if ((void *)(eth + 1) > end_of(ctx) || eth->h_proto != bpf_htons(ETH_P_IP))
		return XDP_PASS;
	const struct settings *s = element(&settings, 0);
	struct cpu *cpu = element(&cpus, 0);
	if (!s || !cpu)
		return XDP_PASS;
	__u32 now = bpf_jiffies64();
	const struct port *in = find_port(cpu, now, ctx->ingress_ifindex);
	// A router forwards only the frames that are sent to it.
	if (!in || *(__u32 *)eth->h_dest != *(__u32 *)in->mac || *(__u16 *)&eth->h_dest[4] != *(__u16 *)&in->mac[4])
		return XDP_PASS;

	struct packet p = {};
	enum counter end = parse(ctx, s, in->is_core, &p);
	if (end != GO_ON)
		p.overhead = 0;
	else if ((end = in_transit(&p)) == GO_ON)
		end = forward(ctx, s, cpu, now, in, &p);

	// What the kernel gets is counted by class there, on either datapath.
	if (end == PASS_LOCAL || end >= NUM_COUNTERS)
		return XDP_PASS;
	cpu->counters[end]++;
	if (end == HANDED_OVER)
		return XDP_PASS;
	if (p.overhead)
		cpu->counters[RESTORED]++;
	return end == TRANSLATED || end == PLAIN ? XDP_REDIRECT : XDP_DROP;
}
