// Package offloadlab is the network of the offload tests and demo. It is dual-stack.
//
//	host -- switch ------ box
//	          |  \       /  |
//	          |   +- ix +   |        up1 and up2 are on ix, and peer with the switch
//	          +---- lan ----+        rs1, rs2 and feed are on lan
//
// The switch is the route servers' feed, and its default route leads to the box.
package offloadlab

import (
	"cmp"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

// Addresses of the lab. Each has its IPv6 twin; see lab.Family.
const (
	SwitchAddress = "10.0.0.2"
	BoxEdge       = "10.0.3.2"
	// DiscardHop is the next hop of a blackhole.
	DiscardHop = "192.0.2.1"
)

// Upstreams are up1 and up2.
var Upstreams = lab.Upstreams[:2]

// ServerAddresses are those of rs1 and rs2.
var ServerAddresses = []string{"10.0.0.201", "10.0.0.202"}

// Options vary the lab.
type Options struct {
	// Budgets has one for each route server, in each family. With 0 that route
	// server has no offload section.
	Budgets []int
	// Routes has what each upstream announces at first; see lab.Upstream.Announce.
	Routes [2][]string
	// BIRD makes that the switch, in place of FRR.
	BIRD bool
	// OneMachine makes the box the first route server too, with no core port.
	OneMachine bool
	// Datapath is the box's. The default is auto.
	Datapath string
	// Feed adds a second feed, the node of that name.
	Feed bool
}

// Network is the running lab.
type Network struct {
	*lab.Lab
	t       lab.T
	options Options

	Host, Switch *lab.Node
	// FRR is nil if the switch runs BIRD.
	FRR       *lab.FRR
	Box       *lab.Daemon
	Servers   []*lab.Daemon
	Upstreams [2]*lab.Upstream
	Feed      *bgp.Announcer
}

// New builds the network and writes the daemons' configurations, and starts nothing.
func New(t lab.T, o Options) *Network {
	boxOnLAN := []string{"box eth2 10.0.0.3/24", "rs1 eth0 " + ServerAddresses[0] + "/24"}
	if o.OneMachine {
		boxOnLAN = []string{"box eth2 " + ServerAddresses[0] + "/24"}
	}
	n := &Network{t: t, options: o, Lab: lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("host eth0 "+lab.HostAddress+"/24", "switch eth0 198.51.100.254/24"),
			lab.Cable("switch box 10.0.3.1/24", "box eth0 "+BoxEdge+"/24"),
			lab.LAN("ix", "switch ix 100.64.2.1/24", "box eth1 100.64.2.2/24", "up1 eth0 100.64.2.11/24", "up2 eth0 100.64.2.12/24"),
			lab.LAN("lan", "switch lan "+SwitchAddress+"/24", "feed eth0 "+lab.FeedAddress+"/24", "rs2 eth0 "+ServerAddresses[1]+"/24"),
			lab.LAN("lan", boxOnLAN...),
		},
		Routes: map[string][]string{
			"host": {"default via 198.51.100.254"},
			"box":  {"198.51.100.0/24 via 10.0.3.1", "11.0.0.0/8 via " + SwitchAddress, "blackhole " + DiscardHop + "/32"},
		},
		Internet: []string{"up1", "up2"},
		Inside:   []string{"10.0.0.0/8", "100.64.0.0/16", "198.51.100.0/24"},
		IPv6:     true,
	})}
	n.Host, n.Switch = n.Node("host"), n.Node("switch")
	if o.OneMachine {
		n.Box = n.Node("box").Asnfwd(n.ServerConfig(0, "1s"))
		n.Servers = []*lab.Daemon{n.Box}
		return n
	}
	for i := range o.Budgets {
		n.Servers = append(n.Servers, n.Node(fmt.Sprint("rs", i+1)).Asnfwd(n.ServerConfig(i, "1s")))
	}
	n.Box = n.Node("box").Asnfwd(n.BoxConfig())
	return n
}

// BoxConfig returns the configuration of a box that is no route server.
func (n *Network) BoxConfig() string {
	config := "asn: 65000\nrouter_id: 10.0.0.3\nlocator_prefix6: " + lab.Range6 + "\nbox: {edge: [eth0, eth1], core: [eth2], datapath: " + cmp.Or(n.options.Datapath, "auto") + "}\nbgp:\n  neighbors:\n"
	for _, address := range ServerAddresses[:len(n.Servers)] {
		config += "    - {address: " + address + ", asn: 65000}\n"
	}
	return config
}

