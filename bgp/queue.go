package bgp

import "time"

const (
	// chunkSize is the most prefixes that a writer takes at once.
	chunkSize = 8192
	// An entry that is freed and reused may be in both queues at once.
	inNormal, inUrgent = 0x80, 0x40
	// maxSentPaths is the most paths of one prefix that a box is sent.
	maxSentPaths = inUrgent - 1
)

// outQueue is what a session is still to be sent. It names prefixes, not
// changes, and each once: however much they flap and however slowly the
// neighbour reads, it is no longer than the table.
type outQueue struct {
	// state has, for each entry, the queues it is in and the number of paths sent.
	state []uint8
	// Locators go before other prefixes.
	urgent, normal []uint32
	sent           int

	// endOfRIB follows the beforeEnd prefixes that were queued when it fell due.
	due, finished bool
	beforeEnd     int
}

// chunk is a writer's next piece of work.
type chunk struct {
	announced, withdrawn []change
	endOfRIB             bool
}

func (q *outQueue) len() int { return len(q.urgent) + len(q.normal) }

func (q *outQueue) list(locators bool) (list *[]uint32, bit uint8) {
	if locators {
		return &q.urgent, inUrgent
	}
	return &q.normal, inNormal
}

func (q *outQueue) paths(at uint32) int {
	if int(at) >= len(q.state) {
		return 0
	}
	return int(q.state[at] & maxSentPaths)
}

func (s *Speaker) queue(c *session, at uint32) {
	q := &c.out
	if short := int(at) + 1 - len(q.state); short > 0 {
		q.state = append(q.state, make([]uint8, short)...)
	}
	if list, bit := q.list(s.isLocator(s.rib.entries[at].key)); q.state[at]&bit == 0 {
		q.state[at] |= bit
		*list = append(*list, at)
	}
}

// queueAll has a session sent everything again.
func (s *Speaker) queueAll(c *session) {
	if c.ended || s.isBox() {
		return
	}
	for at := range uint32(len(s.rib.entries)) {
		concerned := c.out.paths(at) > 0
		for i := s.rib.entries[at].head; i != 0 && !concerned; i = s.rib.paths[i].next {
			concerned = s.concerns(c, at, s.rib.paths[i].attrs)
		}
		if concerned {
			s.queue(c, at)
		}
	}
}

// forget lets go of the entries that an ended session held.
func (s *Speaker) forget(c *session) {
	for at := range uint32(len(c.out.state)) {
		if c.out.paths(at) > 0 {
			s.rib.entries[at].holds--
			s.rib.release(at)
		}
	}
	c.out = outQueue{}
}

func (s *Speaker) hasOutput(c *session) bool {
	if s.heldBack(c) {
		return false
	}
	if c.peer.Box && time.Now().Before(s.own.boxesResume) {
		return len(c.out.urgent) > 0
	}
	return c.out.len() > 0 || !c.out.finished && s.mayFinish(c)
}

// pull takes the next prefixes off a session's queue, as they stand now.
func (s *Speaker) pull(c *session) (out chunk) {
	if c.ended || !s.hasOutput(c) {
		return out
	}
	q := &c.out
	if !q.due && s.mayFinish(c) {
		q.due, q.beforeEnd = true, len(q.normal)
	}
	locators := len(q.urgent) > 0
	from, bit := q.list(locators)
	n := min(len(*from), chunkSize)
	if !locators {
		q.beforeEnd -= n
	}
	out.announced = make([]change, 0, n)
	for _, at := range (*from)[:n] {
		if q.state[at] &^= bit; s.isLocator(s.rib.entries[at].key) == locators {
			s.pullEntry(c, at, &out)
		}
	}
	if *from = (*from)[n:]; len(*from) == 0 {
		*from = nil
	}
	if q.due && !q.finished && q.beforeEnd <= 0 && len(q.urgent) == 0 {
		q.finished, out.endOfRIB = true, true
	}
	return out
}

func (s *Speaker) pullEntry(c *session, at uint32, out *chunk) {
	q, before := &c.out, len(out.announced)
	out.announced = s.export(out.announced, c, at)
	had, has := q.paths(at), len(out.announced)-before
	e := &s.rib.entries[at]
	for id := has + 1; id <= had; id++ {
		out.withdrawn = append(out.withdrawn, change{key: e.key, id: uint32(id)})
	}
	q.state[at] = q.state[at]&^maxSentPaths | uint8(has)
	q.sent += has - had
	switch {
	case had == 0 && has > 0:
		e.holds++
	case had > 0 && has == 0:
		e.holds--
		s.rib.release(at)
	}
}
