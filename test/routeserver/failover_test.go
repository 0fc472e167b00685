package routeserver

import (
	"maps"
	"net/netip"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// The hold time is the default 90 s, longer than the lab's patience, so no
// fault here can pass by waiting for BGP to time out.
func TestFailover(t *testing.T) {
	eachDatapath(t, func(t *testing.T, datapath string) {
		s := lab.StartStandard(t, lab.StandardOptions{Datapath: datapath, Routes: dualHomed})
		fails := func(name string, to netip.Addr, backup string, fault, mend func()) {
			s.Run(name, func(t *testing.T) {
				home := unmoved[to][0]
				want := maps.Clone(unmoved)
				want[to] = []string{home, backup}
				stream := startTraffic(s)
				fault()
				stream.WaitAt(backup, to)
				stream.Continue(rate)
				for _, p := range wantPaths(t, stream, want).Packets {
					if p.At == "" && p.To != to {
						t.Fatalf("a packet to %v was lost, whose exit did not fail", p.To)
					}
				}

				want[to] = []string{backup, home}
				stream = s.Host.Stream(rate, to1, to2, to3)
				stream.Continue(100)
				mend()
				stream.WaitAt(home, to)
				s.WaitReady()
				stream.Continue(rate)
				wantNoLoss(t, stream, want)
			})
		}
		ip := func(node string, lines ...string) func() { return func() { s.Node(node).IP(lines...) } }
		nft := func(node, script string) func() { return func() { s.Node(node).NFT(script) } }

		up := s.Upstreams[0]
		fails("the session ends", to1, "srv3", func() { up.Control("disable session1") }, func() { up.Control("enable session1") })
		fails("the box's edge link goes down", to3, "srv1", ip("lan3", "link set box3 down"), ip("lan3", "link set box3 up"))
		fails("an exit on a shared LAN dies, its session lives", to1, "srv3",
			nft("lan2", `table bridge dead { chain forward { type filter hook forward priority 0; iifname box2 oifname up1 drop; }; }`),
			nft("lan2", "delete table bridge dead"))
		// As if it lost power behind switches: no link goes down, no session closes.
		const silence = `table netdev dead { chain in { type filter hook ingress device box3 priority 0; policy drop; }
			chain out { type filter hook egress device box3 priority 0; policy drop; }; }`
		fails("the exit's box dies", to3, "srv1", nft("r2", silence), nft("r2", "delete table netdev dead"))
	})
}
