package bgp

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

const (
	openTimeout = 30 * time.Second
	// farewell is how long a last message may take to leave.
	farewell = time.Second
	// batchSize is the most changes that the RIB takes in one step.
	batchSize = 4096
	// msgNote carries a part of a note over a Link: a byte that is 1 if more
	// parts follow, then the part.
	msgNote     = 241
	maxNoteSize = 16 << 20
)

// session is one TCP connection to a neighbour, with a reader and a writer.
type session struct {
	speaker *Speaker
	peer    *peer
	conn    net.Conn
	in      *bufio.Reader
	local   netip.Addr
	dialed  bool
	ctx     context.Context
	stop    context.CancelCauseFunc

	// features and source are set by the reader before it reports the OPEN.
	features
	source *source

	neighbor   atomic.Pointer[Neighbor]
	heard      atomic.Int64 // since born
	born       time.Time
	note       atomic.Pointer[[]byte]
	askRefresh atomic.Bool
	hasRoutes  atomic.Bool
	wake       chan struct{}

	// The rest belongs to the Speaker's goroutine.
	since, lastUpdate          time.Time
	confirmed, complete, ended bool
	warned                     map[string]bool
	out                        outQueue
}

func newSession(s *Speaker, p *peer, conn net.Conn, dialed bool) *session {
	now := time.Now()
	c := &session{
		speaker: s, peer: p, conn: conn, in: bufio.NewReaderSize(conn, 128<<10), local: addrOf(conn.LocalAddr()),
		dialed: dialed, born: now, since: now, wake: make(chan struct{}, 1), warned: map[string]bool{},
	}
	c.ctx, c.stop = context.WithCancelCause(s.ctx)
	c.neighbor.Store(p.Neighbor)
	return c
}

func (c *session) lastHeard() time.Time { return c.born.Add(time.Duration(c.heard.Load())) }

func (c *session) wakeWriter() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// run takes a connection from OPEN to its end.
func (c *session) run(open *gobgp.BGPMessage) {
	s := c.speaker
	var wg sync.WaitGroup
	wg.Go(func() {
		<-c.ctx.Done()
		_ = c.conn.SetReadDeadline(time.Now())
		_ = c.conn.SetWriteDeadline(time.Now().Add(farewell))
	})
	err := c.handshake(open)
	whole := true
	if err == nil {
		err = s.Do(c.ctx, func() { s.establish(c) })
	}
	if err == nil {
		wg.Go(func() { whole = c.write() })
		err = c.read()
	}
	c.stop(err)
	why := context.Cause(c.ctx)
	// Sessions that end because we are stopping have lost nobody anything.
	if s.ctx.Err() == nil {
		s.post(func() { s.end(c, context.Cause(c.ctx)) })
	}
	wg.Wait()

	if errors.Is(why, context.Canceled) && (!s.leaveRoutes.Load() || !c.graceful) {
		why = cease(gobgp.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN, "stopped")
	}
	if whole {
		_, _ = c.conn.Write(appendNotification(c.appendNote(nil), why, c.notify))
	}
	_ = c.conn.Close()
}

func (c *session) handshake(open *gobgp.BGPMessage) error {
	s, n := c.speaker, c.neighbor.Load()
	wire, err := open.Serialize()
	if err != nil {
		return fmt.Errorf("encoding OPEN: %w", err)
	}
	if _, err := c.conn.Write(wire); err != nil {
		return err
	}
	body, err := c.expect(gobgp.BGP_MSG_OPEN, gobgp.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_OPENSENT_STATE)
	if err != nil {
		return err
	}
	if c.features, err = s.negotiate(n, body); err != nil {
		return err
	}
	c.source = &source{
		addr: n.Address, routerID: c.routerID, external: n.ASN != s.opts.ASN,
		ranked: c.linked && c.receiveIDs, core: n.Core, exits: map[ip4]int{},
	}
	if n.ExchangeLocators {
		c.source.border = n.ASN
	}
	if err := s.Do(c.ctx, func() { s.confirm(c) }); err != nil || c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	if _, err := c.conn.Write(appendMessage(nil, gobgp.BGP_MSG_KEEPALIVE)); err != nil {
		return err
	}
	_, err = c.expect(gobgp.BGP_MSG_KEEPALIVE, gobgp.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_OPENCONFIRM_STATE)
	return err
}

