package main

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/asnfwd/asnfwd/internal/daemon/control"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

const picture = `
             feed -- route server
                      |
  host -- box1 ------ r1 ---- r2 --+--- box2 -- upstreams
       translates     FRR     FRR  +--- box3 -- upstreams
                                      restore
`

func demo(r *runner, file string, keep bool) {
	start := time.Now()
	step := func(format string, args ...any) {
		r.Logf("[%4.1fs] %s", time.Since(start).Seconds(), fmt.Sprintf(format, args...))
	}

	step("Building a sealed lab of network namespaces")
	s := lab.NewStandard(r, lab.StandardOptions{Feed: true})
	step("Its files are in %s", s.Dir)
	s.Patience = 5 * time.Minute
	if file == "" {
		step("Generating a table")
		file = filepath.Join(s.Dir, "generated.mrt")
		if err := tables.Generate(tables.Options{Seed: 1, Prefixes: 50_000}).WriteMRT(file); err != nil {
			r.Fatalf("%v", err)
		}
	} else {
		step("Reading %s", file)
	}
	candidates := readPlan(r, s, file)

	step("Starting FRR, the upstreams, a route server and three boxes")
	s.Start()
	step("Announcing the table over BGP")
	s.Replay(file)
	server := s.RouteServers[0]
	server.WaitReady()
	var exits []control.Exit
	server.JSON(&exits, "exits")
	step("Putting a host behind each of %d exits", len(exits))
	for _, e := range exits {
		s.AddExits(e.Exit)
	}
	step("Waiting for the boxes and the core to take their routes")
	s.WaitReady()
	destinations := choose(r, s, candidates)
	step("Ready")

	fmt.Print(picture)
	showRoutes(s)
	showPacket(s, destinations[0])
	showTraffic(s, destinations)
	if keep {
		showWayIn(s, destinations[0])
	} else {
		fmt.Println("\nRemoving the lab. `make demo KEEP=1` leaves it up to explore.")
	}
}

// readPlan has `asnfwd plan` read the file, and returns an address in each
// prefix, grouped by exit and kind of locator, the largest group first.
func readPlan(r *runner, s *lab.Standard, file string) [][]netip.Addr {
	path := filepath.Join(s.Dir, "plan.tsv")
	if out, err := exec.Command(lab.Binary(r), "plan", "--table", path, "--", file).CombinedOutput(); err != nil {
		r.Fatalf("%s", cmp.Or(strings.TrimSpace(string(out)), err.Error()))
	}
	text, err := os.ReadFile(path)
	if err != nil {
		r.Fatalf("%v", err)
	}
	random := rand.New(rand.NewPCG(1, 0))
	groups := map[string][]netip.Addr{}
	for line := range strings.Lines(string(text)) {
		f := strings.Fields(line) // prefix, origin, exit, locator
		if locator, err := netip.ParseAddr(f[3]); err == nil {
			key := fmt.Sprint(f[2], isExitLocator(locator))
			groups[key] = append(groups[key], tables.AddressIn(random, netip.MustParsePrefix(f[0])))
		}
	}
	var candidates [][]netip.Addr
	for _, key := range slices.Sorted(maps.Keys(groups)) {
		candidates = append(candidates, groups[key])
	}
	slices.SortStableFunc(candidates, func(a, b []netip.Addr) int { return len(b) - len(a) })
	return candidates
}

func isExitLocator(a netip.Addr) bool { return a.As4()[1] >= 128 }

type destination struct {
	address netip.Addr
	lab.Lookup
}

// choose takes an address that the box translates from each of the first groups.
func choose(r *runner, s *lab.Standard, candidates [][]netip.Addr) []destination {
	var chosen []destination
	for _, group := range candidates[:min(len(candidates), 6)] {
		for _, address := range group[len(group)/2:] {
			if answer := s.Boxes[0].Lookup(address.String()); answer.Locator != "" && s.Behind(address) == "" {
				chosen = append(chosen, destination{address, answer})
				break
			}
		}
	}
	if chosen == nil {
		r.Fatalf("the table has no IPv4 route that the lab's AS %d could use; try another file", lab.ASN)
	}
	return chosen
}

func newTable() *tabwriter.Writer { return tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0) }

