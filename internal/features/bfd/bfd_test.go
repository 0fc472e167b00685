package bfd

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/component/componenttest"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/health"
)

const routeServer = `asn: 65000
router_id: 10.0.0.1
bgp:
  listen: "off"
  neighbors:
    - {address: 10.0.0.2, asn: 65000, role: box}
    - {address: 10.0.0.3, asn: 65000, role: box}
route_server: {}
`

func TestTheListingFollowsEachBoxsRelease(t *testing.T) {
	h := componenttest.Start(t, Feature, routeServer)
	ingress, far, exit := netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.3"), netip.MustParseAddr("192.0.2.1")
	wantListing := func(when, want string) {
		t.Helper()
		got := h.Sent(ingress)[topic]
		if got != want {
			t.Errorf("%s, the listing is %s, want %s", when, got, want)
		}
	}
	h.Connect(ingress)
	h.Connect(far)
	h.Receive(topic, far, report{RouterID: netip.MustParseAddr("10.9.9.3"), Checks: new(health.Checks)})
	h.Run(func() { h.Judge.HearBox(far, map[netip.Addr]bool{exit: true}, nil) })
	h.Tick(0)
	wantListing("at first", `{"boxes":{"10.9.9.3":["192.0.2.1"]},"unchecked":null}`)

	h.Disconnect(far)
	h.Tick(time.Minute)
	wantListing("while the far daemon is away", "")

	h.Connect(far)
	h.Tick(0)
	h.Tick(2 * reportWait)
	wantListing("with an earlier release there", `{"boxes":{},"unchecked":["192.0.2.1"]}`)
	h.Command("paths", 1, "only boxes check paths")
}

func TestMistakesInTheSection(t *testing.T) {
	for section, want := range map[string]string{
		"{interval: 1ms}":    "bfd.interval",
		"{multiplier: 0}":    "bfd.multiplier",
		"{peers: [router]}":  "bfd.peers",
		"{peers: [fe80::1]}": "bfd.peers",
		"{peer: 192.0.2.1}":  `did you mean "peers"`,
	} {
		_, err := config.Parse([]byte(routeServer+"bfd: "+section), t.TempDir(), defaults())
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", section, err, want)
		}
	}
}
