package forward

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"sync/atomic"

	"github.com/gaissmai/bart"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
)

// MaxBoxes is how many other boxes a labeler can send to.
const MaxBoxes = 4096

// Destination says which box a prefix is behind. Boxes are numbered from 0.
type Destination struct {
	Box int
	// Locator says that the destination is a locator. The labeler then removes the outer
	// header, and sends the inner packet.
	Locator bool
}

// Path is the output port and the header of a path to a box.
type Path struct {
	Port   int
	Header label.Header
}

// Pin is the path of some of the packets to a box.
type Pin struct {
	Source, Destination netip.Prefix
	Path
}

// Route holds the paths to a box. The first pin that matches wins; other flows are
// spread over the paths.
type Route struct {
	Paths []Path
	Pins  []Pin
}

// Labeler sits at the far end of the veth that a box uses as a core port. It labels
// what the box sends there, and sends it out of a real core port. It also removes the
// label from key-format frames that the box's datapath leaves to it, and passes them
// to the box.
type Labeler struct {
	plane
	// link is our end of the veth, and box the address of the other.
	link int
	box  ether.MAC

	destinations atomic.Pointer[bart.Table[Destination]]
	routes       atomic.Pointer[[]Route]
	boxBytes     [MaxBoxes]atomic.Uint64

	objects labelerObjects
	written map[netip.Prefix]Destination
}

// NewLabeler starts a labeler without ports. With xdp it also loads the program.
func NewLabeler(link int, box ether.MAC, xdp bool) (*Labeler, error) {
	l, err := newLabeler(link, box, xdp)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(l.serve(ether.AnyType, link, l.label), l.serve(label.TypeKey, 0, l.unlabel), l.serve(label.TypeStack, 0, l.unlabel)); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

func newLabeler(link int, box ether.MAC, xdp bool) (*Labeler, error) {
	l := &Labeler{link: link, box: box, written: map[netip.Prefix]Destination{}}
	l.ports.Store(new([]Port))
	l.destinations.Store(new(bart.Table[Destination]))
	l.routes.Store(new([]Route))
	if xdp {
		if err := load(func() error { return loadLabelerObjects(&l.objects, nil) }); err != nil {
			return nil, err
		}
		l.xdp = &program{&l.objects, l.objects.AsnfwdLabeler, l.objects.Tallies, l.objects.Ports}
	}
	return l, nil
}

func (l *Labeler) label(_ int, buf []byte) ([]byte, int) {
	start := ether.Headroom + ethernetSize
	etherType := binary.BigEndian.Uint16(buf[start-2:])
	v6 := etherType == unix.ETH_P_IPV6
	// Multicast and non-IP frames on the veth are only the kernel's own, such as MLD.
	if buf[ether.Headroom]&1 != 0 || !v6 && etherType != unix.ETH_P_IP {
		return nil, 0
	}
	f, ok := readFlow(buf[start:], v6)
	if !ok {
		return l.drop(dropCutShort)
	}
	to, ok := l.destinations.Load().Lookup(f.destination)
	if !ok {
		return l.drop(dropNoPath)
	}
	if to.Locator {
		outer, protocol := ipv4Size, uint8(protocolExperiment)
		if v6 {
			outer, protocol = ipv6Size, unix.IPPROTO_IPV6
		}
		if f.protocol != protocol {
			return l.drop(dropNoPath)
		}
		f, ok = readFlow(buf[start+outer:], v6)
		if !ok {
			return l.drop(dropCutShort)
		}
		carryHopLimit(buf[start:], v6)
		start += outer
	}
	path, pinned := l.choose(to.Box, f)
	if path == nil {
		return l.drop(dropNoPath)
	}
	frame, link := l.send(path.Header.Push(buf, start, etherType), path.Port, labelled)
	if !pinned {
		l.boxBytes[to.Box].Add(uint64(len(frame)))
	}
	return frame, link
}

func (l *Labeler) choose(box int, f flow) (path *Path, pinned bool) {
	routes := *l.routes.Load()
	if box >= len(routes) {
		return nil, false
	}
	route := &routes[box]
	for i := range route.Pins {
		pin := &route.Pins[i]
		if pin.Source.Contains(f.source) && pin.Destination.Contains(f.destination) {
			return &pin.Path, true
		}
	}
	if len(route.Paths) == 0 {
		return nil, false
	}
	return &route.Paths[f.pick(len(route.Paths))], false
}

func (l *Labeler) unlabel(from int, buf []byte) ([]byte, int) {
	frame := buf[ether.Headroom:]
	switch {
	case !l.isPort(from):
		return l.drop(dropFromEdge)
	case binary.BigEndian.Uint16(frame[ethernetSize-2:]) == label.TypeStack:
		// The last relay takes a stack off, so this one was meant for a relay.
		return l.drop(dropStray)
	}
	frame, fault := label.Pop(frame)
	if fault != label.None {
		return l.drop(faultCounters[fault])
	}
	inner := binary.BigEndian.Uint16(frame[ethernetSize-2:])
	if inner != unix.ETH_P_IP && inner != unix.ETH_P_IPV6 {
		return l.drop(dropStray)
	}
	copy(frame, l.box[:])
	return frame, l.link
}

// BoxBytes returns how many bytes were sent to a box, pinned traffic excluded.
func (l *Labeler) BoxBytes(box int) uint64 {
	total := l.boxBytes[box].Load()
	var cpus []uint64
	if l.xdp != nil && l.objects.BoxBytes.Lookup(uint32(box), &cpus) == nil {
		for _, n := range cpus {
			total += n
		}
	}
	return total
}
