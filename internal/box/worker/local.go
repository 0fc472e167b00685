package worker

import (
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/translate"
)

// LocalPort stands in for the port of a worker that serves the machine's own packets.
const LocalPort = -2

// DeliverError takes a copy of an ICMP error that came by a core port, at
// buf[tun.Headroom]. If it is about a packet of this machine's that was translated,
// the kernel is given the error with the quote restored.
func (w *Worker) DeliverError(buf []byte) {
	packet := buf[tun.Headroom:]
	box := w.Begin(packet)
	_, destination := tun.Addresses(packet)
	if box == nil || !w.Local(destination) {
		return
	}
	r := box.Process(buf[tun.Headroom-box.Headroom():], translate.Core)
	if r.Verdict == translate.Pass && r.Counters.Has(translate.ICMPRewritten) {
		w.count(translate.ICMPRewritten)
		w.writer.Write(r.Packet, 0)
		w.Flush()
	}
}
