package plan

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/bgp/roa"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
)

// table turns lines of "prefix exit path" into the text of bgpdump -m. Each
// exit is a peer of its own.
func table(routes ...string) string {
	var text strings.Builder
	for _, route := range routes {
		f := strings.Fields(route)
		fmt.Fprintf(&text, "TABLE_DUMP2|1|B|%[2]s|64500|%[1]s|%[3]s|IGP|%[2]s|0|0||NAG||\n", f[0], f[1], strings.Join(f[2:], " "))
	}
	return text.String()
}

var sample = table(
	"0.0.0.0/0 192.0.2.1 1",
	"8.0.0.0/16 192.0.2.1 1 7",
	"8.0.0.0/16 192.0.2.3 3 3 7",
	"8.0.1.0/24 192.0.2.2 2 7",
	"8.1.0.0/16 192.0.2.1 1 7",
	"8.1.0.0/16 192.0.2.2 2 2 7",
	"9.0.0.0/8 192.0.2.2 2 {8,9}",
	"11.2.0.0/16 192.0.2.2 2 4200000000",
	"198.51.100.0/24 10.0.0.1",
)

func read(t *testing.T, in Input) *Source {
	t.Helper()
	source, err := Read(in)
	if err != nil {
		t.Fatal(err)
	}
	return source
}

func fromText(text string) Input { return Input{Names: []string{"-"}, Stdin: strings.NewReader(text)} }

func planned(t *testing.T, in Input, s Settings) *Plan {
	t.Helper()
	return made(t, read(t, in), s)
}

func made(t *testing.T, source *Source, s Settings) *Plan {
	t.Helper()
	p, err := Make(source, s, nil)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func written(t *testing.T, write func(io.Writer) error) string {
	t.Helper()
	var b strings.Builder
	if err := write(&b); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func same[V comparable](t *testing.T, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Errorf("%s:\n%v\nwant:\n%v", what, got, want)
	}
}

func contains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}

func TestRealTables(t *testing.T) {
	// Prefixes, origins, exits, wrong exits with one route per origin, tied
	// prefixes and their sets, as found from the output of bgpdump.
	type figures [6]int
	for name, want := range map[string][2]figures{
		"rrc06-2010.mrt.gz":            {{323_487, 34_546, 23, 15_218, 30_201, 25}},
		"full-size.mrt.gz":             {{893_045, 72_597, 3, 86_050}},
		"full-size6.mrt.gz":            {1: {154_063, 28_349, 3, 13_513}},
		"ris-2002.mrt.gz":              {{112_988, 13_409, 65, 1_317, 332, 33}},
		"updates-2016.mrt.gz":          {{1_595, 278, 22, 281, 1_092, 162}, {91, 40, 13, 14, 54, 32}},
		"routeviews6-2015-cut.mrt.bz2": {1: {6_870, 2_894, 24, 956, 4_100, 626}},
		"add-path.mrt.gz":              {{31, 29, 2, 0}},
		"quagga.mrt":                   {{3, 1, 1, 0}, {3, 1, 1, 0}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			source := read(t, Input{Names: []string{need.Shared(t, "data/"+name)}, Partial: strings.Contains(name, "-cut")})
			p := made(t, source, Settings{})
			for i, r := range []*Report{&p.Report, p.IPv6} {
				same(t, r.Family(), figures{r.Prefixes, r.Origins, r.Exits, r.OriginOnlyWrongExit, r.TiedPrefixes, r.ExitSets}, want[i])
				same(t, "wrong exits", r.WrongExit, 0)
				same(t, "core routes", r.CoreRoutes, r.RoutesWithOrigins)
			}
			same(t, "warnings", fmt.Sprint(p.Files[0].Warnings), "[]")
			if p.ExitSets+p.IPv6.ExitSets == 0 {
				return
			}
			nearest := made(t, source, Settings{Nearest: true})
			for single, r := range map[*Report]*Report{&p.Report: &nearest.Report, p.IPv6: nearest.IPv6} {
				same(t, "nearest: wrong exits, sets, their prefixes, core routes",
					[4]int{r.WrongExit, r.SetLocators, r.BySetLocator, r.CoreRoutes}, [4]int{0, single.ExitSets, single.TiedPrefixes, single.RoutesNearest})
				same(t, "nearest: the core, and what it gains", [2]int{r.RoutesWithOrigins, r.CoreRoutes - single.CoreRoutes}, [2]int{r.CoreRoutes, r.SetLocators})
			}
		})
	}
}

