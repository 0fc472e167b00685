// SPDX-License-Identifier: MIT OR GPL-2.0-only

#pragma once

// The same list as translate.Counter; a test compares them.
enum counter {
	TRANSLATED,
	RESTORED,
	PLAIN,
	FRAGMENTED,
	ICMP_REWRITTEN,
	MSS_CLAMPED,
	HANDED_OVER,
	PASS_MULTICAST,
	PASS_LOCAL,
	DROP_MALFORMED,
	DROP_MARTIAN,
	DROP_TTL_EXPIRED,
	DROP_TOO_BIG,
	DROP_CORE_FRAGMENT,
	DROP_SOURCE_MISMATCH,
	DROP_RESTORED_LOCAL,
	DROP_ECN,
	DROP_SHORT_QUOTE,
	DROP_SAME_LOCATOR,
	DROP_LOCATOR_NOT_BY_CORE,
	DROP_NO_LOCATOR_ROUTE,
	DROP_PLAIN_INTO_RANGE,
	DROP_BACK_TO_CORE,
	DROP_DISCARD,
	DROP_CORE_TOO_NARROW,
	DROP_NO_ROUTE,
	DROP_PATH_CHECK,
	DROP_REVERSE_PATH,
	DROP_FILTER,
	DROP_RATE_LIMIT,
	NUM_COUNTERS,
};

// A step of the packet logic returns the counter of what became of the packet, or
// one of these.

// PUNT leaves the packet to the kernel, and so to the daemon.
#define PUNT HANDED_OVER
// GO_ON says that the next step is to follow.
#define GO_ON NUM_COUNTERS
// TO_SEGMENTER is for the tc hook; tc.h explains.
#define TO_SEGMENTER (NUM_COUNTERS + 1)
// TO_DISCARD_ROUTE says that the kernel's route is a blackhole, unreachable or prohibit.
#define TO_DISCARD_ROUTE (NUM_COUNTERS + 2)
// IS_PATH_CHECK says that check.h is to answer the packet. No hook has a verdict
// of this value.
#define IS_PATH_CHECK (NUM_COUNTERS + 3)
// UNSETTLED says that a filter rule has let the packet through; filter.h explains.
#define UNSETTLED (NUM_COUNTERS + 8)
