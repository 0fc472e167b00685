package deploy

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// guideFile returns the block of the page on GoBGP that starts with a comment.
func guideFile(t *testing.T, comment string) string {
	text, err := os.ReadFile(filepath.Join(need.Checkout(), "docs/features/gobgp.md"))
	must(t, err)
	_, rest, found := strings.Cut(string(text), "\n# "+comment+"\n")
	if !found {
		t.Fatalf("the guide has no block %q", comment)
	}
	block, _, _ := strings.Cut(rest, "```")
	return block
}

type goBGPLab struct {
	*lab.Lab
	front  *lab.GoBGP
	server *lab.Daemon
	up1    *lab.Upstream
}

// The speaker in front and the core's route reflector are gobgpd, configured as
// the guide says.
//
//	host -- box1 -- core1 -- box2 -- ix -- up1, up2, front
//	               /     \
//	             rs     reflector
func startGoBGPLab(t *testing.T) goBGPLab {
	l := lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("host eth0 198.51.100.1/24", "box1 edge 198.51.100.254/24"),
			lab.Cable("box1 core 10.0.3.2/24", "core1 box1 10.0.3.1/24").WithMTU(1520),
			lab.Cable("box2 core 10.0.6.2/24", "core1 box2 10.0.6.1/24").WithMTU(1520),
			lab.Cable("rs eth0 10.0.4.2/24", "core1 rs 10.0.4.1/24"),
			lab.Cable("reflector eth0 10.0.5.2/24", "core1 reflector 10.0.5.1/24"),
			lab.LAN("ix", "box2 edge 100.64.1.2/24", "up1 eth0 100.64.1.1/24", "up2 eth0 100.64.1.3/24", "front eth0 100.64.1.9/24"),
		},
		Routes: map[string][]string{
			"host":      {"default via 198.51.100.254"},
			"box1":      {"10.0.0.0/7 via 10.0.3.1"},
			"box2":      {"10.0.0.0/7 via 10.0.6.1", "198.51.100.0/24 via 10.0.6.1"},
			"core1":     {"198.51.100.0/24 via 10.0.3.2", "100.64.1.0/24 via 10.0.6.2"},
			"rs":        {"default via 10.0.4.1"},
			"reflector": {"default via 10.0.5.1"},
			"front":     {"10.0.0.0/8 via 100.64.1.2"},
		},
		Internet: []string{"up1", "up2"},
		Inside:   []string{"10.0.0.0/8", "100.64.0.0/16", "198.51.100.0/24"},
	})
	front := l.Node("front").StartGoBGP(guideFile(t, "/etc/gobgpd.conf in front of the route server"))
	l.Node("reflector").StartGoBGP(guideFile(t, "/etc/gobgpd.conf on a route reflector"))
	l.Node("core1").StartFRR(lab.FRRCore(65000, "10.0.5.1", "10.0.5.2"))
	server := l.Node("rs").StartAsnfwd(guideFile(t, "/etc/asnfwd/asnfwd.yaml on the route server"))
	for box, address := range map[string]string{"box1": "10.0.3.2", "box2": "10.0.6.2"} {
		l.Node(box).StartAsnfwd(fmt.Sprintf("asn: 65000\nrouter_id: %s\nbox: {edge: edge, core: core}\nbgp:\n  neighbors: [{address: 10.0.4.2, asn: 65000, role: feed}]", address))
	}
	upstream := func(name, address string, asn uint32, routes ...string) *lab.Upstream {
		return l.Node(name).StartUpstream(lab.Peer{Address: netip.MustParseAddr(address), ASN: asn}, 65000, []string{"100.64.1.9"}, routes...)
	}
	up1 := upstream("up1", "100.64.1.1", 65200, "20.1.0.0/16 64501")
	upstream("up2", "100.64.1.3", 65300, "20.1.0.0/16 64999 64501", "20.2.0.0/16 200000")
	g := goBGPLab{l, front, server, up1}
	g.wantLocators("11.0.251.245", "11.192.1.1", "11.192.1.3", "11.3.13.64")
	l.Node("host").WaitReach("up1", "20.1.0.1")
	l.Node("host").WaitReach("up2", "20.2.0.1")
	return g
}

func (l goBGPLab) wantLocators(want ...string) {
	l.Wait("the core's kernel to hold the locators alone", func() error {
		var got []string
		for prefix := range l.Node("core1").BGPRoutes() {
			got = append(got, prefix.Addr().String())
		}
		slices.Sort(got)
		return lab.Equal(fmt.Sprint(got), fmt.Sprint(want))
	})
}

func TestGoBGPInFrontAndInTheCore(t *testing.T) {
	t.Parallel()
	scenario := lab.Scenarios(t, startGoBGPLab)
	to := lab.Addrs("20.1.0.1", "20.2.0.1")
	// withoutLoss makes a change under traffic, and wants 20.1.0.1 to take a path.
	withoutLoss := func(name string, change func(goBGPLab, *lab.Stream), path ...string) {
		scenario(name, func(t *testing.T, l goBGPLab) {
			stream := l.Node("host").Stream(500, to...)
			stream.Continue(50)
			change(l, stream)
			stream.Continue(500)
			report := stream.Stop()
			if report.Lost > 0 || !report.Took(to[0], path...) {
				t.Errorf("%v; came out at %v, want %v", report, report.Path(to[0]), path)
			}
		})
	}

	scenario("traffic passes both ways", func(t *testing.T, l goBGPLab) {
		for _, up := range []string{"up1", "up2"} {
			l.Node(up).WaitRoute("198.51.100.0/24", "100.64.1.2")
			routes := l.Node(up).BGPRoutes()
			if len(routes) != 1 {
				t.Errorf("%s was sent more than our aggregate: %v", up, routes)
			}
		}
		l.Node("host").Transfer(l.Node("up2"), "20.2.0.1", 1<<20)
	})
	withoutLoss("a drain finds the path that GoBGP does not prefer", func(l goBGPLab, stream *lab.Stream) {
		l.server.Run("drain", "100.64.1.1")
		stream.WaitAt("up2", to[0])
		l.server.Run("undrain", "100.64.1.1")
		stream.WaitAt("up1", to[0])
	}, "up1", "up2", "up1")
	withoutLoss("the route server is killed, and restarts", func(l goBGPLab, stream *lab.Stream) {
		l.server.Kill()
		stream.Continue(250)
		l.server.Start()
		l.server.WaitSettled()
	}, "up1")
	withoutLoss("a route is withdrawn", func(l goBGPLab, stream *lab.Stream) {
		l.up1.Announce()
		stream.WaitAt("up2", to[0])
		l.wantLocators("11.0.251.245", "11.192.1.3", "11.3.13.64")
	}, "up1", "up2")
	scenario("an upstream is shut down", func(_ *testing.T, l goBGPLab) {
		l.front.Control("neighbor 100.64.1.3 disable")
		l.wantLocators("11.0.251.245", "11.192.1.1")
		l.up1.Announce()
		l.wantLocators()
	})
}
