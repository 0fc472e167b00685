// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The option format: the destination moves into an IPv4 option, and the locator
// takes its place. The daemon handles packets that have other options too.

#pragma once

// The option is its type and length, the address, a no-op and an end of options.
#define OPTION_SIZE 8
#define OPTION_START bpf_htons(0xde08)
#define OPTION_END bpf_htons(0x0100)
#define OPTION_IHL ((IP_HEADER + OPTION_SIZE) / 4)

static __always_inline struct format option_format(void)
{
	return (struct format){.id = 8, .family = IPV4, .overhead = OPTION_SIZE};
}

static __always_inline enum counter option_restore(const struct env *e, struct packet *p, const struct iphdr *ip, const void *end)
{
	const __u16 *option = (const __u16 *)(ip + 1);
	if (ip->ihl != OPTION_IHL)
		return GO_ON;
	if ((void *)(option + 4) > end || option[0] != OPTION_START)
		return PUNT;
	if (!has_valid_checksum(ip, sum_words(option, 2)))
		return DROP_MALFORMED;
	p->v4.ihl = 5;
	p->v4.tot_len = bpf_htons(bpf_ntohs(ip->tot_len) - OPTION_SIZE);
	p->v4.daddr = option[1] | (__u32)option[2] << 16;
	p->overhead = OPTION_SIZE;
	p->finished = true;
	return GO_ON;
}

static __always_inline bool option_write(const struct env *e, struct packet *p, void *ip, const void *end, __u64 locator, __u32 flow)
{
	struct iphdr *h = &p->v4;
	__u16 *option = ip + IP_HEADER;
	if ((void *)(option + 4) > end)
		return false;
	__u32 destination = h->daddr;
	option[0] = OPTION_START;
	option[1] = destination;
	option[2] = destination >> 16;
	option[3] = OPTION_END;
	h->ihl = OPTION_IHL;
	h->tot_len = bpf_htons(bpf_ntohs(h->tot_len) + OPTION_SIZE);
	h->daddr = bpf_htonl(locator);
	h->ttl--;
	set_checksum(h, (__u64)OPTION_START + destination + OPTION_END);
	*(struct iphdr *)ip = *h;
	return true;
}
