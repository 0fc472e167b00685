// Package forward is the fabric's data plane. A Relay forwards frames by their labels,
// and a Labeler adds labels to a box's packets and removes them.
//
// Each has a portable path on packet sockets, which always runs. Where the XDP program
// is attached, it punts to the portable path only the frames for ports that cannot
// take XDP frames. Methods that change something must not be called concurrently.
package forward

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux relay bpf/relay.c -- -mcpu=v3 -Wall -Werror -fno-strict-aliasing -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux labeler bpf/labeler.c -- -mcpu=v3 -Wall -Werror -fno-strict-aliasing -I/usr/include/x86_64-linux-gnu -I/usr/include/aarch64-linux-gnu

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
)

const ethernetSize = 14

// Port is a port of a relay, or a core port of a box.
type Port struct {
	// Index is 0 while the interface is missing.
	Index     int
	MAC, Peer ether.MAC
	MTU       int
	Up        bool
	// TakesXDP says that the driver sends frames that XDP redirects to it, and
	// TakesMultiBuffer that it also sends those in several buffers.
	TakesXDP, TakesMultiBuffer bool
}

// plane is what a Relay and a Labeler have in common.
type plane struct {
	tally
	// ports has port 1 first.
	ports   atomic.Pointer[[]Port]
	sockets []*ether.Socket
	xdp     *program // nil without XDP
}

type program struct {
	io.Closer
	main           *ebpf.Program
	tallies, ports *ebpf.Map
}

func load(objects func() error) error {
	// This fails only where the limit matters, and then so does the load.
	_ = rlimit.RemoveMemlock()
	err := objects()
	if errors.Is(err, unix.EPERM) {
		return errors.New("the process may not load an XDP program; run it as root, or with CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")
	} else if err != nil {
		return fmt.Errorf("loading the XDP program, which needs Linux 5.18: %w", err)
	}
	return nil
}

func (p *plane) serve(etherType uint16, link int, handle ether.Handler) error {
	s, err := ether.Open(etherType, link)
	if err == nil {
		p.sockets = append(p.sockets, s)
		s.Serve(handle, func() { p.drop(dropSendFailed) })
	}
	return err
}

// SetPorts sets the ports, in the order of their numbers. Every call must pass the
// same number of ports.
func (p *plane) SetPorts(ports []Port) (err error) {
	ports = slices.Clone(ports)
	before := *p.ports.Swap(&ports)
	for i, port := range ports {
		if p.xdp == nil || i < len(before) && port == before[i] {
			continue
		}
		out := relayOut{Ifindex: uint32(port.Index), TakesXdp: flag(port.TakesXDP), TakesMultiBuffer: flag(port.TakesMultiBuffer)}
		_, _ = binary.Decode(append(port.Peer[:], port.MAC[:]...), binary.LittleEndian, &out.Macs) // The sizes are equal.
		if port.Up {
			out.Longest = uint32(port.MTU + ethernetSize)
		}
		err = errors.Join(err, p.xdp.ports.Put(uint32(i+1), out))
	}
	return err
}

func flag(set bool) uint8 {
	if set {
		return 1
	}
	return 0
}

func (p *plane) isPort(link int) bool {
	return slices.ContainsFunc(*p.ports.Load(), func(port Port) bool { return port.Index == link })
}

// send addresses a frame to the neighbor on a port, for a Handler to return.
func (p *plane) send(frame []byte, number int, as counter) ([]byte, int) {
	ports := *p.ports.Load()
	if number < 1 || number > len(ports) || ports[number-1].Index == 0 {
		return p.drop(dropNoPort)
	}
	port := &ports[number-1]
	switch {
	case !port.Up:
		return p.drop(dropPortDown)
	case len(frame) > port.MTU+ethernetSize:
		return p.drop(dropTooBig)
	}
	copy(frame, port.Peer[:])
	copy(frame[len(port.Peer):], port.MAC[:])
	p.counters[as].Add(1)
	p.bytes[number].Add(uint64(len(frame)))
	return frame, port.Index
}

// Close stops the portable path. The XDP program goes on where it is attached.
func (p *plane) Close() {
	for _, s := range p.sockets {
		s.Close()
	}
	if p.xdp != nil {
		p.xdp.Close()
	}
}
