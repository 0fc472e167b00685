package config

import (
	"math"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
)

func (l loader) readRouteServer(section Value) *RouteServer {
	rs := &RouteServer{BoxTimeout: channel.Timeout}
	l.readOwn(section, Keys{
		"locators":    func(v Value) { rs.ExitsOnly = v.Choice("origin", "exit") == "exit" },
		"exits":       func(v Value) { rs.Nearest = v.Choice("single", "nearest") == "nearest" },
		"max_routes":  func(v Value) { rs.MaxRoutes = int(v.Number(0, math.MaxInt32)) },
		"announce":    func(v Value) { rs.Announce = l.prefixes(v) },
		"box_timeout": func(v Value) { rs.BoxTimeout = v.Duration(100*time.Millisecond, time.Hour) },
		"balance":     func(v Value) { rs.Balance = l.readBalance(v) },
	})
	return rs
}

func (l loader) readBalance(section Value) *Balance {
	if section.Off() {
		return nil
	}
	b := &Balance{Capacity: map[netip.Addr]float64{}, Threshold: 0.8, Hold: 5 * time.Minute, Interval: 10 * time.Second}
	section.Section(Keys{
		"capacity": func(v Value) {
			v.Pairs("192.0.2.1: 10G", func(key, rate Value) {
				exit := l.exit(key)
				if _, duplicate := b.Capacity[exit]; duplicate {
					key.Failf("duplicate exit %s; keep one capacity", exit)
				}
				b.Capacity[exit] = Parsed(rate, ParseRate)
			})
		},
		"threshold": func(v Value) { b.Threshold = Parsed(v, ParseShare) },
		"hold":      func(v Value) { b.Hold = v.Duration(0, 30*day) },
		"interval":  func(v Value) { b.Interval = v.Duration(100*time.Millisecond, day) },
	})
	if len(b.Capacity) == 0 {
		section.Failf("no capacity is given; add one for each exit, as in \"capacity: {192.0.2.1: 10G}\"")
	}
	return b
}
