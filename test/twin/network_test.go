package twin

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	serverAddress = "10.0.8.2"
	// stubCost is the OSPF cost of every port that a scenario gives none.
	stubCost = 10
)

// network is one of the twins.
type network struct {
	*lab.Lab
	name string
	// full is set in the judge, where FRR holds the full table.
	full     bool
	families []lab.Family
	routers  map[string]*lab.FRR
	speakers map[speaker]*lab.Router
	daemons  map[string]*lab.Daemon
	probes   *probes
	// followers are those of the additions. The judge has none.
	followers []func(state)
	now       state
}

// addition is a feature's part of the network. It adds itself from a file of its
// own, so that the file can be deleted with the feature.
type addition struct {
	// extend adds the same nodes to both twins. Among them is sender, whose packets
	// meet the full table first at router, unless that has lost its exchange.
	extend         func(*lab.Topology)
	sender, router string
	// serverKeys go into the route_server section, and neighbor into bgp.neighbors.
	serverKeys string
	neighbor   func(*network) string
	// start runs after the daemons, and returns a function for each change of state.
	start func(*testing.T, *network) func(state)
}

var additions []addition

func topology(ipv6 bool) lab.Topology {
	top := lab.Topology{
		Links: []lab.Link{
			lab.Cable("rs core1 10.0.8.2/24", "core1 rs 10.0.8.1/24"),
			lab.Cable("feed core1 10.0.9.2/24", "core1 feed 10.0.9.1/24"),
			lab.LAN("ix3", "rs ix3 100.64.3.2/24"),
		},
		Routes: map[string][]string{"rs": {"10.0.0.0/8 via 10.0.8.1"}, "feed": {"10.0.0.0/8 via 10.0.9.1"}},
		Inside: []string{"10.0.0.0/8", "100.64.0.0/16"},
		IPv6:   ipv6,
	}
	for _, i := range sites {
		at := strings.NewReplacer("#", fmt.Sprint(i), "+", fmt.Sprint(i%3+1)).Replace
		cable := func(a, b string) lab.Link { return lab.Cable(at(a), at(b)) }
		breakable := func(a, b string) lab.Link {
			ends := strings.Fields(at(a))
			return lab.LAN(link{ends[0], ends[1]}.patch(), at(a), at(b))
		}
		top.Links = append(top.Links,
			cable("host# in# 10.#.0.2/24", "in# host# 10.#.0.1/24"),
			cable("in# core# 10.#.1.2/24", "core# in# 10.#.1.1/24").WithMTU(1600),
			breakable("border# core# 10.#.2.2/24", "core# border# 10.#.2.1/24").WithMTU(1600),
			cable("local# border# 10.#.3.2/24", "border# local# 10.#.3.1/24"),
			breakable("core# core+ 10.0.#.1/24", "core+ core# 10.0.#.2/24").WithMTU(1600),
			lab.LAN(at("ix#"), at("border# ix# 100.64.#.1/24"), at("up#a eth0 100.64.#.11/24"), at("up#b eth0 100.64.#.12/24")))
		top.Routes[at("host#")] = []string{at("default via 10.#.0.1")}
		top.Routes[at("local#")] = []string{at("default via 10.#.3.1")}
		top.Routes[at("in#")] = []string{at("default via 10.#.1.1"), at("11.0.0.0/8 via 10.#.1.1"), "blackhole " + discardHop + "/32"}
	}
	for _, c := range customers {
		top.Links = append(top.Links, lab.Cable(c.name+" eth0 "+c.address+"/24", c.router+" "+c.name+" "+c.gateway+"/24"))
	}
	for _, s := range sinks {
		top.Internet = append(top.Internet, s.name)
	}
	for _, a := range additions {
		a.extend(&top)
	}
	return top
}

// routers names the FRR routers.
var routers = []string{"core1", "core2", "core3", "border1", "border2", "border3"}

func loopback(router string) string { return fmt.Sprint("10.255.0.", 1+slices.Index(routers, router)) }

// startNetwork starts the judge, or with datapaths the network that runs asnfwd.
func startNetwork(t *testing.T, families []lab.Family, datapaths string) *network {
	n := &network{
		Lab: lab.New(t, topology(slices.Contains(families, lab.IPv6))), name: "asnfwd on " + datapaths, full: datapaths == "", families: families,
		routers: map[string]*lab.FRR{}, speakers: map[speaker]*lab.Router{}, daemons: map[string]*lab.Daemon{},
	}
	n.Node("rs").Forwarding(false)
	for _, name := range routers {
		for _, f := range n.Families() {
			n.Node(name).IP(f.Text("address add " + loopback(name) + "/32 dev lo"))
		}
		n.routers[name] = n.Node(name).StartFRR(n.ospf(name) + n.bgp(name))
	}
	for _, s := range speakers {
		n.speakers[s] = n.Node(s.name).StartBIRD(n.bird(s))
	}
	if !n.full {
		n.startDaemons(strings.Split(datapaths, ","))
		for _, a := range additions {
			n.followers = append(n.followers, a.start(t, n))
		}
	}
	n.probes = newProbes(t, n)
	return n
}

