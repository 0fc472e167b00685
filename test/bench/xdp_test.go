//go:build bench

package bench

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/offline/capture"
	"github.com/asnfwd/asnfwd/internal/offline/plan"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/translate"
	"github.com/asnfwd/asnfwd/xdp"
)

const (
	// rigPackets are sent in each round. 46 bytes of IP make a 64-byte frame.
	rigPackets    = 1 << 19
	rigPacketSize = 46
	rigRounds     = 9
)

var rigRange = fib.DefaultRange().Prefix()

// rigRoutes returns the full table, with the rig's gateways for its exits.
func rigRoutes(t *testing.T) (routes []fib.Route) {
	source, err := plan.Read(plan.Input{Names: []string{fullTable(t)}})
	if err != nil {
		t.Fatal(err)
	}
	gateways := map[netip.Addr]netip.Addr{}
	for route := range source.Dump.Routes(wire.IPv4) {
		if len(route.Offers) == 0 {
			continue
		}
		best := route.Offers[0]
		if !gateways[best.Exit].IsValid() {
			gateways[best.Exit] = rigGateways[len(gateways)%len(rigGateways)]
		}
		best.Exit = gateways[best.Exit]
		routes = append(routes, fib.Route{Prefix: route.Prefix, Offers: []fib.Offer{best}})
	}
	return routes
}

func boxChanges(t *testing.T, routes []fib.Route) fib.Changes {
	table, err := capture.Table(&config.Config{Range: fib.DefaultRange()}, fib.DefaultRange(), slices.Values(routes))
	if err != nil {
		t.Fatal(err)
	}
	return table.Changes()
}

// spreadPackets returns packets to random addresses of random prefixes.
func spreadPackets(routes []fib.Route) [][]byte {
	r := rand.New(rand.NewPCG(1, 1))
	packets := make([][]byte, rigPackets)
	for i := range packets {
		p := sample.Pick(r, routes...).Prefix
		to, host := p.Addr().As4(), r.Uint32()>>p.Bits()
		for j := range to {
			to[j] |= byte(host >> (24 - 8*j))
		}
		packets[i] = sample.Datagram(netip.AddrFrom4(to), rigPacketSize).Bytes()
	}
	return packets
}

// intoCore is a kernel whose every route leads into the core.
type intoCore struct{}

func (intoCore) Local(netip.Addr) bool                  { return false }
func (intoCore) Route(netip.Addr) (translate.Side, int) { return translate.Core, 1500 }

func goBox(changes fib.Changes) *translate.Box {
	table := fwdtable.New()
	table.Apply(changes)
	return &translate.Box{Range: rigRange, Protocol: 254, Table: table, Kernel: intoCore{}}
}

func translatedBy(table fib.Changes, plain [][]byte) [][]byte {
	ingress, translated := goBox(table), make([][]byte, len(plain))
	for i, packet := range plain {
		translated[i] = ingress.Process(append(make([]byte, translate.Headroom), packet...), translate.Edge).Packet
	}
	return translated
}

// xdpRig returns a rig whose box translates what comes from an edge port, or
// restores what comes from a core port and has every exit behind it. With
// routes to single locators it cannot treat the range as one.
func xdpRig(t *testing.T, changes fib.Changes, from translate.Side, locatorRoutes ...kernelRoute) *rig {
	return newRig(t, func(r *rig) {
		to := translate.Edge + translate.Core - from
		r.addRoutes(append(locatorRoutes, kernelRoute{rigRange, rigGateways[0]}))
		r.box.Must(func() error {
			settings := xdp.Settings{Range: rigRange, Protocol: 254, OneRoute: len(locatorRoutes) == 0, SinglePath: true}
			program, err := xdp.Open(xdp.Options{Settings: settings})
			if err != nil {
				return err
			}
			r.program = program
			t.Cleanup(func() {
				if counters, err := program.Counters(); err != nil || counters[translate.HandedOver] > rigPackets/1000 ||
					counters[translate.Translated]+counters[translate.Restored] < rigPackets*95/100 {
					t.Errorf("the program did not do the work: counters %v, %v", counters, err)
				}
				program.Close()
			})
			for _, exit := range rigGateways {
				if to == translate.Edge {
					program.Table().SetPlace(exit, translate.Place{Port: r.out.Index})
				}
			}
			program.Table().Apply(changes)
			return program.SetPorts([]xdp.Port{{Index: r.in.Index, Side: from, MAC: r.in.HardwareAddr}, {Index: r.out.Index, Side: to, MAC: r.out.HardwareAddr}})
		})
	})
}

func redirectRig(t *testing.T) *rig {
	return newRig(t, func(r *rig) { attachXDP(r.box, r.in.Name, bareRedirect(r.out)) })
}

var rigUnits = []string{"million packets per CPU second", "ns per packet"}

func (r *rig) contender(name string, packets [][]byte) contender {
	return contender{name, func() []float64 {
		ns := r.cost(packets)
		return []float64{1000 / ns, ns}
	}}
}

