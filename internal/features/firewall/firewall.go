// Package firewall keeps the nftables table that box.firewall describes. The
// flows are the kernel's connection tracking; none are kept here.
//
// The table outlives the process, however that ends, so that the hosts inside
// are never exposed. Only Remove takes it away.
package firewall

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/config"
)

// socketBuffer holds the largest batch, and the kernel's echo of it.
const socketBuffer = 8 << 20

var table = &nftables.Table{Family: nftables.TableFamilyINet, Name: "asnfwd_firewall"}

// Firewall is a table that is kept as configured. Any goroutine may use it.
type Firewall struct {
	log     *slog.Logger
	ipv6    bool
	watch   []*netlink.Conn
	running sync.WaitGroup

	// mu guards the rest.
	mu   sync.Mutex
	conn *nftables.Conn
	// sender is how the kernel's news names conn.
	sender uint32
	box    config.Box
	// sides is what the table was last written for.
	sides  []side
	fault  error
	closed bool
}

// Open writes the table of a box that has a firewall section, in place of any
// that is there, and writes it again whenever somebody else changes it.
// ipv6 says whether the box takes that family too; it is filtered either way.
func Open(box config.Box, ipv6 bool, log *slog.Logger) (*Firewall, error) {
	f := &Firewall{log: log, box: box, ipv6: ipv6}
	// Listening comes before writing, so that no change falls between them.
	err := f.listen()
	if err == nil {
		err = f.write(*box.Firewall)
	}
	if err != nil {
		f.Close()
		return nil, explain(err)
	}
	f.follow()
	return f, nil
}

func explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("box.firewall: %w; run asnfwd as root, or with CAP_NET_ADMIN", err)
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, unix.EPROTONOSUPPORT):
		return fmt.Errorf("box.firewall: %w; the kernel needs nftables with nft_ct and nft_fib_inet, and connection tracking with labels", err)
	}
	return fmt.Errorf("box.firewall: %w", err)
}

// Replace changes the rules all at once, or not at all. Tracked connections stay.
func (f *Firewall) Replace(next config.Firewall) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return explain(f.write(next))
}

func (f *Firewall) write(wall config.Firewall) error {
	sides, err := f.readSides(wall)
	if err != nil {
		return err
	}
	// The chains stay and only their rules change, so that no packet falls
	// between an old hook and a new one. That fails if somebody has put another
	// chain under one of our names.
	if err = f.commit(wall, sides, false); err != nil {
		err = f.commit(wall, sides, true)
	}
	if err != nil {
		return fmt.Errorf("writing the nftables table %s: %w", table.Name, firstOf(err))
	}
	f.box.Firewall, f.sides, f.fault = &wall, sides, nil
	return nil
}

// firstOf keeps one of the errors of a batch, which has one for each rule.
func firstOf(err error) error {
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return errno
	}
	return err
}

func (f *Firewall) commit(wall config.Firewall, sides []side, anew bool) (err error) {
	if f.conn == nil {
		if f.conn, err = nftables.New(nftables.AsLasting(), nftables.WithSockOptions(f.prepare)); err != nil {
			return err
		}
	}
	if f.conn.AddTable(table); anew {
		f.conn.DelTable(table)
		f.conn.AddTable(table)
	}
	f.conn.FlushTable(table)
	addRules(f.conn, wall, sides, f.ipv6)
	if err = f.conn.Flush(); err != nil {
		f.hangUp() // Answers may be left unread.
	}
	return err
}

func (f *Firewall) hangUp() {
	if f.conn != nil {
		_ = f.conn.CloseLasting()
		f.conn = nil
	}
}

func (f *Firewall) prepare(c *netlink.Conn) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	return raw.Control(func(fd uintptr) {
		// Without these, only a long list of ports fails.
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer)
		_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
		if address, _ := unix.Getsockname(int(fd)); address != nil {
			f.sender = address.(*unix.SockaddrNetlink).Pid
		}
	})
}

// side is a link that the box takes packets from: a port, or a macvlan on one.
type side struct {
	name   string
	slot   int
	inside bool
}

func (f *Firewall) readSides(wall config.Firewall) (sides []side, _ error) {
	links, err := kernel.Links()
	for _, p := range ports.Find(f.box, links) {
		inside := p.Slot < len(f.box.Edge) && slices.Contains(wall.Inside, f.box.Edge[p.Slot])
		sides = append(sides, side{p.Name, p.Slot, inside})
	}
	return sides, err
}

// Status is what a firewall has done.
type Status struct {
	// Dropped and Dropped6 count packets since the table was made, which may be
	// before this process started.
	Dropped, Dropped6 uint64
	Warnings          []string
}

// Status reads the table's counters.
func (f *Firewall) Status() (s Status) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.fault != nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("the hosts inside may be exposed: %v", f.fault))
	}
	objects, _ := new(nftables.Conn).GetObjects(table) // If it is gone, it is about to be written again.
	for _, object := range objects {
		switch c, _ := object.(*nftables.CounterObj); {
		case c == nil:
		case c.Name == counters[unix.NFPROTO_IPV4]:
			s.Dropped = c.Packets
		case c.Name == counters[unix.NFPROTO_IPV6]:
			s.Dropped6 = c.Packets
		}
	}
	return s
}

// Close leaves the table as it is.
func (f *Firewall) Close() {
	f.mu.Lock()
	f.closed = true
	f.hangUp()
	f.mu.Unlock()
	for _, c := range f.watch {
		_ = c.Close()
	}
	f.running.Wait()
}

// Remove deletes the table, if there is one.
func Remove() error {
	var conn nftables.Conn
	// Whoever cannot list tables, for want of nftables or of rights, has made none.
	tables, _ := conn.ListTablesOfFamily(table.Family)
	if !slices.ContainsFunc(tables, func(t *nftables.Table) bool { return t.Name == table.Name }) {
		return nil
	}
	conn.DelTable(table)
	if err := conn.Flush(); err != nil {
		return fmt.Errorf("deleting the nftables table %s: %w", table.Name, err)
	}
	return nil
}
