package engine

import (
	"net/netip"
	"testing"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bfd"

	"github.com/asnfwd/asnfwd/internal/features/bfd/session"
	"github.com/asnfwd/asnfwd/internal/features/bfd/udp"
)

// A VRRP router, for one, is sent packets at one address and answers from another.
func TestAPeerMayAnswerFromAnotherAddress(t *testing.T) {
	listen := func(address string) *udp.Socket {
		socket, err := udp.Listen(netip.MustParseAddrPort(address + ":0"))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(socket.Close)
		return socket
	}
	ours, virtual, physical := listen("127.0.0.1"), listen("127.0.0.2"), listen("127.0.0.3")
	address := netip.MustParseAddr("127.0.0.2")
	e := &Engine{peers: map[netip.Addr]*peer{}, byDiscriminator: map[uint32]*peer{}}
	e.Configure([]Peer{{Address: address}}, session.Timers{Interval: time.Second, Multiplier: 3})
	p := e.peers[address]
	p.sender, p.port = ours, virtual.Port()

	for _, step := range []struct {
		discriminator uint32
		want          session.State
	}{{^p.discriminator, session.Down}, {p.discriminator, session.Up}} {
		packet := session.Packet{
			Version: 1, State: bfd.StateInit, DetectTimeMultiplier: 3, MyDiscriminator: 7, YourDiscriminator: step.discriminator,
			DesiredMinTxInterval: 1e6, RequiredMinRxInterval: 1e6,
		}
		payload, err := packet.MarshalBinary()
		if err != nil {
			t.Fatal(err)
		}
		physical.Send(payload, netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), ours.Port()))
		if err := ours.Wait(); err != nil {
			t.Fatal(err)
		}
		e.receive(p.port, ours)
		if p.state != step.want {
			t.Errorf("the session is %s, want %s", p.state, step.want)
		}
	}
}
