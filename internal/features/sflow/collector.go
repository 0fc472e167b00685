package sflow

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// reconnectAfter is the least time between two attempts to open a collector's socket.
const reconnectAfter = time.Second

// collector has a socket of its own, so that datagrams that wait for one collector's
// neighbor or link take no room from the others.
type collector struct {
	address netip.AddrPort
	// conn is nil while there is no route.
	conn      *net.UDPConn
	attempted time.Time
	// sequence numbers the datagrams, those that could not be sent included.
	sequence uint32

	sent, failed uint64
	lastError    error
	lastErrorAt  time.Time
}

// connect returns the address that datagrams are sent from, if they can be.
func (c *collector) connect(now time.Time) (local netip.Addr) {
	if c.conn == nil && now.Sub(c.attempted) >= reconnectAfter {
		var err error
		c.attempted = now
		c.conn, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(c.address))
		c.note(err, now)
	}
	if c.conn == nil {
		return netip.Addr{}
	}
	return c.conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
}

// send never waits. A datagram for which the socket has no room is lost.
func (c *collector) send(datagram []byte, now time.Time) {
	err := c.write(datagram)
	if errors.Is(err, unix.ECONNREFUSED) {
		// That was the answer to an earlier datagram, and the collector may be back.
		c.note(err, now)
		err = c.write(datagram)
	}
	c.note(err, now)
	if err == nil {
		c.sent++
		return
	}
	c.failed++
	if !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.ENOBUFS) && !errors.Is(err, unix.ECONNREFUSED) {
		c.close() // The socket's source address may be gone.
	}
}

func (c *collector) write(datagram []byte) error {
	raw, err := c.conn.SyscallConn()
	if err != nil {
		return err
	}
	var failed error
	err = raw.Control(func(fd uintptr) { _, failed = unix.Write(int(fd), datagram) })
	return cmp.Or(err, failed)
}

func (c *collector) note(err error, now time.Time) {
	var errno unix.Errno
	switch {
	case err == nil:
		return
	case errors.Is(err, unix.EAGAIN):
		err = errors.New("datagrams leave too slowly, or the next hop does not answer")
	case errors.As(err, &errno):
		err = errno
	}
	c.lastError, c.lastErrorAt = err, now
}

func (c *collector) close() {
	if c.conn != nil {
		_ = c.conn.Close() // Nothing is buffered in the process.
		c.conn = nil
	}
}
