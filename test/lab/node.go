package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab/sandbox"
)

// Node is one machine of a lab: a network namespace and a directory.
type Node struct {
	Name string
	// Space provides Namespace, Dir and Do.
	*sandbox.Space

	lab   *Lab
	ports int
	// isBridge is set on the node that stands for a LAN's switch.
	isBridge bool
	// pending are queued `ip` commands, which the next call of IP runs first.
	pending []string
}

// Node returns the node of that name.
func (l *Lab) Node(name string) *Node {
	l.t.Helper()
	n := l.find(name)
	if n == nil {
		l.t.Fatalf("lab: no node %q", name)
	}
	return n
}

func (l *Lab) find(name string) *Node {
	for _, n := range l.nodes {
		if n.Name == name {
			return n
		}
	}
	return nil
}

// ensureNodes creates the named nodes that do not exist yet.
func (l *Lab) ensureNodes(names []string) {
	l.t.Helper()
	var lacking []string
	for _, name := range names {
		if l.find(name) == nil && !slices.Contains(lacking, name) {
			lacking = append(lacking, name)
		}
	}
	spaces, err := l.sandbox.Add(lacking...)
	l.check(err)
	// A new namespace inherits some of these from the machine.
	settings := prefixed("net.ipv4.", []string{"ip_forward=0", "conf.all.rp_filter=0", "conf.default.rp_filter=0", "icmp_ratelimit=0"})
	if l.ipv6 {
		// Make IPv6 addresses behave like IPv4 ones: usable at once, and kept while the link is down.
		settings = append(settings, prefixed("net.ipv6.", []string{
			"conf.default.disable_ipv6=0", "conf.all.accept_dad=0", "conf.default.accept_dad=0", "conf.default.keep_addr_on_down=1", "icmp.ratelimit=0",
		})...)
	}
	for i, space := range spaces {
		n := &Node{Name: lacking[i], Space: space, lab: l}
		l.nodes = append(l.nodes, n)
		n.check(space.Sysctl(settings...))
		n.queueIP("link set lo up")
	}
}

// Must is Do that fails the test on an error.
func (n *Node) Must(f func() error) {
	n.lab.t.Helper()
	n.check(n.Do(f))
}

func (n *Node) check(err error) {
	n.lab.t.Helper()
	if err != nil {
		n.lab.t.Fatalf("in %s: %v", n.Name, err)
	}
}

// Command returns a command that runs in the node, for the caller to start.
func (n *Node) Command(program string, args ...string) *exec.Cmd {
	return sandbox.Command("ip", append([]string{"netns", "exec", n.Namespace, sandbox.Command(program).Path}, args...)...)
}

// Try runs a command to its end and returns its standard output. An error
// includes everything it printed.
func (n *Node) Try(program string, args ...string) (out string, err error) {
	err = n.Spawn(nil, func() (err error) {
		out, err = sandbox.Output(quickExit(sandbox.Command(program, args...)))
		return err
	})
	return out, err
}

// Run is Try that fails the test on an error.
func (n *Node) Run(program string, args ...string) string {
	n.lab.t.Helper()
	out, err := n.Try(need.Program(n.lab.t, program), args...)
	n.lab.check(err)
	return out
}

// IP runs lines of `ip` commands, as in IP("link set eth0 down").
func (n *Node) IP(lines ...string) {
	n.lab.t.Helper()
	if n.pending != nil {
		lines, n.pending = append(n.pending, lines...), nil
	}
	n.check(n.Space.IP(lines...))
}

// queueIP leaves lines to the next call of IP, so that building a node starts `ip` only once.
func (n *Node) queueIP(lines ...string) { n.pending = append(n.pending, lines...) }

// Ethtool sets a port's offloads, as in Ethtool("eth0", "gro", "off").
func (n *Node) Ethtool(port string, settings ...string) {
	n.lab.t.Helper()
	n.check(n.Feed("", "ethtool", append([]string{"-K", port}, settings...)...))
}

