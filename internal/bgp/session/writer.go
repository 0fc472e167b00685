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
	"github.com/asnfwd/asnfwd/internal/channel"
)

// writeSize is how much is written before looking for an urgent message.
const writeSize = 64 << 10

// output is what waits for the writer.
type output struct {
	wake   chan struct{}
	routes chan []byte

	mu       sync.Mutex
	messages map[channel.Topic][]byte
	refresh  wire.Families
}

// Send hands over whole messages. It must not be called again before Drained.
func (c *Session) Send(messages []byte) { c.out.routes <- messages }

// SendMessage sends a message of the control channel ahead of any routes, unless
// another of its topic replaces it first.
func (c *Session) SendMessage(topic channel.Topic, text []byte) {
	c.out.change(func() {
		if c.out.messages == nil {
			c.out.messages = map[channel.Topic][]byte{}
		}
		c.out.messages[topic] = text
	})
}

// AskAgain sends a ROUTE-REFRESH for a family.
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

// appendUrgent appends all that need not wait for the routes.
func (o *output) appendUrgent(b []byte) []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	for f := range o.refresh.All() {
		b = wire.AppendRefresh(b, f)
	}
	for _, topic := range slices.Sorted(maps.Keys(o.messages)) {
		for _, frame := range channel.Frames(topic, o.messages[topic], wire.MaxMessage-wire.HeaderSize) {
			b = wire.AppendMessage(b, channel.MessageType, frame)
		}
	}
	o.messages, o.refresh = nil, 0
	return b
}

// write sends until the session stops. It reports whether it stopped at a message
// boundary, so that a NOTIFICATION may follow.
func (c *Session) write() (whole bool) {
	var keepalive <-chan time.Time
	interval := c.Theirs.HoldTime / 3
	if c.Theirs.Link > 0 {
		interval = channel.Heartbeat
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

// flush writes whatever is urgent, and then some messages.
func (c *Session) flush(messages []byte) error {
	if c.ctx.Err() != nil {
		return nil //nolint:nilerr // The session is ending, and this write never began.
	}
	urgent := c.out.appendUrgent(nil)
	if len(urgent) > 0 {
		messages = append(urgent, messages...)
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