// ServerConfig returns the configuration of Servers[i], with an interval.
func (n *Network) ServerConfig(i int, interval string) string {
	both := func(text string) string { return fmt.Sprintf("[%s, %q]", text, lab.IPv6.Text(text)) }
	config := fmt.Sprintf("asn: 65000\nrouter_id: %s\nlocator_prefix6: %s\nhttp: %s\nhttp_page: true\nroute_server:\n", ServerAddresses[i], lab.Range6, lab.HTTPAddress)
	if !n.options.OneMachine {
		config += "  locators: exit\n"
	}
	router := "    - address: " + SwitchAddress + "\n      asn: 65000\n      role: [feed, core]\n"
	if n.options.Budgets[i] > 0 {
		config += "  offload: {listen: 0.0.0.0:6343, interval: " + interval + "}\n"
		router += fmt.Sprintf("      offload: {routes: %d, routes6: %[1]d, exits: %s, box: %s}\n", n.options.Budgets[i], both("100.64.2.0/24"), both(BoxEdge))
	}
	if n.options.OneMachine {
		config += "box: {edge: [eth0, eth1]}\n"
	} else {
		router += "    - {address: 10.0.0.3, asn: 65000, role: box}\n"
	}
	config += "bgp:\n  neighbors:\n" + router
	if n.options.Feed {
		config += "    - {address: " + lab.FeedAddress + ", asn: 65000, role: feed}\n"
	}
	return config
}

// Start starts everything, and waits until the daemons are ready.
func (n *Network) Start() {
	for i, peer := range Upstreams {
		n.Upstreams[i] = n.Node(fmt.Sprint("up", i+1)).StartUpstream(peer, lab.ASN, []string{"100.64.2.1", lab.IPv6.Text("100.64.2.1")}, n.options.Routes[i]...)
	}
	if n.options.BIRD {
		n.Switch.StartBIRD(n.birdConfig())
	} else {
		n.FRR = n.Switch.StartFRR(n.frrConfig())
	}
	for _, d := range n.daemons() {
		d.Start()
	}
	if n.options.Feed {
		n.startFeed()
	}
	n.WaitReady()
}

func (n *Network) daemons() []*lab.Daemon {
	return slices.Compact(append(slices.Clone(n.Servers), n.Box))
}

// WaitReady waits until every daemon has settled.
func (n *Network) WaitReady() {
	for _, d := range n.daemons() {
		d.WaitSettled()
	}
}

// sessions returns what `asnfwd router-config` prints for each route server. The
// text of one without offload comes first, so that the other's settings prevail.
func (n *Network) sessions(router string) (text string) {
	for _, d := range n.Servers {
		text = d.Node.Run(lab.Binary(n.t), "router-config", router, "-c", d.Config, "--neighbor", SwitchAddress) + text
	}
	return text
}

func (n *Network) frrConfig() string {
	text := "router bgp 65000\n bgp router-id " + SwitchAddress + "\n no bgp ebgp-requires-policy\n coalesce-time 0\nexit\n" + n.sessions("frr") +
		"route-map nothing deny 1\nexit\nroute-map global permit 1\n set ipv6 next-hop prefer-global\nexit\nrouter bgp 65000\n"
	for _, address := range ServerAddresses[:len(n.Servers)] {
		text += " neighbor " + address + " timers connect 1\n"
		for _, f := range lab.Families {
			// A route server that may outrank the other's routes needs all paths too.
			text += fmt.Sprintf(" address-family %v unicast\n  no neighbor %[2]s next-hop-self\n  neighbor %[2]s addpath-tx-all-paths\n  maximum-paths 1\n  maximum-paths ibgp 1\n exit-address-family\n", f, address)
		}
	}
	for _, peer := range Upstreams {
		for _, f := range lab.Families {
			text += strings.ReplaceAll(fmt.Sprintf(" neighbor @ remote-as %d\n neighbor @ timers connect 1\n address-family %v unicast\n"+
				"  neighbor @ activate\n  neighbor @ route-map global in\n  neighbor @ route-map nothing out\n exit-address-family\n", peer.ASN, f), "@", f.Addr(peer.Address).String())
		}
	}
	return text
}

func (n *Network) birdConfig() string {
	text := "log stderr { error, fatal };\nrouter id " + SwitchAddress + ";\nprotocol device {}\nprotocol direct { ipv4; ipv6; }\n" +
		strings.ReplaceAll(n.sessions("bird"), "  description ", "  connect delay time 1; connect retry time 1; error wait time 1, 1;\n  description ")
	for _, f := range lab.Families {
		text += fmt.Sprintf("protocol kernel { %v { export where source != RTS_DEVICE && asnfwd_10_0_0_201_installs(); }; }\n", f)
		for _, peer := range Upstreams {
			text += fmt.Sprintf("protocol bgp { local as 65000; neighbor %v as %d; connect delay time 1; %v { import all; export none; }; }\n", f.Addr(peer.Address), peer.ASN, f)
		}
	}
	return text
}

func (n *Network) startFeed() {
	options := bgp.Options{ASN: lab.ASN, RouterID: netip.MustParseAddr(lab.FeedAddress), IPv6: true, Log: slog.New(slog.DiscardHandler), Enter: n.Node("feed").Do}
	for _, address := range lab.Addrs(ServerAddresses[:len(n.Servers)]...) {
		options.Neighbors = append(options.Neighbors, bgp.Neighbor{Address: address, ASN: lab.ASN, Port: 179, HoldTime: 90 * time.Second})
	}
	feed, err := bgp.NewAnnouncer(options)
	if err != nil {
		n.t.Fatalf("starting the feed: %v", err)
	}
	n.t.Cleanup(func() { feed.Close() })
	n.Feed = feed
}

