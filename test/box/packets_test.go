package box

import (
	"testing"

	"github.com/asnfwd/asnfwd/test/lab"
)

// These checks each send a few packets, which costs far less than to start the
// boxes. So they take turns on one chain, and leave it fit for the next.
func TestSinglePackets(t *testing.T) {
	t.Parallel()
	plain := map[lab.Family][][]byte{}
	for _, v := range []variant{{format: "ipip"}, {format: "ipv6"}} {
		c := startChain(t, v.options())
		plain[v.family()] = arrivals(c, awkward(v.family()))
		c.Run("plain routers report a narrow link in "+v.family().String(), func(t *testing.T) { narrowEdge(t, c, v) })
	}
	everyVariant(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		run := func(name string, check func(*testing.T, *lab.Chain, variant)) {
			c.Run(name, func(t *testing.T) { check(t, c, v) })
		}
		if !v.ipv6() {
			run("the prototype's packets appear on the wire", prototypesPackets)
			run("tagged frames are left to the kernel", taggedFrames)
			run("ICMP extensions from the core survive rewriting", icmpExtensions)
			run("no redirect is sent", noRedirect)
		}
		if v.format == "ipip" {
			run("the prototype's fragments are restored", prototypesFragments)
		}
		c.Run("awkward packets arrive as through plain routers", func(t *testing.T) { awkwardPackets(t, c, plain[v.family()]) })
		run("congestion marks from the core reach the host", congestionMarks)
		run("a narrow edge link is reported as by a plain router", narrowEdge)
	})
}
