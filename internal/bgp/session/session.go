// Package session runs one BGP connection from OPEN to its end: timers, framing, and a
// reader and a writer with bounded buffers. It knows nothing of routes. It reports
// what happens as events, which one owner acts on.
package session

import (
	"bufio"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

const (
	openTimeout = 30 * time.Second
	// farewell is how long a last message may take to leave.
	farewell = time.Second
)

// Options describe a session.
type Options struct {
	Ours    wire.Open
	PeerASN uint32
	// Ordered takes the events that must keep their order among the routes; while
	// it is full, TCP pushes back. Urgent takes those that may overtake them, and
	// must have no buffer, so that they are never overtaken in turn.
	Ordered, Urgent chan<- Event
	// SendHold is how long the neighbor may read nothing (RFC 9687); the default
	// is eight minutes, or twice the hold time if that is longer.
	SendHold time.Duration
	// LeaveRoutes, once set, has a session whose context ends close in silence, so
	// that a neighbor with graceful restart keeps our routes.
	LeaveRoutes *atomic.Bool
}

// Session is one TCP connection to a neighbor. Any goroutine may call its methods.
type Session struct {
	// Theirs is the neighbor's OPEN, cut down to what both can do. It may be read
	// once Opened has come.
	Theirs wire.Open
	Local  netip.Addr

	opts  Options
	conn  net.Conn
	in    *bufio.Reader
	owner context.Context
	ctx   context.Context
	stop  context.CancelCauseFunc

	born     time.Time
	heard    atomic.Int64 // since born
	admitted chan struct{}
	out      output
}

// New returns a session that Run starts. It ends with ctx at the latest.
func New(ctx context.Context, conn net.Conn, o Options) *Session {
	c := &Session{
		opts: o, conn: conn, in: bufio.NewReaderSize(conn, 128<<10), Local: AddrOf(conn.LocalAddr()), owner: ctx,
		born: time.Now(), admitted: make(chan struct{}), out: output{wake: make(chan struct{}, 1), routes: make(chan []byte, 1)},
	}
	c.ctx, c.stop = context.WithCancelCause(ctx)
	return c
}

// Heard returns when a message last came.
func (c *Session) Heard() time.Time { return c.born.Add(time.Duration(c.heard.Load())) }

// Admit lets the session go on after Opened. It must be called at most once.
func (c *Session) Admit() { close(c.admitted) }

// Stop ends the session, with the NOTIFICATION that why calls for.
func (c *Session) Stop(why error) { c.stop(why) }

func (c *Session) post(to chan<- Event, what any) {
	select {
	case to <- Event{c, what}:
	case <-c.owner.Done():
	}
}

// Run takes a connection from OPEN to its end, and closes it.
func (c *Session) Run() {
	var wg sync.WaitGroup
	wg.Go(func() {
		<-c.ctx.Done()
		_ = c.conn.SetReadDeadline(time.Now())
		_ = c.conn.SetWriteDeadline(time.Now().Add(farewell))
	})
	err := c.handshake()
	whole := true
	if err == nil {
		c.post(c.opts.Urgent, Established{})
		wg.Go(func() { whole = c.write() })
		err = c.read()
	}
	c.stop(err)
	why := context.Cause(c.ctx)
	// Sessions that end because we are stopping have lost nobody anything.
	if c.owner.Err() == nil {
		c.post(c.opts.Ordered, Ended{why})
	}
	wg.Wait()

	leave := c.opts.LeaveRoutes
	if errors.Is(why, context.Canceled) && (leave == nil || !leave.Load() || !c.Theirs.Graceful) {
		why = wire.Cease(gobgp.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN, "stopped")
	}
	if whole {
		_, _ = c.conn.Write(wire.AppendNotification(c.out.appendUrgent(nil), why, c.Theirs.Notify))
	}
	_ = c.conn.Close()
}

func (c *Session) handshake() error {
	open, err := c.opts.Ours.Append(nil)
	if err != nil {
		return err
	}
	if _, err := c.conn.Write(open); err != nil {
		return err
	}
	body, err := c.expect(gobgp.BGP_MSG_OPEN, gobgp.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_OPENSENT_STATE)
	if err != nil {
		return err
	}
	theirs, err := c.opts.Ours.Agree(body, c.opts.PeerASN)
	if err != nil {
		return err
	}
	c.Theirs = theirs
	c.post(c.opts.Urgent, Opened{})
	select {
	case <-c.admitted:
	case <-c.ctx.Done():
		return context.Cause(c.ctx)
	}
	if _, err := c.conn.Write(wire.AppendMessage(nil, gobgp.BGP_MSG_KEEPALIVE)); err != nil {
		return err
	}
	_, err = c.expect(gobgp.BGP_MSG_KEEPALIVE, gobgp.BGP_ERROR_SUB_RECEIVE_UNEXPECTED_MESSAGE_IN_OPENCONFIRM_STATE)
	return err
}
