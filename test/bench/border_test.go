//go:build bench

package bench

import (
	"fmt"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

// borderRig returns a rig whose box has two edge ports, no locators, and every exit
// behind it. Like a daemon beside FRR, it cannot rule out multipath routes.
func borderRig(t *testing.T, routes []fib.Route) *rig {
	table := fib.New(fib.Options{Range: fib.DefaultRange(), Record: true})
	for _, route := range routes {
		table.Apply(route)
	}
	return newRig(t, func(r *rig) {
		r.box.Must(func() error {
			program, err := xdp.Open(xdp.Options{Settings: xdp.Settings{Range: rigRange, Protocol: 254}})
			if err != nil {
				return err
			}
			t.Cleanup(func() {
				counters, err := program.Counters()
				if err != nil || counters[translate.HandedOver] > rigPackets/1000 || counters[translate.Plain] < rigPackets*95/100 {
					t.Errorf("the program did not do the work: counters %v, %v", counters, err)
				}
				program.Close()
			})
			for _, exit := range rigGateways {
				program.Table().SetPlace(exit, translate.Place{Port: r.out.Index})
			}
			program.Table().Apply(table.Changes())
			return program.SetPorts([]xdp.Port{
				{Index: r.in.Index, Side: translate.Edge, MAC: r.in.HardwareAddr}, {Index: r.out.Index, Side: translate.Edge, MAC: r.out.HardwareAddr},
			})
		})
	})
}

func TestXDPBorder(t *testing.T) {
	const linux, border = "Linux forwarding", "forwarding as a border"
	routes := rigRoutes(t)
	var everyPrefix []kernelRoute
	for _, route := range routes {
		everyPrefix = append(everyPrefix, kernelRoute{route.Prefix, route.Offers[0].Exit})
	}
	packets, kernel := spreadPackets(routes), newRig(t, func(r *rig) { r.addRoutes(everyPrefix) })
	m := compare(fmt.Sprintf("XDP border: 64-byte frames to addresses all over %d prefixes, counting on", len(routes)), rigUnits, rigRounds,
		kernel.contender(linux, packets), borderRig(t, routes).contender(border, packets))
	atLeast(border+", to Linux", m[border][0]/m[linux][0], 6)
}
