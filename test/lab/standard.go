package lab

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/test/lab/sandbox"
)

// The standard lab is AS 65000, which announces 198.51.100.0/24:
//
//	                                           +- up1 -- srv1    AS 65101
//	host -- box1 -- r1 ---- r2 -- box2 -- lan2 +- up2 -- srv2    AS 65102
//	                |        \
//	         rs1, rs2, feed   +-- box3 -- lan3 -- up3 -- srv3    AS 65103
//
// The route servers also have a port on lan2 and lan3, for their sessions with
// the upstreams. Each srv owns every address outside the lab. Static routes
// stand in for an IGP.
const (
	ASN = 65000
	// HostAddress is the address of host, and FeedAddress that of feed, which
	// the route servers take for a border router with an iBGP session.
	HostAddress = "198.51.100.1"
	FeedAddress = "10.0.0.100"
	// HTTPAddress is where each daemon serves its metrics, in its own node.
	HTTPAddress = "127.0.0.1:9179"
)

// Upstreams are up1, up2 and up3 of the standard lab.
var Upstreams = []Peer{
	{netip.MustParseAddr("100.64.2.11"), 65101},
	{netip.MustParseAddr("100.64.2.12"), 65102},
	{netip.MustParseAddr("100.64.3.13"), 65103},
}

// OwnPrefix is what the standard lab announces.
var OwnPrefix = netip.MustParsePrefix("198.51.100.0/24")

var standardInside = []string{"10.0.0.0/16", "100.64.0.0/15", "198.51.100.0/24"}

func standardTopology(locators string, ipv6 bool) Topology {
	boxRoutes := func(gateway string) []string {
		return []string{"10.0.0.0/16 via " + gateway, "198.51.100.0/24 via " + gateway, locators + " via " + gateway}
	}
	return Topology{
		Links: []Link{
			Cable("host eth0 198.51.100.1/24", "box1 edge 198.51.100.254/24"),
			Cable("box1 core 10.0.1.2/24", "r1 box1 10.0.1.1/24").WithMTU(1600),
			Cable("r1 r2 10.0.12.1/24", "r2 r1 10.0.12.2/24").WithMTU(1600),
			Cable("box2 core 10.0.2.2/24", "r2 box2 10.0.2.1/24").WithMTU(1600),
			Cable("box3 core 10.0.3.2/24", "r2 box3 10.0.3.1/24").WithMTU(1600),
			LAN("lan0", "r1 lan0 10.0.0.1/24", "rs1 lan0 10.0.0.201/24", "rs2 lan0 10.0.0.202/24", "feed lan0 10.0.0.100/24"),
			LAN("lan2", "box2 edge 100.64.2.1/24", "up1 eth0 100.64.2.11/24", "up2 eth0 100.64.2.12/24", "rs1 lan2 100.64.2.201/24", "rs2 lan2 100.64.2.202/24"),
			LAN("lan3", "box3 edge 100.64.3.1/24", "up3 eth0 100.64.3.13/24", "rs1 lan3 100.64.3.201/24", "rs2 lan3 100.64.3.202/24"),
			Cable("up1 srv 100.65.1.1/24", "srv1 eth0 100.65.1.2/24"),
			Cable("up2 srv 100.65.2.1/24", "srv2 eth0 100.65.2.2/24"),
			Cable("up3 srv 100.65.3.1/24", "srv3 eth0 100.65.3.2/24"),
		},
		Routes: map[string][]string{
			"host": {"default via 198.51.100.254"},
			"box1": {"10.0.0.0/16 via 10.0.1.1", locators + " via 10.0.1.1"},
			"box2": boxRoutes("10.0.2.1"),
			"box3": boxRoutes("10.0.3.1"),
			"r1":   {"default via 10.0.1.2", "198.51.100.0/24 via 10.0.1.2", "10.0.2.0/23 via 10.0.12.2", "100.64.2.0/23 via 10.0.12.2"},
			"r2":   {"default via 10.0.2.2", "198.51.100.0/24 via 10.0.12.1", "10.0.0.0/23 via 10.0.12.1", "100.64.2.0/24 via 10.0.2.2", "100.64.3.0/24 via 10.0.3.2"},
			"rs1":  {"10.0.0.0/16 via 10.0.0.1"},
			"rs2":  {"10.0.0.0/16 via 10.0.0.1"},
			"up1":  {"default via 100.65.1.2", "10.0.0.0/16 via 100.64.2.1"},
			"up2":  {"default via 100.65.2.2", "10.0.0.0/16 via 100.64.2.1"},
			"up3":  {"default via 100.65.3.2", "10.0.0.0/16 via 100.64.3.1"},
			"srv1": {"default via 100.65.1.1"},
			"srv2": {"default via 100.65.2.1"},
			"srv3": {"default via 100.65.3.1"},
		},
		Internet: []string{"srv1", "srv2", "srv3"},
		Inside:   standardInside,
		IPv6:     ipv6,
	}
}

