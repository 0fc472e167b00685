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

	"github.com/asnfwd/asnfwd/internal/linux"
)

// Prober asks neighbors whether they are there, by ARP and by neighbor
// solicitation. It bypasses the kernel's neighbor table, so that a probe is
// exactly one frame. It belongs to one goroutine.
type Prober struct{ sockets []probeSocket }

type probeSocket struct {
	*linux.Socket
	protocol
}

// protocol is ARP or neighbor discovery.
type protocol struct {
	etherType uint16
	replies   []bpf.Instruction
	// request returns the payload of a frame, or nil. A zero mac is replaced by
	// the broadcast or the solicited-node multicast address.
	request func(link Link, target netip.Addr, mac *[6]byte) []byte
	// reply returns the address that a frame answers for, if it is a reply. It may correct
	// the frame's source MAC address.
	reply func(payload []byte, mac *[6]byte) netip.Addr
}

// NewProber opens sockets that receive the replies on every link.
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
	// The buffer has room for the replies of a large exchange.
	socket, err := linux.OpenPacket(linux.PacketConfig{
		Config: linux.Config{Filter: kind.replies, ReadBuffer: 4 << 20}, EtherType: kind.etherType, Cooked: true,
	})
	if err == nil {
		p.sockets = append(p.sockets, probeSocket{socket, kind})
	}
	return err
}

// Ask sends one request to a MAC address, or by broadcast or multicast if that is zero.
func (p *Prober) Ask(link Link, target netip.Addr, mac [6]byte) error {
	s := p.sockets[0]
	if target.Is6() {
		s = p.sockets[1]
	}
	request := s.request(link, target, &mac)
	if request == nil {
		return fmt.Errorf("%s has no address to ask from", link.Name)
	}
	return s.SendFrame(link.Index, mac, s.etherType, request)
}

// Replies passes on the replies that have arrived, without waiting for more.
func (p *Prober) Replies(each func(from Hop, mac [6]byte)) {
	buf := make([]byte, 256)
	for _, s := range p.sockets {
		for range 1 << 16 { // a flood must not hold the caller
			reply, link, from := s.PendingFrame(buf)
			if reply == nil {
				break
			}
			mac := [6]byte(from)
			who := s.reply(reply, &mac)
			if who.IsValid() {
				each(Hop{link, who}, mac)
			}
		}
	}
}

// Close releases the sockets.
func (p *Prober) Close() (err error) {
	for _, s := range p.sockets {
		err = errors.Join(err, s.Close())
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
	replies:   []bpf.Instruction{bpf.LoadAbsolute{Off: 6, Size: 2}, bpf.JumpIf{Val: 2, SkipFalse: 1}, linux.Accept, linux.Reject},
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

// discovery is IPv6 neighbor discovery (RFC 4861). A hop limit of 255 shows that no router
// forwarded a message (section 7.1.2).
var discovery = protocol{
	etherType: unix.ETH_P_IPV6,
	replies: []bpf.Instruction{
		bpf.LoadAbsolute{Off: 6, Size: 2}, bpf.JumpIf{Val: unix.IPPROTO_ICMPV6<<8 | 255, SkipFalse: 3},
		bpf.LoadAbsolute{Off: ipv6.HeaderLen, Size: 1}, bpf.JumpIf{Val: uint32(ipv6.ICMPTypeNeighborAdvertisement), SkipFalse: 1},
		linux.Accept, linux.Reject,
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
