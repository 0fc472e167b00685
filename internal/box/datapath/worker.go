package datapath

import (
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/translate"
)

// The counters beyond those of translate.
const (
	icmpSent translate.Counter = translate.MaxCounters + iota
	icmpRateLimited
	dropReversePath
	dropSendFailed
	numCounters
)

var counterNames = map[translate.Counter]string{
	icmpSent:        "icmp_sent",
	icmpRateLimited: "icmp_rate_limited",
	dropReversePath: "drop_reverse_path",
	dropSendFailed:  "drop_send_failed",
}

// fromKernel stands in for the port of the worker that serves icmpLink.
const fromKernel = -1

// worker forwards the packets of one TUN queue.
type worker struct {
	d    *Datapath
	port int // its place among the ports
	// family is that of the packet in hand.
	family *family
	boxes  [families]translate.Box
	routeCache
	writer   *tun.Writer
	sender   tun.Sender
	limits   [families]*rate.Limiter
	scratch  []byte
	counters [families][numCounters]atomic.Uint64
	taken    atomic.Uint64
	train    train
}

func newWorker(d *Datapath, port, returnTx int, limits [families]*rate.Limiter) (*worker, error) {
	router, err := kernel.NewRouter()
	if err != nil {
		return nil, err
	}
	w := &worker{d: d, port: port, family: d.families[ipv4], limits: limits, scratch: make([]byte, tun.Headroom+tun.MaxPacket)}
	w.router, w.families = router, d.families
	w.writer, err = tun.NewWriter(returnTx, kernel.ReturnMAC, kernel.ReturnSource(port), w.Lost)
	if err != nil {
		router.Close()
		return nil, err
	}
	w.sender = tun.NewSender()
	return w, nil
}

// Close is part of onepass.Worker.
func (w *worker) Close() {
	_ = w.writer.Close()
	w.sender.Close()
	w.router.Close()
	w.writer, w.scratch, w.ways = nil, nil, nil // Only its counters are still read.
}

func (w *worker) count(c translate.Counter) { w.Count(c, 1) }

// Count is part of onepass.Worker.
func (w *worker) Count(c translate.Counter, packets int) {
	w.counters[w.family.index][c].Add(uint64(packets))
}

// Lost is part of onepass.Worker.
func (w *worker) Lost(packets int) { w.Count(dropSendFailed, packets) }

// Malformed is part of tun.Handler.
func (w *worker) Malformed() { w.count(translate.DropMalformed) }

// Flush is part of tun.Handler.
func (w *worker) Flush() {
	w.train.book()
	w.writer.Flush()
}

// Begin is part of onepass.Worker.
func (w *worker) Begin(packet []byte) *translate.Box {
	// The epoch is read first: it is raised after a new view is stored.
	w.epoch = w.d.epoch.Load()
	if v := w.d.view.Load(); v != w.view {
		w.view = v
		for i, b := range v.boxes {
			b.Table, b.Kernel = w.families[i].table, &w.routeCache
			w.boxes[i] = b
		}
	}
	w.family = w.families[ipv4]
	if tun.IsIPv6(packet) {
		if !w.view.hasIPv6() {
			return nil
		}
		w.family = w.families[ipv6]
	}
	return &w.boxes[w.family.index]
}

// Packet is part of tun.Handler.
func (w *worker) Packet(buf []byte) {
	w.taken.Add(1)
	packet := buf[tun.Headroom:]
	switch {
	case w.Begin(packet) == nil: // It came by a rule of an earlier process, which is about to go.
	case w.port == fromKernel:
		w.originate(buf)
	case !w.sourceAllowed(w.port, packet):
		w.count(dropReversePath)
	default:
		// The kernel took one off on the way here, and will again on the way out.
		translate.AddTTL(packet, 1)
		w.forward(buf, w.view.ports[w.port].Side)
	}
}

