package onepass

import (
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/internal/linux/nft"
	"github.com/asnfwd/asnfwd/translate"
)

// On its way to the daemon a frame keeps its destination, the next hop's address.
// The rest of its Ethernet header carries what a TUN link would lose.
const (
	ethernetLen = 14
	// restoredBit, the group bit of the destination, marks a packet that was restored here.
	restoredBit = 0x01
	atMark      = 6
	atPriority  = 10
)

// egressLink is the TUN link that takes the packets which one core port is about to
// send, and the goroutines that translate them.
type egressLink struct {
	port    Port
	name    string
	index   int
	queues  []*tun.Queue
	serving sync.WaitGroup
}

func (p *Path) openEgress(port Port, number int) (_ *egressLink, err error) {
	l := &egressLink{port: port, name: fmt.Sprint(egressPrefix, number)}
	l.queues, err = tun.Create(l.name, p.workers)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			l.close()
		}
	}()
	for _, q := range l.queues {
		t, err := p.newTranslator(port)
		if err != nil {
			return nil, err
		}
		if port.MAC != nil {
			q.ExpectHeader(ethernetLen, t.frame)
		}
		l.serving.Go(func() {
			defer t.close()
			_ = q.Serve(t) // If the link is deleted, Set makes it again.
		})
	}
	l.index, err = kernel.PrepareTUN(l.name)
	return l, err
}

// intact reports whether the link is still there, for a port that is unchanged.
func (l *egressLink) intact(port Port) bool {
	link, err := net.InterfaceByIndex(l.index)
	return err == nil && link.Flags&net.FlagUp != 0 && port.MAC.String() == l.port.MAC.String()
}

func (l *egressLink) close() {
	for _, q := range l.queues {
		_ = q.Close()
	}
	l.serving.Wait()
}

// writeEgressTable diverts the packets that are routed toward a locator. The table
// is made anew each time, because its chains are bound to devices.
func writeEgressTable(b *batch, c Config, links map[int]*egressLink) {
	b.Delete(table(unix.NFPROTO_NETDEV))
	b.Reset(table(unix.NFPROTO_NETDEV))
	write := func(offset, length uint32) expr.Any {
		return &expr.Payload{OperationType: expr.PayloadWrite, SourceRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: offset, Len: length}
	}
	for _, port := range c.Ports {
		if c.Flowtable {
			// A flowtable forwards from the ingress hook, past our other chains.
			chain := fmt.Sprint("ingress_", port.Index)
			b.BaseChain(chain, unix.NF_NETDEV_INGRESS, first, port.Name)
			b.rule(chain, set(secmark, kernel.MarkToLocator))
		}
		link := links[port.Index]
		if link == nil {
			continue
		}
		chain := fmt.Sprint("egress_", port.Index)
		b.BaseChain(chain, unix.NF_NETDEV_EGRESS, first, port.Name)
		divert := hasBits(secmark, kernel.MarkToLocator, kernel.ToLocatorMask)
		if port.MAC != nil {
			b.rule(chain, hasBits(secmark, kernel.MarkToLocator|kernel.MarkRestored, kernel.ToLocatorMask|kernel.MarkRestored), nft.Statement{
				nft.Payload(expr.PayloadBaseLLHeader, 0, 1),
				&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{0xff &^ restoredBit}, Xor: []byte{restoredBit}}, write(0, 1),
			})
			divert = append(divert, nft.Meta(mark), write(atMark, 4), nft.Meta(expr.MetaKeyPRIORITY), write(atPriority, 4))
		}
		b.rule(chain, divert, set(secmark, 0), nft.Statement{&expr.Immediate{Register: 1, Data: nft.Word(uint32(link.index))}, nft.Forward{}})
	}
}

// translator translates the packets of one queue of an egressLink, and sends them
// on by the port that they were taken from.
type translator struct {
	Worker
	writer  *tun.Writer // nil unless the port is Ethernet
	sender  tun.Sender
	scratch []byte
	// mark and restored describe the packet in hand.
	mark     uint32
	restored bool
}

func (p *Path) newTranslator(port Port) (*translator, error) {
	w, err := p.newWorker()
	if err != nil {
		return nil, err
	}
	t := &translator{Worker: w, scratch: make([]byte, tun.Headroom+tun.MaxPacket)}
	if port.MAC != nil {
		t.writer, err = tun.NewWriter(port.Index, port.MAC, port.MAC, w.Lost)
		if err != nil {
			w.Close()
			return nil, errors.Join(fmt.Errorf("sending on %s", port.Name), err)
		}
	}
	t.sender = tun.NewSender()
	return t, nil
}

func (t *translator) close() {
	if t.writer != nil {
		_ = t.writer.Close()
	}
	t.sender.Close()
	t.Close()
}

func (t *translator) frame(header []byte) {
	t.mark, t.restored = native.Uint32(header[atMark:]), header[0]&restoredBit != 0
	header[0] &^= restoredBit
	t.writer.Redirect([6]byte(header), native.Uint32(header[atPriority:]))
}

// Malformed is part of tun.Handler.
func (t *translator) Malformed() { t.Count(translate.DropMalformed, 1) }

// Flush is part of tun.Handler.
func (t *translator) Flush() {
	if t.writer != nil {
		t.writer.Flush()
	}
	t.Worker.Flush()
}

// Packet is part of tun.Handler.
func (t *translator) Packet(buf []byte) {
	packet := buf[tun.Headroom:]
	logic := t.Begin(packet)
	if logic == nil {
		t.send(packet) // A flowtable forwarded it, in a family that the box leaves alone.
		return
	}
	box, from := *logic, translate.Edge
	// A packet in the range is not taken for restored, or it might be unwrapped again.
	_, destination := tun.Addresses(packet)
	if t.restored && !box.Range.Contains(destination) {
		box.Labelled, from = true, translate.Core
	}
	// The packet logic expects the TTL that the packet arrived with.
	translate.AddTTL(packet, 1)
	r := box.Process(buf[tun.Headroom-box.Headroom():], from)
	hop := func(packet []byte) {
		translate.AddTTL(packet, -1)
		t.send(packet)
	}
	switch r.Verdict {
	case translate.ToLocator, translate.ByRoute, translate.Pass:
		hop(r.Packet)
	case translate.Split:
		box.Fragments(&r, t.scratch, hop)
	case translate.ToExit: // The table has changed since the packet was routed.
		translate.AddTTL(r.Packet, -1)
		if t.sender.Send(r.Packet, r.Via) != nil {
			t.Lost(1)
		}
	case translate.Reject:
		t.Reject(&r)
	case translate.Drop:
	}
	t.Record(&r, 1)
}

func (t *translator) send(packet []byte) {
	if t.writer != nil {
		t.writer.Write(packet, t.mark)
		return
	}
	_, to := tun.Addresses(packet)
	if t.sender.Send(packet, to) != nil {
		t.Lost(1)
	}
}
