package soak

import (
	"flag"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

var (
	duration = flag.Duration("duration", time.Minute, "how long the churn and the faults go on")
	seed     = flag.Uint64("seed", 1, "the seed of the churn and the faults")
)

func TestSoak(t *testing.T) {
	need.Lab(t)
	soak(t, tables.Read(t, lab.IPv4, need.Shared(t, "data/rrc06-2010.mrt.gz")), *duration, true)
}

// On a small table the daemons can run under the race detector.
func TestSmallTable(t *testing.T) {
	soak(t, tables.Generate(tables.Options{Seed: *seed, Prefixes: 4000}), 30*time.Second, false)
}

func soak(t *testing.T, table tables.Table, duration time.Duration, fast bool) {
	t.Parallel()
	model, exits := table.Model(), table.Exits()
	s := lab.NewStandard(t, lab.StandardOptions{Datapath: "xdp,xdp,tun", TwoRouteServers: true, Feed: true, Exits: exits})
	s.Patience = 2 * time.Minute
	if fast {
		s.UseFastBinary()
	}
	s.Start()
	churn := newChurner(*seed, model, exits)
	churn.feed = startFeed(t, s, model)
	s.WaitReady()

	// These two are never killed, so they show whatever grows.
	watched := map[*lab.Daemon][]control.Status{s.RouteServers[1]: nil, s.Boxes[2]: nil}
	var faults []fault
	for start := time.Now(); time.Since(start) < duration; faults = faults[1:] {
		if len(faults) == 0 {
			faults = allFaults(s)
			churn.random.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
		}
		stream := s.Host.Stream(500, churn.steady...)
		churn.run(time.Second)
		faults[0].strike()
		churn.run(time.Second)
		faults[0].mend()
		churn.run(3 * time.Second)
		s.WaitReady()
		report := stream.Stop()
		t.Logf("%4.0fs  %-34s %v", time.Since(start).Seconds(), faults[0].name, report)
		checkTraffic(t, s, model, report)
		for d := range watched {
			watched[d] = append(watched[d], d.Status())
		}
	}

	model.WaitHeld(s)
	addresses := churn.touchedAddresses()
	if err := model.CheckExits(s, addresses); err != nil {
		t.Error(err)
	}
	t.Logf("after %d changes, compared %d prefixes with the model and probed %d", churn.changes, len(model), len(addresses))
	for d, samples := range watched {
		checkLevel(t, d.Node.Name+"'s live heap in MiB", samples, 1.25, 8, func(s control.Status) int { return int(s.HeapBytes >> 20) })
		checkLevel(t, d.Node.Name+"'s goroutines", samples, 1, 4, func(s control.Status) int { return s.Goroutines })
	}
}

func startFeed(t *testing.T, s *lab.Standard, model tables.Model) *bgp.Announcer {
	options := bgp.Options{
		ASN:      lab.ASN,
		RouterID: netip.MustParseAddr(lab.FeedAddress),
		Log:      slog.New(slog.DiscardHandler),
		Enter:    s.Node("feed").Do,
	}
	for _, address := range lab.Addrs(s.RouteServerAddresses()...) {
		options.Neighbors = append(options.Neighbors, bgp.Neighbor{Address: address, ASN: lab.ASN, Port: 179, HoldTime: 90 * time.Second})
	}
	paths := make([]bgp.Path, 0, len(model))
	for _, r := range model {
		paths = append(paths, path(r))
	}
	feed, err := bgp.NewAnnouncer(options, paths...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { feed.Close() })
	return feed
}

type fault struct {
	name         string
	strike, mend func()
}

// allFaults lists those that should cost no packet.
func allFaults(s *lab.Standard) []fault {
	kill := func(d *lab.Daemon) fault { return fault{"kill -9 " + d.Node.Name, func() { d.Kill() }, d.Start} }
	reset := func(d *lab.Daemon, name, address string) fault {
		return fault{d.Node.Name + " resets " + name, func() { d.Run("neighbor", "reset", address) }, func() {}}
	}
	rs1, rs2 := s.RouteServers[0], s.RouteServers[1]
	return []fault{
		kill(rs1), kill(s.Boxes[0]), kill(s.Boxes[1]),
		{"SIGTERM rs1", func() { rs1.Stop() }, rs1.Start},
		reset(rs1, "the feed", lab.FeedAddress), reset(rs2, "the feed", lab.FeedAddress),
		reset(rs1, "r1", "10.0.0.1"), reset(rs2, "r2", "10.0.12.2"),
		reset(rs2, "box1", "10.0.1.2"), reset(s.Boxes[2], "rs1", "10.0.0.201"),
	}
}

func checkTraffic(t *testing.T, s *lab.Standard, model tables.Model, report lab.Report) {
	t.Helper()
	if report.Lost+report.Duplicates > 0 {
		t.Errorf("want no loss, got %v", report)
	}
	for _, p := range report.Packets {
		r, _ := model.Lookup(p.To)
		if p.At != "" && p.At != s.Behind(r.Exit) {
			t.Errorf("a packet to %v came out at %s, want %s", p.To, p.At, s.Behind(r.Exit))
			return
		}
	}
}

// checkLevel compares the medians of the first and the last third of the samples.
func checkLevel(t *testing.T, what string, samples []control.Status, factor float64, slack int, value func(control.Status) int) {
	t.Helper()
	median := func(samples []control.Status) int {
		var values []int
		for _, s := range samples {
			values = append(values, value(s))
		}
		slices.Sort(values)
		return values[len(values)/2]
	}
	third := (len(samples) + 2) / 3
	early, late := median(samples[:third]), median(samples[len(samples)-third:])
	t.Logf("%s: %d early, %d late", what, early, late)
	if late > int(factor*float64(early))+slack {
		t.Errorf("%s grew", what)
	}
}
