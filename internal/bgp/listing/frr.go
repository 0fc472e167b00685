package listing

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/unpack"
)

const frrForm = "FRR's JSON"

// frrPath is a path of `show bgp ipv4 unicast json`, with or without `detail`.
// FRR has renamed some fields over the years, and JSON matches them in any case.
type frrPath struct {
	Valid, Removed, Damped, History bool
	DampeningSuppressed             bool
	DampeningHistoryEntry           bool

	Path              *string
	ASPath            frrText
	Origin            string
	Metric, MED       *frrNumber
	LocPrf, LocalPref *frrNumber
	Weight            frrNumber
	PathFrom          string
	PeerID            string
	Peer              struct{ PeerID, Type string }
	Community         frrText
	LargeCommunity    frrText
	Nexthops          []struct{ IP string }
}

// frrNumber may have been through a tool that quotes numbers, or gives them a point.
type frrNumber uint32

func (n *frrNumber) UnmarshalJSON(b []byte) error {
	var v values
	if string(b) != "null" {
		*n = frrNumber(v.number(strings.Trim(string(b), `"`), 32))
	}
	return v.err
}

// frrText is a string, which the detailed form wraps in an object.
type frrText struct{ String string }

func (t *frrText) UnmarshalJSON(b []byte) error {
	if b[0] == '"' {
		return json.Unmarshal(b, &t.String)
	}
	return json.Unmarshal(b, (*struct{ String string })(t))
}

// frrTable is what stands before the routes of one table.
type frrTable struct {
	routerID  string
	vrf       json.Number
	localAS   uint32
	localPref frrNumber
}

// otherFamily matches the tables of `show bgp all json` that are not unicast.
var otherFamily = regexp.MustCompile(`^(ipv[46](Multicast|Vpn|Encap|LabeledUnicast|Flowspec)|l2VpnEvpn)$`)

func (r *reader) frrJSON() error { return r.frrObject(r.text.JSON()) }

// frrObject finds the tables, which `all` and `vrf all` put in further objects.
func (r *reader) frrObject(j *unpack.JSON) error {
	var t frrTable
	return j.Object(func(key string) error {
		switch key {
		case "routerId":
			return j.Decode(&t.routerID)
		case "vrfId":
			return j.Decode(&t.vrf)
		case "defaultLocPrf":
			return j.Decode(&t.localPref)
		case "localAS":
			var asn any // a string in asdot notation
			err := j.Decode(&asn)
			t.localAS = firstAS(fmt.Sprint(asn))
			return err
		case "routes":
			r.found(frrForm)
			r.handler.Begin(viewOf(t.routerID, t.vrf.String()))
			return j.Object(func(network string) error { return r.frrPrefix(j, &t, network) })
		}
		if r.other.seeKey(key); otherFamily.MatchString(key) {
			r.skip(SkipFamily)
			return j.Skip()
		}
		return r.frrObject(j)
	})
}

func (r *reader) frrPrefix(j *unpack.JSON, t *frrTable, network string) error {
	prefix, err := netip.ParsePrefix(network)
	if err != nil {
		r.skip(SkipFamily) // a route distinguisher, or a flow
		return j.Skip()
	}
	path := func() error {
		var p frrPath
		err := j.Decode(&p)
		if err == nil {
			err = r.frrPath(t, prefix.Masked(), &p)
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

func (r *reader) frrPath(t *frrTable, prefix netip.Prefix, p *frrPath) error {
	switch {
	case p.Origin == "" && p.Nexthops == nil && p.Path == nil && p.ASPath.String == "":
		return nil // With `detail`, facts about the prefix come first.
	case p.Removed || p.Damped || p.History || p.DampeningSuppressed || p.DampeningHistoryEntry:
		r.skip(SkipUnused)
		return nil
	}
	var v values
	e := Entry{View: viewOf(t.routerID, t.vrf.String()), Prefix: prefix}
	e.Origin, e.Communities = v.origin(p.Origin), strings.TrimSpace(p.Community.String+" "+p.LargeCommunity.String)
	if e.Path = *cmp.Or(p.Path, &p.ASPath.String); e.Path == "Local" {
		e.Path = ""
	}
	e.LocalPref = uint32(*cmp.Or(p.LocPrf, p.LocalPref, new(cmp.Or(t.localPref, wire.DefaultLocalPref))))
	if med := cmp.Or(p.Metric, p.MED); med != nil {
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
	r.noteChoice(&e, p.Valid, uint32(p.Weight))
	return r.checked(&e, v)
}