// NFT loads an nftables script.
func (n *Node) NFT(script string) {
	n.lab.t.Helper()
	n.check(n.Feed(script+"\n", need.Program(n.lab.t, "nft"), "-f", "-"))
}

// Sysctl sets one of the node's net.* settings.
func (n *Node) Sysctl(key, value string) {
	n.lab.t.Helper()
	n.check(n.Space.Sysctl(key + "=" + value))
}

// Forwarding turns forwarding on or off in every family that the lab has.
func (n *Node) Forwarding(on bool) {
	n.lab.t.Helper()
	value := map[bool]string{false: "0", true: "1"}[on]
	n.Sysctl("net.ipv4.ip_forward", value)
	if n.lab.ipv6 {
		n.Sysctl("net.ipv6.conf.all.forwarding", value)
	}
}

// WriteFile writes a file in the node's directory and returns its path.
func (n *Node) WriteFile(name, text string) string {
	n.lab.t.Helper()
	path := filepath.Join(n.Dir, name)
	n.lab.check(os.WriteFile(path, []byte(text), 0o644))
	return path
}

// Listen opens a TCP listener that is closed when the test ends.
func (n *Node) Listen(address string) (listener net.Listener) {
	n.lab.t.Helper()
	n.bind(address, func() (err error) {
		listener, err = net.Listen(network("tcp", address), address)
		return err
	})
	n.lab.t.Cleanup(func() { listener.Close() })
	return listener
}

// ListenUDP opens a UDP socket that is closed when the test ends.
func (n *Node) ListenUDP(address string) (conn *net.UDPConn) {
	n.lab.t.Helper()
	n.bind(address, func() (err error) {
		conn, err = net.ListenUDP(network("udp", address), net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)))
		return err
	})
	n.lab.t.Cleanup(func() { conn.Close() })
	return conn
}

// bind retries while the port is in use. A socket that was just closed can live on
// for a moment in a child that another test has forked and not yet executed.
func (n *Node) bind(address string, open func() error) {
	n.lab.t.Helper()
	n.lab.Wait(address+" to be free in "+n.Name, func() error {
		err := n.Do(open)
		if !errors.Is(err, unix.EADDRINUSE) {
			n.check(err)
		}
		return err
	})
}

// DialContext connects from the node. It takes no host names: the resolver
// would ask from outside the lab.
func (n *Node) DialContext(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, err
	}
	err = n.Do(func() (err error) {
		conn, err = (&net.Dialer{Timeout: n.lab.Patience}).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// BGPRoutes returns the routes that a BGP daemon put in the node's kernel,
// each with its gateway.
func (n *Node) BGPRoutes() map[netip.Prefix]netip.Addr {
	n.lab.t.Helper()
	routes, family := map[netip.Prefix]netip.Addr{}, netlink.FAMILY_V4
	if n.lab.ipv6 {
		family = netlink.FAMILY_ALL
	}
	n.lab.Wait("an undisturbed dump of "+n.Name+"'s routes", func() error {
		clear(routes)
		return n.Do(func() error {
			return netlink.RouteListFilteredIter(family, &netlink.Route{}, 0, func(r netlink.Route) bool {
				if r.Dst != nil && (r.Protocol == unix.RTPROT_BGP || r.Protocol == unix.RTPROT_BIRD) {
					address, _ := netip.AddrFromSlice(r.Dst.IP)
					bits, _ := r.Dst.Mask.Size()
					gateway, _ := netip.AddrFromSlice(r.Gw)
					routes[netip.PrefixFrom(address.Unmap(), bits)] = gateway.Unmap()
				}
				return true
			})
		})
	})
	return routes
}

// WaitRoute waits until the node's kernel has a BGP route by that gateway, or,
// with an empty gateway, has none.
func (n *Node) WaitRoute(prefix, gateway string) {
	n.lab.t.Helper()
	want, _ := netip.ParseAddr(gateway)
	n.lab.Wait(fmt.Sprintf("%s's route to %s", n.Name, prefix), func() error {
		return Equal(n.BGPRoutes()[netip.MustParsePrefix(prefix)], want)
	})
}
