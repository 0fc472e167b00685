package listing

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/asnfwd/asnfwd/internal/unpack"
)

// record writes down entries as "prefix peer <path> via next-hop local-pref/MED origin".
type record struct{ lines []string }

func (*record) Begin(string)         {}
func (r *record) Skip(reason string) { r.lines = append(r.lines, reason) }

func (r *record) Entry(e *Entry) error {
	path, err := ParsePath(e.Path)
	standard, large, badCommunity := ParseCommunities(e.Communities)
	line := fmt.Sprintf("%v %v <%v> via %v %d/%d %s", e.Prefix, e.Peer, path, e.NextHop, e.LocalPref, e.MED, origins[e.Origin])
	switch {
	case e.Action == Withdrawn:
		line = fmt.Sprint(e.Prefix, " ", e.Peer, " withdrawn")
	case e.Action == PeerDown:
		line = fmt.Sprint(e.Peer, " down")
	case e.Peer == ownPeer && e.Path == "":
		line = fmt.Sprint(e.Prefix, " own")
	case len(standard)+len(large) > 0:
		line += fmt.Sprintf(" %x %d", standard, large)
	}
	if e.Best && e.Peer != ownPeer {
		line += " best"
	}
	r.lines = append(r.lines, line)
	return errors.Join(err, badCommunity)
}

func read(r io.Reader) (string, Summary, error) {
	var got record
	summary, err := Read(unpack.NewText(bufio.NewReaderSize(r, unpack.BufferSize)), "", &got)
	return strings.Join(got.lines, "\n"), summary, err
}

type sample struct{ name, text, want string }