func showRoutes(s *lab.Standard) {
	status, core := s.RouteServers[0].Status(), s.Node("r2").BGPRoutes()
	feed := status.Neighbors[slices.IndexFunc(status.Neighbors, func(n control.Neighbor) bool { return n.Address.String() == lab.FeedAddress })]
	fmt.Println("\nRoutes")
	w := newTable()
	fmt.Fprintf(w, "  in the feed\t%d prefixes, from %d origins, by %d exits\n", feed.Received, status.Origins, status.Exits)
	for _, reason := range slices.Sorted(maps.Keys(feed.Rejected)) {
		if count := feed.Rejected[reason]; count > 0 {
			fmt.Fprintf(w, "\t  %d more refused (%s)\n", count, reason)
		}
	}
	fmt.Fprintf(w, "  in r2's kernel\t%d, of which %d are locators: %.1f%% of the feed\n",
		len(core), len(s.Locators(s.Node("r2"))), 100*float64(len(core))/float64(feed.Received))
	sorted := slices.SortedFunc(maps.Keys(core), netip.Prefix.Compare)
	for _, prefix := range slices.Compact([]netip.Prefix{sorted[0], sorted[len(sorted)/2], sorted[len(sorted)-1]}) {
		fmt.Fprintf(w, "\t  %v via %v\n", prefix, core[prefix])
	}
	w.Flush()
}

func showPacket(s *lab.Standard, d destination) {
	end := s.Node(s.Behind(netip.MustParseAddr(d.Exit)))
	s.Host.WaitReach(end.Name, d.address.String())
	before, inside, after := s.Host.Capture("eth0"), s.Node("r2").Capture("r1"), end.Capture("eth0")
	s.Host.Probe(d.address)

	fmt.Printf("\nOne packet to %v, in %s of AS %d (the boxes run on %s)\n", d.address, d.Prefix, d.Origin, s.Boxes[0].Status().Datapath)
	w := newTable()
	show := func(place string, capture *lab.Capture, to string) {
		ip := capture.Wait("the packet "+place, func(f lab.Frame) bool { return f.Destination().String() == to }).IP()
		fmt.Fprintf(w, "  %s\t%s\t%d bytes", place, describe(ip), len(ip))
		if ip[9] == 254 {
			fmt.Fprintf(w, ", holding %s", describe(ip[20:]))
		}
		fmt.Fprintln(w)
	}
	show("before the core", before, d.address.String())
	show("inside the core", inside, d.Locator)
	show("after the core", after, d.address.String())
	w.Flush()
}

func describe(ip []byte) string {
	protocol := "UDP"
	if ip[9] != 17 {
		protocol = fmt.Sprint("protocol ", ip[9])
	}
	return fmt.Sprintf("%v > %v %s, TTL %d", netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:])), protocol, ip[8])
}

func showTraffic(s *lab.Standard, destinations []destination) {
	const size = 10 << 20
	fmt.Println("\nA ping and a 10 MiB TCP transfer from the host to each of these")
	w := newTable()
	fmt.Fprintln(w, "  destination\torigin\tlocator\texit in the table\tleft by\tping\tTCP")
	for _, d := range destinations {
		exit, address := netip.MustParseAddr(d.Exit), d.address.String()
		s.Host.WaitReach(s.Behind(exit), address)
		_, delay, _ := strings.Cut(s.Host.Ping(address), "time=")
		// Only the host behind that exit listens, so no other could answer.
		took := s.Host.Transfer(s.Node(s.Behind(exit)), address, size)
		kind := "origin"
		if isExitLocator(netip.MustParseAddr(d.Locator)) {
			kind = "exit"
		}
		fmt.Fprintf(w, "  %s\tAS %d\t%s (%s)\t%v\t%v\t%s\tintact, %.0f Mbit/s\n",
			address, d.Origin, d.Locator, kind, exit, s.ExitOf(s.Host.Probe(d.address)[d.address]), delay, size*8/1e6/took.Seconds())
	}
	w.Flush()
}

func showWayIn(s *lab.Standard, d destination) {
	// The replayed table has one exit for each prefix, and so nothing to steer.
	const shared = "203.0.113.0/24"
	for _, up := range s.Upstreams {
		up.Announce(shared + " 64500")
	}
	s.Wait("every upstream to offer "+shared, func() error {
		return lab.Equal(slices.ContainsFunc(s.RouteServers[0].Status().Neighbors, func(n control.Neighbor) bool {
			return slices.Contains(n.Roles, "feed") && n.Received == 0
		}), false)
	})
	fmt.Printf(`
The lab is still up. Its namespaces are named %[1]sNODE. Try:
  sudo ip netns exec %[1]shost ping -c 3 %[2]v
  sudo ip netns exec %[1]sr2 ip route
  sudo ASNFWD_SOCKET=%[3]s ip netns exec %[1]sbox1 bash
  sudo bin/asnfwd lookup %[2]v --socket %[3]s
  sudo bin/asnfwd status --socket %[4]s
  sudo %[5]s
The three upstreams now also offer %[7]s, so that you can steer it:
  sudo bin/asnfwd pin %[7]s --via %[8]v --socket %[4]s
Remove it with:
  sudo %[6]s
`, strings.TrimSuffix(s.Host.Namespace, "host"), d.address, s.Boxes[0].Socket, s.RouteServers[0].Socket,
		strings.Join(s.Core[1].Shell(), " "), s.Keep(), shared, lab.Upstreams[2].Address)
}
