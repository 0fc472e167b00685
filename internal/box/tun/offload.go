package tun

import (
	"bytes"
	"encoding/binary"

	"golang.org/x/sys/unix"
)

const (
	offloadLen = 10

	ipLen  = 20 // without options
	ip6Len = 40
	tcpLen = 20

	ipLength      = 2
	ipID          = 4
	ipFragment    = 6
	ipProtocol    = 9
	ipChecksum    = 10
	ipSource      = 12
	ipDestination = 16

	ip6Length      = 4
	ip6NextHeader  = 6
	ip6Source      = 8
	ip6Destination = 24

	tcpSequence = 4
	tcpAck      = 8
	tcpOffset   = 12
	tcpFlags    = 13
	tcpWindow   = 14
	tcpChecksum = 16
	tcpUrgent   = 18

	dontFragment = 0x4000

	flagFIN = 0x01
	flagPSH = 0x08
	flagACK = 0x10
	flagCWR = 0x80
)

var be = binary.BigEndian

// offload is struct virtio_net_hdr: the work that is still to be done on a
// packet before it is fit for a wire.
type offload struct {
	flags, segmentation           uint8
	headerLen, segmentSize        uint16
	checksumStart, checksumOffset uint16
}

func decodeOffload(b []byte) offload {
	e := binary.NativeEndian
	return offload{b[0], b[1], e.Uint16(b[2:]), e.Uint16(b[4:]), e.Uint16(b[6:]), e.Uint16(b[8:])}
}

func (o offload) encode(b []byte) {
	b[0], b[1] = o.flags, o.segmentation
	for i, v := range [...]uint16{o.headerLen, o.segmentSize, o.checksumStart, o.checksumOffset} {
		binary.NativeEndian.PutUint16(b[2+2*i:], v)
	}
}

// finishChecksum completes a checksum that the sender left to its interface.
// Once the packet is wrapped, nothing further on would know where it is.
func (o offload) finishChecksum(packet []byte) bool {
	if o.flags&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM == 0 {
		return true
	}
	at := int(o.checksumStart) + int(o.checksumOffset)
	if at+2 > len(packet) {
		return false
	}
	checksum := ^sum(packet[o.checksumStart:], 0)
	if checksum == 0 {
		checksum = 0xffff // to UDP, zero means none (RFC 768)
	}
	be.PutUint16(packet[at:], checksum)
	return true
}

// findTCP returns where the TCP header starts, or 0 unless it is the next one.
func findTCP(packet []byte) int {
	switch {
	case IsIPv6(packet) && packet[ip6NextHeader] == unix.IPPROTO_TCP:
		return ip6Len
	case !IsIPv6(packet) && packet[ipProtocol] == unix.IPPROTO_TCP:
		return int(packet[0]&0x0f) * 4
	}
	return 0
}

// findPayload returns where the payload after a TCP header starts, or 0 if
// there is none.
func findPayload(packet []byte, tcp int) int {
	if tcp < headerLen(packet) || len(packet) < tcp+tcpLen {
		return 0
	}
	payload := tcp + int(packet[tcp+tcpOffset]>>4)*4
	if payload < tcp+tcpLen || payload >= len(packet) {
		return 0
	}
	return payload
}

// segmentTCP splits a GSO aggregate into the packets that an interface would have sent,
// building each after the headroom of buf.
func (o offload) segmentTCP(whole, buf []byte, each func([]byte)) bool {
	size, tcp := int(o.segmentSize), findTCP(whole)
	extended := tcp == 0 && IsIPv6(whole)
	if extended {
		tcp = int(o.checksumStart)
	}
	payload := findPayload(whole, tcp)
	if payload == 0 || size == 0 {
		return false
	}
	pseudo := pseudoSum(whole, 0)
	if extended {
		// An IPv6 routing header changes the pseudo-header. So the sum is taken from the
		// sender's checksum field, with the length subtracted.
		pseudo = add(be.Uint16(whole[tcp+tcpChecksum:]), ^uint16(len(whole)-tcp))
	}
	id, sequence := be.Uint16(whole[ipID:]), be.Uint32(whole[tcp+tcpSequence:])
	for at := payload; at < len(whole); at += size {
		end := min(at+size, len(whole))
		p := append(append(buf[Headroom:Headroom], whole[:payload]...), whole[at:end]...)
		if !IsIPv6(p) {
			be.PutUint16(p[ipID:], id)
		}
		setLength(p[:tcp], len(p))

		be.PutUint32(p[tcp+tcpSequence:], sequence)
		if at > payload {
			p[tcp+tcpFlags] &^= flagCWR // RFC 3168 section 6.1.2: the first packet only
		}
		if end < len(whole) {
			p[tcp+tcpFlags] &^= flagFIN | flagPSH
		}
		be.PutUint16(p[tcp+tcpChecksum:], 0)
		be.PutUint16(p[tcp+tcpChecksum:], ^sum(p[tcp:], add(pseudo, uint16(len(p)-tcp))))

		each(buf[:Headroom+len(p)])
		id++
		sequence += uint32(size)
	}
	return true
}

