package control

import (
	"net"
	"slices"
	"sync"
	"time"
)

// limitedListener keeps at most maxConnections open. To make room it closes the
// connection that has waited longest for its client, so stalled clients cannot lock
// out a working one. If every connection is being answered, it refuses the new one.
type limitedListener struct {
	net.Listener

	// mu guards open, and the state of each conn.
	mu   sync.Mutex
	open []*conn
}

type conn struct {
	net.Conn
	listener *limitedListener
	// answering is set while a handler runs, and writing during a write. since is
	// when either last changed.
	answering, writing bool
	since              time.Time
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		accepted, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		c := &conn{Conn: accepted, listener: l, since: time.Now()}
		surplus := l.add(c)
		if surplus != nil {
			_ = surplus.Close()
		}
		if surplus != c {
			return c, nil
		}
	}
}

// add returns the connection that must be closed, if any. That may be the new one.
func (l *limitedListener) add(c *conn) (surplus *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open = append(l.open, c)
	if len(l.open) <= maxConnections {
		return nil
	}
	surplus = c
	for _, other := range l.open {
		waitsForClient := !other.answering || other.writing
		if waitsForClient && other.since.Before(surplus.since) {
			surplus = other
		}
	}
	return surplus
}

func (c *conn) update(change func()) {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	change()
	c.since = time.Now()
}

func (c *conn) setAnswering(answering bool) { c.update(func() { c.answering = answering }) }

func (c *conn) Write(p []byte) (int, error) {
	c.update(func() { c.writing = true })
	defer c.update(func() { c.writing = false })
	return c.Conn.Write(p)
}

func (c *conn) Close() error {
	c.update(func() {
		c.listener.open = slices.DeleteFunc(c.listener.open, func(other *conn) bool { return other == c })
	})
	return c.Conn.Close()
}
