package config

import (
	"math"
	"net/netip"
	"time"
)

func (l loader) readRouteServer(section value) *RouteServer {
	rs := &RouteServer{BoxTimeout: 3 * time.Second}
	section.section(keys{
		"locators":    func(v value) { rs.ExitsOnly = v.choice("origin", "exit") == "exit" },
		"exits":       func(v value) { rs.Nearest = v.choice("single", "nearest") == "nearest" },
		"max_routes":  func(v value) { rs.MaxRoutes = int(v.number(0, math.MaxInt32)) },
		"announce":    func(v value) { rs.Announce = l.prefixes(v) },
		"box_timeout": func(v value) { rs.BoxTimeout = v.duration(100*time.Millisecond, time.Hour) },
		"fabric":      func(v value) { rs.Fabric = readFabric(v) },
		"balance":     func(v value) { rs.Balance = l.readBalance(v) },
	})
	return rs
}

func (l loader) readBalance(section value) *Balance {
	if section.off() {
		return nil
	}
	b := &Balance{Capacity: map[netip.Addr]float64{}, Threshold: 0.8, Hold: 5 * time.Minute, Interval: 10 * time.Second}
	section.section(keys{
		"capacity": func(v value) {
			v.pairs("192.0.2.1: 10G", func(key, rate value) {
				exit := l.exit(key)
				if _, twice := b.Capacity[exit]; twice {
					key.failf("duplicate exit %s; keep one capacity", exit)
				}
				b.Capacity[exit] = parsed(rate, parseRate)
			})
		},
		"threshold": func(v value) { b.Threshold = parsed(v, parseShare) },
		"hold":      func(v value) { b.Hold = v.duration(0, 30*day) },
		"interval":  func(v value) { b.Interval = v.duration(100*time.Millisecond, day) },
	})
	if len(b.Capacity) == 0 {
		section.failf("no capacity is given; add one for each exit, as in \"capacity: {192.0.2.1: 10G}\"")
	}
	return b
}
