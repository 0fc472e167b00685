package worker

import (
	"github.com/asnfwd/asnfwd/internal/box/sampler"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/translate"
)

// pickFromTUN reports whether a packet of the worker's own queue is a sample. With
// one pass through netfilter, such a packet has had its chance there.
func (w *Worker) pickFromTUN(packet []byte) bool {
	if w.port < 0 || w.shared.OnePass.Load() || w.Begin(packet) == nil {
		return false
	}
	p := &w.view.ports[w.port]
	return p.Side == translate.Edge && w.pick(sampler.Arrival{Packet: packet, Length: len(packet), Port: p.Index, Forwarded: true})
}

// PickSample is part of onepass.Worker.
func (w *Worker) PickSample(a sampler.Arrival, aggregate bool) bool {
	if !w.shared.Sampler.IsOn() || !tun.HasHeader(a.Packet) || w.Begin(a.Packet) == nil {
		return false
	}
	p := w.view.byIndex[a.Port]
	if p == nil || p.Side != translate.Edge {
		return false
	}
	if aggregate {
		a.SegmentSize = p.MTU // The kernel does not tell the real size.
	}
	return w.pick(a)
}

func (w *Worker) pick(a sampler.Arrival) bool {
	w.raised = 0
	return w.picker.Pick(&w.shared.Sampler, a)
}

// FinishSample is part of onepass.Worker.
func (w *Worker) FinishSample(more translate.Counters) {
	w.picker.Finish(&w.shared.Sampler, w.raised|more)
}
