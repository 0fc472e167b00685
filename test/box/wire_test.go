package box

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"
	"testing"
)

func captured(t *testing.T, headers string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(headers, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return append(b, "asn-fwd is working\n"...)
}

// withTTL returns a copy of a packet as it is some hops earlier or later.
func withTTL(packet []byte, ttl byte) []byte {
	p := slices.Clone(packet)
	if is6(p) {
		p[7] = ttl
		return p
	}
	p[8], p[10], p[11] = ttl, 0, 0
	var sum uint32
	for word := range slices.Chunk(p[:p[0]&0x0f*4], 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	binary.BigEndian.PutUint16(p[10:], uint16(0xffff-sum%0xffff))
	return p
}

// The host sends what the 2017 prototype's host sent, and the links between
// the routers and after the second box must carry what was captured there.
func TestThePrototypesPacketsAppearOnTheWire(t *testing.T) {
	t.Parallel()
	const (
		udp       = "4500002f9938400040113b4fc6336401cb007101 c9f30bb8001b4c6f"
		tcp       = "45000047c711400040060d69c6336401cb007101 b2e00bb8a558b2d27cce39fc80180721bfde00000101080a0020811300208323"
		optionTCP = "c1bf2328185ac7e5d1e21ea980180721aaee00000101080a00079c59000794da"
	)
	eachVariant(t, func(t *testing.T, v variant) {
		c := startChain(t, v.options())
		from, core, after := hostWire(c), c.Node("r2").Capture("r1"), c.Node("r3").Capture("box2")
		for _, p := range []struct{ format, sent, inCore, after string }{
			{"ipip", udp, "45000043993840003efe6e9fc63364010b00feb0" + udp, "4500002f993840003c113f4fc6336401cb007101 c9f30bb8001b4c6f"},
			{"ipip", tcp, "4500005bc71140003efe40aec63364010b00feb0" + tcp, ""},
			{"option", "4500004750e2400040060000c6336401cb007101" + optionTCP, "4700004f50e240003e069ad6c63364010b00feb0de08cb0071010100" + optionTCP, ""},
		} {
			if p.format != v.format {
				continue
			}
			sent := withTTL(captured(t, p.sent), 64)
			from.send(sent)
			got, want := waitPacket(core, idOf(sent)), captured(t, p.inCore)
			if !bytes.Equal(got, want) {
				t.Errorf("between r1 and r2:\n got %x\nwant %x", got, want)
			}
			want = withTTL(sent, 60)
			if p.after != "" {
				want = captured(t, p.after)
			}
			got = waitPacket(after, idOf(sent))
			if !bytes.Equal(got, want) {
				t.Errorf("after box2:\n got %x\nwant %x", got, want)
			}
		}
		if v.datapath != "xdp" {
			return
		}
		// The same again with the daemons frozen shows that it was the program.
		freeze(t, c.Boxes...)
		from.send(datagram(host, server, 7, 10))
		waitPacket(after, 7)
	})
}