func TestXDPBox(t *testing.T) {
	routes := rigRoutes(t)
	changes, plain := boxChanges(t, routes), spreadPackets(routes)
	translated := translatedBy(changes, plain)
	var everyPrefix, everyLocator []kernelRoute
	for _, route := range routes {
		everyPrefix = append(everyPrefix, kernelRoute{route.Prefix, route.Offers[0].Exit})
	}
	for _, c := range changes.Targets {
		if c.Target.OriginLocator.IsValid() {
			everyLocator = append(everyLocator, kernelRoute{netip.PrefixFrom(c.Target.OriginLocator, 32), c.Target.Exit})
		}
	}

	const linux, limit, perLocator = "Linux forwarding", "bare redirect", "translating, a route per locator"
	const linuxSkewed, skewed = "Linux, skewed destinations", "translating, skewed destinations"
	kernel, box, popular := newRig(t, func(r *rig) { r.addRoutes(everyPrefix) }), xdpRig(t, changes, translate.Edge), skew(plain)
	sidecar := xdpRig(t, changes, translate.Edge, everyLocator...)
	contenders := []contender{
		kernel.contender(linux, plain),
		redirectRig(t).contender(limit, plain),
		box.contender("translating", plain),
		xdpRig(t, changes, translate.Core).contender("restoring", translated),
		sidecar.contender(perLocator, plain),
		sidecar.amongEqualRoutes("the same, allowing for equal routes", plain),
		kernel.contender(linuxSkewed, popular),
		box.contender(skewed, popular),
	}
	if runtime.NumCPU() > 1 {
		contenders = append(contenders, twoCores(t, "translating, each of two cores", box, plain))
	}
	m := compare(fmt.Sprintf("XDP box: 64-byte frames to addresses all over %d prefixes, counting on", len(routes)), rigUnits, rigRounds, contenders...)
	for name, target := range map[string]float64{"translating": 6, "restoring": 6, perLocator: 5} {
		atLeast(name+", to Linux", m[name][0]/m[linux][0], target)
	}
	atLeast("translating, to Linux (aim)", m["translating"][0]/m[linux][0], 10)
	atLeast("skewed, to Linux with the same", m[skewed][0]/m[linuxSkewed][0], 6)
}

func TestXDPTableSize(t *testing.T) {
	routes := rigRoutes(t)
	var few []fib.Route
	for i := range 10_000 {
		few = append(few, routes[i*len(routes)/10_000])
	}
	// Both tables then translate every packet, wherever it goes.
	everything := fib.Route{Prefix: netip.MustParsePrefix("0.0.0.0/0"), Offers: routes[0].Offers}
	small := xdpRig(t, boxChanges(t, append(slices.Clone(few), everything)), translate.Edge)
	full := xdpRig(t, boxChanges(t, append(slices.Clone(routes), everything)), translate.Edge)
	bare := redirectRig(t)

	smallName, fullName := fmt.Sprint(len(few), " prefixes"), fmt.Sprint(len(routes), " prefixes")
	for _, spread := range [][]fib.Route{few, routes} {
		packets := spreadPackets(spread)
		m := compare(fmt.Sprintf("XDP table size: the same destinations, from %d prefixes all over the table", len(spread)), rigUnits, rigRounds,
			small.contender(smallName, packets), full.contender(fullName, packets), bare.contender("no lookup", packets))
		atMost("cost per packet, full table to small", m[fullName][1]/m[smallName][1], 1.2)
		fmt.Printf("  the same, less the cost of a bare redirect: %.2fx\n", (m[fullName][1]-m["no lookup"][1])/(m[smallName][1]-m["no lookup"][1]))
	}
}

func TestTranslateInGo(t *testing.T) {
	routes := rigRoutes(t)
	box, packets := goBox(boxChanges(t, routes)), spreadPackets(routes)
	buf := make([]byte, translate.Headroom+rigPacketSize)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	measure := func(name string, format translate.Format, packets [][]byte) contender {
		pass := func() {
			box.Format = format
			for _, packet := range packets {
				copy(buf[translate.Headroom:], packet)
				box.Process(buf, translate.Edge)
			}
		}
		n := testing.AllocsPerRun(3, pass)
		if n != 0 {
			t.Errorf("%s: %v allocations in %d packets", name, n, len(packets))
		}
		return contender{name, func() []float64 {
			start := threadTime(t)
			pass()
			return []float64{float64(threadTime(t)-start) / float64(len(packets))}
		}}
	}
	compare(fmt.Sprintf("Package translate, with a lookup in %d prefixes", len(routes)), []string{"CPU ns per packet"}, rigRounds,
		measure("ipip", translate.IPIP, packets), measure("option", translate.Option, packets),
		measure("ipip, one destination", translate.IPIP, slices.Repeat(packets[:1], rigPackets)))
	if !t.Failed() {
		fmt.Println("  allocations per packet: 0; target none: met")
	}
}

func threadTime(t *testing.T) int64 {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now); err != nil {
		t.Fatal(err)
	}
	return now.Nano()
}
