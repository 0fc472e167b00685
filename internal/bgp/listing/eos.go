package listing

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/unpack"
)

// eosPath is a path of Arista's `show ip bgp | json`, with or without `detail`.
type eosPath struct {
	NextHop              string
	LocalPreference, MED *jsonNumber
	Weight               jsonNumber
	ASPathEntry          struct{ ASPath string }
	PeerEntry            struct{ PeerAddr string }
	RouteType            struct {
		Valid  *bool
		Active bool
		Origin string
	}
	RouteDetail struct {
		Origin                            string
		CommunityList, LargeCommunityList []string
	}
}

// eosRemark starts what EOS prints after a path's origin code, in text and JSON.
var eosRemark = regexp.MustCompile(` (?:Or-ID|C-LST|LL Nexthop):| \(aggregated by`)

func withoutEOSRemarks(s string) string {
	if !strings.Contains(s, "Or-ID") && !strings.Contains(s, "C-LST") && !strings.Contains(s, "LL N") && !strings.Contains(s, "(agg") {
		return s
	}
	at := eosRemark.FindStringIndex(s)
	if at != nil {
		return s[:at[0]]
	}
	return s
}

// eosRoutes reads the object "bgpRouteEntries".
func (r *reader) eosRoutes(j *unpack.JSON, t *jsonTable) error {
	s := scope{vrf: vrfName(t.name), family: r.command.family, advertised: r.command.advertised}
	r.beginTable("EOS's JSON", t.routerID, s)
	return j.Object(func(network string) error {
		return j.Object(func(key string) error {
			if key != "bgpRoutePaths" {
				return j.Skip()
			}
			return j.Array(func() error {
				if r.skipReason(s) != "" {
					r.skipIn(s)
					return j.Skip()
				}
				var p eosPath
				err := j.Decode(&p)
				if err == nil {
					err = r.eosEntry(t.routerID, network, &p)
				}
				if err != nil {
					return fmt.Errorf("%.60s: %w", network, err)
				}
				return nil
			})
		})
	})
}

func (r *reader) eosEntry(view, network string, p *eosPath) error {
	if p.RouteType.Valid != nil && !*p.RouteType.Valid {
		r.skip(SkipInvalid)
		return nil
	}
	var v values
	e := Entry{View: view, Prefix: v.prefix(network)}
	// Without `detail`, the AS path ends in the origin code.
	path := strings.TrimRight(" "+withoutEOSRemarks(p.ASPathEntry.ASPath), " ")
	origin := originCode(path)
	if origin >= 0 {
		e.Origin, path = uint8(origin), path[:len(path)-1]
	} else {
		e.Origin = v.origin(cmp.Or(p.RouteType.Origin, p.RouteDetail.Origin, "IGP"))
	}
	e.Path = strings.TrimPrefix(strings.TrimSpace(path), "Local")
	e.Communities = strings.Join(append(p.RouteDetail.CommunityList, p.RouteDetail.LargeCommunityList...), " ")
	e.LocalPref = uint32(*cmp.Or(p.LocalPreference, new(jsonNumber(wire.DefaultLocalPref))))
	if p.MED != nil {
		e.MED, e.HasMED = uint32(*p.MED), true
	}
	e.NextHop, e.Best = nextHop(p.NextHop), p.RouteType.Active
	e.Peer = ownPeer
	if e.NextHop.IsValid() && !e.NextHop.IsUnspecified() {
		e.Peer, e.PeerAS = cmp.Or(nextHop(p.PeerEntry.PeerAddr), e.NextHop), firstAS(e.Path)
	}
	r.setWeight(&e, uint32(p.Weight))
	r.noteLinkLocal(&e)
	return r.checked(&e, v)
}
