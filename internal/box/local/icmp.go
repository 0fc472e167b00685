package local

import (
	"errors"
	"os"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/internal/box/worker"
	"github.com/asnfwd/asnfwd/internal/linux"
	"github.com/asnfwd/asnfwd/translate"
)

// errorListener gets a copy of the ICMP errors that come by core ports. An error about
// one of the machine's own packets quotes it translated, so the kernel finds no socket
// to tell. It gets the error a second time from the daemon, with the quote restored.
type errorListener struct {
	socket *linux.Socket
	ipv6   bool
	links  []int
}

func listenForErrors(ipv6 bool) (*errorListener, error) {
	c := linux.PacketConfig{EtherType: unix.ETH_P_IP, Cooked: true, Config: linux.Config{Waits: true, Filter: []bpf.Instruction{linux.Reject}}}
	if ipv6 {
		c.EtherType = unix.ETH_P_IPV6
	}
	socket, err := linux.OpenPacket(c)
	return &errorListener{socket: socket, ipv6: ipv6}, err
}

func (l *errorListener) setPorts(all []ports.Port) error {
	var links []int
	for _, p := range all {
		if p.Side == translate.Core && p.Index != 0 {
			links = append(links, p.Index)
		}
	}
	if slices.Equal(links, l.links) {
		return nil
	}
	err := l.socket.SetFilter(errorFilter(l.ipv6, links))
	if err == nil {
		l.links = links
	}
	return err
}

func errorFilter(ipv6 bool, links []int) []bpf.Instruction {
	const (
		atProtocol, echoReply, echoRequest        = 9, 0, 8
		atNextHeader, atType6, firstInformational = 6, 40, 128
	)
	require := func(test bpf.JumpTest, value uint32) []bpf.Instruction {
		return []bpf.Instruction{bpf.JumpIf{Cond: test, Val: value, SkipTrue: 1}, linux.Reject}
	}
	load := func(instructions ...bpf.Instruction) []bpf.Instruction { return instructions }
	program := slices.Concat(
		load(bpf.LoadAbsolute{Off: atProtocol, Size: 1}), require(bpf.JumpEqual, unix.IPPROTO_ICMP),
		load(bpf.LoadMemShift{}, bpf.LoadIndirect{Size: 1}), require(bpf.JumpNotEqual, echoReply), require(bpf.JumpNotEqual, echoRequest))
	if ipv6 {
		program = slices.Concat(
			load(bpf.LoadAbsolute{Off: atNextHeader, Size: 1}), require(bpf.JumpEqual, unix.IPPROTO_ICMPV6),
			load(bpf.LoadAbsolute{Off: atType6, Size: 1}), require(bpf.JumpLessThan, firstInformational))
	}
	program = slices.Concat(program, load(bpf.LoadExtension{Num: bpf.ExtType}), require(bpf.JumpEqual, unix.PACKET_HOST),
		load(bpf.LoadExtension{Num: bpf.ExtInterfaceIndex}))
	for _, index := range links {
		program = append(program, bpf.JumpIf{Val: uint32(index), SkipFalse: 1}, linux.Accept)
	}
	return append(program, linux.Reject)
}

func (l *errorListener) serve(w *worker.Worker) {
	buf := make([]byte, tun.Headroom+tun.MaxPacket)
	for {
		n, _, err := l.socket.Receive(buf[tun.Headroom:], nil)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		if tun.HasHeader(buf[tun.Headroom:][:n]) {
			w.DeliverError(buf[:tun.Headroom+n])
		}
	}
}
