package sflow

import (
	"encoding/binary"
	"math"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/sampler"
	"github.com/asnfwd/asnfwd/translate"
)

// The numbers of the sFlow version 5 specification.
const (
	version = 5

	flowSample, counterSample                  = 1, 2
	rawHeader, extendedRouter, extendedGateway = 1, 1002, 1003
	interfaceCounters                          = 1

	ethernetHeader = 1
	asSequence     = 2
	// discarded marks an output interface whose other bits are a reason.
	discarded     = 1 << 30
	unknownReason = 256
	// unknown is the value of a 32-bit counter that is not kept.
	unknown = math.MaxUint32
)

// discardReasons has sFlow's codes for the drops that have one. Those below 256
// are the codes of ICMP's "destination unreachable".
var discardReasons = map[translate.Counter]uint32{
	translate.DropNoRoute:        0,
	translate.DropNoLocatorRoute: 0,
	translate.DropDiscard:        9,
	translate.DropTTLExpired:     257,
	translate.DropFilter:         258,
	translate.DropReversePath:    258,
	translate.DropRateLimit:      261,
	translate.DropTooBig:         262,
	translate.DropCoreTooNarrow:  262,
}

// xdr is a message in the encoding of RFC 4506.
type xdr []byte

func (x *xdr) words(words ...uint32) {
	for _, w := range words {
		*x = binary.BigEndian.AppendUint32(*x, w)
	}
}

func (x *xdr) long(v uint64) { *x = binary.BigEndian.AppendUint64(*x, v) }

func (x *xdr) address(a netip.Addr) {
	if a.Is4() {
		x.words(1)
	} else {
		x.words(2)
	}
	*x = append(*x, a.AsSlice()...)
}

// opaque writes what body appends, with its length before it and padding after it.
func (x *xdr) opaque(body func()) {
	x.words(0)
	start := len(*x)
	body()
	binary.BigEndian.PutUint32((*x)[start-4:], uint32(len(*x)-start))
	*x = append(*x, make([]byte, -len(*x)&3)...)
}

func (x *xdr) record(format uint32, body func()) {
	x.words(format)
	x.opaque(body)
}

func (x *xdr) datagramHeader(agent netip.Addr, sequence uint32, uptime time.Duration, samples int) {
	const subAgent = 0
	x.words(version)
	x.address(agent)
	x.words(subAgent, sequence, uint32(uptime.Milliseconds()), uint32(samples))
}

// source is what sFlow calls a data source: one port, with its running totals.
type source struct {
	mac net.HardwareAddr
	// flows and counters number the samples of each kind.
	flows, counters uint32
	// pool is the number of packets that the flow samples stand for, and lost that
	// of the samples that the box had no room for.
	pool, lost uint32
}

func (x *xdr) flowSample(from *source, s *sampler.Sample, ownAS uint32) {
	output := uint32(s.Out)
	if s.Dropped {
		reason, has := discardReasons[s.Reason]
		if !has {
			reason = unknownReason
		}
		output = discarded | reason
	}
	// Collectors take the unspecified address for "none", and not all can read an absent one.
	nextHop := s.NextHop
	if !nextHop.IsValid() {
		nextHop, _ = netip.AddrFromSlice(make([]byte, s.Destination.BitLen()/8))
	}
	x.record(flowSample, func() {
		const records, unknownPrefixLength = 3, 0
		x.words(from.flows, uint32(s.In), s.Rate, from.pool, from.lost, uint32(s.In), output, records)
		x.record(rawHeader, func() { x.frame(from.mac, s) })
		x.record(extendedRouter, func() {
			x.address(nextHop)
			x.words(unknownPrefixLength, unknownPrefixLength)
		})
		x.record(extendedGateway, func() { x.gateway(nextHop, s, ownAS) })
	})
}

// frame writes the packet as an Ethernet frame whatever the port is, since that is
// the one form that every collector reads in both families.
func (x *xdr) frame(port net.HardwareAddr, s *sampler.Sample) {
	const header, checksum = 14, 4
	var destination [6]byte
	copy(destination[:], port)
	etherType := uint16(unix.ETH_P_IP)
	if s.Destination.Is6() {
		etherType = unix.ETH_P_IPV6
	}
	x.words(ethernetHeader, uint32(header+s.Length+checksum), checksum)
	x.opaque(func() {
		*x = append(append(*x, destination[:]...), s.SourceMAC[:]...)
		*x = append(binary.BigEndian.AppendUint16(*x, etherType), s.Header...)
	})
}

// gateway writes an AS path of the origin alone, which is all that a box's table has.
func (x *xdr) gateway(nextHop netip.Addr, s *sampler.Sample, ownAS uint32) {
	const sourcePeerAS, communities, localPref = 0, 0, 0
	x.address(nextHop)
	x.words(ownAS, s.SourceOrigin, sourcePeerAS)
	if s.Origin == 0 {
		x.words(0)
	} else {
		x.words(1, asSequence, 1, s.Origin)
	}
	x.words(communities, localPref)
}

// counterSample writes the generic interface counters. speed is in bits a second, or 0.
func (x *xdr) counterSample(from *source, link *netlink.LinkAttrs, speed uint64) {
	const typeOther, typeEthernet, unknownDirection, records = 1, 6, 0, 1
	kind, status := uint32(typeOther), uint32(0)
	if link.EncapType == "ether" {
		kind = typeEthernet
	}
	for bit, flag := range []uint32{unix.IFF_UP, unix.IFF_LOWER_UP} {
		if link.RawFlags&flag != 0 {
			status |= 1 << bit
		}
	}
	c := link.Statistics
	x.record(counterSample, func() {
		x.words(from.counters, uint32(link.Index), records)
		x.record(interfaceCounters, func() {
			x.words(uint32(link.Index), kind)
			x.long(speed)
			x.words(unknownDirection, status)
			// Linux counts broadcasts as multicast, and does not tell the kinds apart on output.
			x.long(c.RxBytes)
			x.words(uint32(c.RxPackets-c.Multicast), uint32(c.Multicast), unknown, uint32(c.RxDropped), uint32(c.RxErrors), unknown)
			x.long(c.TxBytes)
			x.words(uint32(c.TxPackets), unknown, unknown, uint32(c.TxDropped), uint32(c.TxErrors), min(uint32(link.Promisc), 1))
		})
	})
}
