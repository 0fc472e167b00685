package bgp

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/fib"
)

// source is where paths come from: one session with a neighbour, one peer in a
// file, or ourselves. Sources with the same address replace each other's paths.
type source struct {
	addr     netip.Addr
	routerID ip4
	external bool
	file     bool
	// ranked sources are our own route servers, whose path identifiers give
	// the order of a prefix's exits.
	ranked bool
	core   bool
	// border is the neighbour's AS if it exchanges locators.
	border uint32
	// audience is set on our own announcements, which take no part in the decision.
	audience audience

	// The rest belongs to the goroutine that owns the RIB.
	paths int
	exits map[ip4]int
	dead  bool
}

// audience says whom one of our own announcements is for.
type audience uint8

const (
	toFeeds audience = iota + 1
	toCore
	toBoxes
)

// path is a node in the list of a prefix's paths.
type path struct {
	attrs *attrs
	id    uint32
	next  uint32
}

// entry is a prefix. Its index stays its own while it has paths or holds.
type entry struct {
	key  prefixKey
	head uint32
	// holds counts the sessions that still have to be sent its withdrawal.
	holds uint32
}

// rib holds every path of every prefix, in flat arrays linked by index so that
// a million routes are a handful of allocations. Index 0 is unused in both.
type rib struct {
	index       map[prefixKey]uint32
	entries     []entry
	paths       []path
	freeEntries []uint32
	freePath    uint32

	ranking []path
	offers  []fib.Offer
}

func newRIB() *rib {
	return &rib{index: map[prefixKey]uint32{}, entries: make([]entry, 1), paths: make([]path, 1)}
}

// apply records a change from a source. It returns the prefix's entry and the
// attributes that were replaced; the entry is 0 if the prefix is unknown. The
// caller releases the entry when it is done with it.
func (r *rib) apply(from *source, c change) (at uint32, old *attrs) {
	at = r.index[c.key]
	if at == 0 {
		if c.attrs == nil {
			return 0, nil
		}
		at = r.newEntry(c.key)
	}
	for link := &r.entries[at].head; *link != 0; link = &r.paths[*link].next {
		p := &r.paths[*link]
		if p.id == c.id && p.attrs.from.addr == from.addr && p.attrs.from.audience == from.audience {
			old = r.unlink(link)
			break
		}
	}
	if c.attrs != nil {
		r.link(at, c)
	}
	return at, old
}

// removeIf takes the matching paths off an entry, and tells gone of each.
func (r *rib) removeIf(at uint32, match func(*attrs) bool, gone func(*attrs)) {
	for link := &r.entries[at].head; *link != 0; {
		if p := &r.paths[*link]; match(p.attrs) {
			gone(r.unlink(link))
		} else {
			link = &p.next
		}
	}
}

// release frees an entry that nothing needs any more.
func (r *rib) release(at uint32) {
	if e := r.entries[at]; e.head == 0 && e.holds == 0 && r.index[e.key] == at {
		delete(r.index, e.key)
		r.freeEntries = append(r.freeEntries, at)
	}
}

func (r *rib) newEntry(key prefixKey) uint32 {
	at := uint32(len(r.entries))
	if n := len(r.freeEntries); n > 0 {
		at, r.freeEntries = r.freeEntries[n-1], r.freeEntries[:n-1]
		r.entries[at] = entry{key: key}
	} else {
		r.entries = append(withRoom(r.entries), entry{key: key})
	}
	r.index[key] = at
	return at
}

// withRoom doubles a full slice. At this size append grows by a quarter, and
// would copy the table five times over.
func withRoom[T any](s []T) []T {
	if len(s) < cap(s) {
		return s
	}
	return append(make([]T, 0, 2*len(s)), s...)
}

func (r *rib) link(at uint32, c change) {
	p, i := path{c.attrs, c.id, r.entries[at].head}, r.freePath
	if i != 0 {
		r.freePath, r.paths[i] = r.paths[i].next, p
	} else {
		i, r.paths = uint32(len(r.paths)), append(withRoom(r.paths), p)
	}
	r.entries[at].head = i
	c.attrs.from.paths++
}

