// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The machine's own packets. The kernel routes them into a TUN link, and a program on
// that link's egress sends them through the segmenter as if they had come by an edge
// port. Those that the packet logic punts go back to the link, and on to the daemon.

#pragma once

// add_hops changes a frame's TTL or hop limit, unless the result would not fit. The box
// is no hop for its own packets, so they get one more for the packet logic to take off.
static __always_inline bool add_hops(struct __sk_buff *skb, const int hops)
{
	__u32 at_ttl = ETH_HLEN + (skb->protocol == bpf_htons(ETH_P_IP) ? offsetof(struct iphdr, ttl) : offsetof(struct ipv6_header, hop_limit));
	__u8 before;
	if (bpf_skb_load_bytes(skb, at_ttl, &before, 1) || before + hops > 255)
		return false;
	__u8 after = before + hops;
	if (skb->protocol == bpf_htons(ETH_P_IP))
		bpf_l3_csum_replace(skb, ETH_HLEN + offsetof(struct iphdr, check), bpf_htons(before << 8), bpf_htons(after << 8), 2);
	return !bpf_skb_store_bytes(skb, at_ttl, &after, 1, 0);
}

static __always_inline int give_back_own(struct __sk_buff *skb, const struct port *in)
{
	return add_hops(skb, -1) ? bpf_redirect(in->ifindex, 0) : TC_ACT_SHOT;
}

SEC("tc")
int asnfwd_own(struct __sk_buff *skb)
{
	struct cpu *cpu = element(&cpus, bpf_get_smp_processor_id());
	// A packet that has been received somewhere is one that was given back.
	if (!cpu || skb->ingress_ifindex || !is_ours(skb->protocol))
		return TC_ACT_UNSPEC;
	const struct port *in = find_port(cpu, bpf_jiffies64(), skb->ifindex);
	if (!in || !in->segmenter || bpf_skb_change_head(skb, ETH_HLEN, 0))
		return TC_ACT_UNSPEC;
	__u16 ether_type = skb->protocol;
	if (bpf_skb_store_bytes(skb, offsetof(struct ethhdr, h_proto), &ether_type, sizeof(ether_type), 0))
		return TC_ACT_SHOT;
	// This fails for a TTL of 255, which then leaves the box as 254.
	add_hops(skb, 1);
	return send_to_segmenter(skb, cpu, in);
}
