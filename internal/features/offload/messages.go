package offload

import (
	"encoding/json"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/features/offload/view"
)

// The feature's topics of the control channel.
const (
	// topicState carries a route server's request, and a box's boxState.
	topicState channel.Topic = 6
	// topicTables carries a route server's announcement, and the announcements of
	// the route servers that a box has lost.
	topicTables channel.Topic = 16
	// topicSamples carries a box's samples.
	topicSamples channel.Topic = 17
)

// request asks the boxes for their state, or no longer does.
type request struct {
	On bool `json:"on"`
	// Edges are the addresses that the routers' default routes lead to.
	Edges []netip.Addr `json:"edges"`
}

// boxState is what decides a box's forwarding besides the route servers' table.
type boxState struct {
	// Edges are those of the requests that are this box's addresses.
	Edges []netip.Addr `json:"edges"`
	// Native are its links and interior routes. Filtered are the destinations that
	// it may drop packets for, or has a route of its own to.
	Native   []netip.Prefix `json:"native"`
	Filtered []netip.Prefix `json:"filtered"`
	// The steering in force is merged from all its route servers, and from its own checks.
	Down       []netip.Addr                `json:"down"`
	Drained    []netip.Addr                `json:"drained"`
	PrefixPins map[netip.Prefix]netip.Addr `json:"prefix_pins"`
	OriginPins []originPin                 `json:"origin_pins"`
	// Servers is its number of route servers.
	Servers int `json:"servers"`
}

type originPin struct {
	Origin uint32     `json:"origin"`
	Exit   netip.Addr `json:"exit"`
}

// announcement is all the offload routes of one route server.
type announcement struct {
	// Server is its router ID, and Serial differs from one announcement to the next.
	Server netip.Addr `json:"server"`
	Serial int64      `json:"serial"`
	// Lifetime is for how long routers may keep the routes once the route server is gone.
	Lifetime time.Duration `json:"lifetime_ns"`
	// Tables is a list of announcedTable, which a box passes on unread.
	Tables json.RawMessage `json:"tables"`
}

// announcedTable is the routes of one router in one family.
type announcedTable struct {
	Router   netip.Addr     `json:"router"`
	RouterID uint32         `json:"router_id"`
	Exits    []netip.Prefix `json:"exits"`
	Box      netip.Addr     `json:"box"`
	Routes   routesByExit   `json:"routes"`
}

// routesByExit has the routes that lead to the box under the unset address.
type routesByExit map[netip.Addr][]netip.Prefix

func groupByExit(v *view.View, routes []optimizer.Route) routesByExit {
	grouped := routesByExit{}
	for _, r := range routes {
		exit := v.Address(r.Hop)
		grouped[exit] = append(grouped[exit], r.Prefix)
	}
	return grouped
}

// numbered leaves out any prefix that is malformed, or not of the view's family.
func (g routesByExit) numbered(v *view.View) (routes []optimizer.Route) {
	for exit, prefixes := range g {
		for _, p := range prefixes {
			if v.Serves(p) {
				routes = append(routes, optimizer.Route{Prefix: p, Hop: v.Hop(exit)})
			}
		}
	}
	slices.SortFunc(routes, optimizer.CompareRoutes)
	return slices.CompactFunc(routes, func(a, b optimizer.Route) bool { return a.Prefix == b.Prefix })
}

func (g routesByExit) count() (n int) {
	for _, prefixes := range g {
		n += len(prefixes)
	}
	return n
}
