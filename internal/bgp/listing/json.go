package listing

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"

	"github.com/asnfwd/asnfwd/internal/unpack"
)

// jsonTable holds the members that FRR and EOS put before the routes of a table.
type jsonTable struct {
	// name is the key of the table's object, which in EOS is the VRF.
	name              string
	routerID, vrfName string
	vrfID             json.Number
	localAS           uint32
	localPref         jsonNumber
}

// jsonNumber may have been through a tool that quotes numbers, or gives them a point.
type jsonNumber uint32

func (n *jsonNumber) UnmarshalJSON(b []byte) error {
	var v values
	if string(b) != "null" {
		*n = jsonNumber(v.number(strings.Trim(string(b), `"`), 32))
	}
	return v.err
}

// frrOtherFamily matches the tables of `show bgp all json` that are not unicast.
var frrOtherFamily = regexp.MustCompile(`^(ipv[46](Multicast|Vpn|Encap|LabeledUnicast|Flowspec)|l2VpnEvpn)$`)

// findTables searches a JSON value for the keys under which FRR, EOS and Junos
// list routes. Commands for several tables, and APIs, nest those in further
// objects and arrays. name is the VRF that the value belongs to, if that is known.
func (r *reader) findTables(j *unpack.JSON, name string) error {
	t := jsonTable{name: name}
	member := func(key string) error {
		switch key {
		case "routerId":
			return j.Decode(&t.routerID)
		case "vrfId":
			return j.Decode(&t.vrfID)
		case "vrfName":
			return j.Decode(&t.vrfName)
		case "defaultLocPrf":
			return j.Decode(&t.localPref)
		case "localAS":
			var asn any // a string in asdot notation
			err := j.Decode(&asn)
			t.localAS = firstAS(fmt.Sprint(asn))
			return err
		case "routes":
			if name == "" { // Under "vrfs", this key is EOS's `show ip route`.
				return r.frrRoutes(j, &t)
			}
		case "bgpRouteEntries":
			return r.eosRoutes(j, &t)
		case "route-table":
			return j.Array(func() error { return r.junosJSONTable(j) })
		case "vrfs":
			r.other.seeKey(key)
			return j.Object(func(vrf string) error { return r.findTables(j, vrf) })
		}
		r.other.seeKey(key)
		if frrOtherFamily.MatchString(key) {
			r.skipIn(scope{family: key})
			return j.Skip()
		}
		return r.findTables(j, name)
	}
	return j.Walk(member, func() error { return r.findTables(j, name) })
}
