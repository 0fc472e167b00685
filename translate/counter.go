package translate

import (
	"iter"
	"math/bits"
	"strings"
)

// Counter names something that happened to a packet. The BPF program numbers
// its counters the same way.
type Counter uint8

// The counters. The table of their names, below, says what each one means.
const (
	Translated Counter = iota
	Restored
	Plain
	Fragmented
	ICMPRewritten
	MSSClamped
	HandedOver

	PassMulticast
	PassLocal

	DropMalformed
	DropMartian
	DropTTLExpired
	DropTooBig
	DropCoreFragment
	DropSourceMismatch
	DropRestoredLocal
	DropECN
	DropShortQuote
	DropSameLocator
	DropLocatorNotByCore
	DropNoLocatorRoute
	DropPlainIntoRange
	DropBackToCore

	// NumCounters ends the counters that every box has. It keeps its value,
	// since programs size arrays by it; Known has the later ones too.
	NumCounters
)

// The counters of features that have to be asked for.
const (
	DropDiscard = NumCounters + iota
	DropCoreTooNarrow
	// DropNoRoute is for whoever sends a packet ByRoute to count.
	DropNoRoute
	DropPathCheck
	// DropReversePath is for whoever applies rp_filter to count.
	DropReversePath
	// DropFilter and DropRateLimit are for whoever applies filter rules to count.
	DropFilter
	DropRateLimit
)

// MaxCounters is more than any counter will ever be.
const MaxCounters = 64

// Known returns the set of all counters.
func Known() Counters { return 1<<len(counterNames) - 1 }

var counterNames = [...]string{
	// translated counts packets that were translated to a locator.
	Translated: "translated",
	// restored counts translated packets that were restored.
	Restored: "restored",
	// plain counts packets that were forwarded untranslated, including those that were restored first.
	Plain: "plain",
	// fragmented counts packets that were fragmented so that they fit the core once translated.
	Fragmented: "fragmented",
	// icmp_rewritten counts ICMP errors about a translated packet that were rewritten for the host.
	ICMPRewritten: "icmp_rewritten",
	// mss_clamped counts TCP SYNs whose maximum segment size was lowered.
	MSSClamped: "mss_clamped",
	// handed_over counts packets that the BPF program punted to the daemon, such as those with IP options or an
	// unresolved next hop.
	HandedOver: "handed_over",

	// pass_multicast counts multicast and broadcast packets, which are left to the kernel.
	PassMulticast: "pass_multicast",
	// pass_local counts packets for the machine itself and link-local IPv6, which are left to the kernel.
	PassLocal: "pass_local",

	// drop_malformed counts packets with a bad header, length or checksum, outer or inner.
	DropMalformed: "drop_malformed",
	// drop_martian counts packets from or to 0/8, 127/8 or ::/64, from a multicast address, or that were multicast
	// or link-local once restored.
	DropMartian: "drop_martian",
	// drop_ttl_expired counts packets whose TTL or hop limit ran out at this box.
	DropTTLExpired: "drop_ttl_expired",
	// drop_too_big counts packets that could not be fragmented and had no room for the outer header. The sender is
	// told.
	DropTooBig: "drop_too_big",
	// drop_core_fragment counts translated packets that a core router fragmented.
	DropCoreFragment: "drop_core_fragment",
	// drop_source_mismatch counts translated packets whose inner and outer source addresses differ.
	DropSourceMismatch: "drop_source_mismatch",
	// drop_restored_local counts packets that turned out to be for the box itself once they were restored.
	DropRestoredLocal: "drop_restored_local",
	// drop_ecn counts packets on which the core marked congestion, although the inner packet does not support ECN.
	DropECN: "drop_ecn",
	// drop_short_quote counts ICMP errors from the core that quote too little of a translated packet to be
	// rewritten.
	DropShortQuote: "drop_short_quote",
	// drop_same_locator counts packets that the core brought to this box, and that this box would send to the same
	// locator again.
	DropSameLocator: "drop_same_locator",
	// drop_locator_not_by_core counts packets whose locator is routed through an interface that is not a core
	// port.
	DropLocatorNotByCore: "drop_locator_not_by_core",
	// drop_no_locator_route counts packets for whose locator the kernel has no route. The sender is told.
	DropNoLocatorRoute: "drop_no_locator_route",
	// drop_plain_into_range counts untranslated packets for the locator range that match no prefix.
	DropPlainIntoRange: "drop_plain_into_range",
	// drop_back_to_core counts packets that came from the core and would return to it untranslated.
	DropBackToCore: "drop_back_to_core",
	// drop_discard counts packets for a prefix whose next hop is a discard route, as in blackholing.
	DropDiscard: "drop_discard",
	// drop_core_too_narrow counts IPv6 packets of 1280 bytes or less that had no room for the outer header.
	DropCoreTooNarrow: "drop_core_too_narrow",
	// drop_no_route counts untranslated packets for which the kernel has no route, or has a discard route.
	DropNoRoute: "drop_no_route",
	// drop_path_check counts path checks that came from an edge port, or that ask about an exit that is not behind
	// this box.
	DropPathCheck: "drop_path_check",
	// drop_reverse_path counts packets whose source address `box.source_check` or rp_filter refuses.
	DropReversePath: "drop_reverse_path",
	// drop_filter counts packets that a rule of `box.filters` or of FlowSpec dropped, or that hid their ports from
	// the rules.
	DropFilter: "drop_filter",
	// drop_rate_limit counts packets that exceeded the rate of a rule of `box.filters` or of FlowSpec.
	DropRateLimit: "drop_rate_limit",
}

// String returns the name that status and metrics show.
func (c Counter) String() string { return counterNames[c] }

func (c Counter) set() Counters { return 1 << c }

// Counters is a set of counters.
type Counters uint64

// Has reports whether c is in the set.
func (s Counters) Has(c Counter) bool { return s&c.set() != 0 }

// All yields the counters in the set.
func (s Counters) All() iter.Seq[Counter] {
	return func(yield func(Counter) bool) {
		for rest := uint64(s); rest != 0; rest &= rest - 1 {
			if !yield(Counter(bits.TrailingZeros64(rest))) {
				return
			}
		}
	}
}

// String returns the counters' names, joined by "+".
func (s Counters) String() string {
	var names []string
	for c := range s.All() {
		names = append(names, c.String())
	}
	return strings.Join(names, "+")
}
