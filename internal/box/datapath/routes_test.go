package datapath

import (
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/test/lab"
)

// lone is a Datapath that only reads a node's kernel.
type lone struct {
	*Datapath
	node *lab.Node
}

func newLone(t *testing.T) lone {
	t.Parallel()
	l := lab.New(t, lab.Topology{Links: []lab.Link{
		lab.Cable("box core 10.0.1.2/24", "peer a").WithMTU(1600), lab.Cable("box edge 10.0.2.2/24", "peer b"),
	}})
	o := Options{Range: fib.DefaultRange(), Box: config.Box{Edge: []string{"edge"}, Core: []string{"core"}}}
	d := lone{&Datapath{options: o, box: o.Box, families: newFamilies(o)}, l.Node("box")}
	d.node.Must(func() (err error) {
		if d.router, err = kernel.NewRouter(); err == nil {
			d.Routes, err = newResolver(d.Datapath)
		}
		return err
	})
	t.Cleanup(d.router.Close)
	t.Cleanup(d.Routes.close)
	return d
}

func (d lone) route(routes ...string) {
	d.node.IP("route flush proto boot", "route flush proto bgp")
	for _, route := range routes {
		d.node.IP("route add " + route)
	}
	d.node.Must(func() (err error) {
		if d.families[ipv4].survey, err = (&kernel.Interior{Locators: d.options.Range.Prefix()}).Read(nil); err == nil {
			d.families[ipv4].published.Store(&d.families[ipv4].survey)
			_, err = d.readLinks()
		}
		return err
	})
}

func TestOnlyRoutesThatServeLocatorsCapTheMTU(t *testing.T) {
	d := newLone(t)
	d.families[ipv4].originLocator.Store(new(netip.MustParseAddr("11.0.254.176")))
	const other, core = "default via 10.0.2.1 mtu 1300", "11.0.0.0/8 via 10.0.1.1"
	for _, c := range []struct {
		routes   []string
		mtu      int
		oneRoute bool
	}{
		{[]string{other, core}, 0, true},
		{[]string{"default dev edge", "8.0.0.0/5 via 10.0.2.1 mtu 1300", core + " mtu 1550"}, 1550, true},
		{[]string{core + " metric 20 mtu 1300", core + " metric 10"}, 0, true},
		{[]string{"default via 10.0.1.1 mtu 1540"}, 1540, true},
		{[]string{other, core, "11.1.0.0/16 via 10.0.1.1 mtu 1400"}, 1400, false},
		{[]string{other, "11.0.254.176 via 10.0.1.1 proto bgp"}, 0, false},
		{[]string{other, core + " proto bgp mtu 1560"}, 1560, false},
	} {
		d.route(c.routes...)
		if s := settings(d.view.Load(), d.routeFacts()); s.CoreMTU != c.mtu || s.OneRoute != c.oneRoute {
			t.Errorf("with %q the program gets %+v", c.routes, s)
		}
	}
}

func TestNextHopsResolve(t *testing.T) {
	d := newLone(t)
	d.node.IP("nexthop add id 1 blackhole", "link set lo up")
	d.route("default via 10.0.1.1", "20.1.0.0/16 via 10.0.1.1 proto ospf", "prohibit 20.1.2.0/24", "192.0.2.0/25 nhid 1")
	for hop, want := range map[string]Resolution{
		"10.0.1.2": {Found: true, Bits: 32}, "10.0.1.9": {Found: true, Bits: 24}, "20.1.0.1": {Found: true, Bits: 16, IGP: true},
		"20.1.2.1": {Found: true, Bits: 24, Discard: true}, "192.0.2.1": {Found: true, Bits: 25, Discard: true}, "30.0.0.1": {},
	} {
		if got := d.Routes.Resolve(netip.MustParseAddr(hop)); got != want {
			t.Errorf("%s gives %+v, want %+v", hop, got, want)
		}
	}
}
