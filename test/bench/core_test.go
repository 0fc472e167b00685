//go:build bench

package bench

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/test/lab"
)

// The same FRR router restarts with an empty kernel, as after a reboot, and
// reloads the locators from a route server or the full table from a feed.
func TestCoreRouter(t *testing.T) {
	const full, locators = "full table", "origin locators"
	table := readFullTable(t)

	plain := newTrial(t, feedTopology(table))
	table.replay(plain, "feed", borderRouter, bgp.Neighbor{Address: netip.MustParseAddr(coreAddress)})

	ours := newTrial(t, feedTopology(table))
	server := ours.Node("server").StartAsnfwd(daemonConfig(serverAddress, asRouteServer, "10.0.0.100 feed", coreAddress+" core"))
	table.replay(ours, "feed", borderRouter, bgp.Neighbor{Address: netip.MustParseAddr(serverAddress)})
	server.WaitReady()

	got := compare("An FRR core router", []string{"kernel routes", "MB in bgpd and zebra", "seconds from its session", "seconds from its start"}, 2,
		contender{locators, func() []float64 { return reloadCore(ours, serverAddress, table.locators) }},
		contender{full, func() []float64 { return reloadCore(plain, "10.0.0.100", table.Len()) }})
	atLeast("routes, full table to locators", got[full][0]/got[locators][0], 12)
	atLeast("memory, full table to locators", got[full][1]/got[locators][1], 5)
	atLeast("time from its session, full table to locators", got[full][2]/got[locators][2], 5)
	atLeast("time from its start, full table to locators", got[full][3]/got[locators][3], 5)
}

func reloadCore(r *trial, neighbor string, routes int) []float64 {
	node := r.Node("core")
	others := r.kernelRoutes(node)
	started := time.Now()
	frr := node.StartFRR(lab.FRRCore(ourAS, coreAddress, neighbor))
	r.until(time.Now(), "the session", 1, func() int {
		return strings.Count(r.askBgpd(frr, "show bgp ipv4 unicast summary json"), `"Established"`)
	})
	loading := r.until(time.Now(), "the core's routes", routes, func() int { return r.kernelRoutes(node) - others })
	whole := time.Since(started).Seconds()
	r.settle(frr.Daemons["bgpd"], frr.Daemons["zebra"])
	bgpd, _ := frr.Daemons["bgpd"].Memory()
	zebra, _ := frr.Daemons["zebra"].Memory()
	figures := []float64{float64(r.kernelRoutes(node) - others), float64(bgpd+zebra) / 1e6, loading, whole}

	frr.Kill()
	// Removing FRR's next hops takes its routes with them, all at once.
	node.IP("nexthop flush")
	r.Wait("an empty kernel", func() error { return lab.Equal(r.kernelRoutes(node), others) })
	return figures
}