// Live FRR and BIRD are read in package plan. These are other routers, other
// releases, and what a terminal does to them.
var samples = append([]sample{
	{"IOS, in a terminal", `route-views>show ip bgp
BGP table version is 7, local router ID is 192.0.2.254
Status codes: s suppressed, d damped, h history, * valid, > best, i - internal,
              r RIB-failure, S Stale, m multipath, b backup-path, f RT-Filter,
Origin codes: i - IGP, e - EGP, ? - incomplete

     Network          Next Hop            Metric LocPrf Weight Path
 *>   0.0.0.0          192.0.2.1                              0 64512 i
V*>   3.0.0.0          192.0.2.1                5             0 64512 80 i
N* i                   192.0.2.2                     90      0 64513 1.10 e
 --More-- ` + "\b\b\b\b\b\b\b\b\b         \b\b\b\b\b\b\b\b\b" + ` r>i  172.16.0.0       192.0.2.2                7    200      0 (65001) 80 {1,2} ?
 h    192.0.2.0        192.0.2.1                              0 64512 i
 *>   198.51.100.128/25
                       0.0.0.0                  0         32768 i
 *    203.0.113.0      192.0.2.1                              0 64512 64513 64514 645
15 i
 *>                    192.0.2.3                              0 64512
                                                                64516 i
route-views>ping 192.0.2.1
`, `0.0.0.0/0 192.0.2.1 <64512> via 192.0.2.1 100/0 IGP best
3.0.0.0/8 192.0.2.1 <64512 80> via 192.0.2.1 100/5 IGP best
3.0.0.0/8 192.0.2.2 <64513 65546> via 192.0.2.2 90/0 EGP
172.16.0.0/16 192.0.2.2 <(65001) 80 {1,2}> via 192.0.2.2 200/7 INCOMPLETE best
damped_or_withdrawn
198.51.100.128/25 own
203.0.113.0/24 192.0.2.1 <64512 64513 64514 64515> via 192.0.2.1 100/0 IGP
203.0.113.0/24 192.0.2.3 <64512 64516> via 192.0.2.3 100/0 IGP best`},

	{"FRR, with long numbers and addresses", `   Network          Next Hop            Metric LocPrf Weight Path
*>i1.0.0.0/24       192.0.2.1(edge)          0 100000      0 7 i
* i                 192.0.2.2                54294967295      0 7 i
* i                 192.0.2.3                 10000000      0 7 i
*>ifd00::/8         2001:db8:1234:5678::1
                                             9    100      0 7 i
* i                 2001:db8:1234:5678::2
                                                  100      0 7 i
`, `1.0.0.0/24 192.0.2.1 <7> via 192.0.2.1 100000/0 IGP best
1.0.0.0/24 192.0.2.2 <7> via 192.0.2.2 4294967295/5 IGP
1.0.0.0/24 192.0.2.3 <7> via 192.0.2.3 10000000/0 IGP
fd00::/8 2001:db8:1234:5678::1 <7> via 2001:db8:1234:5678::1 100/9 IGP best
fd00::/8 2001:db8:1234:5678::2 <7> via 2001:db8:1234:5678::2 100/0 IGP`},

	{"NX-OS", `   Network            Next Hop            Metric     LocPrf     Weight Path
*>e1.0.0.0/24         192.0.2.1                5                     0 7 i
* i                   192.0.2.2                          90          0 7 i
`, "1.0.0.0/24 192.0.2.1 <7> via 192.0.2.1 100/5 IGP best\n1.0.0.0/24 192.0.2.2 <7> via 192.0.2.2 90/0 IGP"},

	{"EOS", `          Network                Next Hop              Metric  AIGP       LocPref Weight  Path
 * >      1.0.0.0/24             192.0.2.1             5       -          90      0       7 i
`, "1.0.0.0/24 192.0.2.1 <7> via 192.0.2.1 90/5 IGP best"},

	{"OpenBGPD", `flags: * = Valid, > = Selected, I = via IBGP, A = Announced,
flags ovs destination          gateway          lpref   med aspath origin
*>      N 1.0.0.0/24           192.0.2.1           90     5 8 7 i
`, "1.0.0.0/24 192.0.2.1 <8 7> via 192.0.2.1 90/5 IGP best"},

	{"BIRD 1 and 3", `BIRD 1.6.8 ready.
1.0.0.0/24         via 192.0.2.1 on eth0 [a 2020-01-01 10:00:00 from 192.0.2.9] * (100/10) [AS7i]
	Type: BGP unicast univ
	BGP.origin: IGP
	BGP.as_path: 8 ({1 2}) 7
	BGP.next_hop: 192.0.2.1
	BGP.local_pref: 90
	BGP.community: (1,2)
		(65535,666)
	BGP.large_community: (1, 2, 3)
Table master6:
2001:db8::/32        unicast [b 10:00:00.000] * (100) [AS7?]
	via fe80::1 on eth0
	preference: 100
	from: 2001:db8::9
	source: BGP
	bgp_origin: Incomplete
	bgp_path: 8 9 1...
	bgp_next_hop: 2001:db8::1 fe80::1
	bgp_med: 5
	bgp_local_pref: 100
                     blackhole [static1 10:00:00.000] (200)
	source: static
Table roa4:
1.0.0.0/24-24 AS7    [rpki1 10:00:00.000] * (100)
	source: RPKI
`, `1.0.0.0/24 192.0.2.9 <8 [1,2] 7> via 192.0.2.1 90/0 IGP [10002 ffff029a] [1 2 3] best
2001:db8::/32 2001:db8::9 <8 9 7> via 2001:db8::1 100/5 INCOMPLETE best
2001:db8::/32 own
other_address_family`},

	{"FRR's JSON of all families, after a prompt", `r1# show bgp all json
{"ipv4Unicast":{"routerId":"192.0.2.254","routes":{
"1.0.0.0/24":[{"valid":true,"med":5,"localpref":90,"peerId":"192.0.2.9","aspath":"8 7","origin":"incomplete","nexthops":[{"ip":"192.0.2.1"}]}]}},
"ipv4Vpn":{"routes":{"2.0.0.0/8":[{"path":"7","origin":"IGP"}]}}}
r1#
`, "1.0.0.0/24 192.0.2.9 <8 7> via 192.0.2.1 90/5 INCOMPLETE\nother_address_family"},

	{"bgpdump -m -p", "TABLE_DUMP2|0|1700000000|B|192.0.2.9|8|1.0.0.0/24|8 7|IGP|192.0.2.1|90|5||NAG||\n" +
		"BGP4MP|1|1700000000|W|192.0.2.9|8|1.0.0.0/24\nBGP4MP|2|1700000000|STATE|192.0.2.9|8|6|1\n",
		"1.0.0.0/24 192.0.2.9 <8 7> via 192.0.2.1 90/5 IGP\n1.0.0.0/24 192.0.2.9 withdrawn\n192.0.2.9 down"},

	{"bgpdump -m, from a spreadsheet", "TABLE_DUMP2,1,B,192.0.2.9,8,1.0.0.0/24,\"8 {6,7}\",IGP,192.0.2.1,90.0,5,,NAG,,\n,,,,,,\n" +
		"\"BGP4MP\";\"1\";\"W\";\"192.0.2.9\";\"8\";\"1.0.0.0/24\"\nBGP4MP\t1\tSTATE\t192.0.2.9\t8\t6\t1\n",
		"1.0.0.0/24 192.0.2.9 <8 {6,7}> via 192.0.2.1 90/5 IGP\n1.0.0.0/24 192.0.2.9 withdrawn\n192.0.2.9 down"},

	{"BGPKIT", "A|1700000000.5|192.0.2.9|8|1.0.0.0/24|8 {6,7}|IGP|192.0.2.1|0|5|1:2 lg:1:2:3 ecas2:0:2:8:0000000A|false|||\n" +
		"W|1700000001|192.0.2.9|8|1.0.0.0/24|||||||||\n" +
		"type|timestamp|peer_ip|peer_asn|prefix|as_path|origin_asns|origin|next_hop|local_pref|med|communities|atomic|aggr_asn|aggr_ip\n" +
		"A|1700000002|192.0.2.9|8|2.0.0.0/24|8 7|7|EGP|192.0.2.1|||no-export|false||\n",
		"1.0.0.0/24 192.0.2.9 <8 {6,7}> via 192.0.2.1 100/5 IGP [10002] [1 2 3]\n1.0.0.0/24 192.0.2.9 withdrawn\n" +
			"2.0.0.0/24 192.0.2.9 <8 7> via 192.0.2.1 100/0 EGP [ffffff01] []"},

	{"bgpreader 2 and 1", "R|B|1700000000.000000|ris|rrc00|||V|1700000000\n" +
		"R|R|1700000000.000000|ris|rrc00|||8|192.0.2.9|1.0.0.0/24|192.0.2.1|8 7|7|||\n" +
		"U|W|1700000001|ris|rrc00|8|192.0.2.9|1.0.0.0/24||||||\n" +
		"U|S|1700000002.000000|ris|rrc00|||8|192.0.2.9||||||ESTABLISHED|IDLE\n",
		"1.0.0.0/24 192.0.2.9 <8 7> via 192.0.2.1 100/0 IGP\n1.0.0.0/24 192.0.2.9 withdrawn\n192.0.2.9 down"},
}, vendorSamples...)

