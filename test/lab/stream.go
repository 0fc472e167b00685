package lab

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/test/lab/outcome"
)

const (
	// A stream that is never stopped ends after this many packets, or after this time.
	streamLimit    = 5_000_000
	streamLifetime = time.Hour
	// stragglerTime is how long a packet may be in flight before it counts as lost.
	stragglerTime = 2 * time.Second
)

// Stream sends numbered UDP packets to its destinations in turn. Every node of
// the lab listens, so it knows where each packet came out, if anywhere.
type Stream struct {
	lab     *Lab
	to      []netip.Addr
	sockets []*net.UDPConn
	stop    func()
	readers sync.WaitGroup

	mu         sync.Mutex
	packets    []outcome.Packet
	arrived    int
	duplicates int
}

// Report is what a stream ends with.
type Report = outcome.Report

// Addrs parses addresses.
func Addrs(texts ...string) []netip.Addr {
	addresses := make([]netip.Addr, len(texts))
	for i, text := range texts {
		addresses[i] = netip.MustParseAddr(text)
	}
	return addresses
}

// Stream starts sending perSecond packets a second in all.
func (n *Node) Stream(perSecond int, to ...netip.Addr) *Stream {
	n.lab.t.Helper()
	return n.stream(perSecond, streamLimit, to)
}

func (n *Node) stream(perSecond, limit int, to []netip.Addr) *Stream {
	l := n.lab
	l.t.Helper()
	l.port++
	port := uint16(l.port)
	s := &Stream{lab: l, to: to}
	for _, node := range l.nodes {
		conn := s.listen(node, port)
		s.readers.Go(func() { s.receive(node.Name, conn) })
	}
	conn := s.listen(n, 0)
	stop := make(chan struct{})
	var sender sync.WaitGroup
	sender.Go(func() { s.send(conn, port, time.Second/time.Duration(perSecond), limit, stop) })
	s.stop = sync.OnceFunc(func() {
		close(stop)
		sender.Wait()
	})
	l.t.Cleanup(s.close)
	return s
}

func (s *Stream) listen(n *Node, port uint16) *net.UDPConn {
	s.lab.t.Helper()
	everywhere := "0.0.0.0:"
	if s.lab.ipv6 {
		everywhere = "[::]:"
	}
	conn := n.ListenUDP(fmt.Sprint(everywhere, port))
	s.sockets = append(s.sockets, conn)
	raw, err := conn.SyscallConn()
	s.lab.check(err)
	s.lab.check(raw.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer)
	}))
	s.lab.check(err)
	return conn
}

func (s *Stream) send(conn *net.UDPConn, port uint16, interval time.Duration, limit int, stop <-chan struct{}) {
	due := time.Now()
	deadline := due.Add(streamLifetime)
	for number := 0; number < limit && due.Before(deadline); number++ {
		select {
		case <-stop:
			return
		default:
		}
		// After a stall, a long burst to catch up would itself cause loss.
		due = due.Add(interval)
		if time.Since(due) > 200*interval+2*time.Millisecond {
			due = time.Now()
		}
		time.Sleep(time.Until(due))
		to := s.to[number%len(s.to)]
		s.mu.Lock()
		s.packets = append(s.packets, outcome.Packet{To: to, Sent: time.Now()})
		s.mu.Unlock()
		// A packet that cannot be sent counts as lost.
		_, _ = conn.WriteToUDPAddrPort(binary.BigEndian.AppendUint64(nil, uint64(number)), netip.AddrPortFrom(to, port))
	}
}

func (s *Stream) receive(node string, conn *net.UDPConn) {
	var payload [8]byte
	for {
		if _, err := conn.Read(payload[:]); err != nil {
			return
		}
		number := binary.BigEndian.Uint64(payload[:])
		s.mu.Lock()
		if number < uint64(len(s.packets)) && s.packets[number].At == "" {
			s.packets[number].At = node
			s.arrived++
		} else {
			s.duplicates++
		}
		s.mu.Unlock()
	}
}

func (s *Stream) counts() (sent, arrived int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.packets), s.arrived
}

// WaitAt waits until, for each of the destinations, a packet sent from now on
// has come out at the node.
func (s *Stream) WaitAt(node string, to ...netip.Addr) {
	s.lab.t.Helper()
	first, _ := s.counts()
	s.lab.Wait("packets to come out at "+node, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		latest := map[netip.Addr]string{}
		for _, p := range s.packets[first:] {
			if p.At != "" {
				latest[p.To] = p.At
			}
		}
		for _, address := range to {
			if latest[address] != node {
				return fmt.Errorf("the latest to %v came out at %q", address, latest[address])
			}
		}
		return nil
	})
}

// Continue returns once count more packets have been sent.
func (s *Stream) Continue(count int) {
	s.lab.t.Helper()
	first, _ := s.counts()
	s.waitSent(first + count)
}

func (s *Stream) waitSent(count int) {
	s.lab.t.Helper()
	s.lab.Wait("packets to be sent", func() error {
		sent, _ := s.counts()
		return Equal(min(sent, count), count)
	})
}

// Stop ends the stream, waits for packets under way, and reports.
func (s *Stream) Stop() Report {
	s.stop()
	for deadline := time.Now().Add(stragglerTime); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		sent, arrived := s.counts()
		if sent == arrived {
			break
		}
	}
	s.close()
	return Report{Packets: s.packets, Sent: len(s.packets), Lost: len(s.packets) - s.arrived, Duplicates: s.duplicates}
}

func (s *Stream) close() {
	s.stop()
	for _, conn := range s.sockets {
		conn.Close()
	}
	s.readers.Wait()
}

// Probe sends one packet to each destination and returns the node where each
// came out. Those that were lost are missing.
func (n *Node) Probe(to ...netip.Addr) map[netip.Addr]string {
	n.lab.t.Helper()
	s := n.stream(2000, len(to), to)
	s.waitSent(len(to))
	at := map[netip.Addr]string{}
	for _, p := range s.Stop().Packets {
		if p.At != "" {
			at[p.To] = p.At
		}
	}
	return at
}

// WaitReach waits until packets from the node to the addresses come out at
// another.
func (n *Node) WaitReach(node string, addresses ...string) {
	n.lab.t.Helper()
	s := n.Stream(50*len(addresses), Addrs(addresses...)...)
	defer s.close()
	s.WaitAt(node, s.to...)
}
