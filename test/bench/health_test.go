//go:build bench

package bench

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

// TestFalseAlarms counts the times that BFD or a path check fails at 50 ms, while
// the daemons take a full feed, reload, and have more to send than a port carries.
// It depends on the machine keeping time, so it is a benchmark.
func TestFalseAlarms(t *testing.T) {
	file := need.Shared(t, "data/full-size.mrt.gz")
	for _, datapath := range []string{"xdp", "tun"} {
		t.Run(datapath, func(t *testing.T) {
			s := lab.NewStandard(t, lab.StandardOptions{
				Datapath: datapath, Feed: true, BGP: []string{"startup_wait: 1s"}, Exits: tables.Read(t, lab.IPv4, file).Exits(),
				Routes: [3][]string{2: {"203.0.113.0/24 65400"}},
			})
			s.UseFastBinary()
			s.BoxLines = "bfd: {interval: 50ms}\n"
			s.Start()
			box := s.Boxes[2]
			s.Node("up3").StartFRR("bfd\n peer 100.64.3.1\n  receive-interval 50\n  transmit-interval 50\n")
			s.BoxLines = "bfd: {interval: 50ms, peers: [100.64.3.13]}\n"
			box.Reload(s.BoxConfig(2))
			box.WaitOutput("BFD session is up")
			s.Host.WaitReach("srv3", "203.0.113.1")
			s.Wait("a checked path", func() error { return lab.Equal(strings.Contains(s.Boxes[0].Run("paths"), " up "), true) })

			alarms, before := func() (n int) {
				for _, d := range s.Boxes {
					n += strings.Count(d.Output(), "path checks fail") + strings.Count(d.Output(), "BFD session is down")
				}
				return n
			}, 0
			report := func(what string) {
				t.Logf("%-18s %d false alarms", what, alarms()-before)
				if alarms() > before {
					t.Fail()
				}
				before = alarms()
			}
			s.Replay(file)
			s.Wait("the full table", func() error { return lab.Equal(box.Prefixes() > 890_000, true) })
			s.WaitReady()
			report("a full feed")

			for range 5 {
				reloads := box.Status().Reloads
				box.Reload(s.BoxConfig(2))
				s.Wait("the reload", func() error { return lab.Equal(box.Status().Reloads, reloads+1) })
			}
			report("five reloads")

			// The link to the box drops much of the traffic, and gives checks no priority.
			s.Node("r2").Run("tc", "qdisc", "add", "dev", "box3", "root", "tbf", "rate", "2mbit", "burst", "4k", "limit", "8k")
			stream := s.Host.Stream(8000, lab.Addrs("203.0.113.1")...)
			stream.Continue(80_000)
			t.Log(stream.Stop())
			report("a saturated link")
		})
	}
}
