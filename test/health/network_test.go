package health

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	exit1, exit2, exit3 = "100.64.2.11", "100.64.2.12", "100.64.3.13"
	rate                = 500
)

// to3 is best reached by up3 behind box3, then by up1 and then by up2, both behind box2.
var (
	to1, to3 = netip.MustParseAddr("20.1.0.1"), netip.MustParseAddr("20.3.0.1")
	routes   = [3][]string{
		{"20.1.0.0/16 65200", "20.3.0.0/16 64999 65400"},
		{"20.3.0.0/16 64998 64999 65400"},
		{"20.3.0.0/16 65400", "20.1.0.0/16 64999 65200"},
	}
)

// network is the standard lab. No fault in it can pass by waiting for BGP: the hold
// time and box_timeout are longer than the lab's patience.
type network struct {
	*lab.Standard
	t      *testing.T
	family lab.Family
}

func newNetwork(t *testing.T, o lab.StandardOptions) *network {
	n := &network{t: t}
	o.Routes, o.RouteServer = routes, append(o.RouteServer, "box_timeout: 5m")
	if o.IPv6 {
		n.family = lab.IPv6
		for i, own := range routes {
			o.Routes[i] = slices.Concat(own, lab.IPv6.Texts(own...))
		}
	}
	n.Standard = lab.NewStandard(t, o)
	n.BoxLines = bfdSection()
	return n
}

func bfdSection(keys ...string) string {
	return "bfd: {" + strings.Join(append(keys, "interval: "+cmp.Or(os.Getenv("ASNFWD_BFD_INTERVAL"), "300ms")), ", ") + "}\n"
}

// start waits until the ingress has checked every exit.
func (n *network) start() *network {
	n.Start()
	n.WaitReady()
	for _, exit := range []string{exit1, exit2, exit3} {
		n.waitPath(exit, "up")
	}
	n.Host.WaitReach("srv3", n.family.Addr(to3).String())
	return n
}

// eachKind runs a scenario on both datapaths that answer checks, one family on each.
func eachKind(t *testing.T, scenario func(*network)) {
	t.Parallel()
	for _, datapath := range []string{"xdp", "tun"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			scenario(newNetwork(t, lab.StandardOptions{Datapath: datapath, IPv6: datapath == "tun"}))
		})
	}
}

type path struct {
	Exit, State string
	RTT         float64 `json:"rtt_ms"`
	Loss        float64
	MTU         int
}

func (n *network) path(exit string) path {
	var all []path
	n.Boxes[0].JSON(&all, "paths")
	for _, p := range all {
		if p.Exit == n.family.Text(exit) {
			return p
		}
	}
	return path{}
}

func (n *network) waitPath(exit, state string) {
	n.t.Helper()
	n.Wait("the path from box1 to "+exit, func() error { return lab.Equal(n.path(exit).State, state) })
}

func (n *network) waitExit3(d *lab.Daemon, state string) {
	n.t.Helper()
	n.Wait(exit3+" on "+d.Node.Name, func() error {
		var all []struct{ Exit, State string }
		d.JSON(&all, "exits")
		for _, e := range all {
			if e.Exit == n.family.Text(exit3) {
				return lab.Equal(e.State, state)
			}
		}
		return fmt.Errorf("it is not among %v", all)
	})
}

// during runs a change under traffic to to3, waits until that comes out at a node, and
// goes on for longer than any check takes.
func (n *network) during(change func(), at string) lab.Report {
	n.t.Helper()
	to := n.family.Addr(to3)
	stream := n.Host.Stream(rate, to)
	stream.Continue(50)
	change()
	stream.WaitAt(at, to)
	stream.Continue(3 * rate / 2)
	return stream.Stop()
}

// failsOver wants a fault to move the traffic from one node to another for good.
func (n *network) failsOver(fault func(), from, to string) {
	n.t.Helper()
	report := n.during(fault, to)
	n.t.Logf("%s: %v", n.t.Name(), report)
	if !report.Took(n.family.Addr(to3), from, to) || report.Packets[len(report.Packets)-rate].At != to {
		n.t.Errorf("packets came out at %v, want %s and then %s", report.Path(n.family.Addr(to3)), from, to)
	}
}

// losesNothing wants every packet to arrive, at these nodes in turn.
func (n *network) losesNothing(change func(), at ...string) {
	n.t.Helper()
	report := n.during(change, at[len(at)-1])
	if report.Lost > 0 || !report.Took(n.family.Addr(to3), at...) {
		n.t.Errorf("packets came out at %v, want %v; %v; %s", report.Path(n.family.Addr(to3)), at, report, report.FirstLost())
	}
}

// silence makes a link lose every frame without losing its carrier, and returns the repair.
func (n *network) silence(node, port string) (repair func()) {
	n.Node(node).NFT(fmt.Sprintf(`table netdev silent_%[1]s {
		chain in { type filter hook ingress device %[1]s priority 0; policy drop; }
		chain out { type filter hook egress device %[1]s priority 0; policy drop; }
	}`, port))
	return func() { n.Node(node).NFT("delete table netdev silent_" + port) }
}

// dropInCore makes r2 drop the packets in transit that a rule matches, and returns the repair.
func (n *network) dropInCore(matches ...string) (repair func()) {
	n.Node("r2").NFT("table inet broken { chain forward { type filter hook forward priority 0; " + strings.Join(matches, " drop; ") + " drop; }; }")
	return func() { n.Node("r2").NFT("delete table inet broken") }
}

// toLocators matches every translated packet.
func (n *network) toLocators() string {
	return [...]string{"ip daddr 11.0.0.0/8", "ip6 daddr " + lab.Range6}[n.family]
}
