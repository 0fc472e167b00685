package kernel

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// Hop is one next hop of a route.
type Hop struct {
	Link int
	// Gateway is unset where the destination is on the link.
	Gateway netip.Addr
}

// Route is the kernel's route to one address.
type Route struct {
	// Local is set for the machine's own addresses.
	Local bool
	// Hops is empty if the address is local or cannot be reached.
	Hops []Hop
	// Discard is set for a blackhole, unreachable or prohibit route. The kernel reports
	// nothing else about such a route.
	Discard bool
	// Bits is the length of the prefix that matched, and Main whether it is
	// in the main table.
	Bits int
	Main bool
	// MTU is 0 unless the route sets one.
	MTU int
	// Protocol says who made the route, as in unix.RTPROT_OSPF.
	Protocol uint8
}

// Router asks the kernel for one route at a time. Unlike keeping a copy of the kernel's
// table, that costs the same however large the table is. A Router belongs to one
// goroutine.
type Router struct {
	socket *linux.Netlink
	hops   []Hop
}

// NewRouter opens a Router.
func NewRouter() (*Router, error) {
	s, err := linux.OpenNetlink()
	if err != nil {
		return nil, err
	}
	return &Router{socket: s}, nil
}

// Close releases the Router's socket.
func (r *Router) Close() { r.socket.Close() }

// Offsets in struct rtmsg.
const (
	rtmBits     = 1
	rtmTable    = 4
	rtmProtocol = 5
	rtmType     = 7
	rtmFlags    = 8
)

const rtaNexthopID = 30

// Route returns the route to an address. Its Hops are valid until the next call.
func (r *Router) Route(to netip.Addr) Route {
	var route Route
	var object uint32
	r.hops = r.hops[:0]
	flags := uint32(unix.RTM_F_FIB_MATCH)
	if to.Is4() { // IPv6 names the table unasked, and refuses the flag
		flags |= unix.RTM_F_LOOKUP_TABLE
	}
	err := r.get(to, flags, func(m []byte) {
		if isDiscard(m) {
			route.Discard = true
			return
		}
		route = Route{Local: m[rtmType] == unix.RTN_LOCAL || m[rtmType] == unix.RTN_ANYCAST, Bits: int(m[rtmBits]), Main: m[rtmTable] == unix.RT_TABLE_MAIN}
		route.MTU, route.Protocol = routeMTU(m[unix.SizeofRtMsg:]), m[rtmProtocol]
		r.hops = appendHops(r.hops, 0, m[unix.SizeofRtMsg:])
		id := linux.Attribute(m[unix.SizeofRtMsg:], rtaNexthopID)
		if id != nil {
			object = native.Uint32(id)
		}
	})
	if err != nil || route.Local {
		route.Discard = errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EHOSTUNREACH) || errors.Is(err, unix.EACCES)
		return route
	}
	if len(r.hops) == 0 && object != 0 {
		// With nexthop_compat_mode off, a route only names its nexthop object.
		r.appendObject(object)
	}
	route.Hops = r.hops
	return route
}

// appendObject adds the next hop of a nexthop object, or those of a group.
func (r *Router) appendObject(id uint32) {
	const header, perMember = 8, 8 // struct nhmsg, struct nexthop_grp
	var members []uint32
	request := append(make([]byte, header), nl.NewRtAttr(unix.NHA_ID, nl.Uint32Attr(id)).Serialize()...)
	// An object that has just gone has no next hop.
	_ = r.socket.Request(unix.RTM_GETNEXTHOP, 0, request, func(m []byte) {
		for member := range slices.Chunk(linux.Attribute(m[header:], unix.NHA_GROUP), perMember) {
			members = append(members, native.Uint32(member))
		}
		link := linux.Attribute(m[header:], unix.NHA_OIF)
		if link != nil {
			r.hops = append(r.hops, Hop{int(native.Uint32(link)), address(linux.Attribute(m[header:], unix.NHA_GATEWAY))})
		}
	})
	for _, member := range members {
		r.appendObject(member)
	}
}

// Source returns the address that the machine would send from to reach
// another, if it has a route there.
func (r *Router) Source(to netip.Addr) (source netip.Addr) {
	_ = r.get(to, 0, func(m []byte) { source = address(linux.Attribute(m[unix.SizeofRtMsg:], unix.RTA_PREFSRC)) })
	return source
}

// get asks for one route. The kernel answers with an error both where there is
// none and where it is a discard.
func (r *Router) get(to netip.Addr, flags uint32, each func([]byte)) error {
	const markLen = unix.SizeofRtAttr + 4
	const mark, destination = unix.SizeofRtMsg, unix.SizeofRtMsg + markLen
	const address = destination + unix.SizeofRtAttr
	request, whole := [address + 16]byte{byte(familyOf(to)), byte(to.BitLen())}, to.As16()
	size := copy(request[address:], whole[16-to.BitLen()/8:])
	native.PutUint32(request[rtmFlags:], flags)
	native.PutUint16(request[mark:], markLen)
	native.PutUint16(request[mark+2:], unix.RTA_MARK)
	native.PutUint32(request[mark+unix.SizeofRtAttr:], linux.MarkKernelRoutes)
	native.PutUint16(request[destination:], uint16(unix.SizeofRtAttr+size))
	native.PutUint16(request[destination+2:], unix.RTA_DST)
	return r.socket.Request(unix.RTM_GETROUTE, 0, request[:address+size], each)
}

func isDiscard(m []byte) bool {
	kind := m[rtmType]
	return kind == unix.RTN_BLACKHOLE || kind == unix.RTN_UNREACHABLE || kind == unix.RTN_PROHIBIT
}

func routeMTU(b []byte) int {
	mtu := linux.Attribute(linux.Attribute(b, unix.RTA_METRICS), unix.RTAX_MTU)
	if mtu != nil {
		return int(native.Uint32(mtu))
	}
	return 0
}

// appendHops adds the live next hops that a route's attributes name.
func appendHops(hops []Hop, link int, b []byte) []Hop {
	hop := Hop{Link: link}
	for kind, v := range linux.Attributes(b) {
		switch kind {
		case unix.RTA_OIF:
			hop.Link = int(native.Uint32(v))
		case unix.RTA_GATEWAY:
			hop.Gateway = address(v)
		case unix.RTA_VIA: // a family, then an IPv6 gateway (RFC 8950)
			hop.Gateway = address(v[2:])
		case unix.RTA_MULTIPATH:
			for len(v) >= unix.SizeofRtNexthop {
				n := int(native.Uint16(v))
				if v[2]&unix.RTNH_F_DEAD == 0 {
					hops = appendHops(hops, int(native.Uint32(v[4:])), v[unix.SizeofRtNexthop:n])
				}
				v = v[min(linux.Align(n), len(v)):]
			}
		}
	}
	if hop.Link != 0 {
		hops = append(hops, hop)
	}
	return hops
}
