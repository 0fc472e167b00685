package plan

import (
	"fmt"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// exitsOf returns a line of "prefix exit" for each prefix of both families.
func exitsOf(t *testing.T, in Input) string {
	t.Helper()
	p := planned(t, in, Settings{})
	table := written(t, p.WriteTable)
	if p.Plan6 != nil {
		table += written(t, p.Plan6.WriteTable)
	}
	var lines []string
	for line := range strings.Lines(table) {
		columns := strings.Fields(line)
		lines = append(lines, columns[0]+" "+columns[2])
	}
	return strings.Join(lines, ", ")
}

func TestVendorsTables(t *testing.T) {
	const two = "198.51.100.0/24 192.0.2.1, 203.0.113.0/24 192.0.2.2"
	for name, want := range map[string]struct{ exits, skipped string }{
		"ios-families-and-vpn.txt":       {"0.0.0.0/0 192.0.2.2, 198.51.100.0/24 192.0.2.1", "map[invalid:1 other_address_family:2] [VPNv4 Unicast IPv4 Multicast]"},
		"nxos-deleted-and-multipath.txt": {"198.51.100.0/24 192.0.2.2, 203.0.113.0/24 192.0.2.2, 2001:db8:100::/48 2001:db8::1", "map[damped_or_withdrawn:1] []"},
		"eos-own-and-reflected.txt":      {"192.0.2.128/25 -, " + two, "map[] []"},
		"eos.json":                       {"192.0.2.128/25 -, " + two, "map[other_vrf:1] [VRF shop]"},
		"junos.json":                     {two, "map[other_vrf:1] [VRF shop]"},
		"junos-show-route.txt":           {two, "map[] []"},
		"nokia-bgp-routes.txt":           {two, "map[] []"},
	} {
		t.Run(name, func(t *testing.T) {
			in := Input{Names: []string{need.Shared(t, "cases/"+name)}}
			same(t, "exits", exitsOf(t, in), want.exits)
			source := read(t, in)
			same(t, "skipped", fmt.Sprint(source.Files[0].Skipped, source.Files[0].SkippedTables), want.skipped)
			same(t, "warnings", len(source.Warnings()), min(1, len(source.Files[0].SkippedTables)))
		})
	}
}

const showHeading = "   Network          Next Hop            Metric LocPrf Weight Path\n"

// The router prefers the longer path to 8.0.0.0/8, and the higher of two equal
// next hops to 9.0.0.0/8. It prefers 10.0.0.0/8's second path by its weight.
const markedTable = showHeading + `*  8.0.0.0/8        192.0.2.1                              0 1 7 i
*>                  192.0.2.2                              0 2 2 7 i
*  9.0.0.0/8        192.0.2.1                              0 1 7 i
*>                  192.0.2.2                              0 2 7 i
*  10.0.0.0/8       192.0.2.1                              0 1 7 i
*>                  192.0.2.2                            200 2 7 i
`

func TestTheRoutersBestPathIsTheBest(t *testing.T) {
	same(t, "exits", exitsOf(t, fromText(markedTable)), "8.0.0.0/8 192.0.2.2, 9.0.0.0/8 192.0.2.2, 10.0.0.0/8 192.0.2.2")
	same(t, "prefixes with tied exits", planned(t, fromText(markedTable), Settings{}).TiedPrefixes, 1)
}

func TestAnUpdateOutdatesTheRoutersChoice(t *testing.T) {
	const update = "BGP4MP|1|A|192.0.2.3|7|8.0.0.0/8|7|IGP|192.0.2.3|0|0||NAG||\n"
	same(t, "exits", exitsOf(t, fromText(markedTable+update)), "8.0.0.0/8 192.0.2.3, 9.0.0.0/8 192.0.2.2, 10.0.0.0/8 192.0.2.2")
}

func TestTheInternetInAVRF(t *testing.T) {
	const route = "*> 8.0.0.0/8        192.0.2.1                              0 1 7 i\n"
	for vendor, text := range map[string]string{
		"FRR":   "Instance inet:\nBGP table version is 1, local router ID is 192.0.2.9, vrf id 5\n" + showHeading + route,
		"IOS":   "r1#show bgp vpnv4 unicast all\n" + showHeading + "Route Distinguisher: 1:1 (default for vrf inet)\n" + route,
		"Junos": "inet.inet.0: 1 destinations, 1 routes\n8.0.0.0/8 *[BGP/170] 1d\n AS path: 1 7 I\n > to 192.0.2.1 via ae0.0\n",
	} {
		_, err := Read(fromText(text))
		if !strings.Contains(fmt.Sprint(err), "VRF inet); choose a VRF with --vrf") {
			t.Errorf("%s, without a VRF: %v", vendor, err)
		}
		in := fromText(text)
		in.VRF = "inet"
		same(t, vendor, exitsOf(t, in), "8.0.0.0/8 192.0.2.1")
	}
}
