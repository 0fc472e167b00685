package twin

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/offload/offloadlab"
)

// Site 3 also has a small switch on its exchange, with the host guest behind it and a
// default route to border3. In the judge that is all. With asnfwd it runs BIRD and
// gets offload routes, for traffic that shifts at every step.
var offloadRoutes = flag.Int("offload", 12, "the switch's budget in each family")

const switchAddress = "100.64.3.3"

func init() {
	additions = append(additions, addition{
		extend: addSwitch, sender: "guest", router: "border3",
		serverKeys: "offload: {listen: 6343, interval: 500ms}", neighbor: (*network).switchNeighbor, start: startSwitch,
	})
}

func addSwitch(top *lab.Topology) {
	top.Links = append(top.Links, lab.LAN("ix3", "switch ix3 "+switchAddress+"/24"), lab.Cable("guest switch 10.3.5.2/24", "switch guest 10.3.5.1/24"))
	top.Routes["guest"] = []string{"default via 10.3.5.1"}
	top.Routes["switch"] = []string{"default via 100.64.3.1"}
}

// switchNeighbor returns the switch's entry in the route server's configuration.
func (n *network) switchNeighbor() string {
	var budgets, exits, boxes []string
	for _, f := range n.families {
		budgets = append(budgets, fmt.Sprintf("%s: %d", [...]string{"routes", "routes6"}[f], *offloadRoutes))
		exits, boxes = append(exits, f.Text(`"100.64.3.0/24"`)), append(boxes, f.Text(`"100.64.3.1"`))
	}
	return fmt.Sprintf("    - {address: %s, asn: 65000, role: core, offload: {%s, exits: [%s], box: [%s]}}\n",
		switchAddress, strings.Join(budgets, ", "), strings.Join(exits, ", "), strings.Join(boxes, ", "))
}

func startSwitch(t *testing.T, n *network) func(state) {
	server := n.daemons["rs"]
	config := "log stderr { error, fatal };\nrouter id " + switchAddress + ";\nprotocol device {}\nprotocol direct { ipv4; ipv6; }\n"
	for _, f := range n.Families() {
		// Locators and customers that are not on its link stay with the default.
		config += fmt.Sprintf("protocol kernel { %v { export where source = RTS_BGP && dest = RTD_UNICAST; }; }\n", f)
	}
	config += server.Node.Run(lab.Binary(t), "router-config", "bird", "-c", server.Config, "--neighbor", switchAddress, "--address", "100.64.3.2")
	n.Node("switch").StartBIRD(config)
	reporter, steps, offloaded := offloadlab.StartReporter(t, n.Node("switch"), "100.64.3.2"), 0, 0
	t.Cleanup(func() {
		t.Logf("%s: the switch had %d offload routes to an exit, summed over %d steps", n.name, offloaded, steps)
		if offloaded == 0 && steps > 3 {
			t.Error("nothing was offloaded, so the test shows too little")
		}
	})
	return func(s state) {
		steps, offloaded = steps+1, offloaded+n.bypassing()
		reporter.Report(n.busyIn(s)...)
	}
}

// busyIn returns a random half of the destinations, each some times over.
func (n *network) busyIn(s state) []netip.Addr {
	random := rand.New(rand.NewPCG(uint64(len(s.routes)), uint64(len(s.down))))
	var busy []netip.Addr
	for _, f := range n.families {
		for _, to := range destinations(f) {
			for range random.IntN(2) * (1 + random.IntN(9)) {
				busy = append(busy, to)
			}
		}
	}
	return busy
}

// bypassing returns how many offload routes lead straight to an upstream.
func (n *network) bypassing() (count int) {
	for p, gateway := range n.Node("switch").BGPRoutes() {
		if _, isExit := sinkAt(gateway); isExit && !lab.FamilyOf(p.Addr()).Prefix(netip.MustParsePrefix("11.0.0.0/8")).Contains(p.Addr()) {
			count++
		}
	}
	return count
}
