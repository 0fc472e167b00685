package twin

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
)

var sites = []int{1, 2, 3}

// speaker is a BIRD that announces a scenario's routes.
type speaker struct {
	name string
	asn  uint32
	// address is its end of the link to router, which is at gateway.
	address, router, gateway string
}

var (
	// Two of the upstreams' ASes are at two sites, so their MEDs are compared.
	upstreams = []speaker{
		{"up1a", 65101, "100.64.1.11", "border1", "100.64.1.1"}, {"up1b", 65102, "100.64.1.12", "border1", "100.64.1.1"},
		{"up2a", 65101, "100.64.2.11", "border2", "100.64.2.1"}, {"up2b", 65103, "100.64.2.12", "border2", "100.64.2.1"},
		{"up3a", 65103, "100.64.3.11", "border3", "100.64.3.1"}, {"up3b", 65104, "100.64.3.12", "border3", "100.64.3.1"},
	}
	// One customer, at two sites.
	customers = []speaker{{"customer1", 64600, "10.1.4.2", "core1", "10.1.4.1"}, {"customer2", 64600, "10.2.4.2", "core2", "10.2.4.1"}}
	feed      = speaker{"feed", lab.ASN, "10.0.9.2", "core1", "10.0.9.1"}
	// sinks are where a packet can come out.
	sinks    = slices.Concat(upstreams, customers)
	speakers = slices.Concat(sinks, []speaker{feed})
)

const (
	// Every router discards what goes to discardHop, and none has a route to nowhere.
	discardHop, nowhere = "192.0.2.1", "192.0.2.99"

	gracefulShutdown, blackhole, noExport, noAdvertise = "65535:0", "65535:666", "65535:65281", "65535:65282"
)

// route is one speaker's offer, in IPv4 addresses whatever its family.
type route struct {
	family lab.Family
	from   speaker
	prefix netip.Prefix
	// path follows the speaker's own AS, if it peers by eBGP.
	path        []uint32
	nextHop     string
	origin      int
	med         int // none if negative
	localPref   int // the feed's; others ask for one with the community 65000:N
	communities []string
}

func (r route) String() string {
	return fmt.Sprintf("%v from %s via %s path %v origin %d med %d local_pref %d %v",
		r.family.Prefix(r.prefix), r.from.name, r.family.Text(r.nextHop), r.path, r.origin, r.med, r.localPref, r.communities)
}

// link is one direction of a cable. A port is named for the node it leads to.
type link struct{ from, to string }

// state is what both labs are given at one step.
type state struct {
	name   string
	costs  map[link]int
	routes []route
	down   []link
}

// Each block of the table has these prefixes, one inside the other, and a
// destination whose longest possible match is each.
const blocks = 8

var nested = []struct{ prefix, destination string }{
	{"0.0/16", "0.1"}, {"16.0/20", "16.1"}, {"17.0/24", "17.1"}, {"17.128/25", "17.130"}, {"17.129/32", "17.129"},
}

// destinations has one more, which only a default covers.
func destinations(f lab.Family) []netip.Addr {
	texts := []string{"20.255.0.1"}
	for block := range blocks {
		for _, n := range nested {
			texts = append(texts, fmt.Sprintf("20.%d.%s", block, n.destination))
		}
	}
	return f.Addrs(texts...)
}

// scenario returns a seed's steps. A family's routes do not depend on which
// others run beside it.
func scenario(seed uint64, families []lab.Family) []state {
	random := rand.New(rand.NewPCG(seed, 0))
	first := state{name: fmt.Sprintf("seed %d, as announced", seed), costs: map[link]int{}}
	for _, k := range coreLinks() {
		first.costs[k] = sample.Pick(random, 10, 10, 20, 30, 50) // few values, so that distances tie
	}
	second := state{name: fmt.Sprintf("seed %d, after withdrawals", seed), costs: first.costs}
	for _, f := range families {
		d := dice{rand.New(rand.NewPCG(seed, 1+uint64(f))), f}
		for _, r := range d.table() {
			first.routes = append(first.routes, r)
			if !d.oneIn(3) {
				second.routes = append(second.routes, r)
			}
		}
	}
	a, b := 1+random.IntN(3), 1+random.IntN(3)
	inCore := link{fmt.Sprint("core", a), fmt.Sprint("core", a%3+1)}
	toUpstreams := link{fmt.Sprint("ix", b), fmt.Sprint("border", b)}
	toBorder := link{fmt.Sprint("core", b), fmt.Sprint("border", b)}
	third := second
	third.down = sample.Pick(random, []link{inCore}, []link{toUpstreams}, []link{toBorder}, []link{inCore, toUpstreams})
	third.name = fmt.Sprintf("seed %d, with %v down", seed, third.down)
	return []state{first, second, third}
}

// coreLinks lists the links that leave a core router and have an OSPF cost.
func coreLinks() (links []link) {
	for _, i := range sites {
		core := fmt.Sprint("core", i)
		links = append(links, link{core, fmt.Sprint("border", i)}, link{core, fmt.Sprint("core", i%3+1)}, link{core, fmt.Sprint("core", (i+1)%3+1)})
	}
	return links
}

