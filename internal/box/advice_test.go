package box

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/routeserver/link"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
)

func TestAdviceOfTwoRouteServers(t *testing.T) {
	now := time.Now()
	first, second := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	a, b := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	live, quiet, stale := speaker.Link{Up: true, Heard: now}, speaker.Link{Up: true, Heard: now.Add(-time.Minute)}, speaker.Link{Stale: true}
	for name, c := range map[string]struct {
		first, second speaker.Link
		want          string
	}{
		"both live":      {live, live, "[192.0.2.1] [pin of AS 7 via 192.0.2.1 drain of exit 192.0.2.2] true"},
		"one is cut off": {quiet, live, "[192.0.2.1 192.0.2.2] [pin of AS 7 via 192.0.2.2 drain of exit 192.0.2.2] false"},
		"the last stale": {stale, speaker.Link{}, "[192.0.2.1] [pin of AS 7 via 192.0.2.1] false"},
		"both gone":      {speaker.Link{}, speaker.Link{}, "[] [] false"},
	} {
		advisers := Advisers{
			first: link.Advice{Down: []netip.Addr{a}, Rules: []steering.Rule{
				{Kind: steering.Pin, Origin: 7, Exit: a}, {Kind: steering.Drain, Exit: a, Until: now},
			}},
			second: link.Advice{Down: []netip.Addr{a, b}, Rules: []steering.Rule{
				{Kind: steering.Pin, Origin: 7, Exit: b}, {Kind: steering.Drain, Exit: b},
			}},
		}
		links := map[netip.Addr]speaker.Link{first: c.first, second: c.second}
		merged, disagree := advisers.Merge(func(from netip.Addr) (speaker.Link, bool) { return links[from], true }, now)
		if got := fmt.Sprint(merged.Down, merged.Rules, disagree); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
