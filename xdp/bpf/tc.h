// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The program on the tc ingress hook. The kernel has by then taken a frame
// through its VLAN, bond, bridge or macvlan, and will again on the way out.
//
// It may also have joined many packets into one aggregate, which it could not
// cut up once translated, or left a checksum unfinished. Such a frame takes a
// turn through the cutter, a veth pair that offloads nothing, and meets this
// program again at the far end, as the packets that a wire would carry. While
// any is on its way, all follow it, or they would overtake it.

#pragma once

#include <linux/if_packet.h>

// ticket takes the place of a frame's MAC addresses on its way through the cutter.
struct ticket {
	// The destination. number is what the CPU's cut_seen becomes.
	__u16 unused[2];
	__u16 number;
	// The source. A frame that comes to a port with this has been handed over.
	__u16 magic;
	__u32 port;
};

#define TICKET_MAGIC bpf_htons(0x02a5)

// HEADERS is more of a frame than the packet logic reads.
#define HEADERS 192
// It reads this much of a TCP header: as far as the first option.
#define TCP_READ 24

// lacks_headers reports whether the first buffer may end too soon. Drivers and
// the cutter end it just after the headers. To pull more into it would cost a
// new buffer here, and keep the receiver from joining packets cheaply.
static __always_inline bool lacks_headers(const struct __sk_buff *skb, const enum family family)
{
	const int plain = family == IPV4 ? IP_HEADER : IP6_HEADER, added = family == IPV4 ? UDP_OVERHEAD : IP6_HEADER;
	const __u8 *ip = start_of(skb) + ETH_HLEN, *end = end_of(skb);
	if (ip + added + plain + TCP_READ <= end)
		return false;
	if (ip + plain + TCP_READ > end)
		return true;
	if (family == IPV6)
		return ((const struct header6 *)ip)->next != IPPROTO_TCP;
	return ((const struct iphdr *)ip)->protocol != IPPROTO_TCP || ((const struct iphdr *)ip)->ihl != 5;
}

static __always_inline int cut(struct __sk_buff *skb, struct cpu *cpu, const struct port *in)
{
	struct ticket *ticket = start_of(skb);
	if ((void *)(ticket + 1) > end_of(skb))
		return TC_ACT_SHOT;
	// The first piece of an aggregate does not say that the last is through.
	__u16 before = cpu->cut_sent++;
	*ticket = (struct ticket){.number = skb->gso_size ? before : cpu->cut_sent, .magic = TICKET_MAGIC, .port = in->ifindex};
	return bpf_redirect(in->cutter, 0);
}

// hand_back gives a packet that was cut to the kernel, as if it came by its port.
static __always_inline int hand_back(struct __sk_buff *skb, const struct port *in)
{
	struct ethhdr *eth = start_of(skb);
	if ((void *)(eth + 1) > end_of(skb))
		return TC_ACT_SHOT;
	__builtin_memcpy(eth->h_dest, in->mac, ETH_ALEN);
	return bpf_redirect(in->ifindex, BPF_F_INGRESS);
}

static __always_inline int any_frame(struct __sk_buff *skb, const enum family family)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	const struct ticket *ticket = start_of(skb);
	// A tagged frame comes here again at its VLAN's interface.
	if (!cpu || !is_ours(skb->protocol) || skb->vlan_present || (void *)(ticket + 1) > end_of(skb))
		return TC_ACT_UNSPEC;
	__u32 now = bpf_jiffies64();
	const struct port *found = find_port(cpu, now, skb->ifindex);
	if (!found)
		return TC_ACT_UNSPEC;
	bool was_cut = found->is_cutter;
	if (was_cut) {
		cpu->cut_seen = ticket->number;
		if (!(found = find_port(cpu, now, ticket->port)))
			return TC_ACT_SHOT;
	} else if (skb->pkt_type != PACKET_HOST || (ticket->magic == TICKET_MAGIC && ticket->port == skb->ifindex)) {
		return TC_ACT_UNSPEC;
	} else if (!skb->gso_size && lacks_headers(skb, family)) {
		// If this fails, the packet is handed over for want of its headers.
		bpf_skb_pull_data(skb, skb->len < HEADERS ? skb->len : HEADERS);
	}
	// Here any port may bring unfinished frames, and the cutter none.
	struct port in = *found;
	in.unfinished = !was_cut;
	cpu->arrival = in.ifindex;

	switch ((int)(family == IPV4 ? handle(skb, cpu, now, &in) : handle6(skb, cpu, now, &in))) {
	case TRANSLATED:
	case PLAIN:
		return TC_ACT_REDIRECT;
	case IS_PATH_CHECK:
		return IS_PATH_CHECK;
	case TO_CUTTER:
		if (in.cutter)
			return cut(skb, cpu, &in);
		// fall through
	case HANDED_OVER:
		count_handed_over(cpu, skb->protocol, skb->gso_segs ?: 1);
		// fall through
	case PASS_LOCAL:
		return was_cut ? hand_back(skb, &in) : TC_ACT_UNSPEC;
	default:
		return TC_ACT_SHOT;
	}
}

// Each has a stack of its own.

__noinline int general(struct __sk_buff *skb)
{
	return any_frame(skb, IPV4);
}

__noinline int general6(struct __sk_buff *skb)
{
	return any_frame(skb, IPV6);
}

SEC("tc")
int asnfwd(struct __sk_buff *skb)
{
	int action;
	if (skb->protocol == bpf_htons(ETH_P_IPV6))
		return (action = general6(skb)) == IS_PATH_CHECK ? answer_check6(skb) : action;
	return (action = general(skb)) == IS_PATH_CHECK ? answer_check(skb) : action;
}
