package worker

import (
	"net/netip"
	"strings"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/sampler"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/translate"
)

// The counters beyond those of translate.
const (
	icmpSent translate.Counter = translate.MaxCounters + iota
	icmpRateLimited
	dropSendFailed
	numCounters
)

var counterNames = map[translate.Counter]string{
	icmpSent:        "icmp_sent",
	icmpRateLimited: "icmp_rate_limited",
	dropSendFailed:  "drop_send_failed",
}

// Totals holds counters, by family.
type Totals [families][numCounters]uint64

// Name adds one family's totals to counters by name, but for the pass-through ones.
func (t *Totals) Name(family int, counters map[string]uint64) map[string]uint64 {
	for c := range translate.Known().All() {
		// The pass-through counters see every frame that is passed, on either datapath.
		if !strings.HasPrefix(c.String(), "pass_") {
			counters[c.String()] += t[family][c]
		}
	}
	for c, name := range counterNames {
		counters[name] += t[family][c]
	}
	return counters
}

// NoPort stands in for the port of a worker that serves none. The packets that such a
// worker reads from TUN are the kernel's own ICMP errors.
const NoPort = -1

// Worker forwards the packets of one queue.
type Worker struct {
	shared *Shared
	port   int // its place among the ports
	// family is that of the packet in hand.
	family *Family
	boxes  [families]translate.Box
	routeCache
	writer   *tun.Writer
	sender   tun.Sender
	scratch  []byte
	counters [families][numCounters]atomic.Uint64
	taken    atomic.Uint64
	train    train
	picker   sampler.Picker
	// raised has the counters that the packet in hand has raised, if it is a sample.
	raised translate.Counters
}

// New returns a worker for the port in a slot. It hands packets back by the link returnTx.
func New(shared *Shared, port, returnTx int) (*Worker, error) {
	router, err := kernel.NewRouter()
	if err != nil {
		return nil, err
	}
	w := &Worker{shared: shared, port: port, family: shared.Families[ipv4], scratch: make([]byte, tun.Headroom+tun.MaxPacket)}
	w.router, w.families = router, shared.Families
	w.writer, err = tun.NewWriter(returnTx, kernel.ReturnMAC, kernel.ReturnSource(""), w.Lost)
	if err != nil {
		router.Close()
		return nil, err
	}
	w.sender = tun.NewSender()
	return w, nil
}

// AddCounters adds the worker's counters to totals.
func (w *Worker) AddCounters(totals *Totals) {
	for f := range totals {
		for c := range totals[f] {
			totals[f][c] += w.counters[f][c].Load()
		}
	}
}

// AddTaken adds the packets that the worker has read to its port's total.
func (w *Worker) AddTaken(bySlot []uint64) {
	if w.port >= 0 {
		bySlot[w.port] += w.taken.Load()
	}
}

// Close is part of onepass.Worker.
func (w *Worker) Close() {
	_ = w.writer.Close()
	w.sender.Close()
	w.router.Close()
	w.writer, w.scratch, w.ways = nil, nil, nil // Only its counters are still read.
}

func (w *Worker) count(c translate.Counter) { w.Count(c, 1) }

// Count is part of onepass.Worker.
func (w *Worker) Count(c translate.Counter, packets int) {
	w.counters[w.family.index][c].Add(uint64(packets))
	w.raised |= 1 << c
}

// Lost is part of onepass.Worker.
func (w *Worker) Lost(packets int) { w.Count(dropSendFailed, packets) }

// Malformed is part of tun.Handler.
func (w *Worker) Malformed() { w.count(translate.DropMalformed) }

// Flush is part of tun.Handler.
func (w *Worker) Flush() {
	w.train.book()
	w.writer.Flush()
}

// Begin is part of onepass.Worker.
func (w *Worker) Begin(packet []byte) *translate.Box {
	// The epoch is read first: it is raised after a new view is stored.
	w.epoch = w.shared.Epoch.Load()
	v := w.shared.View.Load()
	if v != w.view {
		w.view = v
		if w.port >= 0 {
			w.writer.SetSource(kernel.ReturnSource(v.ports[w.port].Name))
		}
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
func (w *Worker) Packet(buf []byte) {
	if w.shared.Sampler.IsOn() && w.pickFromTUN(buf[tun.Headroom:]) {
		defer w.FinishSample(0)
	}
	w.taken.Add(1)
	packet := buf[tun.Headroom:]
	switch {
	case w.Begin(packet) == nil: // It came by a rule of an earlier process, which is about to go.
	case w.port == NoPort:
		w.originate(buf)
	case w.port == LocalPort:
		// The box is no hop for its own packets: this one is taken off again as they leave.
		translate.AddTTL(packet, 1)
		w.forward(buf, translate.Other)
	case w.Drops(acl.Arrival{Start: packet, Link: w.view.ports[w.port].Index}):
	case !w.sourceAllowed(w.port, packet):
		w.count(translate.DropReversePath)
	default:
		// The kernel took one off on the way here, and will again on the way out.
		translate.AddTTL(packet, 1)
		w.forward(buf, w.view.ports[w.port].Side)
	}
}

func (w *Worker) forward(buf []byte, from translate.Side) {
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
		if lane, ok := (*w.shared.Lanes.Load())[r.Via]; !ok {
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
func (w *Worker) isOwn(from, to translate.Side) bool {
	return from == translate.Other && (to == translate.Edge || w.port == LocalPort || w.shared.OnePass.Load())
}

// Record is part of onepass.Worker.
func (w *Worker) Record(r *translate.Result, packets int) {
	if r.PathCheck {
		w.answerCheck(r.Packet)
	}
	for c := range r.Counters.All() {
		w.Count(c, packets)
	}
	w.train.add(w.family.table, r, packets)
}

// Reject is part of onepass.Worker.
func (w *Worker) Reject(r *translate.Result) {
	// The source is a stand-in until originate knows the way out.
	answer := r.ICMP(w.scratch[tun.Headroom:], w.family.locators.Addr())
	switch {
	case answer == nil:
	case !w.family.icmpLimit.Allow():
		w.count(icmpRateLimited)
	default:
		w.count(icmpSent)
		w.originate(append(make([]byte, tun.Headroom, tun.Headroom+len(answer)), answer...))
	}
}

// originate sends an ICMP error of this machine's by the box's table, from
// the address of the port that it leaves by (RFC 1812 section 4.3.2.4).
func (w *Worker) originate(buf []byte) {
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

// sendOwn sends a packet of this machine's, such as an ICMP error, as its own, and
// reports whether it went. A packet whose TTL ends here starts no tracked flow, so
// on the forward hook the error about it would be invalid.
func (w *Worker) sendOwn(packet []byte, via netip.Addr) bool {
	translate.AddTTL(packet, -1)
	if w.sender.Send(packet, via) == nil {
		return true
	}
	translate.AddTTL(packet, 1)
	return false
}
