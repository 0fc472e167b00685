// Package tables reads, generates and writes routing tables for the labs, and
// holds a lab to a plain model of what it should do with one.
package tables

import (
	"bufio"
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"

	"github.com/asnfwd/asnfwd/test/lab"
)

// Table is a routing table as a collector holds it, sorted by prefix.
type Table []Route

// Route is one peer's path to a prefix.
type Route struct {
	Prefix netip.Prefix
	Peer   lab.Peer
	Exit   netip.Addr
	// ASPath has a single 0 in place of an AS_SET.
	ASPath []uint32
	// Origin is the ORIGIN attribute: 0 for IGP, 1 for EGP, 2 for incomplete.
	Origin uint8
	// MED is read from a dump, and never written.
	MED uint32
}

// Options describe a table to generate.
type Options struct {
	Seed     uint64
	Prefixes int
	// Peers are the upstreams, each its own exit. The default is Upstreams.
	Peers []lab.Peer
	// FullFeeds has every peer offer every prefix, all but one by a longer
	// path. Otherwise a prefix has one path.
	FullFeeds bool
	// Family is that of the prefixes, and of the default Peers. An IPv6 table
	// is the twin of the IPv4 one.
	Family lab.Family
}

// reserved is never in a generated table: labs number themselves from it, and
// routers refuse some of it.
var reserved = prefixes("0.0.0.0/8", "10.0.0.0/7", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12",
	"192.0.0.0/16", "192.168.0.0/16", "198.18.0.0/15", "198.51.100.0/24", "203.0.113.0/24", "224.0.0.0/3")

func prefixes(texts ...string) []netip.Prefix {
	out := make([]netip.Prefix, len(texts))
	for i, text := range texts {
		out[i] = netip.MustParsePrefix(text)
	}
	return out
}

// Generate makes a table shaped like the Internet's: mostly /24s, many of
// them nested, twelve prefixes to an origin with a few origins holding very
// many, and a tenth of the prefixes away from their origin's usual exit.
func Generate(o Options) Table {
	if o.Peers == nil {
		o.Peers = lab.Upstreams
	}
	random := rand.New(rand.NewPCG(o.Seed, 0))
	origins := float64(o.Prefixes/12 + 1)
	var table Table
	for _, prefix := range generatePrefixes(random, o.Prefixes) {
		rank := int(origins * math.Pow(random.Float64(), 3))
		origin := uint32(1000 + 3*rank) // steps over AS 23456
		if origin >= 64496 {
			origin += 131072 - 64496 // past the private and reserved numbers
		}
		best := rank % len(o.Peers)
		if random.IntN(10) == 0 {
			best = random.IntN(len(o.Peers))
		}
		transit := uint32(100 + rank%800)
		prefix = o.Family.Prefix(prefix)
		for i, peer := range o.Peers {
			peer.Address = o.Family.Addr(peer.Address)
			if i == best {
				table = append(table, Route{Prefix: prefix, Peer: peer, Exit: peer.Address, ASPath: []uint32{peer.ASN, transit, origin}})
			} else if o.FullFeeds {
				table = append(table, Route{Prefix: prefix, Peer: peer, Exit: peer.Address, ASPath: []uint32{peer.ASN, uint32(900 + i), transit, origin}})
			}
		}
	}
	return table
}

func generatePrefixes(random *rand.Rand, count int) []netip.Prefix {
	seen := make(map[netip.Prefix]bool, count)
	all := make([]netip.Prefix, 0, count)
	for len(all) < count {
		bits := 24
		roll := random.IntN(1000)
		if roll < 2 {
			bits = 25 + random.IntN(8)
		} else if roll < 400 {
			bits = max(23-int(random.ExpFloat64()*2.2), 12)
		}
		address := random.Uint32()
		if len(all) > 0 && random.IntN(2) == 0 { // in the same /18 as an earlier one
			near := all[random.IntN(len(all))].Addr().As4()
			address = binary.BigEndian.Uint32(near[:])&^0x3fff | address&0x3fff
		}
		prefix := netip.PrefixFrom(netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, address))), bits).Masked()
		if !seen[prefix] && !slices.ContainsFunc(reserved, prefix.Overlaps) {
			seen[prefix] = true
			all = append(all, prefix)
		}
	}
	slices.SortFunc(all, netip.Prefix.Compare)
	return all
}

// WriteMRT writes the table as TABLE_DUMP_V2 (RFC 6396, section 4.3). It has
// its own encoder, so that the reader under test is not checked by its twin.
func (t Table) WriteMRT(path string) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	be := binary.BigEndian
	w := bufio.NewWriter(file)
	record := func(subtype byte, body []byte) {
		header := []byte{0x60, 0, 0, 0, 0, 13, 0, subtype}
		_, _ = w.Write(append(be.AppendUint32(header, uint32(len(body))), body...)) // Flush reports a failure
	}

	var peers []lab.Peer
	for _, r := range t {
		if !slices.Contains(peers, r.Peer) {
			peers = append(peers, r.Peer)
		}
	}
	body := be.AppendUint16([]byte{10, 0, 0, 1, 0, 0}, uint16(len(peers)))
	for _, p := range peers {
		address := p.Address.AsSlice()
		body = be.AppendUint32(slices.Concat(body, []byte{2 | byte(lab.FamilyOf(p.Address))}, address[:4], address), p.ASN)
	}
	record(1, body)

	for sequence := uint32(0); len(t) > 0; sequence++ {
		prefix, paths := t[0].Prefix, 1
		for paths < len(t) && t[paths].Prefix == prefix {
			paths++
		}
		body = append(be.AppendUint32(body[:0], sequence), byte(prefix.Bits()))
		body = be.AppendUint16(append(body, prefix.Addr().AsSlice()[:(prefix.Bits()+7)/8]...), uint16(paths))
		for _, r := range t[:paths] {
			attributes := r.attributes()
			body = be.AppendUint32(be.AppendUint16(body, uint16(slices.Index(peers, r.Peer))), 0x60000000)
			body = append(be.AppendUint16(body, uint16(len(attributes))), attributes...)
		}
		record([...]byte{lab.IPv4: 2, lab.IPv6: 4}[lab.FamilyOf(prefix.Addr())], body)
		t = t[paths:]
	}
	return errors.Join(w.Flush(), file.Close())
}

// attributes encodes ORIGIN, AS_PATH, and NEXT_HOP or the short MP_REACH_NLRI
// of RFC 6396, section 4.3.4.
func (r Route) attributes() []byte {
	var path []byte
	if len(r.ASPath) > 0 {
		path = []byte{2, byte(len(r.ASPath))}
	}
	for _, asn := range r.ASPath {
		path = binary.BigEndian.AppendUint32(path, asn)
	}
	nextHop := []byte{0x40, 3, 4}
	if r.Exit.Is6() {
		nextHop = []byte{0x80, 14, 17, 16}
	}
	return slices.Concat([]byte{0x40, 1, 1, r.Origin, 0x40, 2, byte(len(path))}, path, nextHop, r.Exit.AsSlice())
}