func TestDownloadCutShort(t *testing.T) {
	t.Parallel()
	in := Input{Names: []string{need.Shared(t, "data/routeviews-2008-cut.mrt.bz2")}}
	_, err := Read(in)
	contains(t, fmt.Sprint(err), "cut short at offset 9876131", "after 1048576 bytes", "--partial")

	in.Partial = true
	p := planned(t, in, Settings{})
	same(t, "records, as bgpdump counts them", p.Files[0].Records, 139_291)
	same(t, "prefixes, tied, sets", [3]int{p.Prefixes, p.TiedPrefixes, p.ExitSets}, [3]int{3_507, 588, 106})
	same(t, "partial, wrong exits", fmt.Sprint(p.Partial, p.WrongExit), "true 0")
	contains(t, written(t, p.WriteText), "only part of the table")
}

func TestTableAndCore(t *testing.T) {
	p := planned(t, fromText(sample), Settings{})
	same(t, "table", written(t, p.WriteTable), `0.0.0.0/0	1	192.0.2.1	11.0.0.1
8.0.0.0/16	7	192.0.2.1	11.0.0.7
8.0.1.0/24	7	192.0.2.2	11.128.2.2
8.1.0.0/16	7	192.0.2.1	11.0.0.7
9.0.0.0/8	-	192.0.2.2	11.128.2.2
11.2.0.0/16	4200000000	192.0.2.2	11.128.2.2
198.51.100.0/24	-	-	-
`)
	same(t, "core", written(t, p.WriteCore), `11.0.0.1	192.0.2.1
11.0.0.7	192.0.2.1
11.128.2.1	192.0.2.1
11.128.2.2	192.0.2.2
`)
	same(t, "by origin, by exit, plain", [3]int{p.ByOriginLocator, p.ByExitLocator, p.Plain}, [3]int{3, 3, 1})
	same(t, "standby locators", p.StandbyLocators, 1)
	same(t, "aggregated", p.RoutesAggregated, 5)
	contains(t, written(t, p.WriteText), "7 prefixes from 3 origins, leaving by 2 exits", "1 prefix (11.2.0.0/16)", "1 standby locator")
}

func TestSettingsArePreviewed(t *testing.T) {
	other, err := fib.NewRange(netip.MustParsePrefix("240.0.0.0/4"))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		settings Settings
		core     string
	}{
		{Settings{ExitsOnly: true}, "11.128.2.1\t192.0.2.1\n11.128.2.2\t192.0.2.2\n"},
		{Settings{MaxRoutes: 3}, "11.0.0.7\t192.0.2.1\n11.128.2.1\t192.0.2.1\n11.128.2.2\t192.0.2.2\n"},
		{Settings{Range: other, MaxRoutes: 2}, "248.0.2.1\t192.0.2.1\n248.0.2.2\t192.0.2.2\n"},
	} {
		p := planned(t, fromText(sample), c.settings)
		same(t, "core", written(t, p.WriteCore), c.core)
		same(t, "wrong exits, routes with origins", [2]int{p.WrongExit, p.RoutesWithOrigins}, [2]int{0, 4})
	}
	_, err = Make(read(t, fromText(sample)), Settings{Range: other, MaxRoutes: 1}, nil)
	contains(t, fmt.Sprint(err), "2 exits in use exceed max_routes")
}

func TestCheckFindsAWrongResult(t *testing.T) {
	settings := Settings{Range: fib.DefaultRange()}
	for name, c := range map[string]struct {
		spoil func(*Plan)
		wrong int
	}{
		"a misdirected locator": {func(p *Plan) {
			p.core[netip.MustParseAddr("11.0.0.7")] = &way{Exit: netip.MustParseAddr("192.0.2.2")}
		}, 2},
		"a missing locator": {func(p *Plan) { delete(p.core, netip.MustParseAddr("11.128.2.2")) }, 3},
		"a missing prefix":  {func(p *Plan) { p.table.Apply(fib.Route{Prefix: netip.MustParsePrefix("8.0.1.0/24")}) }, 1},
		"an extra prefix":   {func(p *Plan) { p.table.Apply(fib.Route{Prefix: netip.MustParsePrefix("7.0.0.0/8"), Native: true}) }, 1},
	} {
		p := planned(t, fromText(sample), settings)
		c.spoil(p)
		want := newModel(0, nil, false)
		for route := range read(t, fromText(sample)).Routes() {
			want.add(route)
		}
		p.check(want, nil)
		same(t, name, p.WrongExit, c.wrong)
	}
}

