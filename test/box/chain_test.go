package box

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/test/lab"
)

const (
	host   = lab.HostAddress
	server = lab.ServerAddress
)

var serverAddress = netip.MustParseAddr(server)

// variant is one way to run both boxes of the chain.
type variant struct {
	datapath, format string
	overhead         int
}

func (v variant) options(box ...string) lab.ChainOptions {
	return lab.ChainOptions{Datapath: [2]string{v.datapath, v.datapath}, Box: append(box, "format: "+either(v, v.format, "ipip")), IPv6: v.ipv6()}
}

func eachVariant(t *testing.T, f func(*testing.T, variant)) {
	for _, v := range []variant{
		{"tun", "ipip", 20}, {"tun", "udp", 28}, {"tun", "option", 8},
		{"xdp", "ipip", 20}, {"xdp", "udp", 28}, {"xdp", "option", 8},
	} {
		t.Run(v.datapath+"-"+v.format, func(t *testing.T) {
			t.Parallel()
			f(t, v)
		})
	}
}

// eachDatapath is for what does not depend on the format.
func eachDatapath(t *testing.T, f func(*testing.T, variant)) {
	for _, datapath := range []string{"tun", "xdp"} {
		t.Run(datapath, func(t *testing.T) {
			t.Parallel()
			f(t, variant{datapath, "ipip", 20})
		})
	}
}

// needPeerFeatures is for tests in which a box has to know a veth's peer, as
// `auto` does before it takes XDP there.
func needPeerFeatures(t *testing.T) {
	t.Helper()
	need.Linux(t, 6, 3)
}

// startChain also resolves every neighbor, so that under XDP the program
// rather than the slow path takes the packets that follow.
func startChain(t *testing.T, o lab.ChainOptions) *lab.Chain {
	t.Helper()
	c := lab.StartChain(t, o)
	waitPing(c.Lab, c.Host, serverOf(c).String())
	return c
}

func waitPing(l *lab.Lab, from *lab.Node, to string, flags ...string) {
	l.Wait(from.Name+" to ping "+to, func() error {
		_, err := from.Try("ping", append([]string{"-n", "-c1", "-W0.5", to}, flags...)...)
		return err
	})
}

func waitCounter(l *lab.Lab, d *lab.Daemon, name string, atLeast uint64) {
	l.Wait(fmt.Sprintf("%s to count %d of %s", d.Node.Name, atLeast, name), func() error {
		now := counters(d)
		if now[name] < atLeast {
			return fmt.Errorf("its counters are %v", now)
		}
		return nil
	})
}

func waitWarning(l *lab.Lab, d *lab.Daemon, text string, present bool) {
	l.Wait(fmt.Sprintf("the warning %q to be there: %v", text, present), func() error {
		warnings := strings.Join(d.Status().Warnings, "\n")
		if strings.Contains(warnings, text) != present {
			return fmt.Errorf("the warnings are %q", warnings)
		}
		return nil
	})
}

// header returns an IPv4 header with an ID that finds the packet again.
// With IPv6 addresses, build makes an IPv6 packet of it.
func header(from, to string, id uint16, protocol layers.IPProtocol) *layers.IPv4 {
	return &layers.IPv4{Version: 4, TTL: 64, Id: id, Protocol: protocol, SrcIP: net.ParseIP(from), DstIP: net.ParseIP(to)}
}

// build serializes a packet with its lengths and checksums.
func build(ip *layers.IPv4, rest ...gopacket.SerializableLayer) []byte {
	var network interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = ip
	ipv6 := ip.SrcIP.To4() == nil
	if ipv6 {
		network = header6(ip)
	}
	for _, l := range rest {
		if transport, ok := l.(interface {
			SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
		}); ok {
			_ = transport.SetNetworkLayerForChecksum(network)
		}
	}
	buf := gopacket.NewSerializeBuffer()
	options := gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}
	if err := gopacket.SerializeLayers(buf, options, append([]gopacket.SerializableLayer{network}, rest...)...); err != nil {
		panic(err)
	}
	if ipv6 {
		return extended(buf.Bytes(), ip)
	}
	return buf.Bytes()
}

// datagram builds a UDP packet to the discard port. change may alter its header.
func datagram(from, to string, id uint16, size int, change ...func(*layers.IPv4)) []byte {
	ip := header(from, to, id, layers.IPProtocolUDP)
	for _, f := range change {
		f(ip)
	}
	payload := make([]byte, size)
	for i := range payload {
		payload[i] = byte(i % 251)
	}
	return build(ip, &layers.UDP{SrcPort: 40000, DstPort: 9}, gopacket.Payload(payload))
}

func dontFragment(ip *layers.IPv4) { ip.Flags = layers.IPv4DontFragment }

// wrapped builds a packet with an outer header.
func wrapped(from, locator string, inner []byte) []byte {
	protocol := layers.IPProtocol(254)
	if strings.Contains(locator, ":") {
		protocol = layers.IPProtocolIPv6
	}
	return build(header(from, locator, idOf(inner), protocol), gopacket.Payload(inner))
}

// idOf returns 0xffff for an IPv6 packet that no test has built.
func idOf(packet []byte) uint16 {
	switch {
	case !is6(packet):
		return binary.BigEndian.Uint16(packet[4:])
	case packet[6] == byte(layers.IPProtocolIPv6) && is6(packet[40:]):
		return idOf(packet[40:])
	case binary.BigEndian.Uint32(packet)&idLabel != idLabel:
		return 0xffff
	}
	return binary.BigEndian.Uint16(packet[2:])
}

