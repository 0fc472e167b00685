package wire

import (
	"encoding/binary"
	"slices"
	"time"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// ParseOpen reads the body of an OPEN, without comparing it with ours.
func ParseOpen(body []byte) (Open, error) {
	open, err := decodeOpen(body)
	if err != nil {
		return Open{}, err
	}
	return readOpen(open)
}

func isExtended(body []byte) bool {
	return len(body) >= openFixed+4 && body[openFixed] != 0 && body[openFixed+1] == openExtended
}

// decodeOpen splits the parameters and the capabilities itself. GoBGP does not
// know the 2-byte lengths of RFC 9072, and silently drops all the capabilities
// after one that it cannot read.
func decodeOpen(body []byte) (*gobgp.BGPOpen, error) {
	malformed := openError(0, "its OPEN is malformed")
	open := &gobgp.BGPOpen{}
	if len(body) <= openFixed || open.DecodeFromBytes(append(body[:openFixed:openFixed], 0)) != nil {
		return nil, malformed
	}
	cut, rest := cutShortField, body[openFixed:]
	if isExtended(body) {
		cut, rest = cutField, body[openFixed+2:]
	}
	rest, after, ok := cut(rest)
	if !ok || len(after) > 0 {
		return nil, malformed
	}
	for len(rest) > 0 {
		kind := rest[0]
		var value []byte
		value, rest, ok = cut(rest[1:])
		if !ok {
			return nil, malformed
		}
		if kind != gobgp.BGP_OPT_CAPABILITY {
			open.OptParams = append(open.OptParams, &gobgp.OptionParameterUnknown{ParamType: kind})
			continue
		}
		caps, err := decodeCapabilities(value)
		if err != nil {
			return nil, err
		}
		open.OptParams = append(open.OptParams, gobgp.NewOptionParameterCapability(caps))
	}
	return open, nil
}

// cutShortField is cutField for a length of one byte.
func cutShortField(b []byte) (field, rest []byte, ok bool) {
	if len(b) == 0 || len(b) <= int(b[0]) {
		return nil, nil, false
	}
	end := 1 + int(b[0])
	return b[1:end], b[end:], true
}

// decodeCapabilities skips a capability that it cannot read, unless that one
// decides how UPDATEs are encoded. The two sides could then disagree about the
// encoding, so the OPEN is refused.
func decodeCapabilities(list []byte) (caps []gobgp.ParameterCapabilityInterface, _ error) {
	for len(list) > 0 {
		code := gobgp.BGPCapabilityCode(list[0])
		value, rest, ok := cutShortField(list[1:])
		if !ok {
			return nil, openError(0, "capability %d of its OPEN runs past the end of its parameter", code)
		}
		whole := list[:2+len(value)]
		list = rest
		switch code {
		case gobgp.BGP_CAP_MULTIPROTOCOL, gobgp.BGP_CAP_FOUR_OCTET_AS_NUMBER:
			ok = len(value) == 4
		case gobgp.BGP_CAP_ADD_PATH:
			ok = len(value)%4 == 0
		case gobgp.BGP_CAP_ROUTE_REFRESH, gobgp.BGP_CAP_GRACEFUL_RESTART, capLink:
		default:
			continue // We have no use for it.
		}
		if !ok {
			return nil, openError(0, "capability %d of its OPEN cannot be %d bytes long", code, len(value))
		}
		if c, err := gobgp.DecodeCapability(whole); err == nil {
			caps = append(caps, c)
		}
	}
	return caps, nil
}

func readOpen(open *gobgp.BGPOpen) (Open, error) {
	o := Open{ASN: uint32(open.MyAS), RouterID: binary.BigEndian.Uint32(open.ID), HoldTime: time.Duration(open.HoldTime) * time.Second}
	multiprotocol := false
	for _, param := range open.OptParams {
		caps, ok := param.(*gobgp.OptionParameterCapability)
		if !ok {
			return o, openError(gobgp.BGP_ERROR_SUB_UNSUPPORTED_OPTIONAL_PARAMETER, "its OPEN has an unknown parameter")
		}
		for _, c := range caps.Capability {
			multiprotocol = multiprotocol || c.Code() == gobgp.BGP_CAP_MULTIPROTOCOL
			o.addCapability(c)
		}
	}
	if !multiprotocol {
		o.Families = IPv4.Only()
	}
	return o, nil
}

// familyIf returns the set that holds the family of an AFI and a SAFI, if a
// condition is true and we know that family.
func familyIf(condition bool, afi uint16, safi uint8) Families {
	if f, known := FamilyByCode(afi, safi); known && condition {
		return f.Only()
	}
	return 0
}

func (o *Open) addCapability(capability gobgp.ParameterCapabilityInterface) {
	switch c := capability.(type) {
	case *gobgp.CapMultiProtocol:
		afi, safi := gobgp.RouteFamilyToAfiSafi(c.CapValue)
		o.Families |= familyIf(true, afi, safi)
		o.FlowSpec |= flowFamily(afi, safi)
	case *gobgp.CapFourOctetASNumber:
		o.AS4, o.ASN = true, c.CapValue
	case *gobgp.CapRouteRefresh:
		o.Refresh = true
	case *gobgp.CapAddPath:
		// RFC 7911, section 4, has the capability ignored if a mode is unknown.
		if slices.ContainsFunc(c.Tuples, func(t *gobgp.CapAddPathTuple) bool { return t.Mode > gobgp.BGP_ADD_PATH_BOTH }) {
			return
		}
		for _, t := range c.Tuples {
			afi, safi := gobgp.RouteFamilyToAfiSafi(t.RouteFamily)
			o.SendIDs |= familyIf(t.Mode&gobgp.BGP_ADD_PATH_SEND != 0, afi, safi)
			o.ReceiveIDs |= familyIf(t.Mode&gobgp.BGP_ADD_PATH_RECEIVE != 0, afi, safi)
		}
	case *gobgp.CapGracefulRestart:
		o.Graceful, o.Notify, o.Restarting = true, c.Flags&grNotify != 0, c.Flags&grRestarting != 0
		o.RestartTime = time.Duration(c.Time) * time.Second
		for _, t := range c.Tuples {
			o.Preserved |= familyIf(true, t.AFI, t.SAFI)
			o.Forwarding |= familyIf(t.Flags&grForwarding != 0, t.AFI, t.SAFI)
		}
	case *gobgp.CapUnknown:
		v, n := string(c.CapValue), len(linkName)
		if c.CapCode == capLink && len(v) == n+2 && v[:n] == linkName && v[n] >= '1' && v[n] <= '9' && (Side(v[n+1]) == SideServer || Side(v[n+1]) == SideBox) {
			o.Side, o.Link = Side(v[n+1]), max(o.Link, int(v[n]-'0'))
		}
	}
}