// StandardOptions vary the standard lab. The zero value works.
type StandardOptions struct {
	// Datapath is every box's, or with commas each box's: "tun,xdp,xdp". The
	// default is auto.
	Datapath string
	// Range is locator_prefix.
	Range string
	// BGP, RouteServer and Box are further lines for those sections of every
	// daemon's configuration, such as "format: option".
	BGP, RouteServer, Box []string
	// Neighbor has further keys for every neighbor, and Upstream for the
	// upstreams alone, such as "hold_time: 9".
	Neighbor, Upstream string
	// TwoRouteServers also runs rs2.
	TwoRouteServers bool
	// Routes has what each upstream announces at first; see Upstream.Announce.
	Routes [3][]string
	// Feed makes the route servers wait for a session from the node feed.
	Feed bool
	// Exits are next hops of the feed's routes; see AddExits.
	Exits []netip.Addr
	// IPv6 makes the lab dual-stack; see Family. Each upstream then has an IPv6
	// session too, for the IPv6 prefixes in Routes. The other sessions carry
	// both families. It needs the default Range.
	IPv6 bool
}

// Standard is the standard lab.
type Standard struct {
	*Lab
	Host         *Node
	Boxes        [3]*Daemon
	RouteServers []*Daemon
	Core         [2]*FRR
	Upstreams    [3]*Upstream
	// RouteServerLines end each route server's configuration.
	RouteServerLines string
	// BoxLines end each box's.
	BoxLines string

	options StandardOptions
	// For each exit, behind names the host where its packets come out, and gateway is r2's next hop.
	behind  map[netip.Addr]string
	gateway map[netip.Addr]netip.Addr
}

// StartStandard builds the standard lab, starts it and waits until it is ready.
func StartStandard(t T, o StandardOptions) *Standard {
	t.Helper()
	s := NewStandard(t, o)
	s.Start()
	s.WaitReady()
	return s
}

// NewStandard builds the standard lab's network, and starts nothing.
func NewStandard(t T, o StandardOptions) *Standard {
	t.Helper()
	o.Range = cmp.Or(o.Range, "11.0.0.0/8")
	s := &Standard{Lab: New(t, standardTopology(o.Range, o.IPv6)), options: o, behind: map[netip.Addr]string{}, gateway: map[netip.Addr]netip.Addr{}}
	s.Host = s.Node("host")
	for i, up := range Upstreams {
		for _, f := range s.Families() {
			s.behind[f.Addr(up.Address)] = fmt.Sprint("srv", i+1)
			s.gateway[f.Addr(up.Address)] = f.Addr(netip.AddrFrom4([4]byte{10, 0, up.Address.As4()[2], 2}))
		}
	}
	s.AddExits(o.Exits...)
	// A router's own packet follows the default to a box, and may come back
	// through the router, translated, with the router's address as its source.
	for _, name := range []string{"r1", "r2"} {
		s.Node(name).Sysctl("net.ipv4.conf.all.accept_local", "1")
	}
	for _, name := range []string{"rs1", "rs2"} {
		s.Node(name).Forwarding(false)
	}
	return s
}

