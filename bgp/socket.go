package bgp

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	defaultPort = 179
	dialTimeout = 5 * time.Second
	// unsentLimit keeps what waits in the kernel short, so that an urgent
	// message is not stuck behind megabytes of routes.
	unsentLimit = 128 << 10
	// networkControl is DSCP CS6, as routers mark their own sessions.
	networkControl = 0xc0
)

func (s *Speaker) listen() error {
	at := s.opts.Listen
	if !at.IsValid() {
		return nil
	}
	var lc net.ListenConfig
	lc.SetMultipathTCP(false) // Multipath sockets cannot carry MD5 signatures.
	err := s.opts.Enter(func() (err error) {
		s.listener, err = lc.Listen(s.ctx, "tcp4", at.String())
		return err
	})
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return fmt.Errorf(`bgp.listen: %s is in use; stop the other BGP daemon, choose another port, or set listen: "off"`, at)
	case errors.Is(err, unix.EACCES):
		return fmt.Errorf("bgp.listen: no permission to bind %s; run as root, grant CAP_NET_BIND_SERVICE, or choose a port above 1023", at)
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return fmt.Errorf("bgp.listen: %s is not an address of this machine; use one that is, or 0.0.0.0", at.Addr())
	case err != nil:
		return fmt.Errorf("bgp.listen: %w", err)
	}
	return nil
}

func (s *Speaker) accept() {
	for {
		conn, err := s.listener.Accept()
		if err != nil {
			// Out of descriptors, most likely; the sessions that exist go on.
			select {
			case <-s.ctx.Done():
				return
			case <-time.After(tickInterval):
				continue
			}
		}
		if s.Do(s.ctx, func() { s.accepted(conn) }) != nil {
			_ = conn.Close()
		}
	}
}

func (s *Speaker) dial(n *Neighbor) (conn net.Conn, err error) {
	d := net.Dialer{Timeout: dialTimeout, Control: func(_, _ string, raw syscall.RawConn) error {
		return control(raw, func(fd int) error {
			if n.Password != "" {
				if err := setPassword(fd, n.Address, n.Password); err != nil {
					return err
				}
			}
			return s.tune(fd, n)
		})
	}}
	d.SetMultipathTCP(false)
	local := n.LocalAddress
	if at := s.opts.Listen.Addr(); !local.IsValid() && at.IsValid() && !at.IsUnspecified() {
		local = at
	}
	if local.IsValid() {
		d.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(local, 0))
	}
	err = s.opts.Enter(func() (err error) {
		conn, err = d.DialContext(s.ctx, "tcp4", netip.AddrPortFrom(n.Address, cmp.Or(n.Port, defaultPort)).String())
		return err
	})
	return conn, err
}

func (s *Speaker) tune(fd int, n *Neighbor) error {
	ttl := 255
	if n.ASN != s.opts.ASN {
		ttl = max(1, int(n.Multihop))
	}
	return errors.Join(
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TTL, ttl),
		unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, networkControl),
		unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentLimit),
	)
}

// setPasswords gives the listening socket the keys of these neighbours alone.
func (s *Speaker) setPasswords(neighbors []Neighbor) error {
	if s.listener == nil {
		return nil
	}
	keys := map[netip.Addr]string{}
	for _, n := range s.opts.Neighbors {
		keys[n.Address] = ""
	}
	for _, n := range neighbors {
		keys[n.Address] = n.Password
	}
	return withSocket(s.listener, func(fd int) error {
		for a, key := range keys {
			// Removing a key that is not there fails, harmlessly.
			if err := setPassword(fd, a, key); err != nil && key != "" {
				return fmt.Errorf("neighbor %s: %w", a, err)
			}
		}
		return nil
	})
}

// setPassword sets the TCP MD5 key of RFC 2385; an empty one removes it.
func setPassword(fd int, peer netip.Addr, password string) error {
	sig := unix.TCPMD5Sig{Keylen: uint16(len(password))}
	if len(password) > len(sig.Key) {
		return fmt.Errorf("the password is longer than %d bytes", len(sig.Key))
	}
	sig.Addr.Family = unix.AF_INET
	copy(sig.Addr.Data[2:], peer.AsSlice())
	copy(sig.Key[:], password)
	if err := unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG, &sig); err != nil {
		return fmt.Errorf("setting the password (the kernel needs CONFIG_TCP_MD5SIG): %w", err)
	}
	return nil
}

func withSocket(socket any, f func(fd int) error) error {
	sc, ok := socket.(syscall.Conn)
	if !ok {
		return errors.New("not a socket")
	}
	raw, err := sc.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, f)
}

func control(raw syscall.RawConn, f func(fd int) error) error {
	var inner error
	err := raw.Control(func(fd uintptr) { inner = f(int(fd)) })
	return cmp.Or(err, inner)
}

func addrOf(a net.Addr) netip.Addr {
	tcp, _ := a.(*net.TCPAddr)
	return tcp.AddrPort().Addr().Unmap()
}
