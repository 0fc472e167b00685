package config

import (
	"math"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
)

func (l loader) readRouteServer(section Value) *RouteServer {
	rs := &RouteServer{BoxTimeout: channel.Timeout, NoLocators: l.Box.IsBorder()}
	l.readOwn(section, Keys{
		// route_server.locators: `origin` announces a locator for each origin AS and each exit, `exit` only
		// for each exit, and `none` no locator at all. A fabric without core routers defaults to `exit`, and a
		// daemon whose own box has no core port to `none`. Default: `origin`. Reloadable.
		"locators": func(v Value) {
			kind := v.Choice("origin", "exit", "none")
			rs.ExitsOnly, rs.NoLocators = kind == "exit", kind == "none"
		},
		// route_server.exits: `single` gives each prefix one exit for the whole AS. `nearest` lets each router
		// take the nearest of several equally good exits. Default: `single`. Reloadable.
		"exits": func(v Value) { rs.Nearest = v.Choice("single", "nearest") == "nearest" },
		// route_server.max_routes: The most locators that the core is sent in each address family, or 0 for no
		// limit. Exits come first, then sets of exits, then the origins with the most prefixes. Default: `0`.
		// Reloadable.
		"max_routes": func(v Value) { rs.MaxRoutes = int(v.Number(0, math.MaxInt32)) },
		// route_server.announce: Your own prefixes. They are announced to the feeds, and refused from them.
		// Default: none. Reloadable.
		"announce": func(v Value) { rs.Announce = l.prefixes(v) },
		// route_server.box_timeout: How long a box may be silent before its exits count as down. Default: `3s`.
		// Reloadable.
		"box_timeout": func(v Value) { rs.BoxTimeout = v.Duration(100*time.Millisecond, time.Hour) },
		// route_server.balance: This section moves traffic off exits that are too full. Default: off. Reloadable.
		"balance": func(v Value) { rs.Balance = l.readBalance(v) },
	})
	return rs
}

func (l loader) readBalance(section Value) *Balance {
	if section.Off() {
		return nil
	}
	b := &Balance{Capacity: map[netip.Addr]float64{}, Threshold: 0.8, Hold: 5 * time.Minute, Interval: 10 * time.Second}
	section.Section(Keys{
		// route_server.balance.capacity: Each exit's capacity in bits per second, as in `{192.0.2.1: 10G,
		// 192.0.2.5: 500M}`. Required. Reloadable.
		"capacity": func(v Value) {
			v.Pairs("192.0.2.1: 10G", func(key, rate Value) {
				exit := l.exit(key)
				if _, duplicate := b.Capacity[exit]; duplicate {
					key.Failf("duplicate exit %s; keep one capacity", exit)
				}
				b.Capacity[exit] = Parsed(rate, ParseRate)
			})
		},
		// route_server.balance.threshold: The share of its capacity above which traffic is moved off an exit.
		// Default: `80%`. Reloadable.
		"threshold": func(v Value) { b.Threshold = Parsed(v, ParseShare) },
		// route_server.balance.hold: The shortest time that a move lasts. Default: `5m`. Reloadable.
		"hold": func(v Value) { b.Hold = v.Duration(0, 30*day) },
		// route_server.balance.interval: The time between the balancer's decisions. Default: `10s`. Reloadable.
		"interval": func(v Value) { b.Interval = v.Duration(100*time.Millisecond, day) },
	})
	if len(b.Capacity) == 0 {
		section.Failf("no capacity is given; add one for each exit, as in \"capacity: {192.0.2.1: 10G}\"")
	}
	return b
}