// each returns lines once for each family of the lab, in that family's words.
func (n *network) each(lines string) (text string) {
	for _, f := range n.Families() {
		if f == lab.IPv6 {
			lines = strings.NewReplacer("ip ospf", "ipv6 ospf6", "ip route", "ipv6 route", "ip nht", "ipv6 nht").Replace(f.Text(lines))
		}
		text += lines
	}
	return text
}

func (n *network) ospf(router string) string {
	// With nexthop objects, FRR 8.4 may fail to install a route after a link's return.
	text := "no zebra nexthop kernel enable\n" + n.each("ip route "+discardHop+"/32 blackhole\n") + "no ip nht resolve-via-default\n"
	text += fmt.Sprintf("router ospf\n ospf router-id %s\n timers throttle spf 0 10 50\n timers throttle lsa all 0\n timers lsa min-arrival 0\nexit\n", loopback(router))
	if len(n.Families()) > 1 {
		text += fmt.Sprintf("no ipv6 nht resolve-via-default\nrouter ospf6\n ospf6 router-id %s\n timers throttle spf 0 10 50\n timers lsa min-arrival 0\nexit\n", loopback(router))
	}
	ports := []string{"lo"}
	for _, k := range topology(false).Links {
		for _, end := range k.Ends {
			words := strings.Fields(end)
			if words[0] == router {
				ports = append(ports, words[1])
			}
		}
	}
	for _, port := range ports {
		settings := fmt.Sprintf(" ip ospf cost %d\n ip ospf passive\n", stubCost)
		if slices.Contains(routers, port) {
			settings = fmt.Sprintf(" ip ospf cost %d\n ip ospf network point-to-point\n ip ospf hello-interval 1\n ip ospf dead-interval 40\n ip ospf retransmit-interval 1\n", stubCost)
		}
		text += "interface " + port + "\n" + n.each(settings+" ip ospf area 0\n")
	}
	site := router[len(router)-1:]
	switch {
	case n.full:
	case strings.HasPrefix(router, "core"):
		text += n.each("ip route 0.0.0.0/0 10." + site + ".1.2\n")
	case router == "border3":
		text += n.each("ip route 0.0.0.0/0 10.3.2.1\nip route 11.0.0.0/8 10.3.2.1\n")
	}
	return text
}

// policy lets a neighbor ask for a LOCAL_PREF by a community.
func policy() (text string) {
	for i, pref := range []int{80, 90, 150, 200} {
		text += fmt.Sprintf("bgp community-list standard pref%d permit 65000:%[1]d\nroute-map asked permit %d\n match community pref%[1]d\n set local-preference %[1]d\n", pref, 1+i)
	}
	return text + "route-map asked permit 9\nroute-map nothing deny 1\n"
}

func (n *network) bgp(router string) string {
	if !n.full && router == "border3" {
		return ""
	}
	inner := []string{serverAddress}
	if n.full {
		inner = []string{feed.address}
		for _, other := range routers {
			if other != router {
				inner = append(inner, loopback(other))
			}
		}
	}
	text := policy() + fmt.Sprintf("router bgp 65000\n bgp router-id %s\n bgp deterministic-med\n no bgp default ipv4-unicast\n coalesce-time 0\n", loopback(router))
	for _, address := range inner {
		text += strings.ReplaceAll(" neighbor @ remote-as 65000\n neighbor @ update-source "+loopback(router)+"\n neighbor @ timers connect 1\n", "@", address)
	}
	for _, f := range n.families {
		var sessions, settings string
		for _, address := range inner {
			settings += strings.ReplaceAll("  neighbor @ activate\n  neighbor @ addpath-tx-all-paths\n", "@", address)
		}
		for _, s := range sinks {
			if s.router != router {
				continue
			}
			at := strings.NewReplacer("@", f.Text(s.address)).Replace
			sessions += at(fmt.Sprintf(" neighbor @ remote-as %d\n neighbor @ timers connect 1\n", s.asn))
			settings += at("  neighbor @ activate\n  neighbor @ route-map nothing out\n")
			// The route server has no policy language, so site 3 has no policy.
			if router == "border3" {
				sessions += " no bgp ebgp-requires-policy\n"
			} else {
				settings += at("  neighbor @ route-map asked in\n")
			}
		}
		text += fmt.Sprintf("%s address-family %v unicast\n  maximum-paths 1\n  maximum-paths ibgp 1\n%s exit-address-family\n", sessions, f, settings)
	}
	return text
}

