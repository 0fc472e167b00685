package wire

import (
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func updateBody(attributes, prefixes string) []byte {
	a := unhex(attributes)
	return slices.Concat([]byte{0, 0, byte(len(a) >> 8), byte(len(a))}, a, unhex(prefixes))
}

const (
	originAndPath = "400101 00 400206 0201 0000feb0 "
	good          = originAndPath + "400304 c0000201 "
	global        = "20010db8000000000000000000000001"
	linkLocal     = "fe800000000000000000000000000001"
)

func TestMultiprotocolFaultsStayInTheirFamily(t *testing.T) {
	for _, c := range []struct {
		name, attributes, want string
		broken                 Families
	}{
		{"a global and a link-local next hop", "800e2a 000201 20" + global + linkLocal + "00 2020010db8", "2001:db8::/32 by 2001:db8::1", 0},
		{"a prefix that is too long", "800e1a 000201 10" + global + "00 8120010db8", "", IPv6.Only()},
		{"a next hop that runs past the end", "800e06 000201 10 2001", "", IPv6.Only()},
		{"a withdrawal that is cut short", "800f05 000201 2020", "", IPv6.Only()},
		{"a next hop of no family", "800e0c 000201 02 2001 00 2020010db8", "2001:db8::/32 by invalid IP", 0},
		{"IPv4 with an IPv6 next hop", "800e17 000101 10" + global + "00 0815", "21.0.0.0/8 by 2001:db8::1", 0},
		{"a family that we do not know", "800e05 001946 00 00", "", 0},
	} {
		d := Decoder{Families: AllFamilies, AS4: true}
		changes, o, err := d.Update(nil, updateBody(good+c.attributes, "0814"))
		var got []string
		for _, change := range changes {
			got = append(got, change.Prefix.String()+" by "+change.Attrs.NextHop.String())
		}
		want := strings.TrimSuffix("20.0.0.0/8 by 192.0.2.1, "+c.want, ", ")
		if err != nil || strings.Join(got, ", ") != want || o.Broken != c.broken {
			t.Errorf("%s: %q, broken %b, error %v; want %s", c.name, got, o.Broken, err, want)
		}
	}
}

func TestAnUpdateIsFilledToItsLastByte(t *testing.T) {
	for f, text := range map[Family][2]string{IPv4: {"20.0.0.0/8", "192.0.2.1"}, IPv6: {"2001:db8::/32", "2001:db8::1"}} {
		for _, addPath := range []bool{false, true} {
			e, prefix, longest := Encoder{Family: f, AS4: true, AddPath: addPath}, netip.MustParsePrefix(text[0]), 0
			for size := 3950; size < 4100; size++ {
				other := string(appendFlagged(nil, flagOptional|flagTransitive|flagPartial, 200, strings.Repeat("x", size)))
				a := e.Encode(&Attrs{NextHop: netip.MustParseAddr(text[1]), Other: other})
				if e.Fits(a, prefix) {
					longest = len(e.AppendUpdates(nil, a, []Change{{Prefix: prefix}}))
				}
			}
			if longest != MaxMessage {
				t.Errorf("%v, ADD-PATH %v: the longest route that fits makes %d bytes", f, addPath, longest)
			}
		}
	}
}

func TestManyPrefixesAreSplitAndReadBack(t *testing.T) {
	e, d := Encoder{Family: IPv6, AS4: true, AddPath: true}, Decoder{Families: AllFamilies, AddPath: AllFamilies, AS4: true}
	var sent, got []Change
	for i := range 2000 {
		sent = append(sent, Change{Prefix: netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, byte(i >> 8), byte(i)}), 32+i%97), ID: uint32(i)})
	}
	var last Outcome
	for b := e.AppendEndOfRIB(e.AppendUpdates(nil, Encoded{}, sent)); len(b) > 0; {
		size := int(b[16])<<8 | int(b[17])
		var err error
		if got, last, err = d.Update(got, b[HeaderSize:size]); err != nil || size > MaxMessage {
			t.Fatalf("an UPDATE of %d bytes: %v", size, err)
		}
		b = b[size:]
	}
	if !slices.Equal(got, sent) || last.EndOfRIB != IPv6.Only() {
		t.Errorf("read %d of %d withdrawals, and then %+v", len(got), len(sent), last)
	}
}