// RoutesOf returns a table as Options.Routes.
func RoutesOf(table tables.Table) (routes [2][]string) {
	for _, r := range table {
		i := int(r.Peer.ASN - Upstreams[0].ASN)
		routes[i] = append(routes[i], r.Prefix.String()+" "+strings.Trim(fmt.Sprint(r.ASPath[1:]), "[]"))
	}
	return routes
}

// Offloaded returns the offload routes in the switch's kernel, each with its gateway.
func (n *Network) Offloaded() Routes {
	routes := n.Switch.BGPRoutes()
	maps.DeleteFunc(routes, func(p netip.Prefix, _ netip.Addr) bool {
		return p.Bits() == 0 || lab.FamilyOf(p.Addr()).Prefix(netip.MustParsePrefix("11.0.0.0/8")).Contains(p.Addr())
	})
	return routes
}

// Routes is an offload table.
type Routes map[netip.Prefix]netip.Addr

// Way names the node that the switch sends an address to: up1, up2 or box.
func (r Routes) Way(to netip.Addr) string {
	for bits := to.BitLen(); bits > 0; bits-- {
		if gateway, ok := r[netip.PrefixFrom(to, bits).Masked()]; ok {
			return cmp.Or(Behind(gateway), "box")
		}
	}
	return "box"
}

// Behind names the upstream that has an address, if any does.
func Behind(exit netip.Addr) string {
	for i, peer := range Upstreams {
		if exit.IsValid() && lab.FamilyOf(exit).Addr(peer.Address) == exit {
			return fmt.Sprint("up", i+1)
		}
	}
	return ""
}

// WaitWay waits until the switch sends each address, and its IPv6 twin, to a node.
func (n *Network) WaitWay(node string, addresses ...string) {
	n.Wait(fmt.Sprintf("the switch to send %v to %s", addresses, node), func() error {
		routes := n.Offloaded()
		for _, to := range Both(addresses...) {
			if routes.Way(to) != node {
				return fmt.Errorf("%v goes to %s; its routes are %v", to, routes.Way(to), routes)
			}
		}
		return nil
	})
}

// Both returns some addresses and their twins.
func Both(addresses ...string) []netip.Addr {
	return append(lab.IPv4.Addrs(addresses...), lab.IPv6.Addrs(addresses...)...)
}

// Check holds the switch's table to the budget and, address by address, to a model.
// No answer can change but where a prefix starts or has just ended.
func (n *Network) Check(model tables.Model) error {
	routes, counts, budget := n.Offloaded(), map[lab.Family]int{}, 0
	for _, b := range n.options.Budgets {
		budget += b
	}
	prefixes := model.Prefixes()
	for p := range routes {
		prefixes = append(prefixes, p)
		counts[lab.FamilyOf(p.Addr())]++
	}
	if max(counts[lab.IPv4], counts[lab.IPv6]) > budget {
		return fmt.Errorf("the switch has %v routes, and a budget of %d", counts, budget)
	}
	for _, p := range prefixes {
		for _, to := range []netip.Addr{p.Addr(), after(p)} {
			want, _ := model.Lookup(to)
			way := routes.Way(to)
			if way != "box" && way != Behind(want.Exit) {
				return fmt.Errorf("the switch sends %v to %s, but its route is %v by %v", to, way, want.Prefix, want.Exit)
			}
		}
	}
	return nil
}

// after returns the first address past a prefix.
func after(p netip.Prefix) netip.Addr {
	bytes := p.Addr().AsSlice()
	for bit := p.Bits(); bit < 8*len(bytes); bit++ {
		bytes[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(bytes)
	return last.Next()
}

// SentToBox returns how many packets the switch has sent to the box's edge port.
func (n *Network) SentToBox() int {
	var links []struct {
		Stats64 struct{ TX struct{ Packets int } }
	}
	if err := json.Unmarshal([]byte(n.Switch.Run("ip", "-s", "-j", "link", "show", "box")), &links); err != nil {
		n.t.Fatalf("reading the switch's counters: %v", err)
	}
	return links[0].Stats64.TX.Packets
}

// Status is what `asnfwd offload --json` says of one family of a router.
type Status struct {
	Routes, Budget, Samples, Overrides int
	BadDatagrams                       int `json:"bad_datagrams"`
	Share                              float64
	State                              string
	IPv6                               *Status
}

// StatusOf returns that of a route server's only router, or zeros if it has none.
func StatusOf(server *lab.Daemon) Status {
	var routers []Status
	server.JSON(&routers, "offload")
	return append(routers, Status{IPv6: new(Status)})[0]
}
