// Package borderlab builds the network of docs/guide/border.md, in both families:
//
//	customer, AS 64600 ---+           +--- up1, AS 65200
//	                      +- border --+
//	host -----------------+  AS 65000 +--- up2, AS 65300
//
// The border's ports are named for the nodes that they lead to, and each upstream
// stands for the whole Internet.
package borderlab

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	// Loopback is the border's own address.
	Loopback = "198.51.100.1"
	// InCustomer is an address in its customer's prefix.
	InCustomer = "203.0.113.1"
	// Fallback is up1's address, to which the kernel's default route leads.
	Fallback = "192.0.2.1"

	// Config is asnfwd's configuration.
	Config = `asn: 65000
router_id: 127.0.0.2
locator_prefix6: fd0b::/64
route_server:
box:
  edge: [up1, up2, customer, host]
bgp:
  listen: "off"
  neighbors:
    - {address: 198.51.100.1, local_address: 127.0.0.2, asn: 65000, role: feed, customers: [65000:100]}
`
)

// Ports are the border's interfaces with their IPv4 addresses.
var Ports = []string{"up1 192.0.2.2/30", "up2 192.0.2.6/30", "customer 192.0.2.9/30", "host 198.51.100.129/25"}

type neighbor struct {
	name, address, border string
	asn                   uint32
}

var neighbors = []neighbor{{"up1", Fallback, "192.0.2.2", 65200}, {"up2", "192.0.2.5", "192.0.2.6", 65300}, {"customer", "192.0.2.10", "192.0.2.9", 64600}}

// Network is the lab, with everything running but the border.
type Network struct {
	*lab.Lab
	Border *lab.Node
	// Neighbors has the BIRD of up1, up2 and the customer.
	Neighbors map[string]*lab.Upstream
	// Prefixes is the number of Internet prefixes, and Exits has an address in each
	// with the upstream that has the best path.
	Prefixes int
	Exits    map[netip.Addr]string
}

// New builds the network. Both upstreams offer size prefixes of each family, and
// each has the shorter path for half of them. An upstream's port is named for the
// upstream's number and portSuffix.
func New(t lab.T, size int, portSuffix string) *Network {
	t.Helper()
	n := &Network{Neighbors: map[string]*lab.Upstream{}, Exits: map[netip.Addr]string{}, Lab: lab.New(t, lab.Topology{
		IPv6: true,
		Links: []lab.Link{
			lab.Cable("border "+Ports[0], "up1 e1"+portSuffix+" 192.0.2.1/30"),
			lab.Cable("border "+Ports[1], "up2 e2"+portSuffix+" 192.0.2.5/30"),
			lab.Cable("border "+Ports[2], "customer eth0 192.0.2.10/30 "+InCustomer+"/32"),
			lab.Cable("border "+Ports[3], "host eth0 198.51.100.130/25"),
		},
		Routes:   map[string][]string{"host": {"default via 198.51.100.129"}},
		Internet: []string{"up1", "up2"},
		Inside:   []string{"192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24"},
	})}
	n.Border = n.Node("border")
	routes := map[string][]string{"customer": {"203.0.113.0/24", lab.IPv6.Text("203.0.113.0/24")}}
	offer := func(prefix netip.Prefix, origin int, near, far string) {
		routes[near] = append(routes[near], fmt.Sprint(prefix, " ", origin))
		routes[far] = append(routes[far], fmt.Sprint(prefix, " 64999 ", origin))
		n.Exits[prefix.Addr().Next()] = near
	}
	for i := range size {
		prefix := netip.PrefixFrom(netip.AddrFrom4([4]byte{20 + byte(i%64), byte(i >> 14), byte(i >> 6)}), 24)
		for _, f := range lab.Families {
			offer(f.Prefix(prefix), 100_000+i/10, neighbors[i%2].name, neighbors[1-i%2].name)
		}
	}
	// The locator range is ordinary Internet space to a border.
	offer(netip.MustParsePrefix("11.2.0.0/16"), 64500, "up2", "up1")
	n.Prefixes = len(n.Exits)
	for _, p := range neighbors {
		self := lab.Peer{Address: netip.MustParseAddr(p.address), ASN: p.asn}
		n.Neighbors[p.name] = n.Node(p.name).StartUpstream(self, lab.ASN, []string{p.border, lab.IPv6.Text(p.border)}, routes[p.name]...)
	}
	return n
}

// Destinations returns the addresses of Exits, in order.
func (n *Network) Destinations() []netip.Addr {
	return slices.SortedFunc(maps.Keys(n.Exits), netip.Addr.Compare)
}

// WaitConverged waits until the customer has the whole table, and the upstreams have
// the customer's prefixes.
func (n *Network) WaitConverged() {
	n.Wait("the customer to have the table and our aggregates", func() error { return lab.Equal(len(n.Node("customer").BGPRoutes()), n.Prefixes+2) })
	for _, up := range neighbors[:2] {
		for _, f := range lab.Families {
			n.Node(up.name).WaitRoute(f.Text("203.0.113.0/24"), f.Text(up.border))
		}
		n.Wait("the border to have the routes of "+up.name, func() error {
			var addresses []netip.Addr
			for _, a := range n.Destinations() {
				if n.Exits[a] == up.name && len(addresses) < maxProbes {
					addresses = append(addresses, a)
				}
			}
			want := map[netip.Addr]string{}
			for _, a := range addresses {
				want[a] = up.name
			}
			return lab.EqualMaps(n.Node("host").Probe(addresses...), want)
		})
	}
}

