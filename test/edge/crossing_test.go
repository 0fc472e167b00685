package edge

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/test/lab"
)

// host is a node with one of its addresses.
type host struct {
	*lab.Node
	address netip.Addr
}

func hostAt(l *lab.Lab, f lab.Family, node, address string) host {
	return host{l.Node(node), f.Addrs(address)[0]}
}

func (h host) at(port uint16) string { return netip.AddrPortFrom(h.address, port).String() }

// crossing is a host inside a firewall and one outside.
type crossing struct {
	*lab.Lab
	inside, outside host
	// dropped reads the firewall's count.
	dropped func() uint64
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// connect returns a function that checks a new connection in both directions.
func (c crossing) connect(t *testing.T, from, to host, port uint16) (check func()) {
	t.Helper()
	listener := to.Listen(to.at(port))
	defer listener.Close()
	var near net.Conn
	from.Must(func() (err error) {
		dialer := net.Dialer{Timeout: c.Patience, LocalAddr: &net.TCPAddr{IP: from.address.AsSlice()}}
		near, err = dialer.Dial("tcp", listener.Addr().String())
		return err
	})
	far, err := listener.Accept()
	must(t, err)
	t.Cleanup(func() { near.Close(); far.Close() })
	ends := []net.Conn{far, near}
	if to == c.inside {
		// The outside speaks first, or a forgotten flow would be picked up again.
		ends = []net.Conn{near, far}
	}
	return func() {
		t.Helper()
		for i, end := range ends {
			_, err := end.Write([]byte("hello"))
			must(t, errors.Join(err, ends[1-i].SetReadDeadline(time.Now().Add(c.Patience))))
			_, err = io.ReadFull(ends[1-i], make([]byte, 5))
			must(t, err)
		}
	}
}

// exchange sends a datagram and its echo.
func (c crossing) exchange(t *testing.T, from, to host, port uint16, size int) {
	t.Helper()
	ends, sent := []*net.UDPConn{from.ListenUDP(from.at(0)), to.ListenUDP(to.at(port))}, bytes.Repeat([]byte{7}, size)
	defer ends[1].Close()
	for i, end := range ends {
		_, err := end.WriteTo(sent, ends[1-i].LocalAddr())
		must(t, errors.Join(err, ends[1-i].SetReadDeadline(time.Now().Add(c.Patience))))
		got := make([]byte, size+1)
		if n, err := ends[1-i].Read(got); err != nil || !bytes.Equal(got[:n], sent) {
			t.Fatalf("datagram %d of %d bytes: got %d, %v", i+1, size, n, err)
		}
	}
}

func (c crossing) refused(t *testing.T, from, to host) {
	t.Helper()
	if _, err := from.DialContext(context.Background(), "tcp", to.at(9)); !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("from %s to a closed port of %s: %v", from.Name, to.Name, err)
	}
}

// checkOutbound expects an answer from each of the hops to the host outside.
func (c crossing) checkOutbound(t *testing.T, hops int) {
	t.Helper()
	to := c.outside.address.String()
	c.inside.Ping(to)
	c.inside.Transfer(c.outside.Node, to, 1<<18)
	c.exchange(t, c.inside, c.outside, 0, 100)
	c.exchange(t, c.inside, c.outside, 0, 4000)
	for hop := 1; hop <= hops; hop++ {
		out := c.inside.Run("traceroute", "-n", "-q1", "-w20,0,0", "-f", fmt.Sprint(hop), "-m", fmt.Sprint(hop), to)
		if !strings.Contains(out, " ms") {
			t.Errorf("hop %d of %d: %s", hop, hops, out)
		}
	}
}

// checkPathMTU needs a link on the way that is too narrow for a full segment.
func (c crossing) checkPathMTU(t *testing.T) {
	t.Helper()
	c.inside.Transfer(c.outside.Node, c.outside.address.String(), 1<<18)
	route := c.inside.Run("ip", "route", "get", c.outside.address.String())
	if !strings.Contains(route, " mtu ") {
		t.Errorf("the host has learnt no MTU: %s", route)
	}
}

func (c crossing) checkListed(t *testing.T) {
	t.Helper()
	c.connect(t, c.outside, c.inside, 443)()
	c.exchange(t, c.outside, c.inside, 53, 3000)
}

// send has a host send a packet of its own making.
func send(t *testing.T, by host, from, to netip.Addr, protocol layers.IPProtocol, rest ...gopacket.SerializableLayer) {
	t.Helper()
	var ip interface {
		gopacket.NetworkLayer
		gopacket.SerializableLayer
	} = &layers.IPv4{Version: 4, TTL: 64, Protocol: protocol, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	if to.Is6() {
		ip = &layers.IPv6{Version: 6, HopLimit: 64, NextHeader: protocol, SrcIP: from.AsSlice(), DstIP: to.AsSlice()}
	}
	if summed, ok := rest[0].(interface {
		SetNetworkLayerForChecksum(gopacket.NetworkLayer) error
	}); ok {
		must(t, summed.SetNetworkLayerForChecksum(ip))
	}
	packet := gopacket.NewSerializeBuffer()
	must(t, gopacket.SerializeLayers(packet, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, append([]gopacket.SerializableLayer{ip}, rest...)...))
	by.Must(func() error {
		sender := tun.NewSender()
		defer sender.Close()
		return sender.Send(packet.Bytes(), to)
	})
}

const unsolicited = "nobody asked for this"

// checkClosed sends a SYN, a lone ACK, a datagram and an echo request, each twice,
// since the first might open the way for the second.
func (c crossing) checkClosed(t *testing.T) {
	t.Helper()
	from, to, mark := c.outside.address, c.inside.address, gopacket.Payload(unsolicited)
	c.expectDropped(t, 8, func() {
		for range 2 {
			send(t, c.outside, from, to, unix.IPPROTO_TCP, &layers.TCP{SrcPort: 443, DstPort: 22, SYN: true, Window: 1000}, mark)
			send(t, c.outside, from, to, unix.IPPROTO_TCP, &layers.TCP{SrcPort: 443, DstPort: 23, ACK: true, Seq: 1, Ack: 1, Window: 1000}, mark)
			send(t, c.outside, from, to, unix.IPPROTO_UDP, &layers.UDP{SrcPort: 53, DstPort: 443}, mark)
			if to.Is4() {
				send(t, c.outside, from, to, unix.IPPROTO_ICMP, &layers.ICMPv4{TypeCode: layers.ICMPv4TypeEchoRequest << 8}, mark)
			} else {
				send(t, c.outside, from, to, unix.IPPROTO_ICMPV6, &layers.ICMPv6{TypeCode: layers.ICMPv6TypeEchoRequest << 8}, &layers.ICMPv6Echo{}, mark)
			}
		}
	})
}

func (c crossing) expectDropped(t *testing.T, packets uint64, act func()) {
	t.Helper()
	wire, before := c.inside.Capture("eth0"), c.dropped()
	act()
	c.Wait("the firewall to count its drops", func() error {
		counted := c.dropped() - before
		for _, frame := range wire.Frames() {
			if bytes.Contains(frame.Data, []byte(unsolicited)) {
				t.Fatalf("%s got % x", c.inside.Name, frame.Data)
			}
		}
		return lab.Equal(min(counted, packets), packets)
	})
}

// far is an address on the Internet.
const far = "20.1.0.1"
