package bgp_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/bgp"
)

const mrtA, mrtB, mrtV6, mrtNet = "192.0.2.1", "192.0.2.2", "2001:db8::1", "203.0.113.0/24"

// mrtTable has one prefix, which mrtB offers by a shorter path than mrtA.
var mrtTable = slices.Concat(mrtIndex(mrtA, mrtB),
	mrtRIB(2, mrtNet, mrtEntry(0, mrtVia(mrtA, 64501, 9, 7)), mrtEntry(1, mrtVia(mrtB, 64502, 7))))

func mrtLines(lines ...string) []byte { return []byte(strings.Join(lines, "\n") + "\n") }

// mrtShortReach is MP_REACH_NLRI as a RIB entry holds it.
func mrtShortReach(nextHop string) mrtAttrs {
	addr := mrtAddr(nextHop)
	return mrtAttrs{mrtPath(7), gobgp.NewPathAttributeUnknown(0x80, 14, append([]byte{byte(len(addr))}, addr...))}
}

var mrtCases = []struct {
	name    string
	file    []byte
	want    string
	skipped map[string]int
}{
	{name: "TABLE_DUMP_V2", file: mrtTable, want: "203.0.113.0/24 7@192.0.2.2 7@192.0.2.1"},
	{name: "gzip in two members", file: slices.Concat(mrtGzip(mrtTable[:20]), mrtGzip(mrtTable[20:])),
		want: "203.0.113.0/24 7@192.0.2.2 7@192.0.2.1"},
	{name: "an empty file", file: mrtGzip(nil)},
	{name: "a timestamp that reads as bzip2", file: append([]byte("BZh9"), mrtTable[4:]...),
		want: "203.0.113.0/24 7@192.0.2.2 7@192.0.2.1"},
	{name: "TABLE_DUMP with AS4_PATH and host bits",
		file: mrtRecord(12, 1, mrt32(0), mrtAddr("203.0.113.9"), []byte{24, 1}, mrt32(0), mrtAddr(mrtA), mrt16(64501),
			mrtList(mrtViaNarrow(mrtA, 64501, 200000))),
		want: "203.0.113.0/24 200000@192.0.2.1"},
	{name: "a next hop inside MP_REACH, from an IPv6 peer",
		file: slices.Concat(mrtIndex(mrtV6), mrtRIB(2, "0.0.0.0/0", mrtEntry(0, mrtShortReach(mrtB))), mrtRIB(2, mrtNet, mrtEntry(0, mrtShortReach(mrtV6)))),
		want: "0.0.0.0/0 7@192.0.2.2", skipped: map[string]int{"no_ipv4_next_hop": 1}},
	{name: "ADD-PATH in a table",
		file: slices.Concat(mrtIndex(mrtA), mrtRIB(8, mrtNet,
			slices.Concat(mrt16(0), mrt32(0), mrt32(1), mrtList(mrtVia(mrtA, 1, 7))),
			slices.Concat(mrt16(0), mrt32(0), mrt32(2), mrtList(mrtVia(mrtB, 8))))),
		want: "203.0.113.0/24 8@192.0.2.2 7@192.0.2.1"},
	{name: "RIB_GENERIC, multicast, IPv6 and OSPF",
		file: slices.Concat(mrtIndex(mrtA),
			mrtRecord(13, 6, mrt32(0), []byte{0, 1, 1, 8, 9}, mrt16(1), mrtEntry(0, mrtVia(mrtA, 7))),
			mrtRecord(13, 6, mrt32(0), []byte{0, 1, 128}), mrtRIB(3, mrtNet), mrtRecord(13, 4), mrtRecord(11, 0)),
		want: "9.0.0.0/8 7@192.0.2.1", skipped: map[string]int{"other_address_family": 3, "other_record_type": 1}},
	{name: "the router's own routes",
		file: slices.Concat(mrtIndex("0.0.0.0"), mrtRIB(2, mrtNet, mrtEntry(0, nil)), mrtRIB(2, "9.0.0.0/8", mrtEntry(0, mrtVia("0.0.0.0", 7)))),
		want: "9.0.0.0/8 own; 203.0.113.0/24 own"},
	{name: "a record longer than the read buffer",
		file: slices.Concat(mrtIndex(mrtA), mrtRIB(2, mrtNet, slices.Repeat([][]byte{mrtEntry(0, mrtVia(mrtA, 7))}, 3000)...)),
		want: "203.0.113.0/24 7@192.0.2.1"},
	{name: "an update replaces a dumped route", file: slices.Concat(mrtTable, mrtMessage(mrtA, mrtUpdate(mrtNet, 0, mrtVia(mrtA, 8)))),
		want: "203.0.113.0/24 8@192.0.2.1 7@192.0.2.2"},
	{name: "a withdrawal", file: slices.Concat(mrtTable, mrtMessage(mrtB, mrtUpdate(mrtNet, 0, nil))), want: "203.0.113.0/24 7@192.0.2.1"},
	{name: "a lost session", file: slices.Concat(mrtTable, mrtState(mrtB, 6, 1)), want: "203.0.113.0/24 7@192.0.2.1"},
	{name: "every session lost", file: slices.Concat(mrtTable, mrtState(mrtB, 6, 7), mrtState(mrtA, 6, 1))},
	{name: "a second connection that fails", file: slices.Concat(mrtTable, mrtState(mrtB, 4, 1)), want: "203.0.113.0/24 7@192.0.2.2 7@192.0.2.1"},
	{name: "BGP4MP_ET with 2-byte numbers",
		file: mrtRecord(17, 1, mrt32(999), mrtSession(mrtA, false), mrtUpdate(mrtNet, 0, mrtViaNarrow(mrtA, 64501, 3, 200000))),
		want: "203.0.113.0/24 200000@192.0.2.1"},
	{name: "ADD-PATH in updates",
		file: slices.Concat(
			mrtRecord(16, 9, mrtSession(mrtA, true), mrtUpdate(mrtNet, 1, mrtVia(mrtA, 7))),
			mrtRecord(16, 9, mrtSession(mrtA, true), mrtUpdate(mrtNet, 2, mrtVia(mrtB, 1, 8))),
			mrtRecord(16, 9, mrtSession(mrtA, true), mrtUpdate(mrtNet, 1, nil))),
		want: "203.0.113.0/24 8@192.0.2.2"},
	{name: "a peer's two paths in a table without identifiers",
		file: slices.Concat(mrtIndex(mrtA), mrtRIB(2, mrtNet, mrtEntry(0, mrtVia(mrtB, 8)), mrtEntry(0, mrtVia(mrtA, 1, 7)))),
		want: "203.0.113.0/24 8@192.0.2.2 7@192.0.2.1"},
	{name: "ADD-PATH updates after a table without identifiers",
		file: slices.Concat(mrtTable, mrtRIB(2, "9.0.0.0/8", mrtEntry(0, mrtVia(mrtB, 8)), mrtEntry(0, mrtVia(mrtA, 1, 7))),
			mrtRecord(16, 9, mrtSession(mrtA, true), mrtUpdate(mrtNet, 5, nil)),
			mrtRecord(16, 9, mrtSession(mrtA, true), mrtUpdate("9.0.0.0/8", 5, mrtVia(mrtA, 1, 2, 3)))),
		want: "9.0.0.0/8 3@192.0.2.1; 203.0.113.0/24 7@192.0.2.2"},
	{name: "MP_REACH in updates",
		file: slices.Concat(mrtMessage(mrtV6, mrtReach(mrtB, mrtPrefix(mrtNet))), mrtMessage(mrtV6, mrtReach(mrtV6, gobgp.NewIPv6AddrPrefix(32, "2001:db8::")))),
		want: "203.0.113.0/24 7@192.0.2.2", skipped: map[string]int{"other_address_family": 1}},
	{name: "what the router sent", file: mrtRecord(16, 7, mrtSession(mrtA, true), mrtUpdate(mrtNet, 0, mrtVia(mrtA, 7))),
		skipped: map[string]int{"sent_by_the_router": 1}},
	{name: "a malformed update withdraws, and a mangled one is left out",
		file: slices.Concat(mrtTable, mrtMessage(mrtB, mrtUpdate(mrtNet, 0, mrtVia(mrtB, 7)[:2])), mrtMessage(mrtA, mrtUpdate(mrtNet, 0, nil)[:22])),
		want: "203.0.113.0/24 7@192.0.2.1", skipped: map[string]int{"malformed": 2}},
	{name: "text: segments, asdot and a missing LOCAL_PREF",
		file: mrtLines(
			"TABLE_DUMP2|1|B|192.0.2.1|1|1.0.0.0/8|1 2 {3,4}|IGP|192.0.2.1|0|0|1:2 no-export 1:2:3|AG|2 10.0.0.1|",
			"TABLE_DUMP2|1|B|192.0.2.2|2|1.0.0.0/8|2|IGP|192.0.2.2|99|0||NAG||",
			"TABLE_DUMP2|1|B|192.0.2.1|1|2.0.0.0/8|1 7|IGP|192.0.2.1|0|0||NAG||",
			"TABLE_DUMP2|1|B|192.0.2.2|2|2.0.0.0/8|(65001 65002) [65003,65004] 4.10|IGP|192.0.2.2|0|0||NAG||",
			"TABLE_DUMP2|1|B|0.0.0.0|0|3.0.0.0/8||INCOMPLETE|255.255.255.255|0|0||NAG||",
			"TABLE_DUMP2|1|B|2001:db8::1|1|2001:db8::/32|1|IGP|2001:db8::1|0|0||NAG||"),
		want:    "1.0.0.0/8 0@192.0.2.1 2@192.0.2.2; 2.0.0.0/8 262154@192.0.2.2 7@192.0.2.1; 3.0.0.0/8 own",
		skipped: map[string]int{"other_address_family": 1}},
	{name: "text: updates, saved on Windows without a last newline",
		file: []byte("\ufeffBGP4MP_AP|1|A|192.0.2.1|1|1.0.0.0/8|5|1 7|IGP|192.0.2.1|0|0||NAG||\r\n\r\n" +
			"BGP4MP_AP|1|A|192.0.2.1|1|1.0.0.0/8|6|1 8 9|IGP|192.0.2.3|0|0||NAG||\r\n" +
			"BGP4MP_ET|1.5|A|192.0.2.2|2|1.0.0.0/8|2|IGP|192.0.2.2|0|0||NAG||\r\n" +
			"BGP4MP_AP|2|W|192.0.2.1|1|1.0.0.0/8|5\r\nBGP4MP|3|STATE|192.0.2.2|2|6|1"),
		want: "1.0.0.0/8 9@192.0.2.3"},
}