const maxProbes = 200

// InternetRoutes counts the Internet's prefixes in the border's kernel.
func (n *Network) InternetRoutes() (count int) {
	for prefix := range n.Border.BGPRoutes() {
		if n.Exits[prefix.Addr().Next()] != "" {
			count++
		}
	}
	return count
}

// AddLoopback gives the border the address Loopback and its twin.
func (n *Network) AddLoopback() {
	for _, f := range lab.Families {
		n.Border.IP(f.Text("address add " + Loopback + "/32 dev lo"))
	}
}

// FRR returns the border's configuration before asnfwd comes.
func FRR() string {
	text := `ip route 198.51.100.0/24 blackhole
` + lab.IPv6.Text("ipv6 route 198.51.100.0/24 blackhole") + `
bgp as-path access-list own seq 5 permit ^$
bgp community-list standard customers permit 65000:100
route-map from-customer permit 10
 set community 65000:100
 set local-preference 200
exit
route-map to-upstream permit 10
 match community customers
exit
route-map to-upstream permit 20
 match as-path own
exit
router bgp 65000
 bgp router-id ` + Loopback + `
 no bgp ebgp-requires-policy
 no bgp default ipv4-unicast
`
	for _, f := range lab.Families {
		var policy string
		for _, p := range neighbors {
			at := strings.NewReplacer("@", f.Text(p.address)).Replace
			text += at(fmt.Sprintf(" neighbor @ remote-as %d\n neighbor @ timers connect 1\n", p.asn))
			filter := "to-upstream out"
			if p.name == "customer" {
				filter = "from-customer in"
			}
			policy += at("  neighbor @ activate\n  neighbor @ route-map " + filter + "\n")
		}
		text += fmt.Sprintf(" address-family %v unicast\n  network %s\n%s exit-address-family\n", f, f.Text("198.51.100.0/24"), policy)
	}
	return text + "exit\n"
}

// BIRD returns the same border for BIRD. If included is not empty, it stands first and
// defines the filter asnfwd_kernel.
func BIRD(included string) string {
	text, export := "log stderr all;\nrouter id "+Loopback+";\nprotocol device {}\n"+included, "all"
	if included != "" {
		export = "filter asnfwd_kernel"
	}
	for _, f := range lab.Families {
		text += fmt.Sprintf("protocol kernel { %v { export %s; }; }\nprotocol static { %[1]v; route %[3]s blackhole; }\n", f, export, f.Text("198.51.100.0/24"))
		for _, p := range neighbors {
			policy := "import all; export where net.len > 0 && (source = RTS_STATIC || (65000, 100) ~ bgp_community);"
			if p.name == "customer" {
				policy = "import filter { bgp_community.add((65000, 100)); bgp_local_pref = 200; accept; }; export where net.len > 0;"
			}
			text += fmt.Sprintf("protocol bgp %s_%v {\n  local as 65000; neighbor %s as %d;\n  connect delay time 1; connect retry time 1; error wait time 1, 1;\n  %[2]v { %[5]s };\n}\n",
				p.name, f, f.Text(p.address), p.asn, policy)
		}
	}
	return text
}

// RouterConfig returns what `asnfwd router-config` prints, with up1 as the fallback.
func RouterConfig(t lab.T, d *lab.Daemon, router string, flags ...string) string {
	t.Helper()
	args := []string{"router-config", router, "-c", d.Config, "--fallback", Fallback + "," + lab.IPv6.Text(Fallback)}
	return d.Node.Run(lab.FastBinary(t), append(args, flags...)...)
}

// Traffic is numbered packets from the customer to the Internet and back.
type Traffic struct {
	network *Network
	out, in *lab.Stream
}

// StartTraffic sends to every prefix in turn, and from up2 to the customer.
func (n *Network) StartTraffic() Traffic {
	return Traffic{n, n.Node("customer").Stream(300, n.Destinations()...), n.Node("up2").Stream(100, lab.Addrs(InCustomer, lab.IPv6.Text(InCustomer))...)}
}

// Continue returns once every destination has been tried twice more.
func (s Traffic) Continue() { s.out.Continue(2 * s.network.Prefixes) }

// Stop fails the test if a packet was lost, or if exact is set and one left by
// another upstream than that of Exits.
func (s Traffic) Stop(t lab.T, exact bool) {
	t.Helper()
	out, in := s.out.Stop(), s.in.Stop()
	t.Logf("to the Internet: %v; to the customer: %v", out, in)
	if out.Lost+in.Lost+out.Duplicates+in.Duplicates > 0 {
		t.Errorf("packets were lost or duplicated; to the Internet %s, and to the customer %s", out.FirstLost(), in.FirstLost())
	}
	for address, upstream := range s.network.Exits {
		if exact && !slices.Equal(out.Path(address), []string{upstream}) {
			t.Errorf("packets to %v left by %v, want %s", address, out.Path(address), upstream)
		}
	}
}
