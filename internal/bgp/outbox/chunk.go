package outbox

import (
	"net/netip"
	"sync"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// Unsent is a path that cannot be sent, and so counts as withdrawn (RFC 4271 §9.2).
type Unsent struct {
	Prefix netip.Prefix
	Why    string
}

// chunk groups a batch of prefixes by their attributes, so that they share UPDATEs.
type chunk struct {
	*Queue
	locators bool
	runs     []run
	byKey    map[runKey]int
	// announced are the paths of all runs. Each run's are linked through next.
	announced []announced
	scratch   []wire.Change
	// gone withdraws the prefixes that a core router loses entirely. fewer has all other
	// withdrawals.
	gone, fewer []wire.Change
	unsent      []Unsent
}

// runKey is all that a path's outgoing attributes depend on.
type runKey struct {
	attrs rib.AttrsID
	fate  rib.Fate
	tie   uint8
	// trimmed is set if the full attributes leave no room for the prefix; see Peer.Trim.
	trimmed bool
	// direct is set, alone, for a route of SetDirect.
	direct *wire.Attrs
}

// run is the prefixes of a chunk that have the same attributes.
type run struct {
	from    *rib.Source
	attrs   wire.Attrs
	encoded wire.Encoded
	// first and last are places in chunk.announced, counted from 1.
	first, last uint32
}

type announced struct {
	prefix   netip.Prefix
	id, next uint32
}

// chunks are reused, or sending a full table would leave many times its size in
// garbage.
var chunks = sync.Pool{New: func() any { return &chunk{byKey: map[runKey]int{}} }}

func newChunk(q *Queue, locators bool) *chunk {
	c, _ := chunks.Get().(*chunk)
	c.Queue, c.locators = q, locators
	return c
}

func (c *chunk) done() {
	clear(c.byKey)
	clear(c.runs)
	*c = chunk{byKey: c.byKey, runs: c.runs[:0], announced: c.announced[:0], scratch: c.scratch}
	chunks.Put(c)
}

func (c *chunk) add(r *run, prefix netip.Prefix, id int) {
	c.announced = append(c.announced, announced{prefix: prefix, id: uint32(id)})
	place := uint32(len(c.announced))
	if r.last == 0 {
		r.first = place
	} else {
		c.announced[r.last-1].next = place
	}
	r.last = place
}

// changes returns a run's paths, which are valid until the next call.
func (c *chunk) changes(r *run) []wire.Change {
	c.scratch = c.scratch[:0]
	for place := r.first; place != 0; place = c.announced[place-1].next {
		a := &c.announced[place-1]
		c.scratch = append(c.scratch, wire.Change{Prefix: a.prefix, ID: a.id, Attrs: &r.attrs})
	}
	return c.scratch
}

func (c *chunk) runOf(p *rib.Path, trimmed bool) *run {
	key := runKey{attrs: p.Attrs, fate: p.Fate, tie: p.Tie, trimmed: trimmed}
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
	if len(c.exported) == 0 {
		return c.announceDirect(at, prefix)
	}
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
			c.add(r, prefix, count)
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

// messages encodes the chunk. Withdrawals come last, so that a prefix whose paths
// change rank is never without a path. The exception is a prefix that the core loses
// entirely: it is withdrawn first, so that the core never exceeds max_routes.
func (c *chunk) messages() []byte {
	b := c.encoder.AppendUpdates(make([]byte, 0, 9*len(c.announced)+96*len(c.runs)), wire.Encoded{}, c.gone)
	for i := range c.runs {
		b = c.encoder.AppendUpdates(b, c.runs[i].encoded, c.changes(&c.runs[i]))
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
	byKind := map[bool]*chunk{false: newChunk(q, false), true: newChunk(q, true)}
	for at, prefix := range q.table.Index().All() {
		if q.paths(at) > 0 && match(prefix) {
			byKind[q.table.IsLocator(prefix)].announce(at, prefix)
		}
	}
	for _, c := range byKind {
		for i := range c.runs {
			for _, change := range c.changes(&c.runs[i]) {
				listed = append(listed, Listed{change, c.runs[i].from})
			}
		}
	}
	return listed
}
