package worker

import (
	"cmp"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/translate"
)

func TestAFloodToADiscardRouteSparesTheKernel(t *testing.T) {
	t.Parallel()
	box := lab.New(t, lab.Topology{Links: []lab.Link{lab.Cable("box core 10.0.1.2/24", "peer a"), lab.Cable("box edge 10.0.2.2/24", "peer b")}}).Node("box")
	locators := fib.DefaultRange().Prefix()
	routes := []string{"blackhole 20.1.0.0/16", "unreachable 20.2.0.0/16", "prohibit 20.3.0.0/16", "20.1.255.0/24 via 10.0.1.1"}
	for _, more := range []string{"default via 10.0.2.1", "blackhole 30.0.0.1 proto bgp"} {
		box.IP("route flush proto boot")
		for _, route := range append(routes, more) {
			box.IP("route add " + route)
		}
		var discards atomic.Pointer[kernel.Discards]
		c := &routeCache{epoch: 1, families: []*Family{NewFamily(locators, nil, &discards)}}
		box.Must(func() (err error) {
			links, linksErr := kernel.Links()
			survey, surveyErr := (&kernel.Interior{Locators: locators}).Read(nil)
			all := ports.Find(config.Box{Edge: []string{"edge"}, Core: []string{"core"}}, links)
			c.view = NewView(all, map[int]*ports.Port{all[0].Index: &all[0], all[1].Index: &all[1]}, nil, []translate.Box{{Range: locators}})
			discards.Store(kernel.NewDiscards(survey))
			c.router, err = kernel.NewRouter()
			return cmp.Or(linksErr, surveyErr, err)
		})
		t.Cleanup(c.router.Close)
		for i := range 6000 {
			side, _ := c.Route(netip.AddrFrom4([4]byte{20, byte(1 + i%3), byte(i >> 8), byte(i)}))
			if side != translate.Nowhere {
				t.Fatalf("packet %d has a route", i)
			}
			c.Route(netip.MustParseAddr("30.0.0.1"))
		}
		side, _ := c.Route(netip.MustParseAddr("20.1.255.1"))
		if side != translate.Core || c.fruitless > 101 {
			t.Errorf("with %q: the kernel was asked %d times in vain, and a longer route leads to side %d", more, c.fruitless, side)
		}
	}
}
