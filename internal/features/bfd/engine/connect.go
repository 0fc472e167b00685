package engine

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/features/bfd/session"
	"github.com/asnfwd/asnfwd/internal/features/bfd/udp"
	"github.com/asnfwd/asnfwd/internal/linux"
	"github.com/asnfwd/asnfwd/internal/wake"
)

const (
	singleHopPort = 3784 // RFC 5881
	multihopPort  = 4784 // RFC 5883
	// Source ports must be from this one to 65535.
	firstSourcePort = 49152
)

// keepConnected gives each session its sockets. It looks again at sessions that
// are not up, because a route or a port may have become available.
func (e *Engine) keepConnected(ctx context.Context) {
	ticker := time.NewTicker(session.SlowInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-e.wakeConnect:
		case <-ctx.Done():
			return
		}
		e.mu.Lock()
		waiting := slices.DeleteFunc(slices.Collect(maps.Values(e.peers)), func(p *peer) bool { return p.state == session.Up })
		e.mu.Unlock()
		for _, p := range waiting {
			port, err := portToward(p.Address)
			e.mu.Lock()
			if err == nil && e.peers[p.Address] == p && p.state != session.Up {
				err = e.connect(p, port)
			}
			p.cannotSend = err
			e.mu.Unlock()
		}
		e.closeUnusedReceivers()
	}
}

func (e *Engine) connect(p *peer, port uint16) (err error) {
	if e.receivers[port] == nil {
		socket, err := udp.Listen(netip.AddrPortFrom(netip.Addr{}, port))
		if errors.Is(err, unix.EADDRINUSE) {
			return fmt.Errorf("another program, such as FRR's bfdd or BIRD, has UDP port %d (%w); let that program watch this peer, or stop it", port, unix.EADDRINUSE)
		} else if err != nil {
			return err
		}
		e.receivers[port] = socket
		e.running.Go(func() { e.listen(port, socket) })
	}
	if p.sender == nil {
		if p.sender, err = openSender(p.Source); err != nil {
			return err
		}
	}
	p.port = port
	wake.Signal(e.wakeTimers)
	return nil
}

func (e *Engine) listen(port uint16, socket *udp.Socket) {
	for socket.Wait() == nil {
		e.mu.Lock()
		e.receive(port, socket)
		e.mu.Unlock()
		wake.Signal(e.wakeTimers) // A packet can bring a session's timers forward.
	}
}

// closeUnusedReceivers frees the ports that no session uses, for other BFD daemons.
func (e *Engine) closeUnusedReceivers() {
	e.mu.Lock()
	defer e.mu.Unlock()
	used := map[uint16]bool{}
	for _, p := range e.peers {
		used[p.port] = true
	}
	for port, socket := range e.receivers {
		if !used[port] {
			socket.Close()
			delete(e.receivers, port)
		}
	}
}

// openSender opens the socket that one session sends from. The source may be unset.
func openSender(source netip.Addr) (socket *udp.Socket, err error) {
	const tries = 20
	for range tries {
		socket, err = udp.Listen(netip.AddrPortFrom(source, firstSourcePort+rand.N[uint16](1<<16-firstSourcePort)))
		if !errors.Is(err, unix.EADDRINUSE) {
			break
		}
	}
	return socket, err
}

// portToward returns the single-hop port for a peer on one of this machine's
// links, and the multihop port for any other.
func portToward(peer netip.Addr) (uint16, error) {
	routes, err := netlink.RouteGetWithOptions(peer.AsSlice(), &netlink.RouteGetOptions{Mark: linux.MarkKernelRoutes})
	if err != nil || len(routes) == 0 {
		return 0, errors.New("this machine has no route to it")
	}
	if routes[0].Gw == nil && routes[0].Via == nil {
		return singleHopPort, nil
	}
	return multihopPort, nil
}
