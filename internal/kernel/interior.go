package kernel

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// InteriorLimit is the most routes that one protocol may hold and still be
// taken for an interior one. BIRD files all its routes under one protocol
// number, so only their count tells a full table from an IGP.
const InteriorLimit = 50_000

// Protocols is a set of route protocol numbers.
type Protocols [256]bool

// Interior reads the routes of the main table that BGP did not put there.
type Interior struct {
	// Exterior holds BGP and each protocol that has passed InteriorLimit.
	Exterior Protocols
	present  Protocols
}

// NewInterior returns an Interior that has read nothing yet.
func NewInterior() *Interior {
	return &Interior{Exterior: Protocols{unix.RTPROT_BGP: true}}
}

// Read returns the prefixes in order, without the default. It has the kernel
// send only those of protocols met before or named in changed, which is many
// times cheaper than all where there is a full table. A nil changed reads all.
func (in *Interior) Read(changed *Protocols) ([]netip.Prefix, error) {
	s, err := openSocket()
	if err != nil {
		return nil, err
	}
	defer func() { _ = s.close() }()

	wanted := []int{unix.RTPROT_UNSPEC} // which filters nothing out
	if changed != nil {
		wanted = nil
		for p := range changed {
			if (changed[p] || in.present[p]) && !in.Exterior[p] {
				wanted = append(wanted, p)
			}
		}
	}
	found := map[uint8][]netip.Prefix{}
	for _, protocol := range wanted {
		request := [unix.SizeofRtMsg]byte{0: unix.AF_INET, rtmTable: unix.RT_TABLE_MAIN, rtmProtocol: uint8(protocol)}
		err := s.ask(unix.RTM_GETROUTE, unix.NLM_F_DUMP, request[:], func(m []byte) { in.collect(m, found) })
		// ENOENT: the main table does not exist before its first route.
		if err != nil && !errors.Is(err, unix.ENOENT) {
			return nil, fmt.Errorf("reading the kernel's routes: %w", err)
		}
		if protocol == unix.RTPROT_UNSPEC {
			break
		}
	}
	in.present = Protocols{}
	for p := range found {
		in.present[p] = true
	}
	all := slices.Concat(slices.Collect(maps.Values(found))...)
	slices.SortFunc(all, netip.Prefix.Compare)
	return slices.Compact(all), nil
}

func (in *Interior) collect(m []byte, found map[uint8][]netip.Prefix) {
	protocol := m[rtmProtocol]
	if in.Exterior[protocol] || m[rtmTable] != unix.RT_TABLE_MAIN || native.Uint32(m[rtmFlags:])&unix.RTM_F_CLONED != 0 {
		return
	}
	for kind, v := range attributes(m[unix.SizeofRtMsg:]) {
		if kind == unix.RTA_DST { // a default has none
			found[protocol] = append(found[protocol], netip.PrefixFrom(address(v), int(m[rtmBits])))
		}
	}
	if len(found[protocol]) > InteriorLimit {
		in.Exterior[protocol] = true
		delete(found, protocol)
	}
}
