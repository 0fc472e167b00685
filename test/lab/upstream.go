package lab

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Peer is a BGP neighbor.
type Peer struct {
	Address netip.Addr
	ASN     uint32
}

// Upstream is a BIRD router that announces what it is told to, and installs
// what it learns in its kernel.
type Upstream struct {
	*Router
	base     string
	families []Family
	routes   []string
}

// StartUpstream starts an upstream with eBGP sessions to neighbors in one AS.
// BIRD calls them session1, session2 and so on. Each carries the routes of its
// own family.
func (n *Node) StartUpstream(self Peer, neighborASN uint32, neighbors []string, routes ...string) *Upstream {
	n.lab.t.Helper()
	u := &Upstream{families: n.lab.Families(), base: fmt.Sprintf("log stderr all;\nrouter id %v;\nprotocol device {}\n", self.Address)}
	for _, family := range u.families {
		u.base += fmt.Sprintf("protocol kernel { %v { import none; export where source = RTS_BGP; }; }\n", family)
	}
	for i, address := range neighbors {
		u.base += fmt.Sprintf(`protocol bgp session%d {
  local as %d; neighbor %s as %d;
  connect delay time 1; connect retry time 1; error wait time 1, 1;
  interpret communities off;
  %v { import all; export where source = RTS_STATIC; };
}
`, i+1, self.ASN, address, neighborASN, FamilyOf(netip.MustParseAddr(address)))
	}
	u.Router = n.StartBIRD(u.config(routes))
	return u
}

// Announce replaces what the upstream announces. A route is a prefix, then the
// AS path that follows the upstream's own number, then any communities, as in
// "203.0.113.0/24 3356 65200 65535:65281".
func (u *Upstream) Announce(routes ...string) {
	u.Node.lab.t.Helper()
	u.Reconfigure(u.config(routes))
}

// Add adds a protocol to the upstream's configuration.
func (u *Upstream) Add(protocol string) {
	u.Node.lab.t.Helper()
	u.base += protocol
	u.Reconfigure(u.config(u.routes))
}

func (u *Upstream) config(routes []string) string {
	u.routes = routes
	text := u.base
	for _, family := range u.families {
		text += staticRoutes(family, routes)
	}
	return text
}

func staticRoutes(family Family, routes []string) string {
	var text strings.Builder
	fmt.Fprintf(&text, "protocol static %s {\n  %v;\n", [...]string{"announced", "announced6"}[family], family)
	for _, route := range routes {
		words := strings.Fields(route)
		if strings.Contains(words[0], ":") != (family == IPv6) {
			continue
		}
		fmt.Fprintf(&text, "  route %s blackhole { bgp_origin = ORIGIN_IGP;", words[0])
		for _, word := range slices.Backward(words[1:]) {
			if high, low, ok := strings.Cut(word, ":"); ok {
				fmt.Fprintf(&text, " bgp_community.add((%s, %s));", high, low)
			} else {
				fmt.Fprintf(&text, " bgp_path.prepend(%s);", word)
			}
		}
		text.WriteString(" };\n")
	}
	return text.String() + "}\n"
}
