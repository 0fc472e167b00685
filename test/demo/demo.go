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

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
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
	s := lab.NewStandard(r, lab.StandardOptions{Feed: true, IPv6: true})
	step("Its files are in %s", s.Dir)
	s.Patience = 5 * time.Minute
	if file == "" {
		step("Generating a table")
		file = filepath.Join(s.Dir, "generated.mrt")
		if err := generate(1, 50_000).WriteMRT(file); err != nil {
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
	var destinations, firsts []destination
	for _, groups := range candidates {
		chosen := choose(s, groups)
		if chosen != nil {
			destinations, firsts = append(destinations, chosen...), append(firsts, chosen[0])
		}
	}
	if destinations == nil {
		r.Fatalf("the table has no route that the lab's AS %d could use; try another file", lab.ASN)
	}
	step("Ready")

	fmt.Print(picture)
	for _, d := range firsts {
		showRoutes(s, lab.FamilyOf(d.address))
		showPacket(s, d)
	}
	showTraffic(s, destinations)
	if keep {
		showWayIn(s, destinations[0])
	} else {
		fmt.Println("\nRemoving the lab. `make demo KEEP=1` leaves it up to explore.")
	}
}

// generate returns a table with a fifth as many IPv6 prefixes as IPv4 ones.
func generate(seed uint64, prefixes int) tables.Table {
	return append(tables.Generate(tables.Options{Seed: seed, Prefixes: prefixes}),
		tables.Generate(tables.Options{Seed: seed + 1, Prefixes: prefixes / 5, Family: lab.IPv6})...)
}

// readPlan has `asnfwd plan` read the file, and returns each family's groups.
func readPlan(r *runner, s *lab.Standard, file string) [][][]netip.Addr {
	path, path6 := filepath.Join(s.Dir, "plan.tsv"), filepath.Join(s.Dir, "plan6.tsv")
	if out, err := exec.Command(lab.Binary(r), "plan", "--table", path, "--table6", path6, "--", file).CombinedOutput(); err != nil {
		r.Fatalf("%s", cmp.Or(strings.TrimSpace(string(out)), err.Error()))
	}
	return [][][]netip.Addr{readGroups(r, path), readGroups(r, path6)}
}

// readGroups returns an address in each prefix of a plan's table, grouped by
// exit and kind of locator, the largest group first.
func readGroups(r *runner, path string) [][]netip.Addr {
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

func isExitLocator(a netip.Addr) bool {
	return fib.DefaultRange().IsExit(a) || fib.DefaultRange6().IsExit(a)
}

type destination struct {
	address netip.Addr
	lab.Lookup
}

// choose takes an address that the box translates from each of the first groups.
func choose(s *lab.Standard, candidates [][]netip.Addr) []destination {
	var chosen []destination
	for _, group := range candidates[:min(len(candidates), 6)] {
		for _, address := range group[len(group)/2:] {
			answer := s.Boxes[0].Lookup(address.String())
			if answer.Locator != "" && s.Behind(address) == "" {
				chosen = append(chosen, destination{address, answer})
				break
			}
		}
	}
	return chosen
}

func newTable() *tabwriter.Writer { return tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0) }

func showRoutes(s *lab.Standard, f lab.Family) {
	both, core, locators := s.RouteServers[0].Status(), s.Node("r2").BGPRoutes(), s.Locators(s.Node("r2"))
	status := [...]control.Family{lab.IPv4: both.IPv4(), lab.IPv6: *both.IPv6}[f]
	maps.DeleteFunc(core, func(p netip.Prefix, _ netip.Addr) bool { return lab.FamilyOf(p.Addr()) != f })
	maps.DeleteFunc(locators, func(a, _ netip.Addr) bool { return lab.FamilyOf(a) != f })
	feed := status.Neighbors[slices.IndexFunc(status.Neighbors, func(n control.Neighbor) bool { return n.Address.String() == lab.FeedAddress })]
	fmt.Printf("\n%s routes\n", [...]string{lab.IPv4: "IPv4", lab.IPv6: "IPv6"}[f])
	w := newTable()
	fmt.Fprintf(w, "  in the feed\t%d prefixes, from %d origins, by %d exits\n", feed.Received, status.Origins, status.Exits)
	for _, reason := range slices.Sorted(maps.Keys(feed.Rejected)) {
		count := feed.Rejected[reason]
		if count > 0 {
			fmt.Fprintf(w, "\t  %d more refused (%s)\n", count, reason)
		}
	}
	fmt.Fprintf(w, "  in r2's kernel\t%d, of which %d are locators: %.1f%% of the feed\n",
		len(core), len(locators), 100*float64(len(core))/float64(feed.Received))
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
		ip := capture.Wait("the packet "+place, func(f lab.Frame) bool { return f.Destination().String() == to }).Data[14:]
		outer, _ := sample.Decode(ip)
		fmt.Fprintf(w, "  %s\t%s\t%d bytes", place, describe(outer), len(ip))
		if inner, ok := sample.Decode(outer.Payload); ok && outer.Protocol != sample.UDP {
			fmt.Fprintf(w, ", holding %s", describe(inner))
		}
		fmt.Fprintln(w)
	}
	show("before the core", before, d.address.String())
	show("inside the core", inside, d.Locator)
	show("after the core", after, d.address.String())
	w.Flush()
}

func describe(p sample.Packet) string {
	protocol := "UDP"
	if p.Protocol != sample.UDP {
		protocol = fmt.Sprint("protocol ", p.Protocol)
	}
	return fmt.Sprintf("%v > %v %s, TTL %d", p.Source, p.Destination, protocol, p.TTL)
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
			address, d.Origin, d.Locator, kind, exit, lab.FamilyOf(exit).Addr(s.ExitOf(s.Host.Probe(d.address)[d.address])), delay, size*8/1e6/took.Seconds())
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
			return n.Address.Is4() && n.ASN != lab.ASN && n.Received == 0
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
