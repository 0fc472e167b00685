package kernel

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/mdlayher/ndp"
	"golang.org/x/net/bpf"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// Prober asks neighbors whether they are there, by ARP and by neighbor
// solicitation. It goes past the kernel's neighbor table, so that a probe is
// one frame. It belongs to one goroutine.
type Prober struct{ sockets []probeSocket }

type probeSocket struct {
	fd int
	protocol
}

// protocol is how one family asks and answers.
type protocol struct {
	etherType uint16
	replies   []bpf.Instruction
	// request returns the payload of a frame, or nil. A zero mac is replaced by
	// the address that reaches everybody concerned.
	request func(link Link, target netip.Addr, mac *[6]byte) []byte
	// reply returns who answered, if anybody, and may correct the frame's source.
	reply func(payload []byte, mac *[6]byte) netip.Addr
}

// NewProber opens sockets that hear the replies of every link.
func NewProber(ipv6 bool) (*Prober, error) {
	p := &Prober{}
	err := p.open(arp)
	if err == nil && ipv6 {
		err = p.open(discovery)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("opening a socket for probes: %w", err), p.Close())
	}
	return p, nil
}

func (p *Prober) open(kind protocol) error {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	p.sockets = append(p.sockets, probeSocket{fd, kind})
	// Best effort: room for the replies of a large exchange.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20)
	return cmp.Or(attachFilter(fd, kind.replies), unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: swapped(kind.etherType)}))
}

// Ask sends one request to a MAC address, or to all if that is zero.
func (p *Prober) Ask(link Link, target netip.Addr, mac [6]byte) error {
	s := p.sockets[0]
	if target.Is6() {
		s = p.sockets[1]
	}
	request := s.request(link, target, &mac)
	if request == nil {
		return fmt.Errorf("%s has no address to ask from", link.Name)
	}
	to := &unix.SockaddrLinklayer{Protocol: swapped(s.etherType), Ifindex: link.Index, Halen: 6}
	copy(to.Addr[:], mac[:])
	return unix.Sendto(s.fd, request, 0, to)
}

// Replies passes on the replies that have arrived, without waiting for more.
func (p *Prober) Replies(each func(from Hop, mac [6]byte)) {
	var reply [256]byte
	for _, s := range p.sockets {
		for range 1 << 16 { // a flood must not hold the caller
			n, from, err := unix.Recvfrom(s.fd, reply[:], 0)
			link, ok := from.(*unix.SockaddrLinklayer)
			if err != nil || !ok {
				break
			}
			mac := [6]byte(link.Addr[:])
			if who := s.reply(reply[:n], &mac); who.IsValid() {
				each(Hop{link.Ifindex, who}, mac)
			}
		}
	}
}

// Close releases the sockets.
func (p *Prober) Close() (err error) {
	for _, s := range p.sockets {
		err = errors.Join(err, unix.Close(s.fd))
	}
	return err
}

// sourceFor returns the first address whose subnet holds the target, or else
// the first of all.
func sourceFor(target netip.Addr, own []netip.Prefix) netip.Addr {
	if len(own) == 0 {
		return netip.Addr{}
	}
	return own[max(slices.IndexFunc(own, func(p netip.Prefix) bool { return p.Contains(target) }), 0)].Addr()
}

// The layout of an ARP message for IPv4 over Ethernet (RFC 826).
const (
	arpSenderMAC = 8
	arpSender    = 14
	arpTarget    = 24
	arpLen       = 28
)

var arp = protocol{
	etherType: unix.ETH_P_ARP,
	replies:   []bpf.Instruction{bpf.LoadAbsolute{Off: 6, Size: 2}, bpf.JumpIf{Val: 2, SkipFalse: 1}, accept, reject},
	request: func(link Link, target netip.Addr, mac *[6]byte) []byte {
		request := [arpLen]byte{0, unix.ARPHRD_ETHER, 0x08, 0x00, 6, 4, 0, 1}
		copy(request[arpSenderMAC:], link.MAC)
		copy(request[arpSender:], sourceFor(target, link.Addresses).AsSlice())
		copy(request[arpTarget:], target.AsSlice())
		*mac = cmp.Or(*mac, [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff})
		return request[:]
	},
	reply: func(reply []byte, mac *[6]byte) netip.Addr {
		if len(reply) < arpLen {
			return netip.Addr{}
		}
		*mac = [6]byte(reply[arpSenderMAC:])
		return address(reply[arpSender : arpSender+4])
	},
}

// discovery is RFC 4861. A hop limit of 255 shows that no router forwarded a
// message (section 7.1.2).
var discovery = protocol{
	etherType: unix.ETH_P_IPV6,
	replies: []bpf.Instruction{
		bpf.LoadAbsolute{Off: 6, Size: 2}, bpf.JumpIf{Val: unix.IPPROTO_ICMPV6<<8 | 255, SkipFalse: 3},
		bpf.LoadAbsolute{Off: ipv6.HeaderLen, Size: 1}, bpf.JumpIf{Val: uint32(ipv6.ICMPTypeNeighborAdvertisement), SkipFalse: 1},
		accept, reject,
	},
	request: func(link Link, target netip.Addr, mac *[6]byte) []byte {
		from, to := sourceFor(target, link.Addresses6), target
		if *mac == [6]byte{} {
			to, _ = ndp.SolicitedNodeMulticast(target) // fails only for IPv4
			group := to.As16()
			*mac = [6]byte{0x33, 0x33, group[12], group[13], group[14], group[15]} // RFC 2464 section 7
		}
		if !from.IsValid() {
			return nil
		}
		message, err := ndp.MarshalMessageChecksum(&ndp.NeighborSolicitation{
			TargetAddress: target, Options: []ndp.Option{&ndp.LinkLayerAddress{Direction: ndp.Source, Addr: link.MAC}},
		}, from, to)
		if err != nil {
			return nil
		}
		return slices.Concat([]byte{6 << 4, 0, 0, 0, 0, byte(len(message)), unix.IPPROTO_ICMPV6, 255}, from.AsSlice(), to.AsSlice(), message)
	},
	reply: func(reply []byte, mac *[6]byte) netip.Addr {
		// The filter has seen a whole header. What follows the payload is padding.
		end := min(len(reply), ipv6.HeaderLen+int(binary.BigEndian.Uint16(reply[4:])))
		message, _ := ndp.ParseMessage(reply[ipv6.HeaderLen:end])
		advertisement, ok := message.(*ndp.NeighborAdvertisement)
		if !ok || !advertisement.Solicited {
			return netip.Addr{}
		}
		for _, option := range advertisement.Options {
			if a, ok := option.(*ndp.LinkLayerAddress); ok && a.Direction == ndp.Target {
				copy(mac[:], a.Addr)
			}
		}
		return advertisement.TargetAddress
	},
}
