package machine

import (
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

// scenario is one way to set a router up.
type scenario struct {
	// prepare, if set, changes the network once, before anything is observed.
	prepare func(*network)
	// setUp changes the machine, and undo changes it back.
	setUp, undo func(*network)
	// observe sends packets of one family and describes what became of them, in
	// words that do not depend on timing. It may be called many times. The
	// default is (*network).probe.
	observe func(*network, lab.Family) string
	// hooks is what `auto` must choose while the machine is set up, for the
	// edge and the core port: "tc xdp".
	hooks string
	// reason is part of what `status` must say about a port that left XDP.
	reason string
}

// compare runs a scenario without a box, and then with one: set up before the
// box starts, undone while it runs, and set up again while it runs.
func (s scenario) compare(t *testing.T) {
	t.Parallel()
	plain := s.newNetwork(t, "")
	untouched := s.observeAll(plain)
	s.setUp(plain)
	changed := s.observeAll(plain)
	if changed == untouched {
		t.Fatalf("the scenario changes nothing on a plain router:\n%s", changed)
	}

	n := s.newNetwork(t, "auto")
	expect := func(when, hooks, reason, want string) {
		t.Helper()
		n.waitHooks(hooks, reason)
		got := s.observeAll(n)
		if got != want {
			t.Errorf("%s, with a box:\n%s\nwithout:\n%s", when, got, want)
		}
	}
	s.setUp(n)
	n.Start()
	programs := n.xdpPrograms()
	expect("set up before the start", s.hooks, s.reason, changed)
	s.undo(n)
	expect("undone", "xdp xdp", "", untouched)
	s.setUp(n)
	expect("set up while the box runs", s.hooks, s.reason, changed)
	now := n.xdpPrograms()
	if now != programs {
		t.Errorf("the XDP programs were %v and are %v, which would have reset a NIC's link", programs, now)
	}
}

func (s scenario) newNetwork(t *testing.T, datapath string) *network {
	n := newNetwork(t, datapath)
	if s.prepare != nil {
		s.prepare(n)
	}
	return n
}

func (s scenario) observeAll(n *network) string {
	observe := s.observe
	if observe == nil {
		observe = (*network).probe
	}
	var lines []string
	for _, f := range lab.Families {
		n.waitReachable(f)
		lines = append(lines, fmt.Sprintf("%v: %s", f, observe(n, f)))
	}
	return strings.Join(lines, "\n")
}

// network is a dual-stack chain. Its Boxes are empty if it has plain routers.
type network struct {
	*lab.Chain
	t *testing.T
	// machine is the router under test, whose ports are edge and core.
	machine *lab.Node
}

// newNetwork starts nothing. datapath is the machine's, or "" for no boxes.
func newNetwork(t *testing.T, datapath string) *network {
	t.Helper()
	need.Linux(t, 6, 3) // Before that, `auto` does not take XDP on a veth.
	o := lab.ChainOptions{IPv6: true}
	if datapath != "" {
		o.Datapath = [2]string{datapath, "tun"}
	}
	c := lab.NewChain(t, o)
	return &network{c, t, c.Node("box1")}
}

// sh runs shell commands on the machine, and stops at the first that fails.
func (n *network) sh(lines ...string) string {
	n.t.Helper()
	return n.machine.Run("sh", "-ec", "PATH=$PATH:/usr/sbin:/sbin\n"+strings.Join(lines, "\n"))
}

// commands returns a setUp or an undo that runs shell commands.
func commands(lines ...string) func(*network) {
	return func(n *network) { n.sh(lines...) }
}

// waitHooks waits until the machine's ports are on these hooks, as in "tc xdp".
func (n *network) waitHooks(want, reason string) {
	n.t.Helper()
	n.Wait("the ports to be on "+want, func() error {
		var hooks, reasons []string
		for _, p := range n.Boxes[0].Status().Ports {
			hooks, reasons = append(hooks, p.Hook), append(reasons, p.Reason)
		}
		if strings.Join(hooks, " ") != want || !strings.Contains(strings.Join(reasons, "\n"), reason) {
			return fmt.Errorf("they are on %v because %q, and the reason should hold %q", hooks, reasons, reason)
		}
		return nil
	})
}

// waitWarning waits until `status` has, or no longer has, a warning with this text.
func (n *network) waitWarning(text string, present bool) {
	n.t.Helper()
	n.Wait(fmt.Sprintf("the warning %q to be there: %v", text, present), func() error {
		warnings := strings.Join(n.Boxes[0].Status().Warnings, "\n")
		if strings.Contains(warnings, text) != present {
			return fmt.Errorf("the warnings are %q", warnings)
		}
		return nil
	})
}

// doctor returns the findings of `asnfwd doctor`, a line each: level, text, remedy.
func (n *network) doctor() string {
	n.t.Helper()
	// Its exit status is 1 if it has a warning.
	out, _ := n.machine.Command(lab.FastBinary(n.t), "doctor", "--json", "-c", n.Boxes[0].Config).Output()
	var report struct {
		Findings []struct{ Level, Text, Advice, Command string }
	}
	if err := json.Unmarshal(out, &report); err != nil {
		n.t.Fatalf("%v in %s", err, out)
	}
	var lines []string
	for _, f := range report.Findings {
		lines = append(lines, fmt.Sprintf("%s: %s; %s; %s", f.Level, f.Text, f.Advice, f.Command))
	}
	return strings.Join(lines, "\n")
}

// xdpPrograms returns the IDs of the programs in the edge and the core driver.
func (n *network) xdpPrograms() (ids [2]uint32) {
	for i, port := range []string{"edge", "core"} {
		n.machine.Must(func() error {
			link, err := netlink.LinkByName(port)
			if err == nil && link.Attrs().Xdp != nil {
				ids[i] = link.Attrs().Xdp.ProgId
			}
			return err
		})
	}
	return ids
}

// ends returns the addresses of the host and the server.
func ends(f lab.Family) (host, server netip.Addr) {
	both := f.Addrs(lab.HostAddress, lab.ServerAddress)
	return both[0], both[1]
}

// waitReachable resolves every neighbor, so that the packets that follow are
// not handed to the daemon for that reason.
func (n *network) waitReachable(f lab.Family) {
	n.t.Helper()
	_, server := ends(f)
	n.Wait("the host to ping the server", func() error {
		_, err := n.Host.Try("ping", "-n", "-c1", "-W0.5", server.String())
		return err
	})
}

// The UDP ports that probe sends to. A scenario picks on blockedPort, and must
// let openPort and ping through.
const (
	blockedPort = 23
	openPort    = 9
)

// probe sends a datagram to each port in each direction, and says which
// arrived, and from which address.
func (n *network) probe(f lab.Family) string {
	n.t.Helper()
	host, server := ends(f)
	return fmt.Sprintf("out %v, in %v", n.burst(n.Host, n.Server, server, 1, 10), n.burst(n.Server, n.Host, host, 1, 10))
}

// burst sends count datagrams of some size to blockedPort, and then one at a
// time to openPort until one arrives. It returns the sources of those that
// came to blockedPort before that.
func (n *network) burst(from, to *lab.Node, address netip.Addr, count, size int) []netip.Addr {
	n.t.Helper()
	listen := func(node *lab.Node, a netip.Addr, port uint16) *net.UDPConn {
		return node.ListenUDP(netip.AddrPortFrom(a, port).String())
	}
	anywhere := netip.IPv4Unspecified()
	if address.Is6() {
		anywhere = netip.IPv6Unspecified()
	}
	sender, blocked, open := listen(from, anywhere, 0), listen(to, address, blockedPort), listen(to, address, openPort)
	defer func() { _, _, _ = sender.Close(), blocked.Close(), open.Close() }()
	_ = blocked.SetReadBuffer(4 << 20)
	for range count {
		// One that cannot be sent does not arrive, which is all that counts.
		_, _ = sender.WriteToUDPAddrPort(make([]byte, size), netip.AddrPortFrom(address, blockedPort))
	}
	n.Wait("a datagram to the open port", func() error {
		_, _ = sender.WriteToUDPAddrPort([]byte{0}, netip.AddrPortFrom(address, openPort))
		return lab.Equal(len(drain(open)) > 0, true)
	})
	return drain(blocked)
}

// drain returns the sources of the datagrams that a socket gets until it falls silent.
func drain(socket *net.UDPConn) (sources []netip.Addr) {
	const silence = 50 * time.Millisecond
	buf := make([]byte, 2048)
	for quiet := 0; quiet < 2; {
		// On a busy machine a deadline may pass before the read is even tried.
		_ = socket.SetReadDeadline(time.Now().Add(silence))
		_, from, err := socket.ReadFromUDPAddrPort(buf)
		if err != nil {
			quiet++
			continue
		}
		sources, quiet = append(sources, from.Addr().Unmap()), 0
	}
	return sources
}