func TestWithoutAnExit(t *testing.T) {
	without := []netip.Addr{netip.MustParseAddr("192.0.2.1")}
	p := planned(t, fromText(sample), Settings{Without: without})
	contains(t, strings.Join(strings.Fields(written(t, p.WriteText)), " "),
		"Without 192.0.2.1, 2 prefixes would move",
		"192.0.2.1 -> 192.0.2.2 1 such as 8.1.0.0/16",
		"192.0.2.1 -> 192.0.2.3 1 such as 8.0.0.0/16",
		"left in place: 1 prefix (0.0.0.0/0)")
	contains(t, written(t, p.WriteCore), "11.0.0.7\t192.0.2.2\n", "11.128.2.3\t192.0.2.3\n")
	same(t, "wrong exits", p.WrongExit, 0)

	_, err := Make(read(t, fromText(sample)), Settings{Range: fib.DefaultRange(), Without: []netip.Addr{netip.MustParseAddr("192.0.2.9")}}, nil)
	contains(t, fmt.Sprint(err), "192.0.2.9", "192.0.2.1, 192.0.2.2, 192.0.2.3")
}

func TestClashesWithTheRangeAreReported(t *testing.T) {
	p := planned(t, fromText(table("11.0.0.7/32 192.0.2.1 7", "8.0.0.0/8 11.1.1.1 7")), Settings{})
	contains(t, written(t, p.WriteText), "refuses host routes and next hops in the range, here 2 prefixes (11.0.0.7/32, 11.1.1.1/32)")
}

func TestPeersAreChosen(t *testing.T) {
	in := fromText(sample)
	in.Peers = []PeerChoice{{Address: netip.MustParseAddr("192.0.2.2")}}
	p := planned(t, in, Settings{})
	same(t, "prefixes, exits", [2]int{p.Prefixes, p.Exits}, [2]int{4, 1})

	in = fromText(sample)
	in.Peers = []PeerChoice{{ASN: 64500}, {ASN: 9}}
	_, err := Read(in)
	contains(t, fmt.Sprint(err), "no peer AS9", "192.0.2.1 AS64500")
}

func TestPageKeepsNamesAsText(t *testing.T) {
	var routes []string
	for i := range 30 {
		routes = append(routes, fmt.Sprintf("8.%d.0.0/16 192.0.2.1 %d", i, 100+i))
	}
	name := filepath.Join(t.TempDir(), `<script src="x">.txt`)
	if err := os.WriteFile(name, []byte(table(routes...)), 0o600); err != nil {
		t.Fatal(err)
	}
	page := written(t, planned(t, Input{Names: []string{name}}, Settings{}).WriteHTML)
	contains(t, page, "&lt;script", "30 prefixes, 31 routes in the core", "<polyline", "AS100")
	for _, bad := range []string{"<script", "http", "ZgotmplZ", "NaN"} {
		same(t, "the page has "+bad, strings.Contains(page, bad), false)
	}
}

func TestIPv6(t *testing.T) {
	p := planned(t, fromText(table("2001:db8::/32 2001:db8::1 65200", "2001:db8:1::/48 2001:db8::1 4200000000")), Settings{})
	same(t, "table", written(t, p.Plan6.WriteTable), "2001:db8::/32\t65200\t2001:db8::1\tfd0b::feb0\n2001:db8:1::/48\t4200000000\t2001:db8::1\tfd0b::fa56:ea00\n")
	for _, report := range []string{written(t, p.WriteText), written(t, p.WriteHTML)} {
		contains(t, report, "IPv6", "2 prefixes from 2 origins")
		same(t, "it shows a table of zeros", strings.Contains(report, "0 origins"), false)
	}
}

func TestNearest(t *testing.T) {
	tied := table("8.0.0.0/8 192.0.2.1 1 7", "8.0.0.0/8 192.0.2.2 2 7", "8.0.0.0/8 192.0.2.3 3 7", "9.0.0.0/8 192.0.2.1 1 7", "10.0.0.0/8 192.0.2.2 2 8")
	contains(t, written(t, planned(t, fromText(tied), Settings{}).WriteText), "Tied exits: 1 prefix (33.3%), in 1 set.", "the core holds 5 routes (+1)")
	for _, c := range []struct {
		settings Settings
		members  string
	}{
		{Settings{}, "[192.0.2.1 192.0.2.2 192.0.2.3]"},
		{Settings{Without: []netip.Addr{netip.MustParseAddr("192.0.2.1")}}, "[192.0.2.2 192.0.2.3]"},
		{Settings{MaxRoutes: 2}, "[192.0.2.1]"},
	} {
		c.settings.Nearest = true
		p := planned(t, fromText(tied), c.settings)
		var members []string
		locator := strings.Fields(written(t, p.WriteTable))[3]
		for line := range strings.Lines(written(t, p.WriteCore)) {
			if exit, ok := strings.CutPrefix(line, locator+"\t"); ok {
				members = append(members, strings.TrimSpace(exit))
			}
		}
		same(t, "members, wrong exits, prefixes without a set", fmt.Sprint(members, p.WrongExit, p.TiedWithoutSet), fmt.Sprint(c.members, " 0 ", min(c.settings.MaxRoutes, 1)))
	}
}