// AddExits gives each address a node on lan2 or lan3 that owns every address
// outside the lab, and routes the core to it.
func (s *Standard) AddExits(exits ...netip.Addr) {
	s.t.Helper()
	for _, exit := range exits {
		if s.behind[exit] != "" {
			continue
		}
		name, side := fmt.Sprint("exit", len(s.behind)+1), 2+len(s.behind)%2
		f := FamilyOf(exit)
		s.behind[exit], s.gateway[exit] = name, f.Addr(netip.AddrFrom4([4]byte{10, 0, byte(side), 2}))
		s.Add(Topology{
			Links: []Link{LAN(fmt.Sprint("lan", side), fmt.Sprintf("%s eth0 %v/%d", name, exit, exit.BitLen()))},
			Routes: map[string][]string{
				name:                    {f.Text(fmt.Sprintf("default via 100.64.%d.1 dev eth0 onlink", side))},
				fmt.Sprint("box", side): {fmt.Sprintf("%v dev edge", exit)},
				"r1":                    {f.Text(fmt.Sprintf("%v via 10.0.12.2", exit))},
				"r2":                    {fmt.Sprintf("%v via %v", exit, s.gateway[exit])},
			},
			Internet: []string{name},
			Inside:   standardInside,
		})
	}
}

// Behind names the node where packets that leave by an exit come out.
func (s *Standard) Behind(exit netip.Addr) string { return s.behind[exit] }

// Gateway returns r2's next hop toward an exit.
func (s *Standard) Gateway(exit netip.Addr) netip.Addr { return s.gateway[exit] }

// ExitOf is the inverse of Behind. Of an exit and its twin it returns the first.
func (s *Standard) ExitOf(node string) (found netip.Addr) {
	for exit, name := range s.behind {
		if name == node && (!found.IsValid() || exit.Is4()) {
			found = exit
		}
	}
	return found
}

// RouteServerAddresses returns the addresses that the route servers have on lan0.
func (s *Standard) RouteServerAddresses() []string {
	if s.options.TwoRouteServers {
		return []string{"10.0.0.201", "10.0.0.202"}
	}
	return []string{"10.0.0.201"}
}

// Start starts the routers and the daemons.
func (s *Standard) Start() {
	s.t.Helper()
	servers := s.RouteServerAddresses()
	var sessions string
	for i := range servers {
		rs := s.Node(fmt.Sprint("rs", i+1))
		sessions += rs.Run(FastBinary(s.t), "router-config", "frr", "-c", rs.WriteFile("for-routers.yaml", s.RouteServerConfig(i)))
	}
	s.Core[0] = s.Node("r1").StartFRR(frrInALab(ASN, "10.0.0.1", sessions, servers))
	s.Core[1] = s.Node("r2").StartFRR(frrInALab(ASN, "10.0.12.2", sessions, servers))
	for i, up := range Upstreams {
		lan := netip.PrefixFrom(up.Address, 24).Masked().Addr().String()
		var neighbors []string
		for _, address := range servers {
			neighbors = append(neighbors, strings.TrimSuffix(lan, "0")+strings.TrimPrefix(address, "10.0.0."))
		}
		s.Upstreams[i] = s.Node(fmt.Sprint("up", i+1)).StartUpstream(up, ASN, s.withTwins(neighbors), s.options.Routes[i]...)
	}
	for i := range servers {
		s.RouteServers = append(s.RouteServers, s.Node(fmt.Sprint("rs", i+1)).StartAsnfwd(s.RouteServerConfig(i)))
	}
	for i := range s.Boxes {
		s.Boxes[i] = s.Node(fmt.Sprint("box", i+1)).StartAsnfwd(s.BoxConfig(i))
	}
}

// Replay announces an MRT file from the node feed to the route servers.
func (s *Standard) Replay(file string, flags ...string) {
	s.t.Helper()
	feed := s.Node("feed")
	for _, address := range s.RouteServerAddresses() {
		feed.start("replay", sandbox.Command(s.binary(), append([]string{"replay", file, "--to", address, "--asn", fmt.Sprint(ASN)}, flags...)...), true)
	}
}