// dumped writes each prefix with its offers as origin@exit, the best first.
func dumped(d *bgp.Dump) string {
	var routes []string
	for r := range d.Routes() {
		s := r.Prefix.String()
		if r.Native {
			s += " own"
		}
		for _, o := range r.Offers {
			s += fmt.Sprintf(" %d@%s", o.Origin, o.Exit)
		}
		routes = append(routes, s)
	}
	return strings.Join(routes, "; ")
}

func TestDumpReadsEveryForm(t *testing.T) {
	for _, c := range mrtCases {
		t.Run(c.name, func(t *testing.T) {
			d := bgp.NewDump(nil)
			counts, err := d.Read(bytes.NewReader(c.file))
			got := dumped(d)
			if err != nil || got != c.want || !maps.Equal(counts.Skipped, c.skipped) {
				t.Errorf("got %q, skipped %v, error %v\nwant %q, skipped %v", got, counts.Skipped, err, c.want, c.skipped)
			}
		})
	}
}

func TestDumpKeepsChosenPeersAcrossFiles(t *testing.T) {
	d := bgp.NewDump(func(p bgp.DumpPeer) bool { return p.Address.String() == mrtA })
	for _, file := range [][]byte{mrtTable, mrtMessage(mrtB, mrtUpdate("9.0.0.0/8", 0, mrtVia(mrtB, 7)))} {
		if counts, err := d.Read(bytes.NewReader(file)); err != nil || counts.Skipped["other_peer"] != 1 {
			t.Fatalf("skipped %v, error %v", counts.Skipped, err)
		}
	}
	got, want := fmt.Sprint(dumped(d), d.Peers()), "203.0.113.0/24 7@192.0.2.1[{192.0.2.1 64501 1} {192.0.2.2 64501 0}]"
	if got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestDumpCutAnywhereKeepsWholeRecords(t *testing.T) {
	last := mrtRIB(2, "9.0.0.0/8", mrtEntry(0, mrtVia(mrtA, 7)))
	for keep := 1; keep < len(last); keep++ {
		d := bgp.NewDump(nil)
		counts, err := d.Read(bytes.NewReader(slices.Concat(mrtTable, last[:keep])))
		fault, ok := errors.AsType[*bgp.DumpError](err)
		if !ok || !fault.CutShort || fault.Offset != int64(len(mrtTable)) || counts.Records != 2 || d.Len() != 1 {
			t.Fatalf("with %d bytes of the last record: %d records, %d prefixes, error %v", keep, counts.Records, d.Len(), err)
		}
	}
	packed := mrtGzip(mrtTable)
	for keep := 3; keep < len(packed); keep++ {
		_, err := bgp.NewDump(nil).Read(bytes.NewReader(packed[:keep]))
		if fault, ok := errors.AsType[*bgp.DumpError](err); !ok || !fault.CutShort {
			t.Fatalf("with %d of %d bytes of gzip: %v", keep, len(packed), err)
		}
	}
}

const mrtGoodLine = "TABLE_DUMP2|1|B|192.0.2.1|1|1.0.0.0/8|1 7|IGP|192.0.2.1|0|0||NAG||"

var mrtFaults = []struct {
	file []byte
	want string
}{
	{[]byte("hello, world\n"), `not an MRT file: it starts with "hello, world"`},
	{mrtGzip([]byte("<html><body>404")), "not an MRT file: it looks like a web page"},
	{[]byte("\xfd7zXZ\x00\x00\x04\xe6\xd6\xb4\x46"), "cut short"},
	{make([]byte, 100), "not an MRT file"},
	{slices.Concat(mrtTable[:8], mrt32(-1)), "damaged at offset 0: a record claims 4294967295 bytes"},
	{slices.Concat(mrtIndex(), make([]byte, 12)), "damaged at offset 24: 0 is not an MRT record type"},
	{slices.Concat(mrtIndex(mrtA), mrtRIB(2, mrtNet, mrtEntry(1, nil))), "203.0.113.0/24 names peer 1, but the file's peer index has 1"},
	{slices.Concat(mrtIndex(mrtA), mrtRIB(2, mrtNet, mrtEntry(0, mrtVia(mrtA, 7))[:9])), "shorter than its content"},
	{mrtRecord(13, 2, mrt32(0), []byte{33, 1, 2, 3, 4, 5}), "malformed IPv4 prefix"},
	{mrtRecord(13, 1, mrt32(0), mrt16(0), mrt16(65535)), "shorter than its content"},
	{append(bytes.TrimSuffix(mrtGzip(mrtIndex()), []byte{0}), 1), "damaged at offset 24 of the decompressed data"},
	{mrtLines(mrtGoodLine, strings.Replace(mrtGoodLine, "/8", "/33", 1)), `unreadable at offset 67 (line 2): "1.0.0.0/33" is not a prefix`},
	{mrtLines(strings.Replace(mrtGoodLine, "1 7", "1 {7", 1)), `lacks its "}"`},
	{mrtLines(strings.Replace(mrtGoodLine, "1 7", "1 4294967296", 1)), "not a 32-bit number"},
	{[]byte(mrtGoodLine + "\n" + mrtGoodLine[:55]), "cut short at offset 67"},
	{append([]byte("BGP4MP|"), bytes.Repeat([]byte("1"), 70_000)...), "a line is longer"},
}

func TestDumpNamesWhatIsWrong(t *testing.T) {
	for _, c := range mrtFaults {
		if _, err := bgp.NewDump(nil).Read(bytes.NewReader(c.file)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %s", err, c.want)
		}
	}
}

func FuzzDump(f *testing.F) {
	add := func(file []byte) {
		if len(file) < 4096 { // a long seed would slow every mutation of it
			f.Add(file)
		}
	}
	for _, c := range mrtCases {
		add(c.file)
	}
	for _, c := range mrtFaults {
		add(c.file)
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		d := bgp.NewDump(nil)
		if _, err := d.Read(bytes.NewReader(file)); err != nil && strings.Contains(err.Error(), "\n") {
			t.Errorf("the error has several lines: %q", err)
		}
		prefixes := 0
		for r := range d.Routes() {
			prefixes++
			if !r.Prefix.Addr().Is4() || r.Prefix != r.Prefix.Masked() || r.Native == (len(r.Offers) > 0) {
				t.Errorf("impossible route %+v", r)
			}
		}
		if prefixes != d.Len() {
			t.Errorf("%d routes for %d prefixes", prefixes, d.Len())
		}
	})
}