func TestROAs(t *testing.T) {
	roas, err := roa.ReadExport(strings.NewReader("ASN,IP Prefix,Max Length\nAS7,8.0.0.0/8,16\nAS7,9.0.0.0/8,8\nAS7,198.51.100.0/24,24\n"))
	if err != nil {
		t.Fatal(err)
	}
	p := planned(t, fromText(table(
		"8.0.0.0/16 192.0.2.1 1 7",
		"8.0.1.0/24 192.0.2.2 2 7",
		"8.1.0.0/16 192.0.2.1 1 1 7", "8.1.0.0/16 192.0.2.2 666",
		"9.0.0.0/8 192.0.2.2 2 {7}",
		"12.0.0.0/8 192.0.2.2 2 8",
		"198.51.100.0/24 10.0.0.1",
	)), Settings{ROAs: roas})
	same(t, "valid, not found, invalid, wrong exits", [4]int{p.RPKI.Valid, p.RPKI.NotFound, p.RPKI.Invalid, p.WrongExit}, [4]int{2, 1, 3, 0})
	for _, report := range []string{written(t, p.WriteText), written(t, p.WriteHTML)} {
		contains(t, report, "AS666", "another route: 1 prefix (8.1.0.0/16)", "shorter prefix: 1 prefix (8.0.1.0/24)", "no route: 1 prefix (9.0.0.0/8)")
	}
	same(t, "table", written(t, p.WriteTable), `8.0.0.0/16	7	192.0.2.1	11.0.0.7
8.1.0.0/16	7	192.0.2.1	11.0.0.7
12.0.0.0/8	8	192.0.2.2	11.0.0.8
198.51.100.0/24	-	-	-
`)
}

func TestOrdinaryFilesThatOthersWrite(t *testing.T) {
	const both = "198.51.100.0/24 192.0.2.1, 203.0.113.0/24 192.0.2.2"
	// Each form lists a long and a short path to the first prefix, and a path to the second.
	routes := [][]any{{"192.0.2.2", "198.51.100.0/24", "2 2 7"}, {"192.0.2.1", "198.51.100.0/24", "1 7"}, {"192.0.2.2", "203.0.113.0/24", "2 7"}}
	for name, format := range map[string]string{
		"bgpdump -m -p": "TABLE_DUMP2|0|1|B|%[1]s|1|%[2]s|%[3]s|IGP|%[1]s|0|0||NAG||\n",
		"BGPKIT":        "A|1|%[1]s|1|%[2]s|%[3]s|IGP|%[1]s|0|0||false|||\n",
		"bgpreader":     "R|R|1|ris|rrc00|||1|%[1]s|%[2]s|%[1]s|%[3]s|7|||\n",
		"show ip bgp":   "*  %-17[2]s%-20[1]s                   0 %[3]s i\n",
	} {
		text := ""
		for _, route := range routes {
			text += fmt.Sprintf(format, route...)
		}
		same(t, name, exitsOf(t, fromText(text)), both)
		same(t, name+"'s warnings", fmt.Sprint(read(t, fromText(text)).Warnings()), "[]")
	}
}

func TestOnlyTheLastOfAppendedDumpsCounts(t *testing.T) {
	const routerID = "BGP table version is 1, local router ID is 192.0.2.254\n"
	const gone = "*> 12.0.0.0/8       192.0.2.1                              0 1 7 i\n"
	dumps := routerID + markedTable + gone + routerID + markedTable
	same(t, "exits", exitsOf(t, fromText(dumps)), exitsOf(t, fromText(markedTable)))
	contains(t, fmt.Sprint(read(t, fromText(dumps)).Warnings()), `holds 2 dumps of "192.0.2.254", and only the last counts`)
}

func TestInputWithoutRoutes(t *testing.T) {
	for text, want := range map[string]string{
		"BGP4MP|1|W|192.0.2.1|1|8.0.0.0/8\n":               "(bgpdump -m, 1 record: an empty table, or updates that leave no route)",
		"\x00\x00\x00\x01\x00\x0b\x00\x00\x00\x00\x00\x00": "(MRT, 1 record; skipped 1 (other record type))",
		"Table master4:\n":                                 "BIRD's show route of an empty table",
		sample + "TABLE_DUMP2|1|B|nobody|1|8.0.0.0/8|\n":   "--partial uses the 9 records",
	} {
		_, err := Read(fromText(text))
		contains(t, fmt.Sprint(err), want)
		same(t, "it asks for the file again", strings.Contains(fmt.Sprint(err), "again"), false)
	}
}
