package listing

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/asnfwd/asnfwd/internal/unpack"
)

const junosJSONForm = "Junos's JSON"

// junosValue is how `| display json` writes every value: [{"data": "text"}].
type junosValue []struct{ Data any }

func (v junosValue) String() string {
	if len(v) == 0 {
		return ""
	}
	if _, isEmpty := v[0].Data.([]any); isEmpty || v[0].Data == nil {
		return ""
	}
	return strings.TrimSpace(fmt.Sprint(v[0].Data))
}

// junosRoute is one prefix of `show route | display json`, with or without `detail`.
type junosRoute struct {
	Destination junosValue      `json:"rt-destination"`
	Length      junosValue      `json:"rt-prefix-length"`
	Paths       []junosJSONPath `json:"rt-entry"`
}

type junosJSONPath struct {
	Mark        junosValue `json:"active-tag"`
	Protocol    junosValue `json:"protocol-name"`
	State       junosValue `json:"rt-entry-state"`
	ASPath      junosValue `json:"as-path"`
	LocalPref   junosValue `json:"local-preference"`
	LearnedFrom junosValue `json:"learned-from"`
	PeerAS      junosValue `json:"peer-as"`
	NextHopType junosValue `json:"nh-type"`
	// The detailed form calls the MED "metric" and the peer "gateway".
	MED, Metric, Gateway junosValue

	Communities []struct{ Community junosValue }
	BGPNextHops []struct{ To junosValue } `json:"protocol-nh"`
	Gateways    []struct {
		To       junosValue
		Selected []any `json:"selected-next-hop"`
	} `json:"nh"`
}

// junosJSONTable reads one element of "route-table".
func (r *reader) junosJSONTable(j *unpack.JSON) error {
	var name, hidden junosValue
	return j.Object(func(key string) error {
		switch key {
		case "table-name":
			err := j.Decode(&name)
			r.beginTable(junosJSONForm, r.host, junosScope(name.String()))
			return err
		case "hidden-route-count":
			err := j.Decode(&hidden)
			r.noteJunosHidden(name.String(), hidden.String())
			return err
		case "rt":
			if name == nil {
				return errSortedJunos
			}
			return j.Array(func() error { return r.junosJSONRoute(j, junosScope(name.String())) })
		}
		return j.Skip()
	})
}

var errSortedJunos = errors.New("routes come before the name of their table; give the JSON as the router prints it, without sorting its keys")

func (r *reader) junosJSONRoute(j *unpack.JSON, s scope) error {
	var route junosRoute
	if err := j.Decode(&route); err != nil {
		return err
	}
	destination := route.Destination.String()
	if !strings.Contains(destination, "/") {
		destination += "/" + route.Length.String()
	}
	for i := range route.Paths {
		if r.skipReason(s) != "" {
			r.skipIn(s)
			continue
		}
		var v values
		p := route.Paths[i].path()
		p.prefix = v.prefix(destination)
		if v.err != nil {
			return v.err
		}
		if err := r.junosEntry(r.host, p); err != nil {
			return err
		}
	}
	return nil
}

func (e *junosJSONPath) path() *junosPath {
	p := &junosPath{
		mark: e.Mark.String(), protocol: e.Protocol.String(), peerAS: e.PeerAS.String(),
		localPref: e.LocalPref.String(), med: cmp.Or(e.MED.String(), e.Metric.String()),
		peer:     nextHop(cmp.Or(e.LearnedFrom.String(), e.Gateway.String())),
		detailed: e.State != nil, hasNextHop: true,
		hidden: e.NextHopType.String() == "Unusable" || strings.Contains(e.State.String(), "Hidden"),
	}
	p.asPath = strings.TrimPrefix(e.ASPath.String(), "AS path:")
	if _, merged, ok := strings.Cut(p.asPath, "Merged"); ok {
		p.asPath = merged
	}
	for _, hop := range e.Gateways {
		p.addGateway(hop.To.String(), hop.Selected != nil)
	}
	if len(e.BGPNextHops) > 0 {
		p.bgpNextHop = nextHop(e.BGPNextHops[0].To.String())
	}
	var communities []string
	for _, list := range e.Communities {
		for i := range list.Community {
			communities = append(communities, list.Community[i:].String())
		}
	}
	p.communities = strings.Join(communities, " ")
	return p
}
