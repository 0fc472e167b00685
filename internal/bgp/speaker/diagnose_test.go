package speaker_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
)

// numbered returns the i-th /24 of a /8.
func numbered(network, i int) string { return fmt.Sprintf("%d.%d.%d.0/24", network, i/256, i%256) }

func TestARoleThatMakesTheInternetNativeIsReported(t *testing.T) {
	const tag = ourAS<<16 | 100
	const internet, customers = 20, 30 // the first bytes of their prefixes
	core := Neighbor{ASN: ourAS, Core: true}
	tagging := Neighbor{ASN: ourAS, Core: true, Feed: true, Customers: []uint32{tag}}
	for name, c := range map[string]struct {
		neighbor Neighbor
		// fromFeed Internet routes come from a feed, if there are any.
		fromFeed int
		// The neighbor sends count routes of a network.
		network, count int
		remedy         string
	}{
		"a reflector repeats the feed's table":     {core, 300, internet, 300, "role: [feed, core]"},
		"a reflector repeats a tiny table":         {core, 4, internet, 4, "role: [feed, core]"},
		"a reflector is the only neighbor":         {core, 0, internet, 5, "role: [feed, core]"},
		"a reflector repeats part of a big table":  {core, 30000, internet, 10000, "role: [feed, core]"},
		"an upstream is called a core router":      {Neighbor{ASN: 65300, Core: true}, 300, internet, 300, "role: feed"},
		"every route has the customers' community": {tagging, 300, internet, 300, "Under `customers`"},
		"a reflector has both roles":               {Neighbor{ASN: ourAS, Core: true, Feed: true}, 300, internet, 300, ""},
		"a core router has customers":              {core, 1000, customers, 200, ""},
		"some customers are multihomed":            {core, 300, internet, 20, ""},
		"a lab has more customers than Internet":   {core, 2, customers, 5, ""},
		"a border has many tagged customers":       {tagging, 30000, customers, 10000, ""},
	} {
		t.Run(name, func(t *testing.T) {
			c.neighbor.Address = lo(2)
			neighbors := []Neighbor{c.neighbor}
			if c.fromFeed > 0 {
				neighbors = append(neighbors, Neighbor{Address: lo(3), ASN: 65200, Feed: true})
			}
			r := startRig(t, 1, Options{Role: policy.RouteServer, StartupWait: time.Hour}, neighbors...)
			if c.fromFeed > 0 {
				feed := r.session(3, 65200)
				for i := range c.fromFeed {
					feed.announce(numbered(internet, i), via("192.0.2.1", 65200, 7))
				}
				feed.finish()
				r.until("the feed's table", func() bool { return r.neighbor(lo(3)).Complete })
			}
			suspect := r.session(2, c.neighbor.ASN)
			for i := range c.count {
				suspect.announce(numbered(c.network, i), via("192.0.2.2", 65300, 7), community(gobgp.WellKnownCommunity(tag)))
			}
			suspect.finish()
			r.until("the neighbor's table", func() bool { return r.neighbor(lo(2)).Complete })

			problems := strings.Join(r.status(0).Problems, "\n")
			if (problems == "") != (c.remedy == "") || !strings.Contains(problems, c.remedy) {
				t.Fatalf("want the remedy %q, got %q", c.remedy, problems)
			}
			for i := range c.count {
				suspect.withdraw(numbered(c.network, i))
			}
			r.until("the warning to go with the routes", func() bool { return len(r.neighbor(lo(2)).Problems) == 0 })
		})
	}
}
