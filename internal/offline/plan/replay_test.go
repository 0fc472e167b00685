package plan

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

// FRR takes one table twice: over iBGP from a replay that connects, and one
// peer's part of it over eBGP from a replay that listens.
func TestReplayToFRR(t *testing.T) {
	t.Parallel()
	l := lab.New(t, lab.Topology{Links: []lab.Link{
		lab.LAN("lan", "frr eth0 100.64.2.1/16", "inside eth0 100.64.2.2/16", "outside eth0 100.64.2.3/16"),
	}})
	routes := tables.Generate(tables.Options{Seed: 1, Prefixes: 3000, FullFeeds: true})
	file := filepath.Join(l.Dir, "table.mrt")
	if err := routes.WriteMRT(file); err != nil {
		t.Fatal(err)
	}
	best, paths := map[netip.Prefix]netip.Addr{}, map[string]bool{}
	for _, r := range routes {
		if len(r.ASPath) == 3 {
			best[r.Prefix], paths[fmt.Sprint(r.ASPath)] = r.Exit, true
		}
	}
	frr := l.Node("frr").StartFRR(`router bgp 65000
 bgp router-id 100.64.2.1
 bgp graceful-restart
 no bgp ebgp-requires-policy
 neighbor 100.64.2.2 remote-as 65000
 neighbor 100.64.2.2 passive
 neighbor 100.64.2.3 remote-as 65900
 neighbor 100.64.2.3 timers connect 1`)
	waitExits := func(what string, exit func(netip.Prefix) netip.Addr) {
		t.Helper()
		l.Wait(what, func() error {
			got := frr.Node.BGPRoutes()
			for prefix := range best {
				if got[prefix] != exit(prefix) {
					return fmt.Errorf("%s goes by %s, want %s", prefix, got[prefix], exit(prefix))
				}
			}
			return lab.Equal(len(got), len(best))
		})
	}

	inside := l.Node("inside").Start(lab.Binary(t), "replay", file, "--to", "100.64.2.1", "--asn", "65000")
	waitExits("the best paths", func(p netip.Prefix) netip.Addr { return best[p] })
	l.Wait("End-of-RIB after one UPDATE for each path", func() error {
		var neighbors map[string]struct {
			MessageStats        struct{ UpdatesRecv int }
			GracefulRestartInfo struct{ EndOfRibRecv struct{ IPv4Unicast bool } }
		}
		if err := json.Unmarshal([]byte(frr.Vtysh("show bgp neighbors 100.64.2.2 json")), &neighbors); err != nil {
			return err
		}
		n := neighbors["100.64.2.2"]
		return lab.Equal(fmt.Sprint(n.MessageStats.UpdatesRecv, n.GracefulRestartInfo.EndOfRibRecv.IPv4Unicast), fmt.Sprint(len(paths)+1, true))
	})
	const announced = "announced 3,000 prefixes to 100.64.2.1"
	inside.WaitOutput(announced)

	frr.Vtysh("clear bgp 100.64.2.2")
	l.Wait("the table to be sent again", func() error { return lab.Equal(strings.Count(inside.Output(), announced), 2) })
	waitExits("the best paths again", func(p netip.Prefix) netip.Addr { return best[p] })

	l.Node("outside").Start(lab.Binary(t), "replay", file, "--peer", "AS65102", "--listen", "0.0.0.0", "--to", "100.64.2.1",
		"--asn", "65900", "--remote-asn", "65000", "--next-hop", "100.64.2.77")
	inside.Stop()
	waitExits("the other replay's next hop", func(netip.Prefix) netip.Addr { return netip.MustParseAddr("100.64.2.77") })
	contains(t, frr.Vtysh("show bgp ipv4 unicast "+routes[0].Prefix.String()), "65900 65102 ")
}
