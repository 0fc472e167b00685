// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The program on the tc ingress hook. The kernel has by then taken a frame
// through its VLAN, bond, bridge or macvlan, and will again on the way out.
//
// The frame may be a GSO aggregate, which the kernel could not segment once it is
// translated, or have an unfinished checksum. Such a frame is sent through the segmenter,
// a veth pair that offloads nothing. It meets this program again at the far end, as the
// packets that a wire would carry. While any frame is in the segmenter, the CPU sends all
// frames that way, so that they stay in order.

#pragma once

#include <linux/if_packet.h>

// HEADERS is more of a frame than the packet logic usually reads.
#define HEADERS 192
// It reads this much of a TCP header: as far as the first option.
#define TCP_READ 24

// lacks_headers reports whether the first buffer may end before the headers do. Drivers
// and the segmenter end it just after the headers. Pulling more into it would allocate a
// new buffer here, and make GRO more costly for the receiver.
static __always_inline bool lacks_headers(const struct env *e)
{
	const int plain = header_size(e), added = e->family == IPV4 ? UDP_OVERHEAD : IP6_HEADER;
	const __u8 *ip = start_of(e->ctx) + ETH_HLEN, *end = end_of(e->ctx);
	if (ip + added + plain + TCP_READ <= end)
		return false;
	if (ip + plain + TCP_READ > end)
		return true;
	if (e->family == IPV6)
		return ((const struct ipv6_header *)ip)->next != IPPROTO_TCP;
	return ((const struct iphdr *)ip)->protocol != IPPROTO_TCP || ((const struct iphdr *)ip)->ihl != 5;
}

// is_big_in_transit reports whether a frame is a BIG TCP aggregate for another
// machine. Its IP header cannot give its length, so the packet logic would refuse it.
static __always_inline bool is_big_in_transit(const struct env *e)
{
	const void *ip = start_of(e->ctx) + ETH_HLEN;
	if (likely(e->ctx->len <= ETH_HLEN + 0xffff) || ip + header_size(e) > end_of(e->ctx))
		return false;
	if (e->family == IPV4)
		return !is_local((struct address){0, bpf_ntohl(((const struct iphdr *)ip)->daddr)}, IPV4);
	return !is_local(address_of(((const struct ipv6_header *)ip)->destination), IPV6);
}

// give_back gives a packet from the segmenter to the kernel, as if it came by its port.
static __always_inline int give_back(struct __sk_buff *skb, const struct port *in)
{
	if (is_own(in))
		return give_back_own(skb, in);
	struct ethhdr *eth = start_of(skb);
	if ((void *)(eth + 1) > end_of(skb))
		return TC_ACT_SHOT;
	__builtin_memcpy(eth->h_dest, in->mac, ETH_ALEN);
	return bpf_redirect(in->ifindex, BPF_F_INGRESS);
}

// set_priority does what the kernel does when it forwards IPv4: it derives from
// the type of service the priority by which qdiscs such as prio choose a band.
static __always_inline void set_priority(struct __sk_buff *skb, const struct packet *p)
{
	const int by_delay_and_throughput_bits = 0x4620; // as ip_tos2prio
	skb->priority = by_delay_and_throughput_bits >> (p->v4.tos >> 1 & 12) & 15;
}

static __always_inline int any_frame(struct __sk_buff *skb, const enum family family)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	const struct ticket *ticket = start_of(skb);
	// A tagged frame comes here again at its VLAN's interface.
	if (!cpu || !is_ours(skb->protocol) || skb->vlan_present || (void *)(ticket + 1) > end_of(skb))
		return TC_ACT_UNSPEC;
	struct env e = {skb, family, .cpu = cpu, .now = bpf_jiffies64()};
	const struct port *found = find_port(cpu, e.now, skb->ifindex);
	if (!found)
		return TC_ACT_UNSPEC;
	bool segmented = found->is_segmenter;
	if (segmented) {
		cpu->segmenter_seen = ticket->number;
		found = find_port(cpu, e.now, ticket->port);
		if (!found)
			return TC_ACT_SHOT;
	} else if (skb->pkt_type != PACKET_HOST || (ticket->magic == TICKET_MAGIC && ticket->port == skb->ifindex)) {
		return TC_ACT_UNSPEC;
	} else if (skb->gso_size) {
		if (is_big_in_transit(&e) && found->segmenter)
			return send_to_segmenter(skb, cpu, found);
	} else if (lacks_headers(&e)) {
		// If this fails, the packet is punted for want of its headers.
		bpf_skb_pull_data(skb, skb->len < HEADERS ? skb->len : HEADERS);
	}
	// On this hook any port may bring unfinished frames, and the segmenter none.
	struct port in = *found;
	in.unfinished = !segmented;
	e.in = &in;
	cpu->arrival = in.ifindex;

	switch ((int)handle(&e)) {
	case TRANSLATED:
	case PLAIN:
		// The machine's own packets keep the priority of their socket.
		if (family == IPV4 && !is_own(&in))
			set_priority(skb, (void *)cpu->packet);
		return TC_ACT_REDIRECT;
	case IS_PATH_CHECK:
		return IS_PATH_CHECK;
	case TO_SEGMENTER:
		if (in.segmenter)
			return send_to_segmenter(skb, cpu, &in);
		// fall through
	case PUNT:
		count_punted(cpu, skb->protocol, skb->gso_segs ?: 1);
		// fall through
	case PASS_LOCAL:
		return segmented ? give_back(skb, &in) : TC_ACT_UNSPEC;
	default:
		return TC_ACT_SHOT;
	}
}

// Each family has a function of its own, so that their stack frames do not add up.

__noinline int ipv4_frame(struct __sk_buff *skb)
{
	return any_frame(skb, IPV4);
}

__noinline int ipv6_frame(struct __sk_buff *skb)
{
	return any_frame(skb, IPV6);
}

SEC("tc")
int asnfwd(struct __sk_buff *skb)
{
	enum family family = skb->protocol == bpf_htons(ETH_P_IPV6) ? IPV6 : IPV4;
	int action = family == IPV6 ? ipv6_frame(skb) : ipv4_frame(skb);
	return unlikely(action == IS_PATH_CHECK) ? answer_check(skb, family) : action;
}
