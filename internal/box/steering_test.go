package box

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/channel/message"
	"github.com/asnfwd/asnfwd/internal/routeserver/steering"
	"github.com/asnfwd/asnfwd/internal/schedule"
)

func TestSteeringOfTwoRouteServers(t *testing.T) {
	now := time.Now()
	first, second := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	a, b := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	live, quiet, stale := channel.Alive, channel.Silent, channel.Closed
	for name, c := range map[string]struct {
		first, second channel.State
		want          string
	}{
		"both live":      {live, live, "[192.0.2.1] [pin of AS 7 via 192.0.2.1 drain of exit 192.0.2.2] true"},
		"one is cut off": {quiet, live, "[192.0.2.1 192.0.2.2] [pin of AS 7 via 192.0.2.2 drain of exit 192.0.2.2] false"},
		"the last stale": {stale, channel.Lost, "[192.0.2.1] [pin of AS 7 via 192.0.2.1] false"},
		"both gone":      {channel.Lost, channel.Lost, "[] [] false"},
	} {
		states := steeringStates{
			first: message.SteeringState{Down: []netip.Addr{a}, Rules: []steering.Rule{
				{Kind: steering.Pin, Origin: 7, Exit: a}, {Kind: steering.Drain, Exit: a, Period: schedule.Period{Until: now}},
			}},
			second: message.SteeringState{Down: []netip.Addr{a, b}, Rules: []steering.Rule{
				{Kind: steering.Pin, Origin: 7, Exit: b}, {Kind: steering.Drain, Exit: b},
			}},
		}
		links := map[netip.Addr]channel.State{first: c.first, second: c.second}
		merged, disagree := states.merge(func(from netip.Addr) (channel.Peer, bool) {
			return channel.Peer{State: links[from]}, links[from] == stale
		}, now)
		got := fmt.Sprint(merged.Down, merged.Rules, disagree)
		if got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
