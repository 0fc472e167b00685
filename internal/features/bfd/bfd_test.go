package bfd

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/component/componenttest"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/bfd/engine"
	"github.com/asnfwd/asnfwd/internal/features/bfd/session"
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
	h.Receive(topic, ingress, report{RouterID: ingress})
	h.Receive(topic, far, report{RouterID: netip.MustParseAddr("10.9.9.3"), Checks: new(health.Checks)})
	h.Run(func() { h.Judge.HearBox(far, map[netip.Addr]bool{exit: true}, nil) })
	h.Tick(0)
	wantListing("at first", `{"boxes":{"10.9.9.3":["192.0.2.1"]},"unchecked":null}`)

	h.Disconnect(far)
	h.Tick(time.Minute)
	wantListing("while the far daemon is away", "")

	h.Connect(far)
	h.Tick(0)
	h.Tick(500 * time.Millisecond) // before the other boxes have missed three checks
	wantListing("with an earlier release there", `{"boxes":{},"unchecked":["192.0.2.1"]}`)
	h.Command("paths", 1, "only boxes check paths")
}

// One exit is behind two boxes, which find a restarted route server one after the other.
func TestTheListingWaitsForEveryBox(t *testing.T) {
	first, second, exit := netip.MustParseAddr("10.0.0.2"), netip.MustParseAddr("10.0.0.3"), netip.MustParseAddr("192.0.2.1")
	for _, secondAnswers := range []bool{false, true} {
		h := componenttest.Start(t, Feature, routeServer)
		var latest listing
		pass := func(elapsed time.Duration) {
			h.Tick(elapsed)
			text := h.Sent(first)[topic]
			if text != "" && json.Unmarshal([]byte(text), &latest) != nil {
				t.Fatalf("the listing is %s", text)
			}
		}
		h.Connect(first)
		h.Receive(topic, first, report{RouterID: first})
		h.Run(func() { h.Judge.HearBox(first, map[netip.Addr]bool{exit: true}, nil) })
		pass(0)
		pass(2 * time.Second)
		h.Connect(second)
		h.Run(func() { h.Judge.HearBox(second, map[netip.Addr]bool{exit: true}, nil) })
		pass(0)
		if len(latest.Boxes)+len(latest.Unchecked) > 0 {
			t.Errorf("before the second box has said what it is, the listing is %v", latest)
		}
		if secondAnswers {
			h.Receive(topic, second, report{RouterID: second})
		}
		pass(2 * reportWait)
		if latest.homes()[exit] != (home{first, secondAnswers}) || (len(latest.Unchecked) == 0) != secondAnswers {
			t.Errorf("if the second box answers checks (%v), the listing is %v", secondAnswers, latest)
		}
	}
}

func TestASessionThatFailsBeforeTheLoopSeesItUpHasFailed(t *testing.T) {
	h, address := componenttest.Start(t, Feature, routeServer), netip.MustParseAddr("192.0.2.1")
	h.Run(func() {
		s := newSessions(h.Host, nil, func() {})
		s.follow(engine.Status{Peer: address, State: session.Down, Failures: 1}, h.Now)
		if !s.memory()[address] {
			t.Error("it counts as a session that has never been up")
		}
	})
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
