// Package outbox is the output queue toward one neighbor for one RIB. It builds
// UPDATEs only when the neighbor can take them. It queues each prefix at most once, so
// however much routes flap and however slowly the neighbor reads, the queue is never
// longer than the table.
package outbox

import (
	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/compact"
)

const (
	// chunkSize is the most prefixes that are sent at once.
	chunkSize = 8192
	// An entry that is freed and reused may be in both lists at once.
	inNormal, inUrgent = 0x80, 0x40
	sentMask           = inUrgent - 1
)

// Queue is one neighbor's outbox. It belongs to the goroutine that owns the RIB.
type Queue struct {
	peer    *policy.Peer
	table   *rib.Table
	encoder wire.Encoder

	// state has, for each entry, the lists that it is in and the number of paths sent.
	// An entry with paths sent keeps a reference in the index until they are withdrawn.
	state compact.Column[uint8]
	// Locators go before other prefixes.
	urgent, normal []uint32
	sent           int

	// End-of-RIB is due once it is allowed, and is sent after the beforeEnd prefixes
	// that were queued at that time.
	due, finished bool
	beforeEnd     int

	// direct has the routes of SetDirect. Each is held in the index.
	direct map[uint32]*wire.Attrs

	exported []rib.Path
}

// New returns a queue with the whole table in it.
func New(peer *policy.Peer, table *rib.Table) *Queue {
	f := table.Family()
	q := &Queue{peer: peer, table: table, direct: map[uint32]*wire.Attrs{}, encoder: wire.Encoder{
		Family: f, AS4: peer.Open.AS4, Internal: !peer.External(), AddPath: peer.Open.ReceiveIDs.Has(f),
	}}
	q.AddAll()
	return q
}

// Len returns the number of prefixes that wait.
func (q *Queue) Len() int { return len(q.urgent) + len(q.normal) }

// Sent returns the number of paths that the neighbor has.
func (q *Queue) Sent() int { return q.sent }

// Finished reports whether End-of-RIB has been sent.
func (q *Queue) Finished() bool { return q.finished }

func (q *Queue) paths(at uint32) int { return int(q.state.Get(at) & sentMask) }

func (q *Queue) list(locators bool) (list *[]uint32, bit uint8) {
	if locators {
		return &q.urgent, inUrgent
	}
	return &q.normal, inNormal
}

// Changed queues an entry if the change matters to the neighbor.
func (q *Queue) Changed(at uint32, locator bool, what rib.Touch) {
	if q.peer.Follows(locator) || q.affectsNeighbor(at, what) {
		q.enqueue(at, locator)
	}
}

func (q *Queue) enqueue(at uint32, locator bool) {
	state := q.state.Reach(at)
	list, bit := q.list(locator)
	if *state&bit == 0 {
		*state |= bit
		*list = append(*list, at)
	}
}

// affectsNeighbor keeps the Internet's churn away from neighbors that get only a few
// routes.
func (q *Queue) affectsNeighbor(at uint32, what rib.Touch) bool {
	had := q.paths(at)
	if had == 0 && !q.table.Passes(at) {
		return false
	}
	q.exported = q.peer.Export(q.exported[:0], q.table, at)
	if len(q.exported) == 0 && q.direct[at] != nil {
		return had != 1 || what&rib.Passed != 0
	}
	return len(q.exported) != had || had > 0 && what&rib.Passed != 0
}

// AddAll queues the whole table again.
func (q *Queue) AddAll() {
	if q.peer.Self.Role == policy.Box || q.peer.Relay {
		return
	}
	for at := range q.direct {
		q.enqueue(at, false)
	}
	index := q.table.Index()
	for at := uint32(1); at <= index.Last(); at++ {
		if !q.table.Empty(at) {
			q.Changed(at, q.table.IsLocator(index.Prefix(at)), rib.Passed)
		}
	}
}

// Close releases the entries that the neighbor had been sent.
func (q *Queue) Close() {
	for at := range q.direct {
		q.table.Index().Release(at)
	}
	for at := uint32(1); q.sent > 0; at++ {
		n := q.paths(at)
		if n > 0 {
			q.sent -= n
			q.table.Index().Release(at)
		}
	}
}

// Leave says what a queue may send now.
type Leave struct{ Locators, Prefixes, EndOfRIB bool }

// Pull returns the next UPDATEs, if any, built from the current state of the queued
// prefixes. unsent are the paths that it had to leave out.
func (q *Queue) Pull(may Leave) (messages []byte, unsent []Unsent) {
	if !q.due && may.EndOfRIB {
		q.due, q.beforeEnd = true, len(q.normal)
	}
	for len(messages) == 0 && (may.Locators && len(q.urgent) > 0 || may.Prefixes && len(q.normal) > 0) {
		c := q.pullChunk(len(q.urgent) > 0)
		messages, unsent = c.messages(), append(unsent, c.unsent...)
		c.done()
	}
	// End-of-RIB does not wait for routes that may not be sent at all.
	if !q.finished && may.EndOfRIB && (q.beforeEnd <= 0 && len(q.urgent) == 0 || !may.Locators) {
		q.finished, messages = true, q.encoder.AppendEndOfRIB(messages)
	}
	return messages, unsent
}

func (q *Queue) pullChunk(locators bool) *chunk {
	from, bit := q.list(locators)
	n := min(len(*from), chunkSize)
	if !locators {
		q.beforeEnd -= n
	}
	c, index := newChunk(q, locators), q.table.Index()
	for _, at := range (*from)[:n] {
		state, prefix := q.state.At(at), index.Prefix(at)
		*state &^= bit
		if q.table.IsLocator(prefix) != locators {
			continue
		}
		had, has := int(*state&sentMask), c.announce(at, prefix)
		c.withdraw(prefix, has, had)
		*state = *state&^sentMask | uint8(has)
		switch q.sent += has - had; {
		case had == 0 && has > 0:
			index.HoldAgain(at)
		case had > 0 && has == 0:
			index.Release(at)
		}
	}
	*from = (*from)[n:]
	if len(*from) == 0 {
		*from = nil
	}
	return c
}
