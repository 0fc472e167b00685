package soak

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/bgp"
	"github.com/asnfwd/asnfwd/test/lab/tables"
)

// churner changes routes at random, in the feed and in the model alike. The
// table stays about the same size, so a daemon's memory should too.
type churner struct {
	random *rand.Rand
	feed   *bgp.Announcer
	model  tables.Model
	exits  []netip.Addr
	// steady are the destinations of the traffic, whose own routes stay.
	steady []netip.Addr
	// pool has the routes that flap, as they were at first.
	pool []tables.Route
	// fresh are prefixes that the table never had, the oldest first.
	fresh   []netip.Prefix
	touched map[netip.Prefix]bool
	changes int
}

func newChurner(seed uint64, model tables.Model, exits []netip.Addr) *churner {
	c := &churner{random: rand.New(rand.NewPCG(seed, 0)), model: model, exits: exits, touched: map[netip.Prefix]bool{}}
	prefixes := model.Prefixes()
	for _, i := range c.random.Perm(len(prefixes))[:len(prefixes)/16] {
		r := model[prefixes[i]]
		address := tables.AddressIn(c.random, r.Prefix)
		switch {
		case len(r.ASPath) == 0 || slices.ContainsFunc(exits, r.Prefix.Contains):
		case len(c.steady) < 100:
			c.steady = append(c.steady, address)
		case !slices.ContainsFunc(c.steady, r.Prefix.Contains):
			c.pool = append(c.pool, r)
		}
	}
	return c
}

// run makes 500 changes a second, for a time.
func (c *churner) run(duration time.Duration) {
	const step = 20 * time.Millisecond
	for range duration / step {
		for range 10 {
			c.change()
		}
		time.Sleep(step)
	}
}

func (c *churner) change() {
	c.changes++
	r := c.pool[c.random.IntN(len(c.pool))]
	switch c.random.IntN(6) {
	case 0:
		c.withdraw(r.Prefix)
		return
	case 1:
		r.Exit = c.exits[c.random.IntN(len(c.exits))]
	case 2: // to an origin that is in use, and whose locator may then move
		other, _ := c.model.Lookup(c.steady[c.random.IntN(len(c.steady))])
		r.ASPath = other.ASPath
	case 3:
		r.Prefix = netip.PrefixFrom(tables.AddressIn(c.random, r.Prefix), min(r.Prefix.Bits()+1+c.random.IntN(6), r.Prefix.Addr().BitLen())).Masked()
		r.ASPath = []uint32{64999, 400_000 + c.random.Uint32N(1_000_000)}
		if _, exists := c.model[r.Prefix]; exists || r.Prefix.IsSingleIP() {
			return
		}
		c.fresh = append(c.fresh, r.Prefix)
		if len(c.fresh) > 200 {
			c.withdraw(c.fresh[0])
			c.fresh = c.fresh[1:]
		}
	}
	c.touched[r.Prefix] = true
	c.model[r.Prefix] = r
	c.feed.Announce(path(r))
}

func (c *churner) withdraw(prefix netip.Prefix) {
	c.touched[prefix] = true
	delete(c.model, prefix)
	c.feed.Withdraw(prefix)
}

// touchedAddresses returns an address in each prefix that ever changed.
func (c *churner) touchedAddresses() []netip.Addr {
	var addresses []netip.Addr
	for prefix := range c.touched {
		addresses = append(addresses, tables.AddressIn(c.random, prefix))
	}
	return addresses
}

func path(r tables.Route) bgp.Path {
	p := bgp.Path{Prefix: r.Prefix, NextHop: r.Exit, ASPath: r.ASPath}
	i := slices.Index(r.ASPath, 0)
	if i >= 0 {
		p.ASPath, p.ASSet = r.ASPath[:i], []uint32{64998, 64999}
	}
	return p
}
