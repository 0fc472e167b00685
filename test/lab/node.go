package lab

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// The main thread's namespace counts as the whole process's. Reserving that
// thread keeps Do from ever moving it into a lab.
func init() { runtime.LockOSThread() }

// Node is one machine of a lab: a network namespace and a directory.
type Node struct {
	Name string
	// Namespace is the name that `ip netns` knows it by.
	Namespace string
	Dir       string

	lab    *Lab
	handle netns.NsHandle
	ports  int
	// bridges is set on the node of a LAN.
	bridges bool
	// pending are `ip` commands that wait for the next ones.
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

// ensureNodes makes those of the nodes that the lab lacks.
func (l *Lab) ensureNodes(names []string) {
	l.t.Helper()
	known, lines := len(l.nodes), ""
	for _, name := range names {
		if l.find(name) == nil {
			n := &Node{Name: name, Namespace: l.name + "-" + name, Dir: filepath.Join(l.Dir, name), lab: l, handle: netns.None()}
			l.check(os.Mkdir(n.Dir, 0o755))
			l.nodes, lines = append(l.nodes, n), lines+"netns add "+n.Namespace+"\n"
		}
	}
	if lines == "" {
		return
	}
	cmd := exec.Command(need.Program(l.t, "ip"), "-batch", "-")
	cmd.Stdin = strings.NewReader(lines)
	_, err := output(cmd)
	l.check(err)
	for _, n := range l.nodes[known:] {
		n.handle, err = netns.GetFromName(n.Namespace)
		l.check(err)
		// A new namespace inherits some of these from the machine.
		for _, key := range []string{"ip_forward", "conf.all.rp_filter", "conf.default.rp_filter", "icmp_ratelimit"} {
			n.Sysctl("net.ipv4."+key, "0")
		}
		if l.ipv6 {
			// As in IPv4, an address works at once and outlasts its link's going down.
			for _, setting := range []string{"conf.default.disable_ipv6 0", "conf.all.accept_dad 0", "conf.default.accept_dad 0", "conf.default.keep_addr_on_down 1", "icmp.ratelimit 0"} {
				key, value, _ := strings.Cut(setting, " ")
				n.Sysctl("net.ipv6."+key, value)
			}
		}
		n.later("link set lo up")
	}
}

func (n *Node) close() { n.handle.Close() }

// Do runs f inside the node. Sockets that f opens stay there wherever they are
// used later, but goroutines that it starts are outside.
func (n *Node) Do(f func() error) error {
	done := make(chan error, 1)
	go func() {
		// Never unlocked, so that the thread ends with the goroutine.
		runtime.LockOSThread()
		err := fmt.Errorf("the function run in %s did not return", n.Name)
		defer func() { done <- err }()
		if failure := netns.Set(n.handle); failure != nil {
			err = fmt.Errorf("entering %s: %w", n.Name, failure)
			return
		}
		err = f()
	}()
	return <-done
}

// Must is Do that fails the test on an error.
func (n *Node) Must(f func() error) {
	n.lab.t.Helper()
	if err := n.Do(f); err != nil {
		n.lab.t.Fatalf("in %s: %v", n.Name, err)
	}
}

// Command prepares a command that enters the node by itself, for a caller that
// has to start it.
func (n *Node) Command(program string, args ...string) *exec.Cmd {
	return command("ip", append([]string{"netns", "exec", n.Namespace, command(program).Path}, args...)...)
}

func command(program string, args ...string) *exec.Cmd {
	if path, ok := need.Find(program); ok {
		program = path
	}
	return exec.Command(program, args...)
}

// spawn is Do for a function that starts programs. They see the node's own /sys,
// and in place of each of the private directories the node's of the same name.
func (n *Node) spawn(private []string, f func() error) error {
	return n.Do(func() error {
		// Each step needs the one before, or it would change the machine's mounts.
		if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
			return fmt.Errorf("making a mount namespace: %w", err)
		}
		if err := unix.Mount("", "/", "", unix.MS_SLAVE|unix.MS_REC, ""); err != nil {
			return fmt.Errorf("keeping mounts to the node: %w", err)
		}
		_ = unix.Unmount("/sys", unix.MNT_DETACH) // or else it is covered
		if err := unix.Mount(n.Namespace, "/sys", "sysfs", 0, ""); err != nil {
			return fmt.Errorf("mounting /sys: %w", err)
		}
		for _, dir := range private {
			if err := unix.Mount(filepath.Join(n.Dir, filepath.Base(dir)), dir, "", unix.MS_BIND, ""); err != nil {
				return fmt.Errorf("mounting %s: %w", dir, err)
			}
		}
		return f()
	})
}

// Try runs a command to its end and returns its standard output. An error
// includes everything it printed.
func (n *Node) Try(program string, args ...string) (out string, err error) {
	err = n.spawn(nil, func() (err error) {
		out, err = output(quickExit(command(program, args...)))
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

func output(cmd *exec.Cmd) (string, error) {
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", cmd, err, out, stderr.String())
	}
	return string(out), err
}

// IP runs lines of `ip` commands, as in IP("link set eth0 down").
func (n *Node) IP(lines ...string) {
	n.lab.t.Helper()
	if n.pending != nil {
		lines, n.pending = append(n.pending, lines...), nil
	}
	if len(lines) > 0 {
		n.configure(strings.Join(lines, "\n")+"\n", "ip", "-batch", "-")
	}
}

// later leaves lines to the next call of IP. Starting programs is most of what
// building a lab costs.
func (n *Node) later(lines ...string) { n.pending = append(n.pending, lines...) }

// Ethtool sets a port's offloads, as in Ethtool("eth0", "gro", "off").
func (n *Node) Ethtool(port string, settings ...string) {
	n.lab.t.Helper()
	n.configure("", "ethtool", append([]string{"-K", port}, settings...)...)
}

// NFT loads an nftables script.
func (n *Node) NFT(script string) {
	n.lab.t.Helper()
	n.configure(script+"\n", "nft", "-f", "-")
}

// configure spares programs that never read /sys the cost of mounting it.
func (n *Node) configure(input, program string, args ...string) {
	n.lab.t.Helper()
	cmd := exec.Command(need.Program(n.lab.t, program), args...)
	cmd.Stdin = strings.NewReader(input)
	n.Must(func() error {
		if _, err := output(cmd); err != nil {
			return fmt.Errorf("%w%.2000s", err, input)
		}
		return nil
	})
}

// Sysctl sets one of the node's net.* settings.
func (n *Node) Sysctl(key, value string) {
	n.lab.t.Helper()
	rest, ok := strings.CutPrefix(key, "net.")
	if !ok {
		n.lab.t.Fatalf("lab: %s is not a setting of a network namespace", key)
	}
	n.Must(func() error {
		return os.WriteFile("/proc/sys/net/"+strings.ReplaceAll(rest, ".", "/"), []byte(value), 0)
	})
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
	n.Must(func() (err error) {
		listener, err = net.Listen(network("tcp", address), address)
		return err
	})
	n.lab.t.Cleanup(func() { listener.Close() })
	return listener
}

// ListenUDP opens a UDP socket that is closed when the test ends.
func (n *Node) ListenUDP(address string) (conn *net.UDPConn) {
	n.lab.t.Helper()
	n.Must(func() (err error) {
		conn, err = net.ListenUDP(network("udp", address), net.UDPAddrFromAddrPort(netip.MustParseAddrPort(address)))
		return err
	})
	n.lab.t.Cleanup(func() { conn.Close() })
	return conn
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
