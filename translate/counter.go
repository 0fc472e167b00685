package translate

import (
	"iter"
	"math/bits"
	"strings"
)

// Counter names something that happened to a packet. The BPF program numbers
// its counters the same way.
type Counter uint8

// The counters. docs/internals/packets.md says what each one means and what to fix.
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
)

// MaxCounters is more than any counter will ever be.
const MaxCounters = 64

// Known returns the set of all counters.
func Known() Counters { return 1<<len(counterNames) - 1 }

var counterNames = [...]string{
	Translated:    "translated",
	Restored:      "restored",
	Plain:         "plain",
	Fragmented:    "fragmented",
	ICMPRewritten: "icmp_rewritten",
	MSSClamped:    "mss_clamped",
	HandedOver:    "handed_over",

	PassMulticast: "pass_multicast",
	PassLocal:     "pass_local",

	DropMalformed:        "drop_malformed",
	DropMartian:          "drop_martian",
	DropTTLExpired:       "drop_ttl_expired",
	DropTooBig:           "drop_too_big",
	DropCoreFragment:     "drop_core_fragment",
	DropSourceMismatch:   "drop_source_mismatch",
	DropRestoredLocal:    "drop_restored_local",
	DropECN:              "drop_ecn",
	DropShortQuote:       "drop_short_quote",
	DropSameLocator:      "drop_same_locator",
	DropLocatorNotByCore: "drop_locator_not_by_core",
	DropNoLocatorRoute:   "drop_no_locator_route",
	DropPlainIntoRange:   "drop_plain_into_range",
	DropBackToCore:       "drop_back_to_core",
	DropDiscard:          "drop_discard",
	DropCoreTooNarrow:    "drop_core_too_narrow",
	DropNoRoute:          "drop_no_route",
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
