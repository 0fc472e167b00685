package session

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/channel"
)

// batchSize is roughly the largest number of changes in one event.
const batchSize = 4096

// batches are reused, or receiving a full table would leave its own size in garbage.
var batches = sync.Pool{New: func() any { return new(Updates) }}

// Done gives a batch back once it has been applied.
func (u *Updates) Done() {
	clear(u.Changes)
	*u = Updates{Changes: u.Changes[:0]}
	batches.Put(u)
}

func (c *Session) expect(want, subcode uint8) ([]byte, error) {
	kind, body, err := c.next(openTimeout)
	if err == nil && kind != want {
		err = unexpected(kind, subcode)
	}
	return body, err
}

func unexpected(kind, subcode uint8) error {
	return gobgp.NewMessageError(gobgp.BGP_ERROR_FSM_ERROR, subcode, nil, fmt.Sprintf("it sent a message of type %d out of turn", kind))
}

// buffered reports whether a whole message can be read without waiting.
func (c *Session) buffered() bool {
	if c.in.Buffered() < wire.HeaderSize {
		return false
	}
	head, _ := c.in.Peek(wire.HeaderSize)
	return c.in.Buffered() >= int(binary.BigEndian.Uint16(head[16:]))
}

// next returns a message that is valid until the next call. A NOTIFICATION is
// returned as an error. A timeout of 0 waits for ever.
func (c *Session) next(timeout time.Duration) (kind uint8, body []byte, err error) {
	if !c.buffered() {
		var deadline time.Time
		if timeout > 0 {
			deadline = time.Now().Add(timeout)
		}
		_ = c.conn.SetReadDeadline(deadline)
		// Checked after the deadline is set, which may have undone the stop's.
		if c.ctx.Err() != nil {
			return 0, nil, context.Cause(c.ctx)
		}
		defer func() {
			if err == nil {
				c.heard.Store(int64(time.Since(c.born)))
			} else if errors.Is(err, os.ErrDeadlineExceeded) {
				err = wire.ErrHoldTimer
			}
		}()
	}
	head, err := c.in.Peek(wire.HeaderSize)
	if err != nil {
		return 0, nil, err
	}
	kind, size := head[18], int(binary.BigEndian.Uint16(head[16:]))
	switch {
	case string(head[:16]) != wire.Marker:
		return 0, nil, headerError(gobgp.BGP_ERROR_SUB_CONNECTION_NOT_SYNCHRONIZED, nil, "what it sent is not BGP")
	case size < wire.HeaderSize || size > wire.MaxMessage || kind == gobgp.BGP_MSG_KEEPALIVE && size != wire.HeaderSize:
		return 0, nil, headerError(gobgp.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH, []byte{head[16], head[17]}, fmt.Sprintf("it sent a message of type %d with length %d", kind, size))
	}
	message, err := c.in.Peek(size)
	if err != nil {
		return 0, nil, err
	}
	_, _ = c.in.Discard(size)
	if kind == gobgp.BGP_MSG_NOTIFICATION {
		return 0, nil, wire.ParseNotification(message[wire.HeaderSize:])
	}
	return kind, message[wire.HeaderSize:], nil
}

func headerError(subcode uint8, data []byte, why string) error {
	return gobgp.NewMessageError(gobgp.BGP_ERROR_MESSAGE_HEADER_ERROR, subcode, data, why)
}

func (c *Session) read() error {
	d := wire.Decoder{
		Families: c.Theirs.Families, AddPath: c.Theirs.SendIDs, AS4: c.Theirs.AS4, FlowSpec: c.Theirs.FlowSpec,
		External: c.Theirs.ASN != c.opts.Ours.ASN, CacheSize: 1 << 10,
	}
	var b *Updates
	var frames channel.Reassembler
	deliver := func() {
		if b != nil {
			c.post(c.opts.Ordered, b)
			b = nil
		}
	}
	defer deliver()
	for {
		if b != nil && (b.EndOfRIB|b.Broken != 0 || len(b.Changes)+len(b.Flows) >= batchSize || !c.buffered()) {
			deliver()
		}
		kind, body, err := c.next(c.Theirs.HoldTime)
		if err != nil {
			return err
		}
		switch {
		case kind == gobgp.BGP_MSG_UPDATE:
			if b == nil {
				b, _ = batches.Get().(*Updates)
			}
			if err := b.add(&d, body); err != nil {
				return err
			}
		case kind == gobgp.BGP_MSG_KEEPALIVE:
		case kind == gobgp.BGP_MSG_ROUTE_REFRESH:
			var r gobgp.BGPRouteRefresh
			if r.DecodeFromBytes(body) != nil || r.Demarcation != 0 {
				break
			}
			if f, known := wire.FamilyByCode(r.AFI, r.SAFI); known {
				c.post(c.opts.Ordered, Refresh{f})
			}
		case kind == channel.MessageType && c.Theirs.Link > 0 && frames.Accepts(body):
			if m, ok := frames.Add(body); ok {
				c.post(c.opts.Urgent, m)
			}
		case kind == gobgp.BGP_MSG_OPEN:
			return unexpected(kind, gobgp.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_ESTABLISHED_STATE)
		default:
			return headerError(gobgp.BGP_ERROR_SUB_BAD_MESSAGE_TYPE, []byte{kind}, fmt.Sprintf("it sent a message of unknown type %d", kind))
		}
	}
}

// add decodes an UPDATE into the batch. A family whose prefixes cannot be parsed is
// disabled, and the session is reset only with its last family (RFC 7606 §5.3).
func (u *Updates) add(d *wire.Decoder, body []byte) error {
	before := len(u.Changes)
	changes, o, err := d.Update(u.Changes, body)
	if err != nil {
		return err
	}
	d.Families &^= o.Broken
	if d.Families == 0 && o.Fault != nil {
		return o.Fault
	}
	u.Flows, u.FlowFault, u.EndOfFlows = append(u.Flows, o.Flows...), cmp.Or(o.FlowFault, u.FlowFault), u.EndOfFlows|o.EndOfFlows
	u.Changes, u.EndOfRIB, u.Broken, u.Fault = changes, o.EndOfRIB, o.Broken, o.Fault
	if o.EndOfRIB != 0 {
		d.Forget()
	} else if o.Malformed != nil {
		family := wire.IPv4
		if len(changes) > before {
			family = wire.FamilyOf(changes[len(changes)-1].Prefix.Addr())
		}
		u.Malformed[family]++
		u.Cause = o.Malformed
	}
	return nil
}
