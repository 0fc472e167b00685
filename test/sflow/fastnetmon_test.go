package sflow

import (
	"net/netip"
	"regexp"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// Two of the Internet's hosts flood one of ours, by a box on XDP and a box on TUN.
// The detector has the manual's configuration, with a rate and a threshold that are
// low enough for a small flood.
func TestFastNetMonBlackholesAFlood(t *testing.T) {
	t.Parallel()
	const victim = "198.51.100.7"
	s := lab.NewStandard(t, lab.StandardOptions{
		Datapath: "xdp,xdp,tun",
		Box:      []string{"sflow: {collectors: [" + lab.FeedAddress + "], rate: 8}"},
		Routes:   [3][]string{{"20.1.0.0/24 65201"}},
	})
	s.Host.IP("address add " + victim + "/24 dev eth0")
	s.Start()
	s.WaitReady()
	server, node := s.RouteServers[0], s.Node("feed")
	_, neighbor, _ := strings.Cut(pageBlock(t, "the route server's configuration"), "  neighbors:\n")
	server.Reload(strings.Replace(s.RouteServerConfig(0), "  neighbors:\n", "  neighbors:\n"+neighbor, 1))
	speaker := node.StartGoBGP(pageBlock(t, "/etc/gobgpd.conf"))
	s.Wait("the detector's session", func() error { return lab.Equal(strings.Contains(speaker.Control("neighbor"), "Establ"), true) })
	settings := regexp.MustCompile(`threshold_pps = \d+`).ReplaceAllString(pageBlock(t, "/etc/fastnetmon.conf"), "threshold_pps = 500")
	node.StartFastNetMon(settings, pageBlock(t, "/etc/networks_list"))
	waitListening(s.Lab, node, 6343)

	attackers := []*lab.Node{s.Node("srv1"), s.Node("srv3")}
	others := []*lab.Stream{s.Host.Stream(20, lab.Addrs("20.1.0.1")...)}
	s.Host.WaitReach("srv1", "20.1.0.1")
	for _, attacker := range attackers {
		attacker.WaitReach("host", victim, lab.HostAddress)
		others = append(others, attacker.Stream(20, lab.Addrs(lab.HostAddress)...))
	}
	var floods []*lab.Stream
	for _, attacker := range attackers {
		floods = append(floods, attacker.Stream(2000, lab.Addrs(victim)...))
	}
	for _, d := range s.Daemons() {
		s.Wait("the blackhole route at "+d.Node.Name, func() error {
			var answer struct{ Rule string }
			d.JSON(&answer, "lookup", victim)
			return lab.Equal(answer.Rule, "discard")
		})
	}
	for _, box := range s.Boxes[1:] {
		s.Wait(box.Node.Name+" to drop the flood", func() error { return lab.Equal(box.Status().Counters["drop_discard"] > 500, true) })
	}
	for _, attacker := range attackers {
		must(t, lab.EqualMaps(attacker.Probe(lab.Addrs(victim, lab.HostAddress)...), map[netip.Addr]string{lab.Addrs(lab.HostAddress)[0]: "host"}))
	}
	for _, stream := range others {
		report := stream.Stop()
		if report.Lost != 0 || report.Sent == 0 {
			t.Errorf("other traffic: %v", report)
		}
	}
	for _, flood := range floods {
		t.Logf("the flood: %v", flood.Stop())
	}
}
