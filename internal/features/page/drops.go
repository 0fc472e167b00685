package page

import (
	"cmp"
	"strings"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

// remedies says what to do about each drop. The manual's list of counters quotes it.
var remedies = map[string]string{
	"drop_malformed":           "A header, length or checksum was bad. If it rises steadily, look for a faulty link or sender.",
	"drop_martian":             "The source or destination is one that no router forwards. Find the sender.",
	"drop_ttl_expired":         "Traceroute causes a few. If the count rises steadily, look for a routing loop.",
	"drop_too_big":             "There was no room for the outer header, and the host was told. Raise the core's MTU.",
	"drop_core_too_narrow":     "A core link cannot carry an IPv6 packet of 1280 bytes and its outer header. Raise its MTU to 1320 or more.",
	"drop_core_fragment":       "A core router fragmented a translated packet. Widen the narrowest core link, or set box.core_mtu to it on every box.",
	"drop_source_mismatch":     "The inner and outer sources differ. Look for NAT in the core, or an untrusted sender on a core port.",
	"drop_restored_local":      "A restored packet was for this box. Make its subnets native on the other boxes, by the IGP or box.native, or set box.local.",
	"drop_ecn":                 "A core router marks congestion on packets that cannot carry the mark. Stop it from rewriting ECN bits.",
	"drop_short_quote":         "A core router's ICMP errors quote too little. Have it quote more, or use format: option.",
	"drop_same_locator":        "The core sent a packet to a box that does not have its exit. Check the core's route to that exit, and this box's edge ports.",
	"drop_locator_not_by_core": "Route the locator range to a core router. For a sidecar, give its router the role [feed, core], so that the router has the locators.",
	"drop_no_locator_route":    "Give the box a route to the locator range by a core port.",
	"drop_plain_into_range":    "Someone outside addressed a locator, which is harmless. If a real network in the range should be reachable, check that a feed sends its prefix.",
	"drop_discard":             "This is normal if the prefix is meant to be blackholed. asnfwd lookup shows the route to a destination.",
	"drop_back_to_core":        "The core's default brought a packet that has no route. If it is for your own addresses, add a discard in the core or list them in box.native.",
	"drop_path_check":          "A path check reached the wrong box, or came from outside. If `asnfwd paths` shows the exit down, look at the core's route to its locator.",
	"drop_no_route":            "The kernel has no route for a plain packet. Give the box routes to your own networks.",
	"drop_reverse_path":        "A source failed the check of box.source_check or rp_filter. If routing is asymmetric, make that check loose.",
	"drop_filter":              "A filter rule dropped packets. Run asnfwd filters to see which.",
	"drop_rate_limit":          "Traffic exceeded the rate of a filter rule. Run asnfwd filters to see which.",
	"drop_queue_full":          "The daemon cannot keep up. Use XDP, more CPU cores or more boxes.",
	"drop_send_failed":         "The kernel would not take a packet back. See the log, and the ports' state.",
}

func dropSection(status control.Status, ofFeatures map[string]string) component.Section {
	s := component.Section{ID: "drops", Title: "Drops", Note: "None.", Columns: []string{"Counter", "Packets", "What to do"}}
	if !status.Forwards() {
		s.Note = "A route server forwards nothing; each box shows its own."
	}
	add := func(family string, counters map[string]uint64) {
		for _, name := range control.LargestFirst(counters) {
			if strings.HasPrefix(name, "drop_") {
				s.Note = "Since the daemon started."
				s.Rows = append(s.Rows, component.Cells(name+family, human.Number(counters[name]), cmp.Or(remedies[name], ofFeatures[name], "See this counter in the manual.")))
			}
		}
	}
	add("", status.Counters)
	if status.IPv6 != nil {
		add(" (IPv6)", status.IPv6.Counters)
	}
	return s
}