// sourceAllowed is rp_filter, by the box's table as well as the kernel's routes.
// IPv6 has no such setting. On a core port it refuses only a source whose route is
// a discard: the way back to the others is a locator's, which may be any core port.
func (w *worker) sourceAllowed(slot int, packet []byte) bool {
	p := &w.view.ports[slot]
	if !p.StrictSource && !p.LooseSource || w.family.index == ipv6 {
		return true
	}
	source, _ := tun.Addresses(packet)
	target := w.family.table.Lookup(source)
	switch {
	case target.Discard && !target.Native:
		return false
	case p.StrictSource && p.Side == translate.Edge:
		lanes := *w.d.lanes.Load()
		back := lanes[target.Exit.Address].ports | lanes[target.Backup.Address].ports
		if target.Set != nil {
			for _, member := range target.Set.Local {
				back |= lanes[member.Address].ports
			}
		}
		return back&portBit(p.Slot) != 0 || w.lookup(source).ports&portBit(p.Slot) != 0
	case !target.Native && (target.Exit.Address.IsValid() || target.Exit.Locator.IsValid() || target.OriginLocator.IsValid() || target.Set != nil):
		return true
	}
	way := w.lookup(source)
	return !way.discard && (way.side != translate.Nowhere || p.Side == translate.Core || !w.d.complete.Load())
}

func (w *worker) forward(buf []byte, from translate.Side) {
	box := &w.boxes[w.family.index]
	r := box.Process(buf[tun.Headroom-box.Headroom():], from)
	switch r.Verdict {
	case translate.Drop:
		if r.PathCheck {
			w.taken.Add(^uint64(0)) // It is no transit packet.
		}
	case translate.Pass:
		// The kernel found it to be in transit, and its addresses are newer
		// than ours.
		w.writer.Write(r.Packet, 0)
	case translate.ByRoute:
		_, destination := tun.Addresses(r.Packet)
		way := w.lookup(destination)
		if way.side == translate.Nowhere {
			w.count(translate.DropNoRoute) // and the kernel tells the source
		}
		if !w.isOwn(from, way.side) || !w.sendOwn(r.Packet, destination) {
			w.writer.Write(r.Packet, way.mark)
		}
	case translate.ToExit:
		if lane, ok := (*w.d.lanes.Load())[r.Via]; !ok {
			w.count(translate.DropNoRoute)
		} else if from != translate.Other || !w.sendOwn(r.Packet, r.Via) {
			w.writer.Write(r.Packet, lane.mark)
		}
	case translate.ToLocator, translate.Split:
		way := w.lookup(r.Via)
		switch {
		case way.side != translate.Core || way.mixed:
			w.count(translate.DropLocatorNotByCore)
			return
		case r.Verdict == translate.Split:
			box.Fragments(&r, w.scratch, func(piece []byte) { w.writer.Write(piece, way.mark) })
		case !w.isOwn(from, way.side) || !w.sendOwn(r.Packet, r.Via):
			w.writer.Write(r.Packet, way.mark)
		}
	case translate.Reject:
		w.Reject(&r)
	}
	w.Record(&r, 1)
}

// isOwn reports whether a packet is to leave as the machine's own. With one pass,
// the operator's forward chain has no rule that would accept it from asnfwd-rx.
func (w *worker) isOwn(from, to translate.Side) bool {
	return from == translate.Other && (to == translate.Edge || w.d.slow.isOnePass.Load())
}

// Record is part of onepass.Worker.
func (w *worker) Record(r *translate.Result, packets int) {
	if r.PathCheck {
		w.answerCheck(r.Packet)
	}
	for c := range r.Counters.All() {
		w.Count(c, packets)
	}
	w.train.add(w.family.table, r, packets)
}

// Reject is part of onepass.Worker.
func (w *worker) Reject(r *translate.Result) {
	// The source is a stand-in until originate knows the way out.
	answer := r.ICMP(w.scratch[tun.Headroom:], w.family.locators.Addr())
	switch {
	case answer == nil:
	case !w.limits[w.family.index].Allow():
		w.count(icmpRateLimited)
	default:
		w.count(icmpSent)
		w.originate(append(make([]byte, tun.Headroom, tun.Headroom+len(answer)), answer...))
	}
}

// originate sends an ICMP error of this machine's by the box's table, from
// the address of the port that it leaves by (RFC 1812 section 4.3.2.4).
func (w *worker) originate(buf []byte) {
	packet := buf[tun.Headroom:]
	_, toward := tun.Addresses(packet)
	switch target := w.family.table.Lookup(toward); {
	case target.Native, target.Exit.Here:
	case target.Exit.Port != 0:
		toward = target.Exit.Address
	case target.OriginLocator.IsValid():
		toward = target.OriginLocator
	case target.Exit.Locator.IsValid():
		toward = target.Exit.Locator
	}
	source := w.router.Source(toward)
	if !source.IsValid() {
		w.count(translate.DropNoRoute)
		return
	}
	tun.SetSource(packet, source)
	translate.AddTTL(packet, 1)
	w.forward(buf, translate.Other)
}
