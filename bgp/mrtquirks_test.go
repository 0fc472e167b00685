package bgp_test

import (
	"bytes"
	"slices"
	"testing"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/bgp"
)

// later returns records of which the first has another timestamp.
func later(records ...[]byte) []byte {
	b := slices.Concat(records...)
	b[0]++
	return b
}

func loggedOpen(subtype int, mode gobgp.BGPAddPathMode) []byte {
	var caps []gobgp.ParameterCapabilityInterface
	if mode != 0 {
		caps = append(caps, gobgp.NewCapAddPath([]*gobgp.CapAddPathTuple{gobgp.NewCapAddPathTuple(gobgp.RF_IPv4_UC, mode)}))
	}
	caps = append(caps, gobgp.NewCapFourOctetASNumber(64501))
	open, _ := gobgp.NewBGPOpenMessage(64501, 90, mrtA, []gobgp.OptionParameterInterface{gobgp.NewOptionParameterCapability(caps)}).Serialize()
	return mrtRecord(16, subtype, mrtSession(mrtA, true), open)
}

func TestDumpOfDaemonsHabits(t *testing.T) {
	const (
		other = "9.0.0.0/8"
		// twoPrefixes is a path identifier that also reads as 20.1.2.0/24.
		twoPrefixes = 0x18140102
		both        = gobgp.BGP_ADD_PATH_BOTH
	)
	table := func(peer, prefix string) []byte {
		return slices.Concat(mrtIndex(peer), mrtRIB(2, prefix, mrtEntry(0, mrtVia(peer, 7))))
	}
	named := func(name string, table []byte) []byte {
		return slices.Concat(mrtRecord(13, 1, mrt32(0), mrt16(len(name)), []byte(name), mrt16(1), []byte{2}, mrt32(0), mrtAddr(mrtA), mrt32(64501)),
			table[len(mrtIndex(mrtA)):])
	}
	update := func(id int, asn uint32) []byte {
		return mrtMessage(mrtA, mrtUpdate(mrtNet, uint32(id), mrtVia(mrtA, asn)))
	}
	line := func(time, peer, prefix string) string {
		return "TABLE_DUMP2|" + time + "|B|" + peer + "|1|" + prefix + "|7|IGP|" + peer + "|0|0||NAG||"
	}
	const byA, byB = " 7@192.0.2.1", " 7@192.0.2.2"
	for name, c := range map[string]struct {
		files [][]byte
		want  string
	}{
		"a later dump":                 {[][]byte{slices.Concat(table(mrtA, mrtNet), later(table(mrtB, other)))}, other + byB},
		"a later dump in a later file": {[][]byte{table(mrtA, mrtNet), later(table(mrtB, other))}, other + byB + "; " + mrtNet + byA},
		"a dump in the same second":    {[][]byte{slices.Concat(mrtTable, table(mrtA, mrtNet))}, mrtNet + byA},
		"two parts of one dump":        {[][]byte{slices.Concat(table(mrtA, mrtNet), table(mrtA, other))}, other + byA + "; " + mrtNet + byA},
		"two views with one peer, twice": {[][]byte{slices.Concat(named("a", table(mrtA, "8.0.0.0/8")), named("b", table(mrtA, other)),
			later(named("a", table(mrtA, mrtNet))), later(named("b", table(mrtA, other))))}, other + byA + "; " + mrtNet + byA},
		"updates between and after dumps": {[][]byte{slices.Concat(table(mrtA, other), mrtMessage(mrtA, mrtUpdate("8.0.0.0/8", 0, mrtVia(mrtA, 7))),
			later(table(mrtA, other)), update(0, 7))}, other + byA + "; " + mrtNet + byA},
		"appended text": {[][]byte{mrtLines(line("100", mrtA, "8.0.0.0/8"), line("101", mrtA, other),
			line("400", mrtB, mrtNet), line("400", mrtA, other))}, other + byA + "; " + mrtNet + byB},
		"text of a slow dump":  {[][]byte{mrtLines(line("100", mrtA, other), line("400", mrtA, mrtNet))}, other + byA + "; " + mrtNet + byA},
		"text after MRT":       {[][]byte{slices.Concat(table(mrtA, mrtNet), mrtLines(line("1", mrtB, other)))}, other + byB + "; " + mrtNet + byA},
		"lines that end in CR": {[][]byte{[]byte(line("1", mrtA, other) + "\r" + line("1", mrtA, mrtNet) + "\r")}, other + byA + "; " + mrtNet + byA},

		"identifiers after an OPEN":        {[][]byte{slices.Concat(loggedOpen(4, both), update(27, 7))}, mrtNet + byA},
		"identifiers without an OPEN":      {[][]byte{update(27, 7)}, mrtNet + byA},
		"identifiers in the next file":     {[][]byte{slices.Concat(loggedOpen(4, both), update(27, 8)), update(twoPrefixes, 7)}, mrtNet + byA},
		"identifiers by both OPENs":        {[][]byte{slices.Concat(loggedOpen(7, both), loggedOpen(4, both), update(twoPrefixes, 7))}, mrtNet + byA},
		"identifiers offered and refused":  {[][]byte{slices.Concat(loggedOpen(4, both), update(0, 7), update(twoPrefixes, 7))}, "20.1.2.0/24" + byA + "; " + mrtNet + byA},
		"identifiers no longer offered":    {[][]byte{slices.Concat(update(27, 7), loggedOpen(4, 0), update(twoPrefixes, 7))}, "20.1.2.0/24" + byA + "; " + mrtNet + byA},
		"wide AS numbers in a narrow form": {[][]byte{mrtRecord(16, 1, mrtSession(mrtA, false), mrtUpdate(mrtNet, 0, mrtVia(mrtA, 64501, 7)))}, mrtNet + byA},

		"GoBGP's own route": {[][]byte{slices.Concat(mrtIndex("0.0.0.0", mrtA), mrtRIB(2, mrtNet, mrtEntry(2, mrtVia("0.0.0.0", 7))))}, mrtNet + " own"},
	} {
		d := bgp.NewDump(nil)
		for _, file := range c.files {
			if counts, err := d.Read(bytes.NewReader(file)); err != nil || counts.Skipped["malformed"] > 0 {
				t.Errorf("%s: %+v, %v", name, counts, err)
			}
		}
		got := dumped(d)
		if got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
