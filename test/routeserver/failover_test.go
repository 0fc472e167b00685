package routeserver

import (
	"maps"
	"net/netip"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// The hold time is the default 90 s, longer than the lab's patience, so no
// fault here can pass by waiting for BGP to time out.
func TestFailover(t *testing.T) {
	everyDatapath(t, func(t *testing.T, datapath string, f lab.Family) {
		scenario := standardScenarios(t, lab.StandardOptions{Datapath: datapath, IPv6: f == lab.IPv6, Routes: inFamily(f, dualHomed)})
		scenario("the session ends", func(t *testing.T, s *lab.Standard) {
			up, session := s.Upstreams[0], []string{"session1", "session2"}[f]
			s.Host.WaitReach("srv1", to1.String())
			ipv4 := s.Host.Stream(rate/10, to1)
			wantFailover(t, s, to1, "srv3", func() { up.Control("disable " + session) }, func() { up.Control("enable " + session) })
			// A fault in one family leaves the other's routes alone.
			report := ipv4.Stop()
			if f == lab.IPv6 && (report.Lost > 0 || len(report.Path(to1)) != 1) {
				t.Errorf("IPv4 came out at %v; %v", report.Path(to1), report)
			}
		})
		scenario("the box's edge link goes down", func(t *testing.T, s *lab.Standard) {
			lan := s.Node("lan3")
			wantFailover(t, s, to3, "srv1", func() { lan.IP("link set box3 down") }, func() { lan.IP("link set box3 up") })
		})
		scenario("an exit on a shared LAN dies, its session lives", func(t *testing.T, s *lab.Standard) {
			const cut = `table bridge dead { chain forward { type filter hook forward priority 0; iifname box2 oifname up1 drop; }; }`
			lan := s.Node("lan2")
			wantFailover(t, s, to1, "srv3", func() { lan.NFT(cut) }, func() { lan.NFT("delete table bridge dead") })
		})
		scenario("the exit's box dies", func(t *testing.T, s *lab.Standard) {
			// As if it lost power behind switches: no link goes down, no session closes.
			const silence = `table netdev dead { chain in { type filter hook ingress device box3 priority 0; policy drop; }
				chain out { type filter hook egress device box3 priority 0; policy drop; }; }`
			r2 := s.Node("r2")
			wantFailover(t, s, to3, "srv1", func() { r2.NFT(silence) }, func() { r2.NFT("delete table netdev dead") })
		})
	})
}

// wantFailover checks that a fault moves one destination to its backup and costs
// the others nothing, and that the repair moves it back without loss.
func wantFailover(t *testing.T, s *lab.Standard, to netip.Addr, backup string, fault, repair func()) {
	f, home := slices.Max(s.Families()), unmoved[to][0]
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
	repair()
	stream.WaitAt(home, f.Addr(to))
	s.WaitReady()
	stream.Continue(rate)
	wantNoLoss(t, stream, want)
}
