package lab

import (
	"fmt"
	"slices"
	"strings"
)

// Upstream is a BIRD router that announces what it is told to, and installs
// what it learns in its kernel.
type Upstream struct {
	*Router
	base string
}

// StartUpstream starts an upstream with eBGP sessions to neighbors in one AS.
// BIRD calls them session1, session2 and so on.
func (n *Node) StartUpstream(self Peer, neighborASN uint32, neighbors []string, routes ...string) *Upstream {
	n.lab.t.Helper()
	u := &Upstream{base: fmt.Sprintf(`log stderr all;
router id %v;
protocol device {}
protocol kernel { ipv4 { import none; export where source = RTS_BGP; }; }
`, self.Address)}
	for i, address := range neighbors {
		u.base += fmt.Sprintf(`protocol bgp session%d {
  local as %d; neighbor %s as %d;
  connect delay time 1; connect retry time 1; error wait time 1, 1;
  interpret communities off;
  ipv4 { import all; export where source = RTS_STATIC; };
}
`, i+1, self.ASN, address, neighborASN)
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

func (u *Upstream) config(routes []string) string {
	var text strings.Builder
	text.WriteString(u.base + "protocol static announced {\n  ipv4;\n")
	for _, route := range routes {
		words := strings.Fields(route)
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
