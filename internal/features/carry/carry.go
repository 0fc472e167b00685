// Package carry takes frames that are not IP across the core, each architecture
// by its own names. It joins a box's carrier and a route server's names to the
// daemon's loop, and to each other where one daemon is both.
package carry

import (
	"errors"
	"log/slog"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/carry/carrier"
	"github.com/asnfwd/asnfwd/internal/features/carry/names"
	"github.com/asnfwd/asnfwd/internal/features/carry/note"
)

// Carry belongs to the daemon's loop, but for Names. With no box that carries
// anything, it has no socket and no goroutine, and sends no note.
type Carry struct {
	speaker *speaker.Speaker
	// Either may be nil.
	carrier *carrier.Carrier
	names   *names.Registry

	fromCarrier, fromNames *note.Mailbox
	mail                   chan struct{}
	// heard holds the neighbors that have sent a note in their current session.
	heard map[netip.Addr]bool
}

// Open starts what a configuration asks for.
func Open(cfg *config.Config, s *speaker.Speaker, log *slog.Logger) (c *Carry, err error) {
	c = &Carry{speaker: s, mail: make(chan struct{}, 1), heard: map[netip.Addr]bool{}}
	c.fromCarrier, c.fromNames = note.NewMailbox(c.mail), note.NewMailbox(c.mail)
	if cfg.RouteServer != nil {
		c.names = names.Open(cfg.StateDir, c.fromNames)
	}
	if cfg.Box != nil && len(cfg.Box.Carry) > 0 {
		c.carrier, err = carrier.Open(cfg, c.fromCarrier, log)
	}
	c.Configure(cfg)
	return c, err
}

// Configure takes the neighbors of a configuration.
func (c *Carry) Configure(cfg *config.Config) {
	if c.names == nil {
		return
	}
	var boxes []netip.Addr
	for _, n := range cfg.BGP.Neighbors {
		if n.Box {
			boxes = append(boxes, n.Address)
		}
	}
	c.names.Configure(boxes)
}

// Names returns a route server's map.
func (c *Carry) Names() (*names.Registry, error) {
	if c.names == nil {
		return nil, errors.New("only a route server has names; give the command to one")
	}
	return c.names, nil
}

// Takes reports whether a topic is for Note.
func Takes(topic uint8) bool { return topic == note.TopicNames || topic == note.TopicMisses }

// Note takes a neighbor's note.
func (c *Carry) Note(n speaker.Note, now time.Time) error {
	c.heard[n.From] = true
	if c.names != nil {
		return c.names.Note(n.Topic, n.From, n.Text, now)
	} else if c.carrier != nil {
		c.carrier.Note(n.Topic, n.From, n.Text)
	}
	return nil
}

// Mail is signalled when Flush has something to do.
func (c *Carry) Mail() <-chan struct{} { return c.mail }

// Flush sends the notes that are waiting.
func (c *Carry) Flush(now time.Time) {
	for e, text := range c.fromCarrier.Take() {
		if c.names != nil {
			_ = c.names.Note(e.Topic, netip.Addr{}, text, now) // Our own can be read.
		} else {
			c.speaker.SetNote(e.Topic, e.Neighbor, text)
		}
	}
	for e, text := range c.fromNames.Take() {
		if e.Neighbor.IsValid() {
			c.speaker.SetNote(e.Topic, e.Neighbor, text)
		} else {
			c.carrier.Note(e.Topic, e.Neighbor, text)
		}
	}
}

// Tick notices the sessions that have ended.
func (c *Carry) Tick(now time.Time) {
	for neighbor := range c.heard {
		if link, _ := c.speaker.Link(neighbor); link.Up {
			continue
		}
		delete(c.heard, neighbor)
		if c.names != nil {
			c.names.Forget(neighbor)
		} else if c.carrier != nil {
			c.carrier.Note(note.TopicNames, neighbor, nil)
		}
	}
	if c.names != nil {
		c.names.Expire(now)
	}
}

// Describe adds counters and warnings to a status.
func (c *Carry) Describe(s *control.Status) {
	if c.carrier != nil {
		s.Warnings = append(s.Warnings, c.carrier.Status(s.Counters)...)
	}
	if c.names != nil {
		s.Warnings = append(s.Warnings, c.names.Warnings()...)
	}
}

// Close stops carrying.
func (c *Carry) Close() {
	if c.carrier != nil {
		c.carrier.Close()
	}
}
