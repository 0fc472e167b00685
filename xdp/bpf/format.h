// SPDX-License-Identifier: MIT OR GPL-2.0-only

// The formats of a translated packet. Each has a header of its own, the twin of
// a file in package translate, with three functions:
//
//   NAME_format   describes it.
//   NAME_restore  gets a packet from the core that is addressed to a locator. If
//                 the packet has this format, it makes p describe the packet
//                 inside and sets p->overhead. It returns GO_ON, also for a
//                 packet of another format, or else why the packet ends here.
//   NAME_write    gets a frame that has grown by the format's overhead, and
//                 writes all headers from ip to the packet's transport header,
//                 one hop on. It fails only if they would pass end.
//
// docs/internals/adding-a-format.md has the steps for a new one.

#pragma once

struct format {
	// id is its number in struct settings, and so never changes once released.
	__u8 id;
	// family is that of the packets that it carries.
	enum family family;
	// overhead is the number of bytes that it adds, at most MAX_OVERHEAD.
	__u8 overhead;
	// uses_flow says that the outer headers hold a hash of the inner flow.
	bool uses_flow;
};

#include "format_ip6.h"
#include "format_ipip.h"
#include "format_option.h"
#include "format_udp.h"

// FORMATS lists them in the order in which a packet is tried. The option comes
// first: a host's own tunnel may be travelling in that format.
#define FORMATS(X) X(option) X(ipip) X(udp) X(ip6)

// sending_format returns the ID of the format that this box translates to.
static __always_inline __u8 sending_format(const struct env *e)
{
	return e->family == IPV4 ? e->settings->format : ip6_format().id;
}

#define IS_FORMAT(name) (name##_format().family == e->family && name##_format().id == id)

// overhead_of returns 0 for a format that this program does not know.
static __always_inline __u32 overhead_of(const struct env *e, __u8 id)
{
#define X(name) IS_FORMAT(name) ? name##_format().overhead:
	return FORMATS(X) 0;
#undef X
}

static __always_inline bool uses_flow(const struct env *e, __u8 id)
{
#define X(name) (name##_format().uses_flow && IS_FORMAT(name)) ||
	return FORMATS(X) false;
#undef X
}

static __always_inline bool write_format(const struct env *e, __u8 id, struct packet *p, void *ip, const void *end, __u64 locator, __u32 flow)
{
#define X(name) IS_FORMAT(name) ? name##_write(e, p, ip, end, locator, flow):
	return FORMATS(X) false;
#undef X
}

// restore tries every format of the family, whichever one this box sends.
static __always_inline enum counter restore(const struct env *e, struct packet *p, const void *ip, const void *end)
{
	__u64 locator = destination_of(e, p).low;
	enum counter verdict = GO_ON;
#define X(name)                                                                    \
	if (name##_format().family == e->family && verdict == GO_ON && !p->overhead) \
		verdict = name##_restore(e, p, ip, end);
	FORMATS(X)
#undef X
	if (unlikely(verdict != GO_ON))
		p->overhead = 0;
	else if (likely(p->overhead))
		p->arrived_with = locator;
	return verdict;
}