// wire is one end of a cable, where a test sends and sees whole frames.
type wire struct {
	*lab.Capture
	addresses []byte // destination, then source
	family    lab.Family
}

// tap opens a node's port, whose other end is peerPort of peer.
func tap(n *lab.Node, port string, peer *lab.Node, peerPort string) wire {
	return wire{n.Capture(port), slices.Concat(mac(peer, peerPort), mac(n, port)), lab.IPv4}
}

// hostWire and coreWire lead to the two ports of box1.
func hostWire(c *lab.Chain) wire { return boxWire(c, c.Host, "eth0", "edge") }
func coreWire(c *lab.Chain) wire { return boxWire(c, c.Node("r1"), "box1", "core") }

func boxWire(c *lab.Chain, n *lab.Node, port, boxPort string) wire {
	w := tap(n, port, c.Node("box1"), boxPort)
	w.family = familyOf(c.Lab)
	return w
}

func mac(n *lab.Node, port string) (address net.HardwareAddr) {
	n.Must(func() error {
		device, err := net.InterfaceByName(port)
		if err == nil {
			address = device.HardwareAddr
		}
		return err
	})
	return address
}

func (w wire) sendAs(etherType uint16, payload []byte) {
	w.Send(slices.Concat(w.addresses, binary.BigEndian.AppendUint16(nil, etherType), payload))
}

func (w wire) send(packets ...[]byte) {
	for _, p := range packets {
		w.sendAs(uint16([...]layers.EthernetType{lab.IPv4: layers.EthernetTypeIPv4, lab.IPv6: layers.EthernetTypeIPv6}[w.family]), p)
	}
}

// received matches an incoming packet that is not ICMP by its ID.
func received(id uint16) func(lab.Frame) bool {
	return func(f lab.Frame) bool {
		ip := packetOf(f)
		return !f.Outgoing && ip != nil && (is6(ip) || ip[9] != 1) && idOf(ip) == id
	}
}

func waitPacket(c *lab.Capture, id uint16) []byte {
	return packetOf(c.Wait(fmt.Sprint("the packet with ID ", id), received(id)))
}

// errorAbout matches an incoming ICMP error that quotes a packet with this ID.
func errorAbout(id uint16) func(lab.Frame) bool {
	return func(f lab.Frame) bool {
		e, ok := parseError(packetOf(f))
		return !f.Outgoing && ok && idOf(e.quote) == id
	}
}

func count(c *lab.Capture, match func(lab.Frame) bool) (n int) {
	for _, f := range c.Frames() {
		if match(f) {
			n++
		}
	}
	return n
}

// kernelState describes all that a box may change in a node.
func kernelState(t *testing.T, n *lab.Node) string {
	t.Helper()
	var links []struct {
		Ifname string
		MTU    int
		XDP    *struct{ Mode int }
	}
	if err := json.Unmarshal([]byte(n.Run("ip", "-json", "link")), &links); err != nil {
		t.Fatal(err)
	}
	state := n.Run("ip", "-4", "rule") + n.Run("ip", "-4", "route", "show", "table", "all") + n.Run("sysctl", "net.ipv4.conf")
	state += n.Run("ip", "-6", "rule") + n.Run("ip", "-6", "route", "show", "table", "all", "proto", "254")
	for line := range strings.Lines(n.Run("ip", "neighbor")) {
		if strings.Contains(line, "managed") {
			state += line
		}
	}
	for _, l := range links {
		state += fmt.Sprintf("%s mtu %d xdp %v\n", l.Ifname, l.MTU, l.XDP != nil)
	}
	return state
}

func assertState(t *testing.T, n *lab.Node, want string) {
	t.Helper()
	got, wanted := strings.Split(kernelState(t, n), "\n"), strings.Split(want, "\n")
	without := func(a, b []string) []string {
		return slices.DeleteFunc(slices.Clone(a), func(line string) bool { return slices.Contains(b, line) })
	}
	if !slices.Equal(got, wanted) {
		t.Errorf("%s's kernel gained %q and lost %q", n.Name, without(got, wanted), without(wanted, got))
	}
}

// freeze stops daemons until the test ends, so that only XDP can forward.
func freeze(t *testing.T, daemons ...*lab.Daemon) (thaw func()) {
	signal := func(s syscall.Signal) {
		for _, d := range daemons {
			d.Signal(s)
		}
	}
	signal(syscall.SIGSTOP)
	thaw = sync.OnceFunc(func() { signal(syscall.SIGCONT) })
	t.Cleanup(thaw)
	return thaw
}

// answerEveryProbe stops hops from keeping quiet to limit their rate of ICMP.
func answerEveryProbe(c *lab.Chain) {
	for _, name := range []string{"host", "box1", "r1", "r2", "box2", "r3", "server"} {
		c.Node(name).Sysctl("net.ipv4.icmp_ratemask", "0")
		if familyOf(c.Lab) == lab.IPv6 {
			c.Node(name).Sysctl("net.ipv6.icmp.ratemask", "127")
		}
	}
}

func receive(t *testing.T, l *lab.Lab, socket *net.UDPConn) []byte {
	t.Helper()
	buf := make([]byte, 1<<16)
	_ = socket.SetReadDeadline(time.Now().Add(l.Patience))
	n, err := socket.Read(buf)
	if err != nil {
		t.Fatal(err)
	}
	return buf[:n]
}