func (c *session) expect(want, subcode uint8) ([]byte, error) {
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
func (c *session) buffered() bool {
	if c.in.Buffered() < headerSize {
		return false
	}
	head, _ := c.in.Peek(headerSize)
	return c.in.Buffered() >= int(binary.BigEndian.Uint16(head[16:]))
}

// next returns a message that is valid until the next call. A NOTIFICATION is
// returned as an error. A timeout of 0 waits for ever.
func (c *session) next(timeout time.Duration) (kind uint8, body []byte, err error) {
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
				err = errHoldTimer
			}
		}()
	}
	head, err := c.in.Peek(headerSize)
	if err != nil {
		return 0, nil, err
	}
	kind, size := head[18], int(binary.BigEndian.Uint16(head[16:]))
	switch {
	case string(head[:16]) != marker:
		return 0, nil, headerError(gobgp.BGP_ERROR_SUB_CONNECTION_NOT_SYNCHRONIZED, nil, "what it sent is not BGP")
	case size < headerSize || size > maxMessage || kind == gobgp.BGP_MSG_KEEPALIVE && size != headerSize:
		return 0, nil, headerError(gobgp.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH, []byte{head[16], head[17]}, fmt.Sprintf("it sent a message of type %d with length %d", kind, size))
	}
	message, err := c.in.Peek(size)
	if err != nil {
		return 0, nil, err
	}
	_, _ = c.in.Discard(size)
	if kind == gobgp.BGP_MSG_NOTIFICATION {
		return 0, nil, parseNotification(message[headerSize:])
	}
	return kind, message[headerSize:], nil
}

func headerError(subcode uint8, data []byte, why string) error {
	return gobgp.NewMessageError(gobgp.BGP_ERROR_MESSAGE_HEADER_ERROR, subcode, data, why)
}

// batch is what a session has read and the RIB has not yet taken.
type batch struct {
	changes []change
	// malformed counts the UPDATEs treated as withdrawals, and cause is the last one's.
	malformed uint64
	cause     error
	endOfRIB  bool
}

func (c *session) read() error {
	s := c.speaker
	var policy *Neighbor
	d := decoder{from: c.source, as4: c.as4, addPath: c.receiveIDs, cacheSize: 1 << 14}
	d.adjust = func(a *attrs) { s.adjust(policy, a) }
	var b batch
	var note []byte
	deliver := func() {
		if taken := b; len(b.changes) > 0 || b.endOfRIB || b.malformed > 0 {
			s.post(func() { s.take(c, taken) })
			b = batch{changes: make([]change, 0, len(taken.changes))}
		}
	}
	defer deliver()
	for {
		if b.endOfRIB || len(b.changes) >= batchSize || !c.buffered() {
			deliver()
		}
		kind, body, err := c.next(c.holdTime)
		if err != nil {
			return err
		}
		if n := c.neighbor.Load(); n != policy {
			policy, d.cache = n, nil
		}
		switch {
		case kind == gobgp.BGP_MSG_UPDATE:
			changes, o, err := d.update(b.changes, body)
			if err != nil {
				return err
			}
			if b.changes, b.endOfRIB = changes, o.endOfRIB; o.endOfRIB {
				d.cache = nil
			} else if o.malformed != nil {
				b.malformed, b.cause = b.malformed+1, o.malformed
			}
		case kind == gobgp.BGP_MSG_KEEPALIVE:
		case kind == gobgp.BGP_MSG_ROUTE_REFRESH:
			var r gobgp.BGPRouteRefresh
			if r.DecodeFromBytes(body) == nil && r.AFI == gobgp.AFI_IP && r.SAFI == gobgp.SAFI_UNICAST && r.Demarcation == 0 {
				s.post(func() { s.queueAll(c) })
			}
		case kind == msgNote && c.linked && len(body) > 0 && len(note) < maxNoteSize:
			if note = append(note, body[1:]...); body[0] == 0 {
				_ = s.Do(c.ctx, func() { s.takeNote(c, note) })
				note = nil
			}
		case kind == gobgp.BGP_MSG_OPEN:
			return unexpected(kind, gobgp.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_ESTABLISHED_STATE)
		default:
			return headerError(gobgp.BGP_ERROR_SUB_BAD_MESSAGE_TYPE, []byte{kind}, fmt.Sprintf("it sent a message of unknown type %d", kind))
		}
	}
}

func (s *Speaker) takeNote(c *session, note []byte) {
	if c.peer.session == c {
		s.routing.Handler.Note(c.peer.Address, note)
	}
}
