package carrier

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

const (
	// readBuffer takes all the frames that a box may have held for one name.
	readBuffer = maxHeldBytes
	// writeBuffer is less than a port's queue, so that a burst waits here rather
	// than overflow the queue. writeTimeout bounds the wait.
	writeBuffer  = 256 << 10
	writeTimeout = 50 * time.Millisecond
)

// socketConfig describes a socket whose filter leaves all other traffic in the kernel.
func socketConfig(filter []bpf.Instruction, options ...linux.Option) linux.Config {
	return linux.Config{Waits: true, Filter: filter, ReadBuffer: readBuffer, WriteBuffer: writeBuffer, Options: options}
}

// openEdge takes the untagged frames of some EtherTypes, whatever their
// destination. A socket bound to one EtherType would also get those of VLANs that
// the box is not on, with no trace of their tag.
func openEdge(link int, etherTypes []uint16) (*linux.Socket, error) {
	filter := []bpf.Instruction{bpf.LoadAbsolute{Off: 12, Size: 2}}
	for i, t := range etherTypes {
		filter = append(filter, bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(t), SkipTrue: uint8(len(etherTypes) - i)})
	}
	filter = append(filter, linux.Reject,
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent}, bpf.JumpIf{Cond: bpf.JumpEqual, SkipTrue: 1}, linux.Reject, linux.Accept)
	socket, err := linux.OpenPacket(linux.PacketConfig{Config: socketConfig(filter), Link: link, EtherType: unix.ETH_P_ALL, IgnoreOutgoing: true})
	if err != nil {
		return nil, err
	}
	if err := socket.SetPromiscuous(link); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return socket, nil
}

// Between boxes a frame travels in GRE with a key (RFC 2784, RFC 2890), as
// Transparent Ethernet Bridging.
const (
	greStart  = 0x2000_6558
	greLen    = 8
	ipLen     = 20
	maxPacket = 65535
	maxFrame  = maxPacket - ipLen - greLen
)

func openCore() (*linux.Socket, error) {
	filter := []bpf.Instruction{
		bpf.LoadMemShift{}, bpf.LoadIndirect{Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: greStart, SkipTrue: 1}, linux.Reject, linux.Accept,
	}
	return linux.OpenRawIP(unix.IPPROTO_GRE, socketConfig(filter,
		linux.Option{Level: unix.IPPROTO_IP, Name: unix.IP_PKTINFO, Value: 1},
		// The sender of a frame cannot be told of an MTU, so any hop may fragment.
		linux.Option{Level: unix.IPPROTO_IP, Name: unix.IP_MTU_DISCOVER, Value: unix.IP_PMTUDISC_DONT}))
}

func sendGRE(s *linux.Socket, frame []byte, from, to netip.Addr, key uint32) error {
	header := binary.BigEndian.AppendUint64(nil, greStart<<32|uint64(key))
	return s.SendWithin(writeTimeout, [][]byte{header, frame}, unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: from.As4()}), &unix.SockaddrInet4{Addr: to.As4()})
}

// tunneled is a packet of the core's socket.
type tunneled struct {
	link   int
	source netip.Addr
	key    uint32
	frame  []byte
}

func parseGRE(packet, control []byte) (t tunneled, ok bool) {
	if len(packet) < ipLen || len(control) < unix.CmsgLen(4) {
		return t, false
	}
	gre := packet[min(int(packet[0]&0xf)*4, len(packet)):]
	if len(gre) < greLen+ethernetLen || binary.BigEndian.Uint32(gre) != greStart {
		return t, false
	}
	// The only control message is a struct in_pktinfo, which starts with the link.
	link := int(binary.NativeEndian.Uint32(control[unix.CmsgLen(0):]))
	return tunneled{link, netip.AddrFrom4([4]byte(packet[12:])), binary.BigEndian.Uint32(gre[4:]), gre[greLen:]}, true
}