// run is consecutive packets of one TCP stream, coalesced as by GRO so that the kernel
// routes them once. A packet joins only if segmenting the aggregate again would reproduce
// it byte for byte.
type run struct {
	payload  int // where the payload starts
	size     int // of each packet's payload but the last
	packets  int
	joinable bool
}

// startRun begins a run with a packet of any kind.
func startRun(packet []byte) run {
	tcp := findTCP(packet)
	payload := findPayload(packet, tcp)
	return run{
		payload: payload, size: len(packet) - payload, packets: 1,
		joinable: payload != 0 && tcp == headerLen(packet) && packet[tcp+tcpFlags] == flagACK &&
			(IsIPv6(packet) || be.Uint16(packet[ipFragment:]) == dontFragment),
	}
}

// join appends packet's payload to whole, the run so far, if it may follow.
func (r *run) join(whole, packet []byte) ([]byte, bool) {
	size := len(packet) - r.payload
	if !r.joinable || size <= 0 || size > r.size || len(whole)+size > min(MaxPacket, cap(whole)) {
		return whole, false
	}
	same := func(from, to int) bool { return bytes.Equal(whole[from:to], packet[from:to]) }
	tcp := headerLen(whole)
	var follows bool
	if tcp == ip6Len {
		follows = same(0, ip6Length) && same(ip6NextHeader, tcp+tcpSequence)
	} else {
		follows = same(0, ipLength) && same(ipFragment, ipChecksum) && same(ipSource, tcp+tcpSequence) &&
			be.Uint16(packet[ipID:]) == be.Uint16(whole[ipID:])+uint16(r.packets)
	}
	if !follows || !same(tcp+tcpAck, tcp+tcpFlags) || !same(tcp+tcpWindow, tcp+tcpChecksum) || !same(tcp+tcpUrgent, r.payload) ||
		packet[tcp+tcpFlags]&^flagPSH != flagACK ||
		be.Uint32(packet[tcp+tcpSequence:]) != be.Uint32(whole[tcp+tcpSequence:])+uint32(len(whole)-r.payload) {
		return whole, false
	}
	// The kernel computes checksums afresh, which would hide damage from the
	// receiver.
	if !intact(packet) || r.packets == 1 && !intact(whole) {
		return whole, false
	}
	whole[tcp+tcpFlags] = packet[tcp+tcpFlags]
	r.packets++
	r.joinable = size == r.size && packet[tcp+tcpFlags] == flagACK
	return append(whole, packet[r.payload:]...), true
}

// finish makes the headers of whole describe the run, which starts at the
// given offset of its frame.
func (r *run) finish(whole []byte, offset int) offload {
	if r.packets == 1 {
		return offload{}
	}
	tcp, kind := headerLen(whole), uint8(unix.VIRTIO_NET_HDR_GSO_TCPV4)
	if IsIPv6(whole) {
		kind = unix.VIRTIO_NET_HDR_GSO_TCPV6
	}
	setLength(whole[:tcp], len(whole))
	be.PutUint16(whole[tcp+tcpChecksum:], pseudoSum(whole, len(whole)-tcp))
	return offload{
		flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, segmentation: kind,
		headerLen: uint16(offset + r.payload), segmentSize: uint16(r.size),
		checksumStart: uint16(offset + tcp), checksumOffset: tcpChecksum,
	}
}

func intact(packet []byte) bool {
	tcp := packet[headerLen(packet):]
	return sum(tcp, pseudoSum(packet, len(tcp))) == 0xffff
}
