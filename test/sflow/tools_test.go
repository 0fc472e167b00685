package sflow

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/netsampler/goflow2/v2/decoders/sflow"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab"
)

// The overhead of a frame is its Ethernet header and checksum.
const frameOverhead = 18

// discarded marks the output interface of a dropped packet.
const discarded = 1 << 30

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// export is what the tests read of a daemon's status.
type export struct{ Rate, Samples, Lost int }

func exportOf(d *lab.Daemon) export {
	e := control.Field[export](d.Status(), "sflow")
	if e == nil {
		return export{}
	}
	return *e
}

func setOption(t *testing.T, conn *net.UDPConn, level, option, value int) {
	raw, err := conn.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) }))
	must(t, err)
}

// send sends UDP packets that have some size at the IP layer.
func send(t *testing.T, conn *net.UDPConn, to netip.Addr, port uint16, size, count int) {
	t.Helper()
	payload := make([]byte, size-[...]int{lab.IPv4: 28, lab.IPv6: 48}[lab.FamilyOf(to)])
	for range count {
		_, err := conn.WriteToUDPAddrPort(payload, netip.AddrPortFrom(to, port))
		must(t, err)
	}
}

// waitRead waits until the node's programs have read every datagram.
func waitRead(l *lab.Lab, n *lab.Node) {
	l.Wait("the collectors to read their sockets", func() error {
		return n.Do(func() error {
			for _, name := range []string{"udp", "udp6"} {
				sockets, err := os.ReadFile("/proc/thread-self/net/" + name)
				if err != nil {
					return err
				}
				for _, line := range strings.Split(strings.TrimSpace(string(sockets)), "\n")[1:] {
					if !strings.HasSuffix(strings.Fields(line)[4], ":00000000") {
						return fmt.Errorf("datagrams wait in %s", line)
					}
				}
			}
			return nil
		})
	})
}

func waitListening(l *lab.Lab, n *lab.Node, port int) {
	l.Wait(fmt.Sprint("a collector to open port ", port), func() error {
		return lab.Equal(n.Run("ss", "-Hlun", fmt.Sprint("sport = :", port)) != "", true)
	})
}

// flow is a flow sample, as goflow2 decodes it.
type flow struct {
	to                    netip.Addr
	length, ttl           int
	rate, in, out, origin uint32
	nextHop               netip.Addr
}

// decoder is a collector inside the test.
type decoder struct {
	mu       sync.Mutex
	flows    map[flow]int
	counters map[uint32]sflow.IfCounters // by interface index
}

func startDecoder(t *testing.T, n *lab.Node, address string) *decoder {
	d, conn := &decoder{flows: map[flow]int{}, counters: map[uint32]sflow.IfCounters{}}, n.ListenUDP(address)
	setOption(t, conn, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 32<<20)
	var reading sync.WaitGroup
	reading.Go(func() {
		for buffer := make([]byte, 1500); ; {
			size, err := conn.Read(buffer)
			if err != nil {
				return
			}
			var datagram sflow.Packet
			if err := sflow.DecodeMessageVersion(bytes.NewBuffer(buffer[:size]), &datagram); err != nil {
				t.Errorf("%x: %v", buffer[:size], err)
			}
			d.add(datagram.Samples)
		}
	})
	t.Cleanup(func() {
		conn.Close()
		reading.Wait()
	})
	return d
}

func (d *decoder) add(samples []any) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, sample := range samples {
		switch s := sample.(type) {
		case sflow.FlowSample:
			d.flows[flowOf(s)]++
		case sflow.CounterSample:
			counters, _ := s.Records[0].Data.(sflow.IfCounters)
			d.counters[counters.IfIndex] = counters
		}
	}
}

func flowOf(s sflow.FlowSample) flow {
	f := flow{rate: s.SamplingRate, in: s.Input, out: s.Output}
	for _, record := range s.Records {
		switch r := record.Data.(type) {
		case sflow.SampledHeader:
			ip := r.HeaderData[14:]
			f.length, f.to, f.ttl = int(r.FrameLength)-frameOverhead, netip.AddrFrom4([4]byte(ip[16:])), int(ip[8])
			if r.HeaderData[12] == 0x86 {
				f.to, f.ttl = netip.AddrFrom16([16]byte(ip[24:])), int(ip[7])
			}
		case sflow.ExtendedGateway:
			f.nextHop, _ = netip.AddrFromSlice(r.NextHop)
			if len(r.ASPath) > 0 {
				f.origin = r.ASPath[len(r.ASPath)-1]
			}
		}
	}
	return f
}

// matching returns how often each sample that matches has come.
func (d *decoder) matching(matches func(flow) bool) map[flow]int {
	d.mu.Lock()
	defer d.mu.Unlock()
	found := map[flow]int{}
	for f, count := range d.flows {
		if matches(f) {
			found[f] = count
		}
	}
	return found
}

func (d *decoder) countersOf(index uint32) sflow.IfCounters {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.counters[index]
}
