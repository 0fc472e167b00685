package xdp

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
)

// inUDP returns a datagram to an address, with a finished checksum.
func inUDP(to netip.Addr, payload ...[]byte) []byte {
	data := slices.Concat(payload...)
	p := sample.Datagram(to, sample.HeaderSize(to)+8+len(data))
	copy(p.Payload[8:], data)
	binary.BigEndian.PutUint16(p.Payload[6:], 0)
	binary.BigEndian.PutUint16(p.Payload[6:], ^sample.Sum(slices.Concat(p.PseudoHeader(), p.Payload)))
	return p.Bytes()
}

func TestAnUnfinishedChecksumInsideAnyTunnelIsLeftToTheKernel(t *testing.T) {
	eachFamily(t, func(t *testing.T, w *twin) {
		w.ports["edge"].Unfinished = true
		w.setPorts()
		w.route("203.0.113.0/24", 1, fib.Target{OriginLocator: originLocator})
		to, ethernet := w.family.Addr(sample.Server), make([]byte, 14)
		after := func(headers ...[]byte) func([]byte) []byte {
			return func(inner []byte) []byte { return inUDP(to, slices.Concat(headers...), inner) }
		}
		vxlan := after([]byte{8, 0, 0, 0, 0, 0, 1, 0}, ethernet)
		for name, wrap := range map[string]func([]byte) []byte{
			"FOU":                 after(),
			"GTP":                 after([]byte{0x30, 0xff, 0, 0, 0, 0, 0, 1}),
			"VXLAN":               vxlan,
			"VXLAN with two tags": after(make([]byte, 8), ethernet, make([]byte, 8)),
			"Geneve with options": after([]byte{63, 0, 0x65, 0x58, 0, 0, 1, 0}, make([]byte, 252), ethernet),
			"VXLAN in VXLAN":      func(inner []byte) []byte { return vxlan(vxlan(inner)) },
		} {
			for _, f := range lab.Families {
				for at, p := range map[int]sample.Packet{16: sample.SYN(f.Addr(sample.Server)), 6: sample.Datagram(f.Addr(sample.Server), 200)} {
					unfinished := p.Bytes()
					binary.BigEndian.PutUint16(unfinished[sample.HeaderSize(p.Destination)+at:], sample.Sum(p.PseudoHeader()))
					for want, inner := range map[uint32][]byte{actionRedirect: p.Bytes(), actionPass: unfinished} {
						w.node.Must(func() error {
							action, _, _, err := w.run("edge", w.frame("edge", wrap(inner)))
							if action != want {
								t.Errorf("%s around protocol %d of %v: action %d, want %d", name, p.Protocol, f, action, want)
							}
							return err
						})
					}
				}
			}
		}
	})
}

func TestTheTCHookSetsThePriorityAsTheKernelWould(t *testing.T) {
	w := newTwin(t)
	w.useHook(TC)
	w.route("203.0.113.0/24", 1, fib.Target{OriginLocator: originLocator})
	for tos, want := range map[uint8]uint32{0: 0, 0x08: 2, 0x10: 6, 0xb8: 4, 0xc0: 0} {
		p := sample.Datagram(sample.Server, 60)
		p.TOS = tos
		w.node.Must(func() error {
			var skb [48]uint32 // struct __sk_buff
			const priority = 8
			_, err := w.tc.program.Run(&ebpf.RunOptions{Data: w.frame("edge", p.Bytes()), Context: tcContext{Index: uint32(w.ports["edge"].Index)}, ContextOut: &skb})
			if err == nil && skb[priority] != want {
				err = fmt.Errorf("TOS %#x gave priority %d, want %d", tos, skb[priority], want)
			}
			return err
		})
	}
}
