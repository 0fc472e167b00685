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
	everyDatapath(t, func(t *testing.T, datapath string, f lab.Family) {
		s := lab.StartStandard(t, lab.StandardOptions{Datapath: datapath, IPv6: f == lab.IPv6, Routes: inFamily(f, dualHomed)})
		fails := func(name string, to netip.Addr, backup string, fault, mend func()) {
			s.Run(name, func(t *testing.T) {
				home := unmoved[to][0]
				want := maps.Clone(unmoved)
				want[to] = []string{home, backup}
				stream := startTraffic(s)
				fault()
				stream.WaitAt(backup, f.Addr(to))
				stream.Continue(rate)
				for _, p := range wantPaths(t, stream, want).Packets {
					if p.At == "" && p.To != f.Addr(to) {
						t.Fatalf("a packet to %v was lost, whose exit did not fail", p.To)
					}
				}

				want[to] = []string{backup, home}
				stream = s.Host.Stream(rate, f.Addr(to1), f.Addr(to2), f.Addr(to3))
				stream.Continue(100)
				mend()
				stream.WaitAt(home, f.Addr(to))
				s.WaitReady()
				stream.Continue(rate)
				wantNoLoss(t, stream, want)
			})
		}
		ip := func(node string, lines ...string) func() { return func() { s.Node(node).IP(lines...) } }
		nft := func(node, script string) func() { return func() { s.Node(node).NFT(script) } }

		up := s.Upstreams[0]
		s.Host.WaitReach("srv1", to1.String())
		// A fault in one family leaves the other's routes alone.
		session, other := []string{"session1", "session2"}[f], s.Host.Stream(rate/10, to1)
		fails("the session ends", to1, "srv3", func() { up.Control("disable " + session) }, func() { up.Control("enable " + session) })
		if report := other.Stop(); f == lab.IPv6 && (report.Lost > 0 || len(report.Path(to1)) != 1) {
			t.Errorf("IPv4 came out at %v; %v", report.Path(to1), report)
		}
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
