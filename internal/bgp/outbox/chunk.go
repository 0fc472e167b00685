package outbox

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// Unsent is a path that cannot be sent, and so counts as withdrawn (RFC 4271 §9.2).
type Unsent struct {
	Prefix netip.Prefix
	Why    string
}

// chunk gathers the prefixes that share attributes, so that they share UPDATEs.
type chunk struct {
	*Queue
	locators bool
	runs     []run
	byKey    map[runKey]int
	// gone are prefixes that lose all their paths, and fewer the last paths of others.
	gone, fewer []wire.Change
	unsent      []Unsent
}

// runKey is all that a path's outgoing attributes depend on.
type runKey struct {
	attrs rib.AttrsID
	fate  rib.Fate
	tie   uint8
	// trimmed is set on the attributes for a prefix that the whole ones leave no room for.
	trimmed bool
}

type run struct {
	from    *rib.Source
	attrs   wire.Attrs
	encoded wire.Encoded
	changes []wire.Change
}

func newChunk(q *Queue, locators bool) *chunk {
	return &chunk{Queue: q, locators: locators, byKey: map[runKey]int{}}
}

func (c *chunk) runOf(p *rib.Path, trimmed bool) *run {
	key := runKey{p.Attrs, p.Fate, p.Tie, trimmed}
	i, ok := c.byKey[key]
	if !ok {
		a := c.peer.Outgoing(c.table, p, c.locators)
		if trimmed {
			c.peer.Trim(&a)
		}
		i, c.runs = len(c.runs), append(c.runs, run{from: p.From, attrs: a, encoded: c.encoder.Encode(&a)})
		c.byKey[key] = i
	}
	return &c.runs[i]
}

// announce adds an entry's paths, with identifiers from 1 in order of
// preference, and returns how many there are.
func (c *chunk) announce(at uint32, prefix netip.Prefix) (count int) {
	c.exported = c.peer.Export(c.exported[:0], c.table, at)
	for i := range c.exported {
		r := c.runOf(&c.exported[i], false)
		if !c.encoder.Fits(r.encoded, prefix) {
			r = c.runOf(&c.exported[i], true)
		}
		switch {
		case !r.attrs.NextHop.IsValid():
			c.unsent = append(c.unsent, Unsent{prefix, "we have no " + c.encoder.Family.String() + " address to give as its next hop; set next_hop"})
		case !c.encoder.Fits(r.encoded, prefix):
			c.unsent = append(c.unsent, Unsent{prefix, "its attributes are too long for an UPDATE"})
		default:
			count++
			r.changes = append(r.changes, wire.Change{Prefix: prefix, ID: uint32(count)})
		}
	}
	return count
}

func (c *chunk) withdraw(prefix netip.Prefix, has, had int) {
	list := &c.fewer
	if has == 0 && c.peer.Core {
		list = &c.gone
	}
	for id := has + 1; id <= had; id++ {
		*list = append(*list, wire.Change{Prefix: prefix, ID: uint32(id)})
	}
}

// messages puts withdrawals last, so that a prefix whose paths change rank is
// never without one. The core loses whole prefixes first, though, so that it
// never holds more than max_routes.
func (c *chunk) messages() []byte {
	b := c.encoder.AppendUpdates(nil, wire.Encoded{}, c.gone)
	for _, r := range c.runs {
		b = c.encoder.AppendUpdates(b, r.encoded, r.changes)
	}
	return c.encoder.AppendUpdates(b, wire.Encoded{}, c.fewer)
}

// Listed is a path as a neighbor is sent it.
type Listed struct {
	wire.Change
	From *rib.Source
}

// List returns what the neighbor has been sent of the prefixes that match.
func (q *Queue) List(match func(netip.Prefix) bool) (listed []Listed) {
	chunks := map[bool]*chunk{false: newChunk(q, false), true: newChunk(q, true)}
	for at, prefix := range q.table.Index().All() {
		if q.paths(at) > 0 && match(prefix) {
			chunks[q.table.IsLocator(prefix)].announce(at, prefix)
		}
	}
	for _, c := range chunks {
		for i := range c.runs {
			for _, change := range c.runs[i].changes {
				change.Attrs = &c.runs[i].attrs
				listed = append(listed, Listed{change, c.runs[i].from})
			}
		}
	}
	return listed
}