// bird returns a speaker's configuration for the present state.
func (n *network) bird(s speaker) string {
	text := fmt.Sprintf("log stderr { error, fatal };\nrouter id %s;\nprotocol device {}\n", s.address)
	session := func(name, neighbor string, families ...lab.Family) {
		text += fmt.Sprintf("protocol bgp %s {\n  local as %d; neighbor %s as 65000; interpret communities off;\n", name, s.asn, neighbor) +
			"  connect delay time 1; connect retry time 1; error wait time 1, 1;\n"
		for _, f := range families {
			// Over eBGP, BIRD sends a MED only if the export filter sets it.
			text += fmt.Sprintf("  %v { import none; next hop keep; export filter { if defined(bgp_med) then bgp_med = bgp_med; accept; }; };\n", f)
		}
		text += "}\n"
	}
	switch {
	case s == feed && n.full:
		for _, router := range routers {
			session(router, loopback(router), n.families...)
		}
	default:
		peer := s.gateway
		if s == feed {
			peer = serverAddress
		} else if !n.full && s.router == "border3" {
			peer = "100.64.3.2"
		}
		for _, f := range n.families {
			session(fmt.Sprint("over_", f), f.Text(peer), f)
		}
	}
	return text + n.now.bird(s, n.families)
}

func (n *network) startDaemons(datapaths []string) {
	top := "asn: 65000\n"
	if len(n.Families()) > 1 {
		top += "locator_prefix6: " + lab.Range6 + "\n"
	}
	keys, entries := "exits: "+*exits, ""
	for _, a := range additions {
		keys, entries = keys+", "+a.serverKeys, entries+a.neighbor(n)
	}
	server := top + "router_id: " + serverAddress + "\nroute_server: {" + keys + "}\nbgp:\n  neighbors:\n" + entries
	neighbor := func(address string, asn uint32, role string) {
		server += fmt.Sprintf("    - {address: %q, asn: %d, role: %s}\n", address, asn, role)
	}
	for _, router := range routers[:5] {
		neighbor(loopback(router), lab.ASN, map[bool]string{true: "core", false: "[feed, core]"}[strings.HasPrefix(router, "core")])
	}
	for _, s := range []speaker{feed, upstreams[4], upstreams[5]} {
		for _, f := range n.families {
			neighbor(f.Text(s.address), s.asn, "feed")
		}
	}
	boxes := map[string]string{}
	box := func(name, address, ports string) {
		neighbor(address, lab.ASN, "box, passive: true")
		boxes[name] = top + fmt.Sprintf("router_id: %s\nbox: {%s, datapath: %s}\nbgp:\n  listen: off\n  neighbors: [{address: %s, asn: 65000, local_address: %[1]s}]",
			address, ports, datapaths[len(boxes)%len(datapaths)], serverAddress)
	}
	for _, i := range sites {
		box(fmt.Sprint("in", i), fmt.Sprintf("10.%d.1.2", i), fmt.Sprintf("edge: host%d, core: core%[1]d", i))
	}
	for _, i := range sites {
		box(fmt.Sprint("border", i), fmt.Sprintf("10.%d.2.2", i), fmt.Sprintf("edge: [ix%d, local%[1]d], core: core%[1]d", i))
	}
	n.daemons["rs"] = n.Node("rs").StartAsnfwd(server)
	for name, config := range boxes {
		n.daemons[name] = n.Node(name).StartAsnfwd(config)
	}
}

// apply takes the network from its present state to the next.
func (n *network) apply(next state) {
	before := n.now
	n.now = next
	for _, follow := range n.followers {
		follow(next)
	}
	for _, k := range before.down {
		n.set(k, "up")
	}
	for _, k := range coreLinks() {
		if next.costs[k] == before.costs[k] {
			continue
		}
		n.routers[k.from].Ask("ospfd", "configure terminal", "interface "+k.to, fmt.Sprint("ip ospf cost ", next.costs[k]))
		if len(n.Families()) > 1 {
			n.routers[k.from].Ask("ospf6d", "configure terminal", "interface "+k.to, fmt.Sprint("ipv6 ospf6 cost ", next.costs[k]))
		}
	}
	for _, s := range speakers {
		if next.bird(s, n.families) != before.bird(s, n.families) {
			n.speakers[s].Reconfigure(n.bird(s))
		}
	}
	for _, k := range next.down {
		n.set(k, "down")
	}
}

// patch names the bridge in the middle of a link between two routers.
func (k link) patch() string { return min(k.from, k.to) + "-" + max(k.from, k.to) }

// set takes a link's carrier away, or gives it back. Were a router's own port set
// down, the kernel would delete routes that zebra does not always put back.
func (n *network) set(k link, state string) {
	if strings.HasPrefix(k.from, "ix") {
		n.Node(k.from).IP("link set " + k.to + " " + state)
	} else {
		n.Node(k.patch()).IP("link set "+k.from+" "+state, "link set "+k.to+" "+state)
	}
}

// sinkAt names the node that has a next hop, if any does.
func sinkAt(nextHop netip.Addr) (speaker, bool) {
	for _, s := range sinks {
		if lab.FamilyOf(nextHop).Addrs(s.address)[0] == nextHop {
			return s, true
		}
	}
	return speaker{}, false
}