// extendedOpen is in the form of RFC 9072, with one parameter for each capability.
const extendedOpen = "04 feb0 005a 0a000002 ff ff 0012 02 0006 0104 00020001 02 0006 4104 0000feb0"

func TestAnOpenWithExtendedParameters(t *testing.T) {
	ours := Open{ASN: 65000, RouterID: 1, HoldTime: time.Minute, Families: AllFamilies}
	got, err := ours.Agree(unhex(extendedOpen), 65200)
	want := (Open{ASN: 65200, RouterID: 0x0a000002, HoldTime: time.Minute, AS4: true, Extended: true, Families: IPv6.Only()})
	if err != nil || got != want {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
	for keep := range len(unhex(extendedOpen)) {
		if _, err := ours.Agree(unhex(extendedOpen)[:keep], 65200); err == nil {
			t.Errorf("the first %d bytes were accepted", keep)
		}
	}
}

func FuzzOpen(f *testing.F) {
	f.Add(unhex(extendedOpen))
	ours := Open{ASN: 65000, RouterID: 1, Families: IPv4.Only(), SendIDs: IPv4.Only(), Graceful: true, Side: SideServer, Link: channel.Version}
	plain, _ := ours.Append(nil)
	f.Add(plain[HeaderSize:])
	f.Fuzz(func(t *testing.T, body []byte) {
		if got, err := ours.Agree(body, 65200); err == nil && (got.Families != ours.Families || got.SendIDs != 0 || got.Link > channel.Version) {
			t.Errorf("agreed to what we did not offer: %+v", got)
		}
	})
}

// FuzzUpdate checks that whatever is accepted can be sent on and read back the same.
func FuzzUpdate(f *testing.F) {
	f.Add(updateBody(good+"800404 00000005 c00804 00010002 c00708 00030000c0000201", "0814"), true)
	f.Add(updateBody("400101 00 400208 0203feb05ba05ba0 400304 c0000201 c0110a 0202 00030000 00040000", "0815"), false)
	f.Add(updateBody(originAndPath+"800e0b 000101 04c0000201 00 0814", ""), true)
	f.Add(updateBody(originAndPath+"800e2a 000201 20"+global+linkLocal+"00 2020010db8", ""), true)
	f.Add(updateBody(good+"c02004 00000001 c0ff02 beef 800f03 000101", "0814"), true)
	f.Fuzz(func(t *testing.T, body []byte, as4 bool) {
		d := Decoder{Families: AllFamilies, AS4: as4}
		changes, _, err := d.Update(nil, body)
		if err != nil || len(changes) == 0 || changes[len(changes)-1].Attrs == nil {
			return
		}
		c := changes[len(changes)-1]
		e := Encoder{Family: FamilyOf(c.Prefix.Addr()), AS4: true, Internal: true}
		encoded := e.Encode(c.Attrs)
		if c.Attrs.NextHop.BitLen() != c.Prefix.Addr().BitLen() || !e.Fits(encoded, c.Prefix) {
			return
		}
		d.AS4 = true
		again, o, err := d.Update(nil, e.AppendUpdates(nil, encoded, []Change{c})[HeaderSize:])
		if err != nil || len(again) != 1 || again[0].Attrs == nil {
			t.Fatalf("cannot read back %x: %v, %+v", encoded.attributes, err, o)
		}
		if c.Attrs.AggregatorAS == 0 {
			c.Attrs.Aggregator = 0 // RFC 7607 has it discarded.
		}
		if again[0].Prefix != c.Prefix || *again[0].Attrs != *c.Attrs {
			t.Fatalf("read back %+v, want %+v", *again[0].Attrs, *c.Attrs)
		}
	})
}
