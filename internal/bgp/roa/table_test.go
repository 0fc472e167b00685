package roa

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

type plainROA struct {
	prefix    netip.Prefix
	maxLength int
	asn       uint32
}

// judge is RFC 6811, section 2, word for word.
func judge(roas []plainROA, route netip.Prefix, origin uint32) State {
	state := NotFound
	for _, r := range roas {
		if r.prefix.Bits() <= route.Bits() && r.prefix.Contains(route.Addr()) {
			if route.Bits() <= r.maxLength && origin != 0 && origin == r.asn {
				return Valid
			}
			state = Invalid
		}
	}
	return state
}

func tableOf(t testing.TB, plain ...plainROA) *Table {
	t.Helper()
	var roas []ROA
	for _, p := range plain {
		roa, err := New(p.prefix, p.maxLength, p.asn)
		if err != nil {
			t.Fatal(err)
		}
		roas = append(roas, roa)
	}
	return NewTable(roas)
}

func TestAgainstThePlainRule(t *testing.T) {
	r := rand.New(rand.NewPCG(68, 11))
	// Few bits vary, so that prefixes nest often.
	prefix := func() netip.Prefix {
		b := make([]byte, 4+12*r.IntN(2))
		for range 3 {
			b[r.IntN(len(b))] = byte(r.IntN(2)) << (7 * r.IntN(2))
		}
		a, _ := netip.AddrFromSlice(b)
		return netip.PrefixFrom(a, max(r.IntN(a.BitLen()+1), r.IntN(a.BitLen()+1))).Masked()
	}
	seen := map[State]int{}
	for range 8 {
		var roas []plainROA
		for range 80 {
			p := prefix()
			roas = append(roas, plainROA{p, p.Bits() + r.IntN(p.Addr().BitLen()-p.Bits()+1), r.Uint32N(4)})
		}
		table := tableOf(t, append(roas, roas[:9]...)...)
		for range 2000 {
			route, origin := prefix(), r.Uint32N(4)
			got, want := table.Validate(route, origin), judge(roas, route, origin)
			seen[got]++
			if got != want {
				t.Fatalf("%s from AS %d is %s, want %s, by %v", route, origin, got, want, roas)
			}
		}
	}
	if min(seen[Valid], seen[Invalid], seen[NotFound]) < 500 {
		t.Errorf("the states were %v", seen)
	}
}

var exports = map[string]string{
	"rpki-client": `{"metadata":{"roas":2,"tals":[["a"]]},"roas":[{"asn":64500,"prefix":"192.0.2.0/24","maxLength":25,"ta":"a"},
		{"asn":64501,"prefix":"2001:db8::/32","maxLength":32}],"bgpsec_keys":[]}`,
	"Routinator": "\ufeff{\r\n" + `"roas":[{"asn":"AS64500","prefix":"192.0.2.0/24","maxLength":25},{"asn":"AS64501","prefix":"2001:db8::/32"}]}`,
	"CSV":        "ASN,IP Prefix,Max Length,Trust Anchor\r\nAS64500,192.0.2.0/24,25,a\r\n\"AS64501\",\"2001:db8::/32\",\"32\",\"a\"\r\n",
	"RIPE's CSV": "URI,ASN,IP Prefix,Max Length\nrsync://a,AS64500,192.0.2.0/24,25\nrsync://b,AS64501,2001:db8::/32,\n",
}

func TestExports(t *testing.T) {
	want := tableOf(t, plainROA{netip.MustParsePrefix("192.0.2.0/24"), 25, 64500}, plainROA{netip.MustParsePrefix("2001:db8::/32"), 32, 64501})
	for name, text := range exports {
		if got, err := ReadExport(strings.NewReader(text)); err != nil || !slices.Equal(got.All(), want.All()) {
			t.Errorf("%s: %v, %v", name, got.All(), err)
		}
	}
	for text, want := range map[string]string{
		"":                   "no ROAs",
		`{"routes":{}}`:      "no ROAs",
		"TABLE_DUMP2|1|B|\n": "no ROAs",
		`{"roas":[1]}`:       "ROA 1: it is not an object",
		`{"roas":[{"asn":1,"prefix":"192.0.2.0/24","maxLength":23}]}`: "ROA 1: 192.0.2.0/24 cannot have a maximum length of 23",
		`{"roas":[{"prefix":"192.0.2.0/24"}]}`:                        "not an AS number",
		`{"roas":[{"asn":1,"prefix":"192.0.2.0/24"},`:                 "cut short after 1",
		strings.Repeat(`{"a":`, 100):                                  "nested more than",
		"ASN,IP Prefix,Max Length\nAS1,192.0.2.0,24\n":                "line 2: \"192.0.2.0\" is not a prefix",
	} {
		if _, err := ReadExport(strings.NewReader(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.40q: %v, want %q", text, err, want)
		}
	}
}

func FuzzReadExport(f *testing.F) {
	for _, text := range exports {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if table, err := ReadExport(strings.NewReader(text)); (err == nil) != (table.Len() > 0) {
			t.Errorf("%d ROAs and %v", table.Len(), err)
		}
	})
}
