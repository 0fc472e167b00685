package bfd

import (
	"net/netip"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/box/exits"
	"github.com/asnfwd/asnfwd/internal/component/componenttest"
	"github.com/asnfwd/asnfwd/internal/features/bfd/paths"
)

func TestAnExitWithNoLocatorDoesNotStayDownForEver(t *testing.T) {
	h, exit := componenttest.Start(t, Feature, routeServer), netip.MustParseAddr("192.0.2.1")
	tracker, err := exits.New(exits.Options{})
	if err != nil {
		t.Fatal(err)
	}
	before := stored{Boxes: map[netip.Addr]home{exit: {RouterID: netip.MustParseAddr("10.0.0.3")}}, Paths: paths.Memory{Down: []netip.Addr{exit}}}
	h.Run(func() {
		h.Datapath = &datapath.Datapath{Exits: tracker}
		h.Tables[0].Apply(fib.Route{Prefix: netip.MustParsePrefix("203.0.113.0/24"), Offers: []fib.Offer{{Origin: 65200, Exit: exit}}})
		c := newChecker(h.Host, before, func(report) {}, func() {})
		c.configure(defaults())
		c.tick(time.Now().Add(retryAfter / 2))
		if !h.Judge.Failed()[exit] {
			t.Error("the restart brought the exit back")
		}
		c.tick(time.Now().Add(2 * retryAfter))
		if h.Judge.Failed()[exit] {
			t.Error("the exit is still down, and nothing can bring it back")
		}
	})
}
