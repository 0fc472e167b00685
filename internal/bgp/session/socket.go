package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	dialTimeout = 5 * time.Second
	// unsentLimit keeps what waits in the kernel short, so that an urgent
	// message is not stuck behind megabytes of routes.
	unsentLimit = 128 << 10
	// networkControl is DSCP CS6, as routers mark their own sessions.
	networkControl = 0xc0
)

// Far describes the far end of a connection.
type Far struct {
	Address netip.AddrPort
	// Local is the address to call from; unset means any.
	Local    netip.Addr
	Password string
	TTL      int
}

func network(a netip.Addr) string {
	if a.Is4() {
		return "tcp4"
	}
	return "tcp6"
}

// Listener accepts the connections of one address family.
type Listener struct {
	net.Listener
	// keys are the passwords that the socket has.
	keys map[netip.Addr]string
}

// Listen opens a listening socket.
func Listen(ctx context.Context, at netip.AddrPort) (*Listener, error) {
	var lc net.ListenConfig
	lc.SetMultipathTCP(false) // Multipath sockets cannot carry MD5 signatures.
	l, err := lc.Listen(ctx, network(at.Addr()), at.String())
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return nil, fmt.Errorf(`bgp.listen: %s is in use; stop the other BGP daemon, choose another port, or set listen: "off"`, at)
	case errors.Is(err, unix.EACCES):
		return nil, fmt.Errorf("bgp.listen: no permission to bind %s; run as root, grant CAP_NET_BIND_SERVICE, or choose a port above 1023", at)
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return nil, fmt.Errorf("bgp.listen: %s is not an address of this machine; use one that is, or 0.0.0.0", at.Addr())
	case err != nil:
		return nil, fmt.Errorf("bgp.listen: %w", err)
	}
	return &Listener{Listener: l, keys: map[netip.Addr]string{}}, nil
}

// SetPasswords replaces the socket's TCP MD5 keys.
func (l *Listener) SetPasswords(keys map[netip.Addr]string) error {
	return withSocket(l.Listener, func(fd int) error {
		for a := range l.keys {
			if keys[a] == "" {
				_ = setPassword(fd, a, "") // What fails to go keeps out nobody who is wanted.
				delete(l.keys, a)
			}
		}
		for a, key := range keys {
			if key == l.keys[a] || a.Is4() != AddrOf(l.Addr()).Is4() {
				continue
			}
			if err := setPassword(fd, a, key); err != nil {
				return fmt.Errorf("neighbor %s: %w", a, err)
			}
			l.keys[a] = key
		}
		return nil
	})
}

// Dial connects to a neighbor.
func Dial(ctx context.Context, to Far) (net.Conn, error) {
	d := net.Dialer{Timeout: dialTimeout, Control: func(_, _ string, raw syscall.RawConn) error {
		return control(raw, func(fd int) error {
			if to.Password != "" {
				if err := setPassword(fd, to.Address.Addr(), to.Password); err != nil {
					return err
				}
			}
			return to.tune(fd)
		})
	}}
	d.SetMultipathTCP(false)
	if to.Local.IsValid() {
		d.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(to.Local, 0))
	}
	return d.DialContext(ctx, network(to.Address.Addr()), to.Address.String())
}

// Tune sets up an accepted connection as Dial does its own.
func Tune(conn net.Conn, from Far) error { return withSocket(conn, from.tune) }

func (f Far) tune(fd int) error {
	level, hops, class := unix.IPPROTO_IP, unix.IP_TTL, unix.IP_TOS
	if f.Address.Addr().Is6() {
		level, hops, class = unix.IPPROTO_IPV6, unix.IPV6_UNICAST_HOPS, unix.IPV6_TCLASS
	}
	return errors.Join(
		unix.SetsockoptInt(fd, level, hops, f.TTL),
		unix.SetsockoptInt(fd, level, class, networkControl),
		unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentLimit),
	)
}

// Subnets returns the addresses, each with its subnet's length, of the interface
// that has a local address.
func Subnets(local netip.Addr) []netip.Prefix {
	links, _ := net.Interfaces()
	for _, link := range links {
		var subnets []netip.Prefix
		addresses, _ := link.Addrs()
		for _, a := range addresses {
			if p, err := netip.ParsePrefix(a.String()); err == nil && !p.Addr().IsLinkLocalUnicast() || p.Addr() == local {
				subnets = append(subnets, p)
			}
		}
		if slices.ContainsFunc(subnets, func(p netip.Prefix) bool { return p.Addr() == local }) {
			return subnets
		}
	}
	return nil
}

// setPassword sets the TCP MD5 key of RFC 2385; an empty one removes it.
func setPassword(fd int, peer netip.Addr, password string) error {
	sig := unix.TCPMD5Sig{Keylen: uint16(len(password))}
	if len(password) > len(sig.Key) {
		return fmt.Errorf("the password is longer than %d bytes", len(sig.Key))
	}
	// The address follows the port and, in IPv6, the flow label.
	sig.Addr.Family = unix.AF_INET
	if peer.Is4() {
		copy(sig.Addr.Data[2:], peer.AsSlice())
	} else {
		sig.Addr.Family = unix.AF_INET6
		copy(sig.Addr.Data[6:], peer.AsSlice())
	}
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

// AddrPortOf returns one end of a TCP connection.
func AddrPortOf(a net.Addr) netip.AddrPort {
	tcp, _ := a.(*net.TCPAddr)
	return tcp.AddrPort()
}

// AddrOf returns the address of one end of a TCP connection.
func AddrOf(a net.Addr) netip.Addr { return AddrPortOf(a).Addr().Unmap() }
