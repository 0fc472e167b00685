package session

import (
	"cmp"
	"encoding/binary"
	"errors"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

const (
	// heartbeat is how often each end of a link shows that it is alive.
	heartbeat = 250 * time.Millisecond
	// writeSize is how much is written before looking for an urgent note.
	writeSize = 64 << 10
	// msgNote carries a part of a note over a link: a byte that has the topic
	// above the bit moreParts, then the part.
	msgNote   = 241
	moreParts = 1
)

// output is what waits for the writer.
type output struct {
	wake   chan struct{}
	routes chan []byte

	mu      sync.Mutex
	notes   map[uint8][]byte
	refresh wire.Families
}

// Send hands over whole messages. It must not be called again before Drained.
func (c *Session) Send(messages []byte) { c.out.routes <- messages }

// SendNote sends a note ahead of any routes, unless another of its topic
// replaces it first. Topics go up to 127; the first link has only 0.
func (c *Session) SendNote(n Note) {
	c.out.change(func() {
		if c.out.notes == nil {
			c.out.notes = map[uint8][]byte{}
		}
		c.out.notes[n.Topic] = n.Text
	})
}

// AskAgain has the neighbor repeat a family's routes.
func (c *Session) AskAgain(f wire.Family) { c.out.change(func() { c.out.refresh |= f.Only() }) }

func (o *output) change(f func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	f()
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// appendNotes appends all that need not wait for the routes.
func (o *output) appendNotes(b []byte) []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	for f := range o.refresh.All() {
		b = wire.AppendRefresh(b, f)
	}
	const room = wire.MaxMessage - wire.HeaderSize - 1
	for _, topic := range slices.Sorted(maps.Keys(o.notes)) {
		text := o.notes[topic]
		for ; len(text) > room; text = text[room:] {
			b = wire.AppendMessage(b, msgNote, []byte{topic<<1 | moreParts}, text[:room])
		}
		b = wire.AppendMessage(b, msgNote, []byte{topic << 1}, text)
	}
	o.notes, o.refresh = nil, 0
	return b
}

// write sends until the session stops. It reports whether it stopped between
// messages, so that another may follow.
func (c *Session) write() (whole bool) {
	var keepalive <-chan time.Time
	interval := c.Theirs.HoldTime / 3
	if c.Theirs.Link > 0 {
		interval = heartbeat
	}
	if interval > 0 {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		keepalive = ticker.C
	}
	var err error
	for err == nil {
		select {
		case <-c.ctx.Done():
			return true
		case <-keepalive:
			err = c.flush(wire.AppendMessage(nil, gobgp.BGP_MSG_KEEPALIVE))
		case <-c.out.wake:
			err = c.flush(nil)
		case messages := <-c.out.routes:
			if err = c.writeRoutes(messages); err == nil {
				c.post(c.opts.Urgent, Drained{})
			}
		}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = wire.ErrSendHoldTimer
	}
	c.stop(err)
	return false
}

func (c *Session) writeRoutes(messages []byte) error {
	for len(messages) > 0 {
		end := 0
		for end < min(len(messages), writeSize) {
			end += int(binary.BigEndian.Uint16(messages[end+len(wire.Marker):]))
		}
		if err := c.flush(messages[:end]); err != nil {
			return err
		}
		messages = messages[end:]
	}
	return nil
}

// flush writes any notes, and then some messages.
func (c *Session) flush(messages []byte) error {
	if c.ctx.Err() != nil {
		return nil //nolint:nilerr // The session is ending, and this write never began.
	}
	if notes := c.out.appendNotes(nil); len(notes) > 0 {
		messages = append(notes, messages...)
	}
	if len(messages) == 0 {
		return nil
	}
	_ = c.conn.SetWriteDeadline(time.Now().Add(cmp.Or(c.opts.SendHold, max(8*time.Minute, 2*c.Theirs.HoldTime))))
	if c.ctx.Err() != nil {
		_ = c.conn.SetWriteDeadline(time.Now().Add(farewell))
	}
	_, err := c.conn.Write(messages)
	return err
}
