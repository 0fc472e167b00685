package page

import (
	"cmp"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

// remedies says what to do about each drop. docs/internals/packets.md has the causes.
var remedies = map[string]string{
	"drop_malformed":           "A header, length or checksum was bad. If it rises steadily, look for a faulty link or sender.",
	"drop_martian":             "The source or destination is one that no router forwards. Find the sender.",
	"drop_ttl_expired":         "Nothing, for traceroute. If it rises steadily, look for a routing loop.",
	"drop_too_big":             "There was no room for the outer header, and the host was told. Raise the core's MTU.",
	"drop_core_too_narrow":     "A core link cannot carry an IPv6 packet of 1280 bytes and its outer header. Raise its MTU to 1320 or more.",
	"drop_core_fragment":       "A core router fragmented a translated packet. Widen the narrowest core link, or set box.core_mtu to it on every box.",
	"drop_source_mismatch":     "The inner and outer sources differ. Look for NAT in the core, or an untrusted sender on a core port.",
	"drop_restored_local":      "A restored packet was for this box. Make its subnets native on the other boxes, by the IGP or box.native.",
	"drop_ecn":                 "A core router marks congestion on packets that cannot carry the mark. Stop it from rewriting ECN bits.",
	"drop_short_quote":         "A core router's ICMP errors quote too little. Have it quote more, or use format: option.",
	"drop_same_locator":        "The core sent a locator to a box that lacks its exit. Check the core's route to that exit, and box.edge.",
	"drop_locator_not_by_core": "The route to a locator does not leave by a core port. Route the locator range to a core router.",
	"drop_no_locator_route":    "Give the box a route to the locator range by a core port.",
	"drop_plain_into_range":    "Nothing: somebody outside addressed a locator, and the guard worked.",
	"drop_discard":             "Nothing, if the prefix is meant to be blackholed. Look the destination up to see its route.",
	"drop_back_to_core":        "The core's default brought a packet that has no route. If it is for your own addresses, add a discard in the core or list them in box.native.",
	"drop_no_route":            "The kernel has no route for a plain packet. Give the box routes to your own networks.",
	"drop_reverse_path":        "Strict rp_filter refused a source. Set it to 2 or 0 on the ports.",
	"drop_firewall":            "Nothing, if nobody inside asked for them. To let a service be reached, list its port in box.firewall.allow_inbound.",
	"drop_carry_unknown_name":  "No controller added the frame's name. See them with: asnfwd names watch.",
	"drop_carry_hold_full":     "Too many frames wait for their names. See them with: asnfwd names watch.",
	"drop_carry_malformed":     "A frame is too short for its key, or the boxes differ in box.carry.",
	"drop_carry_orphan":        "A NovaGenesis fragment came without its first. Look for loss before the edge port.",
	"drop_carry_messages_full": "Too many NovaGenesis messages are unfinished. Find the sender.",
	"drop_carry_unreachable":   "A name's box is away, lacks the architecture, or has no route by a core port.",
	"drop_carry_no_port":       "Nothing: the name is wanted only where the frame came from.",
	"drop_carry_too_big":       "A frame exceeds the edge port's MTU. Give the edge ports of all boxes the same.",
	"drop_carry_not_from_core": "Nothing: somebody outside the core sent a wrapped frame, and the guard worked.",
	"drop_carry_stranger":      "Nothing, just after a restart. Otherwise a box has lost its route server, or somebody forges frames.",
	"drop_carry_overrun":       "Frames came faster than the daemon read them. Give it more CPU.",
	"drop_carry_send_failed":   "The kernel would not send a frame. See the ports' state, and the output filters.",
	"drop_queue_full":          "TUN cannot keep up. Use XDP, more cores or more boxes.",
	"drop_send_failed":         "The kernel would not take a packet back. See the log, and the ports' state.",

	"drop_label_no_path":     "Nothing, between slices. Otherwise a box is cut off: see the fabric's links.",
	"drop_label_no_port":     "A label named a port that this relay lacks. Nothing, just after its ports changed; else find the sender.",
	"drop_label_port_down":   "Nothing, if it stops: these were on their way when a link failed.",
	"drop_label_hop_limit":   "A label led round in a loop. No box makes such a label, so find the sender.",
	"drop_label_cut_short":   "A frame ended inside its label. Look for a faulty link or sender.",
	"drop_label_no_key":      "This relay has no key. See that a route server names it with role: relay.",
	"drop_label_too_big":     "Nothing, just after a path or an MTU changed. Otherwise give both ends of each link one MTU.",
	"drop_label_from_edge":   "Somebody outside the fabric sent labelled frames. Nothing, unless that interface should be one of its ports.",
	"drop_label_stray":       "A frame that was not for a box reached this one. Nothing, just after recabling; else find the sender.",
	"drop_label_queue_full":  "The portable path cannot keep up. Use XDP.",
	"drop_label_send_failed": "A port would not take a frame. See its state and its load.",
}

func dropSection(status control.Status) Section {
	s := Section{ID: "drops", Title: "Drops", Note: "None.", Columns: []string{"Counter", "Packets", "What to do"}}
	if !slices.Contains(status.Roles, "box") && !slices.Contains(status.Roles, "relay") {
		s.Note = "A route server forwards nothing; each box shows its own."
	}
	add := func(family string, counters map[string]uint64) {
		for _, name := range control.LargestFirst(counters) {
			if strings.HasPrefix(name, "drop_") {
				s.Note = "Since the daemon started."
				s.Rows = append(s.Rows, cells(name+family, human.Number(counters[name]), cmp.Or(remedies[name], "See this counter in the manual.")))
			}
		}
	}
	if add("", status.Counters); status.IPv6 != nil {
		add(" (IPv6)", status.IPv6.Counters)
	}
	return s
}
