// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The way into the segmenter, which tc.h explains.

#pragma once

// ticket takes the place of a frame's MAC addresses on its way through the segmenter.
struct ticket {
	// In the destination address: what the CPU's segmenter_seen becomes.
	__u16 unused[2];
	__u16 number;
	// In the source address: the port that the frame came by. A frame that comes
	// to that port with this source is one that the program has given back.
	__u16 magic;
	__u32 port;
};

#define TICKET_MAGIC bpf_htons(0x02a5)

static __always_inline int send_to_segmenter(struct __sk_buff *skb, struct cpu *cpu, const struct port *in)
{
	struct ticket *ticket = start_of(skb);
	if ((void *)(ticket + 1) > end_of(skb))
		return TC_ACT_SHOT;
	// Every segment of an aggregate has the same ticket, so none may say that the
	// segmenter is empty. The next single packet will.
	__u16 before = cpu->segmenter_sent++;
	*ticket = (struct ticket){.number = skb->gso_size ? before : cpu->segmenter_sent, .magic = TICKET_MAGIC, .port = in->ifindex};
	return bpf_redirect(in->segmenter, 0);
}
