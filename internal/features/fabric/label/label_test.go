package label

import (
	"encoding/hex"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
)

func hops(keysThenPorts ...int) (out []Hop) {
	n := len(keysThenPorts) / 2
	for i := range n {
		out = append(out, Hop{uint32(keysThenPorts[i]), keysThenPorts[n+i]})
	}
	return out
}

func TestLabelsOfTheStudies(t *testing.T) {
	for want, path := range map[string][]Hop{
		"25": hops(4, 3, 5, 1, 1, 0), "65": hops(4, 7, 5, 1, 2, 0), "15551": hops(24, 25, 29, 23, 1, 7), "246159": hops(67, 71, 73, 1, 2, 3),
		"0": nil, "2": hops(5, 1, 2, 0),
	} {
		if l, err := Of(path); err != nil || l.String() != want {
			t.Errorf("%v: got %v, %v; want %s", path, l, err, want)
		}
	}
}

func TestKeysThatGiveNoLabel(t *testing.T) {
	for want, path := range map[string][]Hop{
		"4 and 6 share the factor 2": hops(4, 5, 6, 1, 1, 1), "7 and 7 share": hops(7, 7, 1, 1),
		"leaves 5 when divided by 5": hops(5, 5), "divided by 0": hops(0, 0),
	} {
		if _, err := Of(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", path, err, want)
		}
	}
}

const addresses = "020000000002020000000001"

func TestBytesOnTheWire(t *testing.T) {
	path := hops(67, 71, 73, 1, 2, 3)
	l, _ := Of(path)
	for f, want := range map[Format]string{
		Key:   "88b6 0800 40 00 00000000000000000003c18f cafe",
		Stack: "88b5 0800 000100 000200 000301 cafe",
		Plain: "0800 cafe",
	} {
		buf := append(make([]byte, 80), 0xca, 0xfe)
		got := hex.EncodeToString(f.Header(path, l).Push(buf, 80, 0x0800)[12:])
		if got != strings.ReplaceAll(want, " ", "") {
			t.Errorf("%s: got %s, want %s", f, got, want)
		}
	}
}

func TestWhatARelayDoes(t *testing.T) {
	for _, c := range []struct {
		in, out string
		key     uint32
		port    int
		fault   Fault
	}{
		{"88b6 86dd 40 00 00000000000000000003c18f aa", "88b6 86dd 3f 00 00000000000000000003c18f aa", 71, 2, None},
		{"88b6 0800 02 00 ffffffffffffffffffffffff", "88b6 0800 01 00 ffffffffffffffffffffffff", 4294967291, 124, None},
		{"88b5 0800 000100 000201 aa", "88b5 0800 000201 aa", 0, 1, None},
		{"88b5 86dd 010201 aa", "86dd aa", 0, 258, None},
		{"88b6 0800 01 00 00000000000000000003c18f", "", 71, 0, HopLimitSpent},
		{"88b6 0800 00 00 00000000000000000003c18f", "", 71, 0, HopLimitSpent},
		{"88b6 0800 40 00 00000000000000000003c18f", "", 0, 0, NoKey},
		{"88b6 0800 40 00 00000000000000000003c1", "", 71, 0, CutShort},
		{"88b5 0800 0001", "", 71, 0, CutShort},
		{"88b5 0800 000100 0002", "", 71, 0, CutShort},
	} {
		frame, _ := hex.DecodeString(addresses + strings.ReplaceAll(c.in, " ", ""))
		out, port, fault := Relay(frame, c.key)
		got := strings.TrimPrefix(hex.EncodeToString(out), addresses)
		if got != strings.ReplaceAll(c.out, " ", "") || port != c.port || fault != c.fault {
			t.Errorf("%s: got %s by port %d, fault %d; want %+v", c.in, got, port, fault, c)
		}
	}
}

func TestTheFormatThatAPathGets(t *testing.T) {
	small, _ := Of(hops(67, 1))
	large, _ := Of(hops(4294967291, 4294967279, 4294967231, 4294967197, 1, 2, 4, 3))
	for _, c := range []struct {
		asked  Format
		relays int
		label  Label
		want   Format
	}{
		{Key, 0, Label{}, Plain}, {Key, 3, small, Key}, {Key, 16, large, Stack}, {Key, 17, large, TooLong},
		{Stack, 16, small, Stack}, {Stack, 17, small, Key}, {Key, HopLimit, small, TooLong},
	} {
		got := c.asked.For(c.relays, c.label)
		if got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestKeysAreCoprimeAndStayWhileRelaysComeAndGo(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	held := map[string]uint32{}
	for range 30 {
		var claims []Claim
		for i := range 900 {
			name := fmt.Sprint("r", i)
			if random.IntN(4) > 0 {
				claims = append(claims, Claim{Name: name, Ports: i % 256, Held: held[name]})
			}
		}
		keys := Assign(claims)
		random.Shuffle(len(claims), func(i, j int) { claims[i], claims[j] = claims[j], claims[i] })
		if !maps.Equal(keys, Assign(claims)) {
			t.Fatal("the order of the relays changes their keys")
		}
		var path []Hop
		for _, c := range claims {
			if c.Held != 0 && keys[c.Name] != c.Held {
				t.Fatalf("%+v got %d", c, keys[c.Name])
			}
			path = append(path, Hop{keys[c.Name], c.Ports})
		}
		if _, err := Of(path); err != nil {
			t.Fatal(err)
		}
		held = keys
	}
}

func TestAKeyInUseIsNeverTaken(t *testing.T) {
	keys := Assign([]Claim{{Name: "a", Held: 101}, {Name: "b", Held: 101, InUse: 101}, {Name: "c", InUse: 103}, {Name: "d", Held: 67, Ports: 67}})
	if keys["b"] != 101 || keys["c"] != 103 || keys["a"] == 101 || keys["a"] == 0 || keys["d"] <= 67 {
		t.Errorf("got %v", keys)
	}
}

func FuzzRelay(f *testing.F) {
	f.Add([]byte("dddddd" + "ssssss" + "\x88\xb5\x08\x00\x00\x01\x00\x00\x02\x01"))
	f.Fuzz(func(t *testing.T, frame []byte) {
		out, _, fault := Relay(frame, 71)
		if (fault == None) != (len(out) >= ethernetSize) {
			t.Errorf("fault %d with %x", fault, out)
		}
	})
}
