package sampler

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/tun"
)

// routeLifetime is how long the kernel's answer about a route is used.
const routeLifetime = time.Second

// describer adds to a capture what the box's table and the kernel's routes say of it.
type describer struct {
	// router is nil until it is needed.
	router  *kernel.Router
	routes  map[netip.Addr]kernel.Hop
	expires time.Time
}

func (d *describer) close() {
	if d.router != nil {
		d.router.Close()
	}
	*d = describer{}
}

// describe fails for a packet that is shorter than an IP header, or came by no port.
func (d *describer) describe(box *Box, c *capture) (Sample, bool) {
	header := c.header[:c.kept]
	in := box.Port(c.in)
	if in == 0 || !tun.HasHeader(header) {
		return Sample{}, false
	}
	s := Sample{SourceMAC: c.sourceMAC, Rate: c.rate, In: in, Out: c.out}
	s.Length = wireLength(header, c.length, c.segments)
	s.Header = header[:min(len(header), s.Length)]
	for counter := range c.counters.All() {
		if !s.Dropped && strings.HasPrefix(counter.String(), "drop_") {
			s.Dropped, s.Reason = true, counter
		}
	}

	source, destination := tun.Addresses(header)
	table := box.Tables[0]
	if destination.Is6() {
		table = box.Tables[len(box.Tables)-1]
	}
	target := table.Lookup(destination)
	exit, locator := target.DecideFlow(s.Header)
	s.Destination, s.Exit, s.NextHop = destination, exit.Address, cmp.Or(exit.Address, locator)
	s.Origin, s.SourceOrigin = fwdtable.Origin(table, target.ID), fwdtable.Origin(table, table.Lookup(source).ID)

	switch {
	case s.Dropped:
	case exit.Port != 0:
		s.Out = cmp.Or(s.Out, exit.Port)
	case s.Out == 0 || !s.NextHop.IsValid():
		hop := d.route(cmp.Or(locator, destination))
		s.Out, s.NextHop = cmp.Or(s.Out, hop.Link), cmp.Or(s.NextHop, hop.Gateway)
	}
	return s, true
}

// route returns what all next hops of the kernel's route to an address have in common.
func (d *describer) route(to netip.Addr) kernel.Hop {
	now := time.Now()
	if now.After(d.expires) {
		d.routes, d.expires = map[netip.Addr]kernel.Hop{}, now.Add(routeLifetime)
		if d.router == nil {
			d.router, _ = kernel.NewRouter() // Until this succeeds, samples lack their egress port.
		}
	}
	common, known := d.routes[to]
	if known || d.router == nil {
		return common
	}
	for i, hop := range d.router.Route(to).Hops {
		if i == 0 {
			common = hop
		}
		if hop.Link != common.Link {
			common.Link = 0
		}
		if hop.Gateway != common.Gateway {
			common.Gateway = netip.Addr{}
		}
	}
	d.routes[to] = common
	return common
}

// wireLength returns the size of a packet without link padding. For a GSO packet it
// returns the mean size of the segments, and writes that into the header.
func wireLength(header []byte, length, segments int) int {
	if segments > 1 {
		length = min((length+(segments-1)*repeatedBytes(header)+segments/2)/segments, tun.MaxPacket)
		// SetLength takes the length from the slice.
		segment := make([]byte, max(length, len(header)))
		copy(segment, header)
		tun.SetLength(segment)
		copy(header, segment)
		return length
	}
	stated := int(binary.BigEndian.Uint16(header[2:]))
	if tun.IsIPv6(header) {
		stated = 40 + int(binary.BigEndian.Uint16(header[4:]))
	}
	if stated < length && stated > 0 && tun.HasHeader(header[:min(stated, len(header))]) {
		return stated
	}
	return length
}

// repeatedBytes returns the size of the headers that each segment of a GSO packet has.
func repeatedBytes(packet []byte) int {
	const udpHeader, tcpDataOffset = 8, 12
	size, protocol := int(packet[0]&0x0f)*4, packet[9]
	if tun.IsIPv6(packet) {
		size, protocol = 40, packet[6]
	}
	if protocol == unix.IPPROTO_TCP && size+tcpDataOffset < len(packet) {
		return size + int(packet[size+tcpDataOffset]>>4)*4
	}
	return size + udpHeader
}
