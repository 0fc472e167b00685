package routeserver

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

func TestRealTable(t *testing.T) {
	need.Lab(t)
	t.Parallel()
	file := need.Shared(t, "data/rrc06-2010.mrt.gz")
	table := tables.Read(t, lab.IPv4, file)
	model, exits := table.Model(), table.Exits()
	// Of the file's 323,487 prefixes, three have no path but through AS 65000,
	// and one is the lab's own.
	if len(model) != 323_483 {
		t.Fatalf("the model has %d prefixes", len(model))
	}
	addresses := awkwardAddresses(t, table, model)
	scenario := lab.Scenarios(t, func(t *testing.T) *lab.Standard {
		s := lab.NewStandard(t, lab.StandardOptions{Datapath: "xdp", Feed: true, Exits: exits})
		s.Patience = 2 * time.Minute
		s.UseFastBinary()
		s.Start()
		s.Replay(file)
		s.WaitReady()
		model.WaitHeld(s)
		for _, router := range s.Core {
			routes, locators := router.Node.BGPRoutes(), s.Locators(router.Node)
			t.Logf("%s holds %d BGP routes", router.Node.Name, len(routes))
			if len(routes) != len(locators) || len(locators) >= 34_600 {
				t.Errorf("%s holds %d BGP routes, of which %d are locators", router.Node.Name, len(routes), len(locators))
			}
		}
		return s
	})
	probe := func(t *testing.T, s *lab.Standard) {
		if err := model.CheckExits(s, addresses); err != nil {
			t.Error(err)
		}
		t.Logf("probed %d destinations", len(addresses))
	}
	scenario("xdp", probe)
	scenario("tun", func(t *testing.T, s *lab.Standard) {
		restartOnTUN(s)
		// A box that stops takes its exits down, and their origins move away and back.
		model.WaitInCore(s)
		probe(t, s)
	})
}

// restartOnTUN restarts each XDP box on TUN, and waits until it has its whole table again.
func restartOnTUN(s *lab.Standard) {
	prefixes := s.Boxes[0].Prefixes()
	for i, box := range s.Boxes {
		box.Stop()
		box.WriteConfig(strings.Replace(s.BoxConfig(i), "datapath: xdp", "datapath: tun", 1))
		box.Start()
		box.WaitReady()
	}
	s.WaitReady()
	for _, box := range s.Boxes {
		s.Wait("the whole table on TUN", func() error {
			return cmp.Or(lab.Equal(box.Status().Datapath, "tun"), lab.Equal(box.Prefixes(), prefixes))
		})
	}
}

// awkwardAddresses returns an address in every prefix that is special in some
// way, in a prefix of each exit, and in 2,000 more prefixes.
func awkwardAddresses(t *testing.T, table tables.Table, model tables.Model) []netip.Addr {
	random := rand.New(rand.NewPCG(1, 0))
	chosen := map[netip.Addr]bool{}
	for _, kind := range []struct {
		name string
		is   func(tables.Route) bool
	}{
		{"AS 15169", func(r tables.Route) bool { return r.OriginAS() == 15169 }},
		{"AS 23456", func(r tables.Route) bool { return r.OriginAS() == 23456 }},
		{"an AS_SET", func(r tables.Route) bool { return slices.Contains(r.ASPath, 0) }},
		{"an empty path", func(r tables.Route) bool { return len(r.ASPath) == 0 }},
		{"our own AS in the path", func(r tables.Route) bool { return slices.Contains(r.ASPath, lab.ASN) }},
		{"more than 24 bits", func(r tables.Route) bool { return r.Prefix.Bits() > 24 }},
		{"an address inside the locator range", func(r tables.Route) bool { return r.Prefix.String() == "11.2.0.0/16" }},
	} {
		before := len(chosen)
		for _, r := range table {
			if kind.is(r) {
				chosen[tables.AddressIn(random, r.Prefix)] = true
			}
		}
		if len(chosen) == before {
			t.Errorf("no prefix with %s", kind.name)
		}
	}
	prefixes := model.Prefixes()
	exits := map[netip.Addr]bool{}
	for i, n := range random.Perm(len(prefixes)) {
		exit := model[prefixes[n]].Exit
		if i < 2000 || !exits[exit] {
			exits[exit] = true
			chosen[tables.AddressIn(random, prefixes[n])] = true
		}
	}
	return slices.SortedFunc(maps.Keys(chosen), netip.Addr.Compare)
}