type dice struct {
	*rand.Rand
	family lab.Family
}

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func (d dice) table() (routes []route) {
	if d.oneIn(3) {
		routes = d.offers(netip.MustParsePrefix("0.0.0.0/0"))
	}
	for block := range blocks {
		for _, n := range nested {
			if !d.oneIn(4) {
				routes = append(routes, d.offers(netip.MustParsePrefix(fmt.Sprintf("20.%d.%s", block, n.prefix)))...)
			}
		}
	}
	return routes
}

// offers makes a prefix's routes. Most attributes take their usual value, so
// that ties are as common as in real tables.
func (d dice) offers(prefix netip.Prefix) (routes []route) {
	// The last AS has no origin locator in IPv4.
	origin, scarce := sample.Pick[uint32](d.Rand, 64501, 64501, 64502, 64503, 200000, 4200000000), sample.Pick(d.Rand, 2, 2, 6)
	offer := func(from speaker) route {
		r := route{
			family: d.family, from: from, prefix: prefix, nextHop: from.address,
			path:   append(sample.Pick(d.Rand, nil, nil, nil, []uint32{64999}, []uint32{origin, origin}), origin),
			origin: sample.Pick(d.Rand, 0, 0, 0, 0, 0, 1, 2), med: sample.Pick(d.Rand, -1, -1, 0, 10, 20),
		}
		if d.oneIn(10) {
			r.path[len(r.path)-1] = 64504
		}
		return r
	}
	for i, up := range upstreams {
		if d.oneIn(scarce) {
			r := offer(up)
			r.communities = strings.Fields(sample.Pick(d.Rand, "", "", "", "", "", "", "", "65000:90", "65000:200", gracefulShutdown, noExport, "64999:1"))
			if d.oneIn(12) {
				r.nextHop = upstreams[i^1].address // as an exchange's route server does
			}
			routes = append(routes, r)
		}
	}
	if prefix.Bits() > 0 && d.oneIn(6) {
		for _, customer := range customers {
			if !d.oneIn(3) {
				r := offer(customer)
				r.communities = []string{sample.Pick(d.Rand, "65000:80", "65000:150", "65000:150")}
				routes = append(routes, r)
			}
		}
	}
	if d.oneIn(3) {
		routes = append(routes, d.injected(offer(feed)))
	}
	return routes
}

// injected makes a route of the feed: a copy of an upstream's, a static one, one
// that leads nowhere, or a blackhole.
func (d dice) injected(r route) route {
	up := sample.Pick(d.Rand, upstreams...)
	r.nextHop, r.path, r.localPref = up.address, append([]uint32{up.asn}, r.path...), sample.Pick(d.Rand, 90, 100, 100, 200)
	if d.oneIn(3) {
		r.path = nil
	}
	switch d.IntN(4) {
	case 0:
		r.nextHop = nowhere
	case 1:
		r.nextHop, r.localPref = discardHop, sample.Pick(d.Rand, 50, 300, 300)
		r.communities = sample.Pick(d.Rand, nil, []string{blackhole, noExport}, []string{blackhole, noAdvertise})
	}
	return r
}

// bird returns a speaker's static protocols.
func (s state) bird(from speaker, families []lab.Family) string {
	var text strings.Builder
	for _, f := range families {
		fmt.Fprintf(&text, "protocol static routes_%v {\n  %[1]v;\n", f)
		for _, r := range s.routes {
			if r.from != from || r.family != f {
				continue
			}
			fmt.Fprintf(&text, "  route %v blackhole { bgp_next_hop = %s; bgp_origin = ORIGIN_%s;", f.Prefix(r.prefix), f.Text(r.nextHop), [...]string{"IGP", "EGP", "INCOMPLETE"}[r.origin])
			for _, asn := range slices.Backward(r.path) {
				fmt.Fprintf(&text, " bgp_path.prepend(%d);", asn)
			}
			if r.med >= 0 {
				fmt.Fprintf(&text, " bgp_med = %d;", r.med)
			}
			if r.localPref > 0 {
				fmt.Fprintf(&text, " bgp_local_pref = %d;", r.localPref)
			}
			for _, c := range r.communities {
				fmt.Fprintf(&text, " bgp_community.add((%s));", strings.Replace(c, ":", ", ", 1))
			}
			text.WriteString(" };\n")
		}
		text.WriteString("}\n")
	}
	return text.String()
}

func (s state) isDown(a, b string) bool {
	return slices.Contains(s.down, link{a, b}) || slices.Contains(s.down, link{b, a})
}

// distance returns the OSPF cost from a core router to a site's upstreams, or
// false if they are cut off. It only tells when the judge has converged.
func (s state) distance(core, site int) (int, bool) {
	from, to, border := fmt.Sprint("core", core), fmt.Sprint("core", site), fmt.Sprint("border", site)
	if s.isDown(to, border) || s.isDown(border, fmt.Sprint("ix", site)) {
		return 0, false
	}
	last := s.costs[link{to, border}] + stubCost
	if core == site {
		return last, true
	}
	cost := func(a, b string) int {
		if s.isDown(a, b) {
			return 1 << 20
		}
		return s.costs[link{a, b}]
	}
	third := fmt.Sprint("core", 6-core-site)
	return min(cost(from, to), cost(from, third)+cost(third, to)) + last, true
}
