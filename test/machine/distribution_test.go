//go:build vm

package machine

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/test/lab"
)

// ipsecTunnel returns the commands for one end of a tunnel between the machine and
// r3, which carries all traffic between the host's network and the server's.
func ipsecTunnel(atMachine bool) (lines []string) {
	ends, networks := [2]string{"10.0.1.2", "100.64.2.2"}, [2]string{"198.51.100.0/24", "203.0.113.0/24"}
	for from := range 2 {
		tunnel := fmt.Sprintf("src %s dst %s proto esp", ends[from], ends[1-from])
		direction := "fwd"
		if atMachine == (from == 0) {
			direction = "out"
		}
		lines = append(lines,
			fmt.Sprintf("ip xfrm state add %s spi %d mode tunnel enc 'cbc(aes)' 0x%s", tunnel, 1000+from, strings.Repeat("a5", 16)),
			fmt.Sprintf("ip xfrm policy add src %s dst %s dir %s tmpl %s mode tunnel", networks[from], networks[1-from], direction, tunnel))
	}
	return inFamilies(lines...)
}

// One chain has all that needs a distribution's kernel: nftables' own queue
// statement, flowtables and ESP.
func TestNATFlowtablesAndIPsec(t *testing.T) {
	c := lab.NewChain(t, lab.ChainOptions{IPv6: true, Datapath: [2]string{"tun", "tun"}})
	c.Patience = 5 * time.Minute // The machine may be emulated.
	n := &network{c, t, c.Node("box1")}
	n.sh(append(sourceNAT("oifname core snat to 198.51.100.200"), inFamilies("ip route add default via 10.0.1.1")...)...)
	n.Start()
	expectSource := func(t *testing.T, source string) {
		for _, f := range lab.Families {
			n.waitReachable(f)
			_, server := ends(f)
			want := fmt.Sprintf("requests: 20 from %s; replies: 20 from %v", f.Text(source), server)
			got := outward(n, f)
			if got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	}
	n.Run("NAT", func(t *testing.T) { expectSource(t, "198.51.100.200") })
	n.Run("a flowtable", func(t *testing.T) {
		n.machine.NFT(`table inet fast {
			flowtable f { hook ingress priority 0; devices = { edge, core }; }
			chain c { type filter hook forward priority 0; meta l4proto { tcp, udp } flow add @f; }
		}`)
		n.waitWarning(`the nftables flowtable "f"`, true)
		// The core has no route for a packet that the flowtable would send on plain.
		expectSource(t, "198.51.100.200")
		flows := n.sh("cat /proc/net/nf_conntrack")
		if !strings.Contains(flows, "OFFLOAD") {
			t.Errorf("no flow was offloaded:\n%s", flows)
		}
	})
	n.Run("an IPsec tunnel", func(t *testing.T) {
		n.sh(append(ipsecTunnel(true), "nft flush ruleset")...)
		// From now on r3 forwards only what comes through the tunnel.
		n.Node("r3").Run("sh", "-ec", strings.Join(ipsecTunnel(false), "\n"))
		n.waitWarning("flowtable", false)
		expectSource(t, lab.HostAddress)
	})
}
