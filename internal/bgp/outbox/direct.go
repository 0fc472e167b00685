package outbox

import (
	"net/netip"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// directSource is where a listing says that direct routes come from: ourselves.
var directSource = &rib.Source{Audience: rib.ToCore}

// SetDirect gives this neighbor alone a route that is not in the RIB, or with nil
// takes it away. A route that the RIB exports for the same prefix comes first.
// Routes share UPDATEs if they share the pointer, whose target must not change.
func (q *Queue) SetDirect(p netip.Prefix, attrs *wire.Attrs) {
	index := q.table.Index()
	at := index.Hold(p)
	if at == 0 {
		return
	}
	defer index.Release(at)
	switch old := q.direct[at]; {
	case old == attrs:
		return
	case attrs == nil:
		delete(q.direct, at)
		index.Release(at)
	case old == nil:
		index.HoldAgain(at)
		fallthrough
	default:
		q.direct[at] = attrs
	}
	q.enqueue(at, false)
}

// announceDirect adds an entry's direct route, and returns how many paths that makes.
func (c *chunk) announceDirect(at uint32, prefix netip.Prefix) int {
	attrs := c.direct[at]
	if attrs == nil {
		return 0
	}
	key := runKey{direct: attrs}
	i, ok := c.byKey[key]
	if !ok {
		i, c.runs = len(c.runs), append(c.runs, run{from: directSource, attrs: *attrs, encoded: c.encoder.Encode(attrs)})
		c.byKey[key] = i
	}
	c.add(&c.runs[i], prefix, 1)
	return 1
}
