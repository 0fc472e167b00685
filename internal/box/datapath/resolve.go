package datapath

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/translate"
)

// Resolution is what the kernel's routes say of a BGP next hop.
type Resolution struct {
	// Found is set for the machine's own address, and if the main table has a
	// route other than a default, with a next hop on a link that is up.
	Found bool
	// Bits is the length of that route.
	Bits int
	// Discard is set, with Found, for a blackhole, unreachable or prohibit route.
	Discard bool
	// Edge is set if the route leaves by an edge port.
	Edge bool
	// IGP is set if an interior gateway protocol made the route.
	IGP bool
}

// rtprotOpenFabric is FRR's number.
const rtprotOpenFabric = 197

var igps = []uint8{unix.RTPROT_OSPF, unix.RTPROT_ISIS, unix.RTPROT_RIP, unix.RTPROT_BABEL, unix.RTPROT_EIGRP, rtprotOpenFabric}

// Resolver tells the daemon about the kernel's routes. It has a netlink socket of
// its own, so it never waits for the rest of the datapath.
type Resolver struct {
	view     *atomic.Pointer[view]
	families []*family

	mu sync.Mutex
	// router is nil once the datapath is closed.
	router *kernel.Router
}

func newResolver(d *Datapath) (*Resolver, error) {
	router, err := kernel.NewRouter()
	if err != nil {
		return nil, err
	}
	return &Resolver{view: &d.view, families: d.families, router: router}, nil
}

func (r *Resolver) close() {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.router.Close()
	r.router = nil
}

// Interior returns the kernel's connected and interior routes in a range's family, without
// a default route or the range itself. Those returned as doubtful come from BIRD, which
// may have learned them by BGP.
func (r *Resolver) Interior(of fib.Range) (certain, doubtful []netip.Prefix) {
	survey := r.families[familyOf(of.Prefix().Addr())].published.Load()
	for _, p := range survey.Prefixes {
		if survey.Doubtful[p] {
			doubtful = append(doubtful, p)
		} else {
			certain = append(certain, p)
		}
	}
	return certain, doubtful
}

// Resolve asks the kernel about a next hop.
func (r *Resolver) Resolve(hop netip.Addr) Resolution {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.router == nil || familyOf(hop) >= len(r.families) {
		return Resolution{}
	}
	route, links := r.router.Route(hop), r.view.Load().links
	switch {
	case route.Local:
		return Resolution{Found: true, Bits: hop.BitLen()}
	case route.Discard:
		return r.resolveDiscard(hop)
	case route.Main && route.Bits > 0 && slices.ContainsFunc(route.Hops, func(h kernel.Hop) bool { return ports.LinkAt(links, h.Link).Up }):
		edge := slices.ContainsFunc(route.Hops, func(h kernel.Hop) bool {
			p := r.view.Load().byIndex[h.Link]
			return p != nil && p.Side == translate.Edge
		})
		return Resolution{Found: true, Bits: route.Bits, Edge: edge, IGP: slices.Contains(igps, route.Protocol)}
	}
	return Resolution{}
}

// resolveDiscard takes a discard route's prefix length from the survey, since a route
// lookup does not report it. A route that the survey lacks is a default route, a BGP
// route, or too new to have been read.
func (r *Resolver) resolveDiscard(hop netip.Addr) Resolution {
	for bits := hop.BitLen(); bits > 0; bits-- {
		if r.families[familyOf(hop)].published.Load().Discards[netip.PrefixFrom(hop, bits).Masked()] {
			return Resolution{Found: true, Discard: true, Bits: bits}
		}
	}
	return Resolution{}
}
