package health

import (
	"fmt"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// The core carries 9000 bytes, but for the link to box3. No ICMP error leaves the core.
func TestOneNarrowLink(t *testing.T) {
	eachKind(t, func(n *network) {
		for node, ports := range map[string][]string{"box1": {"core"}, "r1": {"box1", "r2"}, "r2": {"r1", "box2"}, "box2": {"core"}} {
			for _, port := range ports {
				n.Node(node).IP("link set " + port + " mtu 9000")
			}
		}
		n.Node("r2").IP("link set box3 mtu 1500")
		n.Node("box3").IP("link set core mtu 1500")
		n.Node("r2").NFT("table inet quiet { chain out { type filter hook output priority 0; icmp type destination-unreachable drop; icmpv6 type packet-too-big drop; }; }")
		n.start()
		waitMTUs := func(want string) {
			n.Wait("the MTUs", func() error { return lab.Equal(fmt.Sprint(n.path(exit3).MTU, n.path(exit1).MTU), want) })
		}
		waitMTUs("1500 9000")

		headers, overhead := [...]int{28, 48}[n.family], [...]int{20, 40}[n.family]
		ping := func(to, fragmentation string) (string, error) {
			return n.Host.Try("ping", "-c", "1", "-W", "10", "-M", fragmentation, "-s", fmt.Sprint(1500-headers), n.family.Text(to))
		}
		// The replies must fit too.
		n.Node("srv3").IP(n.family.Text("route add 198.51.100.0/24 via 100.65.3.1 mtu lock 1400"))
		if out, err := ping(to1.String(), "do"); err != nil {
			n.t.Errorf("a full-size packet that avoids the link: %v\n%s", err, out)
		}
		if out, err := ping(to3.String(), "dont"); err != nil && n.family == lab.IPv4 {
			n.t.Errorf("a full-size packet without DF: %v\n%s", err, out)
		}
		_, _ = ping(to3.String(), "do") // which is refused
		route := n.Host.Run("ip", "route", "get", n.family.Text(to3.String()))
		if !strings.Contains(route, fmt.Sprint("mtu ", 1500-overhead)) {
			n.t.Errorf("the host was not told the MTU: %s", route)
		}
		drops := n.Boxes[2].Status().Counters["drop_core_fragment"]
		if drops > 0 {
			n.t.Errorf("the core fragmented %d packets", drops)
		}

		n.Node("r2").IP("link set box3 mtu 3000")
		n.Node("box3").IP("link set core mtu 3000")
		waitMTUs("3000 9000")
	})
}