func (r *rib) unlink(link *uint32) *attrs {
	i := *link
	old := r.paths[i].attrs
	*link = r.paths[i].next
	r.paths[i], r.freePath = path{next: r.freePath}, i
	old.from.paths--
	return old
}

// local returns our own announcement of an entry to an audience, or nil.
func (r *rib) local(at uint32, to audience) *attrs {
	for i := r.entries[at].head; i != 0; i = r.paths[i].next {
		if a := r.paths[i].attrs; a.from.audience == to {
			return a
		}
	}
	return nil
}

// ranked returns an entry's learnt paths, the best first. The slice is valid
// until the next call.
func (r *rib) ranked(at uint32) []path {
	ps := r.ranking[:0]
	med := false
	for i := r.entries[at].head; i != 0; i = r.paths[i].next {
		if p := r.paths[i]; p.attrs.from.audience == 0 {
			ps = append(ps, p)
			med = med || p.attrs.med != 0
		}
	}
	r.ranking = ps
	if len(ps) > 1 {
		slices.SortFunc(ps, comparePaths)
		if med {
			applyMED(ps)
		}
	}
	return ps
}

// route returns what fib needs to know of an entry, valid until the next call.
func (r *rib) route(at uint32) fib.Route { return r.routeOf(at, r.ranked(at)) }

func (r *rib) routeOf(at uint32, ranked []path) fib.Route {
	route := fib.Route{Prefix: r.entries[at].key.prefix()}
	if len(ranked) > 0 && ranked[0].attrs.native() {
		route.Native = true
		return route
	}
	r.offers = r.offers[:0]
	for _, p := range bestPerExit(ranked) {
		r.offers = append(r.offers, fib.Offer{Origin: p.attrs.originAS, Exit: p.attrs.nextHop.addr(), Border: p.attrs.from.border})
	}
	route.Offers = r.offers
	return route
}

// bestPerExit filters ranked paths in place, down to the first of each exit.
func bestPerExit(ranked []path) []path {
	out := ranked[:0]
	for _, p := range ranked {
		if !p.attrs.native() && !slices.ContainsFunc(out, func(q path) bool { return q.attrs.nextHop == p.attrs.nextHop }) {
			out = append(out, p)
		}
	}
	return out
}

// compareBeforeMED is the decision process of RFC 4271 §9.1.2 up to MED.
func compareBeforeMED(p, q path) int {
	a, b := p.attrs, q.attrs
	return cmp.Or(
		preferTrue(a.own, b.own),
		cmp.Compare(p.rank(), q.rank()),
		cmp.Compare(b.localPref, a.localPref),
		cmp.Compare(a.length, b.length),
		cmp.Compare(a.origin, b.origin),
	)
}

// comparePaths is a total order that leaves out MED and a route's age.
func comparePaths(p, q path) int {
	if c := compareBeforeMED(p, q); c != 0 {
		return c
	}
	a, b := p.attrs, q.attrs
	if !a.from.file {
		if c := cmp.Or(
			preferTrue(a.from.external, b.from.external),
			cmp.Compare(cmp.Or(a.originator, a.from.routerID), cmp.Or(b.originator, b.from.routerID)),
			cmp.Compare(len(a.clusters), len(b.clusters)),
		); c != 0 {
			return c
		}
	}
	return cmp.Or(a.from.addr.Compare(b.from.addr), cmp.Compare(a.nextHop, b.nextHop),
		cmp.Compare(a.path, b.path), cmp.Compare(p.id, q.id))
}

// applyMED moves each path behind those of its neighbouring AS that tie with
// it up to MED and have a lower one. MED does not order paths pair by pair, so
// doing this after the sort is what keeps arrival order out of the result.
func applyMED(ps []path) {
	for i := range ps {
		for j := i; j < len(ps); j++ {
			p := ps[j]
			if !slices.ContainsFunc(ps[i:], func(q path) bool {
				return q.attrs.med < p.attrs.med && q.attrs.firstAS == p.attrs.firstAS && compareBeforeMED(p, q) == 0
			}) {
				copy(ps[i+1:], ps[i:j])
				ps[i] = p
				break
			}
		}
	}
}

func (p path) rank() uint32 {
	if p.attrs.from.ranked {
		return p.id
	}
	return 1
}

func preferTrue(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}
