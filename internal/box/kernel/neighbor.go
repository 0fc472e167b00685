package kernel

import (
	"fmt"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/linux"
)

// From linux/neighbor.h.
const (
	ndmIndex = 4
	ndmState = 8
	ndmFlags = 10

	ndaProtocol = 12
	ndaFlagsExt = 15
	extManaged  = 1
)

const (
	// resolved has the states in which an entry has a MAC address.
	resolved = unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE
	// confirmEvery is in seconds. An entry stays reachable for at least 15.
	confirmEvery = 5
)

type neighbor struct {
	state uint16
	// managed is set if the kernel keeps the entry resolved, and ours if we asked
	// for that. static is set for an entry that is permanent or externally learned.
	managed, ours, static bool
}

// KeepNeighbors keeps the neighbor entries of some links fresh. Packets that XDP
// forwards do not refresh an entry, so it would expire, or keep a MAC address that
// has changed.
//
// Stale entries are probed. The gateways become managed entries, which the kernel
// keeps resolved even after this process has gone. Our managed entries for other
// addresses are removed. Apart from that, IPv6 entries are touched only if ipv6
// is set.
//
// crowded holds the gateways of links that have so many that the kernel's own probes would
// be a burden. The caller probes these itself, and gives the MAC address of each one that
// answers. Their entries are confirmed here, so the kernel does not probe them too.
func KeepNeighbors(links map[int]bool, gateways []Hop, crowded map[Hop]*[6]byte, ipv6 bool) error {
	s, err := linux.OpenNetlink()
	if err != nil {
		return err
	}
	defer s.Close()
	known, err := readNeighbors()
	if err != nil {
		return fmt.Errorf("listing neighbors: %w", err)
	}
	// A change fails only if the link or the entry has just gone.
	change := func(kind, flags, state uint16, hop Hop, more ...*nl.RtAttr) {
		request := make([]byte, unix.SizeofNdMsg)
		request[0] = byte(familyOf(hop.Gateway))
		native.PutUint32(request[ndmIndex:], uint32(hop.Link))
		native.PutUint16(request[ndmState:], state)
		if kind == unix.RTM_NEWNEIGH && len(more) == 0 && state == 0 {
			request[ndmFlags] = unix.NTF_USE
		}
		for _, a := range append(more, nl.NewRtAttr(unix.NDA_DST, hop.Gateway.AsSlice())) {
			request = append(request, a.Serialize()...)
		}
		_ = s.Request(kind, unix.NLM_F_ACK|flags, request, func([]byte) {})
	}
	kept := func(hop Hop) bool { return links[hop.Link] && (hop.Gateway.Is4() || ipv6 && hop.Gateway.Is6()) }
	quiet, second := map[int]bool{}, time.Now().Unix()
	for hop, mac := range crowded {
		quiet[hop.Link] = true
		n := known[hop]
		switch {
		case mac == nil || n.static:
			continue
		case n.state&resolved == 0:
			change(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, unix.NUD_REACHABLE, hop, nl.NewRtAttr(unix.NDA_LLADDR, mac[:]))
		case n.state != unix.NUD_REACHABLE || (second+int64(hop.Gateway.As16()[15]))%confirmEvery == 0:
			change(unix.RTM_NEWNEIGH, unix.NLM_F_REPLACE, unix.NUD_REACHABLE, hop)
		default:
			continue
		}
		known[hop] = neighbor{state: unix.NUD_REACHABLE} // The change has also made it unmanaged.
	}
	wanted := map[Hop]bool{}
	for _, hop := range gateways {
		if mac, ok := crowded[hop]; ok && mac == nil {
			continue
		}
		n := known[hop]
		if kept(hop) && !wanted[hop] && !n.managed && !n.static {
			change(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, 0, hop,
				nl.NewRtAttr(ndaFlagsExt, nl.Uint32Attr(extManaged)), nl.NewRtAttr(ndaProtocol, nl.Uint8Attr(ownProtocol)))
		}
		wanted[hop] = true
	}
	for hop, n := range known {
		switch {
		case wanted[hop]:
		case n.ours:
			change(unix.RTM_DELNEIGH, 0, 0, hop)
		case kept(hop) && !quiet[hop.Link] && n.state == unix.NUD_STALE && !n.managed && !n.static:
			change(unix.RTM_NEWNEIGH, unix.NLM_F_REPLACE, 0, hop)
		}
	}
	return nil
}

func readNeighbors() (map[Hop]neighbor, error) {
	known := map[Hop]neighbor{}
	request := [unix.SizeofNdMsg]byte{unix.AF_UNSPEC}
	return known, linux.Dump(unix.RTM_GETNEIGH, request[:], func(m []byte) {
		rest := m[unix.SizeofNdMsg:]
		n := neighbor{state: native.Uint16(m[ndmState:])}
		n.static = n.state&(unix.NUD_PERMANENT|unix.NUD_NOARP) != 0 || m[ndmFlags]&unix.NTF_EXT_LEARNED != 0
		flags := linux.Attribute(rest, ndaFlagsExt)
		if flags != nil {
			n.managed = native.Uint32(flags)&extManaged != 0
		}
		protocol := linux.Attribute(rest, ndaProtocol)
		if protocol != nil {
			n.ours = n.managed && protocol[0] == ownProtocol
		}
		known[Hop{int(native.Uint32(m[ndmIndex:])), address(linux.Attribute(rest, unix.NDA_DST))}] = n
	})
}
