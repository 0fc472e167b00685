package speaker

import (
	"net/netip"
	"slices"

	"github.com/asnfwd/asnfwd/internal/bgp/session"
)

// Note is what the far end of a link passed to SetNote.
type Note struct {
	From netip.Addr
	session.Note
}

type noteKey struct {
	topic uint8
	to    netip.Addr
}

type notes struct {
	latest   map[noteKey][]byte
	received []Note
}

// Notes returns those that have come since the last call.
func (s *Speaker) Notes() []Note {
	received := s.notes.received
	s.notes.received = nil
	return received
}

// SetNote sends a message over a link, now and whenever that comes up. With no
// address it is for every link that has none of its own in that topic. A note that
// has not left yet is replaced by the next, and a nil text forgets it.
//
// Topic 0 goes with the routes: relays do not get it, and boxes not while they
// are sent no routes. The others need the second version of the link.
func (s *Speaker) SetNote(topic uint8, to netip.Addr, text []byte) {
	if s.notes.latest[noteKey{topic, to}] = text; text == nil {
		delete(s.notes.latest, noteKey{topic, to})
	}
	for _, c := range s.up {
		if c.Address == to || !to.IsValid() && s.notes.latest[noteKey{topic, c.Address}] == nil {
			c.unsentTopics[topic] = true
		}
	}
}

func (s *Speaker) sendNotes() {
	for _, c := range s.up {
		for topic := range c.unsentTopics {
			if topic == 0 && !slices.ContainsFunc(s.families, func(f *Family) bool { return !f.heldBack(c) }) {
				continue
			}
			delete(c.unsentTopics, topic)
			text := s.notes.latest[noteKey{topic, c.Address}]
			if text == nil {
				text = s.notes.latest[noteKey{topic: topic}]
			}
			if text != nil && (topic == 0 && c.Linked() && !c.Relay || topic != 0 && c.Marked()) {
				c.session.SendNote(session.Note{Topic: topic, Text: text})
			}
		}
	}
}
