package linux

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// NFTablesGroup is the group of unix.NETLINK_NETFILTER that tells of changes to
// the nftables ruleset.
const NFTablesGroup = 1 << (unix.NFNLGRP_NFTABLES - 1)

// Subscribe opens a socket for the notifications of some groups of a netlink
// protocol. Receive fails with ENOBUFS once if notifications were lost.
func Subscribe(protocol int, groups uint32, c Config) (*Socket, error) {
	s, err := open(unix.AF_NETLINK, unix.SOCK_RAW, protocol, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}, c)
	if err != nil {
		return nil, fmt.Errorf("listening to netlink: %w", err)
	}
	return s, nil
}

// Watcher hands netlink notifications to a function, on a goroutine of its own.
type Watcher struct {
	socket  *Socket
	running sync.WaitGroup
}

// Watch calls handle with each datagram of notifications, which Messages splits.
// A nil datagram says that notifications were lost, so anything may have changed.
func Watch(protocol int, groups uint32, handle func(datagram []byte)) (*Watcher, error) {
	w, err := newWatcher(protocol, groups)
	if err == nil {
		w.running.Go(func() { w.run(handle) })
	}
	return w, err
}

func newWatcher(protocol int, groups uint32) (*Watcher, error) {
	socket, err := Subscribe(protocol, groups, Config{Waits: true, ReadBuffer: 8 << 20})
	if err != nil {
		return nil, err
	}
	return &Watcher{socket: socket}, nil
}

func (w *Watcher) run(handle func([]byte)) {
	buf := make([]byte, DatagramSize)
	for {
		n, _, err := w.socket.Receive(buf, nil)
		switch {
		case errors.Is(err, os.ErrClosed):
			return
		case err == nil:
			handle(buf[:n])
		case !errors.Is(err, unix.EAGAIN):
			handle(nil)
		}
	}
}

// Close stops a Watcher, which may be nil, and waits for its function to return.
func (w *Watcher) Close() {
	if w != nil {
		_ = w.socket.Close()
		w.running.Wait()
	}
}

// WatchLinks calls handle for each link that exists, and then for each change to
// a link. For a link that has gone, only the index is set. The state comes from
// the kernel's own messages: asking for it would wait for the routing lock, which
// is busy just when a link goes down.
func WatchLinks(handle func(link *netlink.LinkAttrs, gone bool)) (*Watcher, error) {
	w, err := newWatcher(unix.NETLINK_ROUTE, unix.RTMGRP_LINK)
	if err == nil {
		l := &linkWatch{socket: w.socket, handle: handle, known: map[int]bool{}}
		w.running.Go(func() {
			l.list()
			w.run(l.take)
		})
	}
	return w, err
}

// linkWatch lists the links on the socket of the notifications, which keeps the
// two in order.
type linkWatch struct {
	socket *Socket
	handle func(*netlink.LinkAttrs, bool)
	// known holds the links that handle has been told of. unlisted holds those that
	// the running listing has yet to name, and is nil until its first reply.
	known, unlisted map[int]bool
	// spoiled is set if the running listing may be incomplete.
	listing, spoiled bool
}

func (l *linkWatch) list() {
	request := AppendRequest(nil, unix.RTM_GETLINK, unix.NLM_F_DUMP, 0, make([]byte, unix.SizeofIfInfomsg))
	err := l.socket.SendWithin(0, [][]byte{request}, nil, nil)
	l.listing, l.spoiled, l.unlisted = err == nil, false, nil
}

func (l *linkWatch) take(datagram []byte) {
	l.spoiled = l.spoiled || datagram == nil
	for kind, m := range Messages(datagram) {
		flags, body := native.Uint16(m[6:]), m[unix.NLMSG_HDRLEN:]
		l.spoiled = l.spoiled || flags&unix.NLM_F_DUMP_INTR != 0
		if flags&unix.NLM_F_MULTI != 0 && l.unlisted == nil {
			l.unlisted = maps.Clone(l.known)
		}
		switch {
		case kind == unix.NLMSG_DONE:
			l.listing = false
			for index := range l.unlisted {
				if !l.spoiled {
					l.remove(index)
				}
			}
		case body[0] != unix.AF_UNSPEC:
			// A bridge reports its ports in the same group, under its own family.
		case kind == unix.RTM_DELLINK:
			l.remove(int(nl.DeserializeIfInfomsg(body).Index))
		case kind == unix.RTM_NEWLINK:
			// The library keeps references to the message.
			if link, err := netlink.LinkDeserialize(nil, slices.Clone(body)); err == nil {
				l.known[link.Attrs().Index] = true
				delete(l.unlisted, link.Attrs().Index)
				l.handle(link.Attrs(), false)
			}
		}
	}
	if l.spoiled && !l.listing {
		l.list()
	}
}

func (l *linkWatch) remove(index int) {
	delete(l.known, index)
	l.handle(&netlink.LinkAttrs{Index: index}, true)
}
