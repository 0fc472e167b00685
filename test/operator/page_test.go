package operator

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/asnfwd/asnfwd/test/lab"
)

// host -- box -- up, where box is its own route server.
func TestThePageInABrowser(t *testing.T) {
	t.Parallel()
	l := lab.New(t, lab.Topology{
		Links: []lab.Link{
			lab.Cable("host eth0 198.51.100.1/24", "box inside 198.51.100.254/24"),
			lab.Cable("box outside 100.64.0.1/24", "up eth0 100.64.0.2/24"),
			lab.Cable("box core 10.0.0.1/24", "r eth0 10.0.0.2/24").WithMTU(1600),
		},
		Routes:   map[string][]string{"host": {"default via 198.51.100.254"}, "box": {"11.0.0.0/8 via 10.0.0.2"}, "up": {"default via 100.64.0.1"}},
		Internet: []string{"up"},
		Inside:   []string{"10.0.0.0/24", "100.64.0.0/24", "198.51.100.0/24"},
	})
	up := l.Node("up").StartUpstream(lab.Peer{Address: netip.MustParseAddr("100.64.0.2"), ASN: 65101}, 65000, []string{"100.64.0.1"},
		"20.1.0.0/16 65200", "20.2.0.0/16 65200", "20.3.0.0/16 65200", "20.4.0.0/16 65200")
	box := l.Node("box").StartAsnfwd(`
asn: 65000
router_id: 10.0.0.1
http: 127.0.0.1:9179
http_page: true
route_server: {}
box: {edge: [inside, outside], core: core, datapath: tun}
bgp:
  neighbors: [{address: 100.64.0.2, asn: 65101, role: feed}]`)
	box.WaitSettled()
	b := startBrowser(t, l, box.Node)
	b.do(chromedp.Navigate("http://127.0.0.1:9179/"))
	b.wantText("#verdict", "All is well")
	b.wantText("#saving", "50.0%")
	b.wantText("#neighbors", "established")

	// All that follows comes without a reload.
	stream := l.Node("host").Stream(200, netip.MustParseAddr("20.1.0.1"))
	_, _ = l.Node("host").Try("ping", "-c1", "-t1", "-W1", "20.1.0.1")
	box.Run("pin", "20.2.0.0/16", "--via", "100.64.0.2")
	b.wantText("#steering", "pin 20.2.0.0/16 via 100.64.0.2")
	b.wantText("#drops", "look for a routing loop")
	b.wantText("#origins", "AS65200")
	b.want(`document.querySelector("#exits .area").getBBox().height > 30`)
	stream.Stop()

	b.search("20.1.2.3")
	b.wantText("#lookup", "65101 65200")
	const markup = `"><img/src=x><script>alert(1)</script>`
	b.search(markup)
	b.wantText("#lookup", "is not an IPv4 address")
	b.want(fmt.Sprintf(`document.querySelector("input").value == %q`, markup))

	// A neighbor's last words (RFC 9003) are the freest text that it can send.
	up.Control(`disable session1 "` + markup[2:] + `"`)
	b.wantText("#neighbors", markup[2:])
	b.wantText("#verdict", "neighbor 100.64.0.2 has no session")
	b.want(`document.images.length == 0 && document.scripts.length == 1`)

	b.do(chromedp.EmulateViewport(360, 700, chromedp.EmulateMobile))
	b.want(`document.documentElement.scrollWidth <= 360`)
	b.preferColors("dark")
	b.want(`getComputedStyle(document.body).backgroundColor.match(/\d+/g).every(c => c < 50)`)
	b.want(`performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin))`)
	b.wantQuietConsole()

	box.Stop()
	b.want(`!document.getElementById("lost").hidden`)
}