func TestFormsHoweverTheyWereSaved(t *testing.T) {
	utf16 := func(mark unicode.BOMPolicy) func(string) string {
		return func(s string) string {
			s, _ = unicode.UTF16(unicode.LittleEndian, mark).NewEncoder().String(s)
			return s
		}
	}
	for how, save := range map[string]func(string) string{
		"as printed":  func(s string) string { return s },
		"CR LF":       strings.NewReplacer("\n", "\r\n").Replace,
		"CR":          strings.NewReplacer("\n", "\r").Replace,
		"CR CR LF":    strings.NewReplacer("\n", "\r\r\n").Replace,
		"blank lines": strings.NewReplacer("\n", "\n\n").Replace,
		"colors":      strings.NewReplacer("\n", "\x1b[m\n\x1b[K").Replace,
		"timestamps": func(s string) string {
			return "[2024-03-02 10:00:00.123] " + strings.ReplaceAll(s, "\n", "\n[2024-03-02 10:00:00.123] ")
		},
		"a log's header":   func(s string) string { return "=~=~=~= PuTTY log 2024.03.02 10:00:00 =~=~=~=\n" + s },
		"Cisco's pager":    strings.NewReplacer("\n", "\n --More-- \b\b\b\b\b\b\b\b\b         \b\b\b\b\b\b\b\b\b").Replace,
		"a pager, with ^H": strings.NewReplacer("\n", "\n --More-- ^H^H^H   ^H^H^H").Replace,
		"a shell's prompt": func(s string) string { return "noc@jump:/tmp# ssh router 'show ip bgp vrf all'\n" + s },
		"NX-OS's pager":    strings.NewReplacer("\n", "\n\x1b[7m--More--\x1b[27m\r\x1b[K").Replace,
		"Junos's pager":    strings.NewReplacer("\n", "\n---(more 45%)---\r                \r").Replace,
		"Nokia's pager":    strings.NewReplacer("\n", "\nPress any key to continue (Q to quit)\x00\r          \r").Replace,
		"no-break spaces":  strings.NewReplacer("  ", "\u00a0 ").Replace,
		"a mark and title": func(s string) string { return "\ufeffOur table, as of Monday\n\n" + s },
		"no last newline":  func(s string) string { return strings.TrimSuffix(s, "\n") },
		"UTF-16":           utf16(unicode.UseBOM),
		"UTF-16, no mark":  utf16(unicode.IgnoreBOM),
	} {
		var all, wanted []string
		for _, s := range samples {
			if got, _, err := read(strings.NewReader(save(s.text))); got != s.want || err != nil {
				t.Errorf("%s, %s: %v\n%s\nwant\n%s", s.name, how, err, got, s.want)
			}
			all, wanted = append(all, s.text), append(wanted, s.want)
		}
		if got, _, err := read(strings.NewReader(save(strings.Join(all, "$\nr1#\n")))); got != strings.Join(wanted, "\n") || err != nil {
			t.Errorf("all in one file, %s: %v\n%s", how, err, got)
		}
	}
}

