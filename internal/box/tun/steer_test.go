package tun

import (
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
)

func TestSteeringSpreadsFlowsAndKeepsEachInOneQueue(t *testing.T) {
	need.Root(t)
	program, err := newSteering()
	if err != nil {
		t.Fatal(err)
	}
	defer program.Close()
	hash := func(p sample.Packet) uint32 {
		h, _, err := program.Test(slices.Concat(make([]byte, ethernetLen), p.Bytes()))
		if err != nil {
			t.Fatal(err)
		}
		return h
	}
	for to, inIP := range map[netip.Addr]uint8{sample.Server: unix.IPPROTO_IPIP, sample.Twin(sample.Server): unix.IPPROTO_IPV6} {
		byPort := func(flow uint16, size int) sample.Packet {
			p := sample.Datagram(to, size)
			be.PutUint16(p.Payload, flow)
			p.ID, p.TTL, p.TOS = uint16(size), uint8(size), uint8(size)
			return p
		}
		for name, packet := range map[string]func(flow uint16, size int) sample.Packet{
			"ports": byPort,
			"ports after options": func(flow uint16, size int) sample.Packet {
				p := byPort(flow, size)
				p.Options = make([]byte, size&12)
				return p
			},
			"inner ports": func(flow uint16, size int) sample.Packet {
				p := byPort(0, size)
				p.Protocol, p.Payload = inIP, byPort(flow, size).Bytes()
				return p
			},
			"addresses of fragments": func(flow uint16, size int) sample.Packet {
				p, address := byPort(uint16(size), size), to.AsSlice()
				be.PutUint16(address[len(address)-2:], flow)
				p.Destination, _ = netip.AddrFromSlice(address)
				p.Fragment = sample.MoreFragments | uint16(size&4)
				return p
			},
		} {
			const flows = 2000
			var queues [8]int
			for flow := range uint16(flows) {
				first, second := hash(packet(flow, 64)), hash(packet(flow, 101))
				if first != second {
					t.Fatalf("%v, %s: flow %d gave %d and %d", to, name, flow, first, second)
				}
				queues[int(first)%len(queues)]++
			}
			even := flows / len(queues)
			if slices.Min(queues[:]) < even*3/4 || slices.Max(queues[:]) > even*5/4 {
				t.Errorf("%v, %s: the queues got %v", to, name, queues)
			}
		}
	}
}