// RouteServerConfig returns the configuration of RouteServers[i].
func (s *Standard) RouteServerConfig(i int) string {
	neighbors := []string{
		"address: 10.0.0.1, asn: 65000, role: core",
		"address: 10.0.12.2, asn: 65000, role: core",
	}
	for box := range s.Boxes {
		neighbors = append(neighbors, fmt.Sprintf("address: 10.0.%d.2, asn: 65000, role: box", box+1))
	}
	for _, up := range Upstreams {
		edge := netip.PrefixFrom(up.Address, 24).Masked().Addr().Next()
		for _, f := range s.Families() {
			neighbors = append(neighbors, keys(fmt.Sprintf("address: %v, asn: %d, role: feed, next_hop: %v", f.Addr(up.Address), up.ASN, f.Addr(edge)), s.options.Upstream))
		}
	}
	if s.options.Feed {
		neighbors = append(neighbors, "address: "+FeedAddress+", asn: 65000, role: feed, passive: true")
	}
	return s.config(s.RouteServerAddresses()[i], neighbors) +
		"route_server:\n" + indented("  ", "announce: ["+strings.Join(s.withTwins([]string{OwnPrefix.String()}), ", ")+"]") + indented("  ", s.options.RouteServer...) +
		s.RouteServerLines
}

// BoxConfig returns the configuration of Boxes[i].
func (s *Standard) BoxConfig(i int) string {
	var neighbors []string
	for _, address := range s.RouteServerAddresses() {
		neighbors = append(neighbors, "address: "+address+", asn: 65000, role: feed")
	}
	datapaths := strings.Split(cmp.Or(s.options.Datapath, "auto"), ",")
	return s.config(fmt.Sprintf("10.0.%d.2", i+1), neighbors) +
		"box:\n" + indented("  ", "edge: [edge]", "core: [core]", "datapath: "+datapaths[i%len(datapaths)]) + indented("  ", s.options.Box...) +
		s.BoxLines
}

func (s *Standard) config(routerID string, neighbors []string) string {
	for i, neighbor := range neighbors {
		neighbors[i] = "{" + keys(neighbor, s.options.Neighbor) + "}"
	}
	return s.range6() + fmt.Sprintf("asn: %d\nrouter_id: %s\nlocator_prefix: %s\nhttp: %s\nbgp:\n", ASN, routerID, s.options.Range, HTTPAddress) +
		indented("  ", s.options.BGP...) + "  neighbors:\n" + indented("    - ", neighbors...)
}

func keys(some, more string) string { return strings.TrimSuffix(some+", "+more, ", ") }

func indented(indent string, lines ...string) string {
	var text string
	for _, line := range lines {
		text += indent + line + "\n"
	}
	return text
}

// Daemons returns the route servers and the boxes.
func (s *Standard) Daemons() []*Daemon { return slices.Concat(s.RouteServers, s.Boxes[:]) }

// WaitReady waits until every daemon has settled, both core routers hold as many
// locators as the route server announces, and the upstreams have our prefix.
func (s *Standard) WaitReady() {
	s.t.Helper()
	for _, d := range s.Daemons() {
		d.WaitSettled()
	}
	for _, router := range s.Core {
		s.Wait(router.Node.Name+" to hold every locator", func() error {
			want := s.RouteServers[0].sizes().CoreRoutes
			for address, count := range router.Received() {
				if slices.Contains(s.RouteServerAddresses(), address) && count < want {
					return fmt.Errorf("it has %d of %d from %s", count, want, address)
				}
			}
			return Equal(len(s.Locators(router.Node)), want)
		})
	}
	for _, up := range s.Upstreams {
		s.Wait(up.Node.Name+" to learn our prefix", func() error {
			routes := up.Node.BGPRoutes()
			return Equal(routes[OwnPrefix].IsValid() && (!s.ipv6 || routes[IPv6.Prefix(OwnPrefix)].IsValid()), true)
		})
	}
}

// Locators returns the locators in a router's kernel, each with its gateway.
func (s *Standard) Locators(router *Node) map[netip.Addr]netip.Addr {
	s.t.Helper()
	locators := map[netip.Addr]netip.Addr{}
	for prefix, gateway := range router.BGPRoutes() {
		if s.IsLocator(prefix) {
			locators[prefix.Addr()] = gateway
		}
	}
	return locators
}

// IsLocator reports whether a prefix is one address in a locator range.
func (s *Standard) IsLocator(p netip.Prefix) bool {
	return p.IsSingleIP() && (netip.MustParsePrefix(s.options.Range).Contains(p.Addr()) || netip.MustParsePrefix(Range6).Contains(p.Addr()))
}
