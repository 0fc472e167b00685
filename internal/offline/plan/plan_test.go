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
	if s.Range == (fib.Range{}) {
		s.Range = fib.DefaultRange()
	}
	p, err := Make(read(t, in), s, nil)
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
	// Prefixes, origins, exits, and wrong exits with one route per origin, as
	// found from the output of bgpdump.
	for name, want := range map[string][4]int{
		"rrc06-2010.mrt.gz":   {323_487, 34_546, 23, 15_218},
		"full-size.mrt.gz":    {893_045, 72_597, 3, 86_050},
		"ris-2002.mrt.gz":     {112_988, 13_409, 65, 1_317},
		"updates-2016.mrt.gz": {1_595, 278, 22, 281},
		"add-path.mrt.gz":     {31, 29, 2, 0},
		"quagga.mrt":          {3, 1, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := planned(t, Input{Names: []string{need.Shared(t, "data/"+name)}}, Settings{})
			same(t, "figures", [4]int{p.Prefixes, p.Origins, p.Exits, p.OriginOnlyWrongExit}, want)
			same(t, "wrong exits", p.WrongExit, 0)
			same(t, "core routes", p.CoreRoutes, p.RoutesWithOrigins)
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
		"a misdirected locator": {func(p *Plan) { p.core[netip.MustParseAddr("11.0.0.7")] = netip.MustParseAddr("192.0.2.2") }, 2},
		"a missing locator":     {func(p *Plan) { delete(p.core, netip.MustParseAddr("11.128.2.2")) }, 3},
		"a missing prefix":      {func(p *Plan) { p.table.Apply(fib.Route{Prefix: netip.MustParsePrefix("8.0.1.0/24")}) }, 1},
		"an extra prefix":       {func(p *Plan) { p.table.Apply(fib.Route{Prefix: netip.MustParsePrefix("7.0.0.0/8"), Native: true}) }, 1},
	} {
		p := planned(t, fromText(sample), settings)
		c.spoil(p)
		want := newModel(0, nil)
		for route := range read(t, fromText(sample)).Dump.Routes() {
			want.add(route)
		}
		p.check(want, settings.Range, nil)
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

func TestTableWithoutIPv4(t *testing.T) {
	p := planned(t, fromText(table("2001:db8::/32 2001:db8::1 7")), Settings{})
	contains(t, written(t, p.WriteText), "skipped 1 (other address family)", "0 prefixes from 0 origins")
	contains(t, written(t, p.WriteHTML), "0 prefixes, 0 routes")
}
