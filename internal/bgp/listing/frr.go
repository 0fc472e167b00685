package listing

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/unpack"
)

const frrForm = "FRR's JSON"

// frrPath is a path of `show bgp ipv4 unicast json`, with or without `detail`.
// FRR has renamed some fields over the years, and JSON matches them in any case.
type frrPath struct {
	Valid                    *bool
	Bestpath                 frrBest
	Removed, Damped, History bool
	DampeningSuppressed      bool
	DampeningHistoryEntry    bool

	Path              *string
	ASPath            frrText
	Origin            string
	Metric, MED       *jsonNumber
	LocPrf, LocalPref *jsonNumber
	Weight            jsonNumber
	PathFrom          string
	PeerID            string
	Peer              struct{ PeerID, Type string }
	Community         frrText
	LargeCommunity    frrText
	Nexthops          []struct{ IP string }
}

// frrText is a string, which the detailed form wraps in an object.
type frrText struct{ String string }

func (t *frrText) UnmarshalJSON(b []byte) error {
	if b[0] == '"' {
		return json.Unmarshal(b, &t.String)
	}
	return json.Unmarshal(b, (*struct{ String string })(t))
}

// frrBest is true or false, or in the detailed form an object.
type frrBest struct{ Overall bool }

func (best *frrBest) UnmarshalJSON(b []byte) error {
	if b[0] == '{' {
		return json.Unmarshal(b, (*struct{ Overall bool })(best))
	}
	return json.Unmarshal(b, &best.Overall)
}

// frrRoutes reads the object "routes".
func (r *reader) frrRoutes(j *unpack.JSON, t *jsonTable) error {
	s := scope{family: r.command.family}
	if t.vrfID != "0" {
		s.vrf = vrfName(cmp.Or(t.vrfName, t.vrfID.String()))
	}
	r.beginTable(frrForm, t.routerID, s)
	return j.Object(func(network string) error { return r.frrPrefix(j, t, s, network) })
}

func (r *reader) frrPrefix(j *unpack.JSON, t *jsonTable, s scope, network string) error {
	prefix, err := netip.ParsePrefix(network)
	if err != nil {
		r.skip(SkipFamily) // a route distinguisher, or a flow
		return j.Skip()
	}
	path := func() error {
		var p frrPath
		err := j.Decode(&p)
		if err == nil {
			err = r.frrPath(t, s, prefix.Masked(), &p)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", prefix, err)
		}
		return nil
	}
	return j.Walk(func(key string) error {
		if key == "paths" {
			return j.Array(path)
		}
		return j.Skip()
	}, path)
}

func (r *reader) frrPath(t *jsonTable, s scope, prefix netip.Prefix, p *frrPath) error {
	switch {
	case p.Origin == "" && p.Nexthops == nil && p.Path == nil && p.ASPath.String == "":
		return nil // With `detail`, facts about the prefix come first.
	case r.skipReason(s) != "":
		r.skipIn(s)
		return nil
	case p.Removed || p.Damped || p.History || p.DampeningSuppressed || p.DampeningHistoryEntry:
		r.skip(SkipUnused)
		return nil
	// The short form, which has "pathFrom", leaves "valid" out where it is false.
	case p.Valid != nil && !*p.Valid, p.Valid == nil && p.PathFrom != "":
		r.skip(SkipInvalid)
		return nil
	}
	var v values
	e := Entry{View: t.routerID, Prefix: prefix}
	e.Origin, e.Communities = v.origin(p.Origin), strings.TrimSpace(p.Community.String+" "+p.LargeCommunity.String)
	e.Path, e.Best = *cmp.Or(p.Path, &p.ASPath.String), p.Bestpath.Overall
	if e.Path == "Local" {
		e.Path = ""
	}
	e.LocalPref = uint32(*cmp.Or(p.LocPrf, p.LocalPref, new(cmp.Or(t.localPref, wire.DefaultLocalPref))))
	med := cmp.Or(p.Metric, p.MED)
	if med != nil {
		e.MED, e.HasMED = uint32(*med), true
	}
	// The global next hop stands before the link-local one.
	if len(p.Nexthops) > 0 {
		e.NextHop = nextHop(p.Nexthops[0].IP)
	}
	e.Peer = nextHop(cmp.Or(p.PeerID, p.Peer.PeerID))
	switch {
	case p.PeerID == "(unspec)" || e.Peer.IsUnspecified():
		e.Peer = ownPeer
	case p.PathFrom == "internal" || p.Peer.Type == "internal":
		e.PeerAS = t.localAS
	default:
		e.PeerAS = firstAS(e.Path)
	}
	e.Peer = cmp.Or(e.Peer, e.NextHop, ownPeer)
	r.setWeight(&e, uint32(p.Weight))
	r.noteLinkLocal(&e)
	return r.checked(&e, v)
}
