package routeserver

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

func TestRealIPv6Table(t *testing.T) {
	need.Lab(t)
	t.Parallel()
	file := need.Shared(t, "data/routeviews6-2015-cut.mrt.bz2")
	table := tables.Read(t, lab.IPv6, file)
	model, random := table.Model(), rand.New(rand.NewPCG(1, 0))
	var addresses []netip.Addr
	for _, prefix := range model.Prefixes() {
		addresses = append(addresses, tables.AddressIn(random, prefix))
	}
	if len(model) != 6870 {
		t.Fatalf("the model has %d prefixes", len(model))
	}
	for _, datapath := range []string{"xdp", "tun"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			s := lab.NewStandard(t, lab.StandardOptions{Datapath: datapath, IPv6: true, Feed: true, Exits: table.Exits()})
			s.Patience = 2 * time.Minute
			s.UseFastBinary()
			s.Start()
			s.Replay(file, "--partial")
			s.WaitReady()
			model.WaitHeld(s)
			for _, router := range s.Core {
				routes, locators := router.Node.BGPRoutes(), s.Locators(router.Node)
				t.Logf("%s holds %d BGP routes", router.Node.Name, len(routes))
				if len(routes) != len(locators) || len(locators) > 2894+len(table.Exits()) {
					t.Errorf("%s holds %d BGP routes, of which %d are locators", router.Node.Name, len(routes), len(locators))
				}
			}
			if err := model.CheckExits(s, addresses); err != nil {
				t.Error(err)
			}
			counters := s.Boxes[0].Status().IPv6.Counters
			t.Logf("probed %d prefixes: %d translated, %d punted", len(addresses), counters["translated"], counters["handed_over"])
		})
	}
}
