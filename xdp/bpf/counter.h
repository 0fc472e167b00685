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
	NUM_COUNTERS,
};

// A step returns the counter that ends the packet's way, or this.
#define GO_ON NUM_COUNTERS
// On the tc hook it may also end with this; tc.h explains.
#define TO_CUTTER (NUM_COUNTERS + 1)
// A path check ends with this, and is answered by check.h. It is also no verdict of any hook.
#define IS_PATH_CHECK (NUM_COUNTERS + 2)