const heading = "   Network          Next Hop            Metric LocPrf Weight Path\n"

func TestFaultsAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		heading:                     "show ip bgp of an empty table",
		`{"routes":{}}`:             "FRR's JSON of an empty table",
		`{"warning":"no such VRF"}`: `the keys ["warning"]`,
		`{"roas":[]}`:               "--roas",
		`{"TABLE_vrf":{}}`:          "the text of `show bgp all`",
		`{"vrfs":{"default":{"routes":{"1.0.0.0/8":{}}}}}`: "`show ip bgp | json`",
		"<rpc-reply>\n": "display json",
		" BGP Router ID:192.0.2.254\nBGP IPv4 Routes\nNetwork        : 1.0.0.0/8\n":    "without `detail`",
		"inet.0: 1 destinations, 1 routes\n  Prefix  Nexthop  MED  Lclpref  AS path\n": "`show route protocol bgp`",
		"1.0.0.0/8 *[BGP/170] 1d\n2.0.0.0/8 *[BGP/170] 1d\n":                           "1.0.0.0/8: the path is incomplete",
		"?? 1.0.0.0/8 *[BGP/170] 1d\n":                                                 "not a prefix and a BGP path",
		"1.0.0.0/8 *[BGP/170] 1d\n AS path: 7 I\n":                                     "unexpected EOF",
		"Flag  Network  LocalPref  MED\nu*>i  1.0.0.0/8  None  None\n  192.0.2.1":      "unexpected EOF",
		"Dear diary\n": `it starts with "Dear diary"`,
		"Codes: K - kernel route\nB>* 1.0.0.0/8 [20/0] via 192.0.2.1, eth0\n":                          "show ip route",
		"1.0.0.0/8 unicast [a 10:00] * (100) [AS7i]\n2.0.0.0/8 unicast [a 10:00] * (100) [AS7i]\n":     "`show route all`",
		heading + "*> 1.0.0.0/8 192.0.2.1 0 0 7 i\n":                                                   "cannot be told apart",
		heading + "*> 1.0.0.0/33       192.0.2.1                0             0 7 i\n":                 "no prefix",
		heading + "*                   192.0.2.1                0             0 7 i\n":                 "names no prefix",
		heading + "*> 1.0.0.0/8        192.0.2.1                0             0 7\n*> 2.0.0.0/8   x\n": "no origin code",
		heading + "*> 1.0.0.0/8        192.0.2.1                0             0 7":                     "unexpected EOF",
		"1.0.0.0/8 unicast [a 10:00] * (100) [AS7i]\n\tBGP.as_path: 7\n":                               "unexpected EOF",
		`{"routes":{"1.0.0.0/8":[{"path":"7","origin":"IGP"}],`:                                        "unexpected EOF",
		`{"routes":{"1.0.0.0/8":[{"path":"7","origin":"IGP","metric":-1}]}}`:                           "1.0.0.0/8: ",
	} {
		if _, _, err := read(strings.NewReader(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}

func TestNotes(t *testing.T) {
	const route = "*> 1.0.0.0/8        192.0.2.1                0           500 7 i\n"
	_, summary, err := read(strings.NewReader(heading + route + "P 2.0.0.0/8 192.0.2.1\nDisplayed  2 routes and 2 total paths\n"))
	for _, want := range []string{"names no peers", "have a weight", "displayed 2 prefixes, but the text has 1", "left out 1 line"} {
		if !strings.Contains(fmt.Sprint(summary), want) || err != nil {
			t.Errorf("no note %q in %q (%v)", want, summary.Notes, err)
		}
	}
}

// endless repeats a text, and counts what was taken.
type endless struct {
	text  string
	taken int
}

func (e *endless) Read(b []byte) (int, error) {
	for i := range b {
		b[i] = e.text[(e.taken+i)%len(e.text)]
	}
	e.taken += len(b)
	if e.taken > 2*unpack.MaxValue {
		return 0, errors.New("it read on and on")
	}
	return len(b), nil
}

func TestEndlessInputIsRefusedEarly(t *testing.T) {
	for _, c := range []struct{ start, repeated, want string }{
		{"", "x", "a line is longer"},
		{"", "nothing here\n", "it starts with"},
		{"A|1|", "1", "a line is longer"},
		{heading + "*> 1.0.0.0/8        192.0.2.1                0             0", "   7 7 7 7 7 7 7 7 7 7 7 7\n", "a line is longer"},
		{"1.0.0.0/8 unicast [a 10:00] * (100) [AS7i]\n\tBGP.community: (1,2)\n", "\t\t(1,2) (1,2) (1,2) (1,2) (1,2) (1,2)\n", "bytes of communities"},
		{"", `{"a":`, "nested more than"},
		{`{"routes":{"1.0.0.0/8":[{"a":`, "[", "nested more than"},
		{`{"routes":{"`, "a", "value is longer"},
		{`{"routes":{"1.0.0.0/8":[{"nexthops":[`, `{"ip":"192.0.2.1"},`, "value is longer"},
	} {
		if _, _, err := read(io.MultiReader(strings.NewReader(c.start), &endless{text: c.repeated})); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%q and then %q: %v", c.start, c.repeated, err)
		}
	}
}

func TestJSONOfAnySizeOnOneLine(t *testing.T) {
	const route = `"1.0.0.0/8":[{"path":"7","origin":"IGP","nexthops":[{"ip":"192.0.2.1"}],"ignored":"\"}]"}]`
	n := 2 * unpack.MaxValue / len(route)
	if _, summary, err := read(strings.NewReader(`{"routes":{` + strings.Repeat(route+",", n) + route + "}}")); err != nil || summary.Records != n+1 {
		t.Errorf("%d of %d routes: %v", summary.Records, n+1, err)
	}
}

func FuzzRead(f *testing.F) {
	for _, s := range samples {
		f.Add(s.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, summary, err := read(strings.NewReader(text))
		if err == nil && strings.Count(got, "\n") > summary.Records {
			t.Errorf("%d records, but:\n%s", summary.Records, got)
		}
	})
}
