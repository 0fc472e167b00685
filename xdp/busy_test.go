package xdp

import (
	"bytes"
	"fmt"
	"math"
	"net/netip"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/translate"
)

func TestExitsAreCountedExactlyAndOriginsSampledWhenBusy(t *testing.T) {
	const size = 60
	w, exit := newTwin(t), addr("10.0.1.2")
	w.Table().SetPlace(exit, translate.Place{Port: w.ports["edge"].Index})
	w.Table().Apply(fib.Changes{Exits: []fib.ExitChange{{Exit: exit}}})
	var frames [2][]byte
	for i := range uint32(len(frames)) {
		w.route(fmt.Sprintf("30.%d.0.0/16", i), fib.TargetID(i+1), fib.Target{Origin: i, Exit: exit})
		frames[i] = w.frame("edge", sample.Datagram(addr(fmt.Sprintf("30.%d.0.1", i)), size).Bytes())
	}
	context := xdpContext{End: uint32(len(frames[0])), Ingress: uint32(w.ports["edge"].Index)}
	// The origins take turns, which a sample of every 64th packet would not see.
	send := func(each int) fwdtable.Usage {
		w.node.Must(func() (err error) {
			for i := 0; i < 2*each && err == nil; i++ {
				_, err = w.objects.Asnfwd.Run(&ebpf.RunOptions{Data: frames[i%2], Context: context})
				if i%1000 == 0 {
					fwdtable.Collect(w.Table())
				}
			}
			return err
		})
		usage := fwdtable.TakeUsage(w.Table())
		got := usage.Exits[exit]
		if got != (fwdtable.Volume{Packets: uint64(2 * each), Bytes: uint64(2 * each * size)}) {
			t.Errorf("the exit has %+v, of %d packets", got, 2*each)
		}
		return usage
	}
	for flow, got := range send(1000).Flows {
		if got != (fwdtable.Volume{Packets: 1000, Bytes: 1000 * size}) {
			t.Errorf("origin %d has %+v, of 1,000 packets", flow.Origin, got)
		}
	}
	const many = 50_000
	busy := send(many)
	for origin := range uint32(len(frames)) {
		got := busy.Flows[fwdtable.Flow{Origin: origin, Exit: exit}]
		if math.Abs(float64(got.Packets)/many-1) > 0.03 {
			t.Errorf("origin %d has %+v, of %d packets", origin, got, many)
		}
	}
}

func TestLocatorWhoseRouteLeavesItsExitsIsFollowed(t *testing.T) {
	w, exit := newTwin(t), addr("192.0.2.1")
	w.node.IP("route add 192.0.2.1/32 via 10.0.2.3", "neighbor add 10.0.2.4 dev core lladdr 02:00:00:00:00:04")
	w.Table().Apply(fib.Changes{Exits: []fib.ExitChange{{Exit: exit}}})
	w.route("30.0.0.0/8", 1, fib.Target{Exit: exit, OriginLocator: originLocator})
	frame := w.frame("edge", sample.Datagram(addr("30.0.0.1"), 60).Bytes())
	for _, gateway := range []byte{3, 4, 3} {
		w.node.IP(fmt.Sprintf("route replace %v via 10.0.2.%d", originLocator, gateway))
		// crossed returns how many packets of a burst went by the gateway.
		crossed := func() (n int) {
			w.node.Must(func() error {
				for range 500 {
					_, out, _, err := w.run("edge", frame)
					if err != nil {
						return err
					}
					if out[5] == gateway && bytes.Equal(out[30:34], originLocator.AsSlice()) {
						n++
					}
				}
				return nil
			})
			return n
		}
		w.lab.Wait("the locator's route to be used", func() error { return lab.Equal(crossed(), 500) })
	}
}

// The daemon keeps replacing the node of a prefix that never changes.
func TestProgramNeverSeesATornEntry(t *testing.T) {
	w := newTwin(t)
	w.route("30.0.16.0/24", 1, fib.Target{OriginLocator: originLocator})
	w.route("30.0.17.128/25", 1, fib.Target{OriginLocator: originLocator})
	w.route("30.0.0.0/24", 2, fib.Target{Discard: true})
	stop, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		for i := 0; ; i++ {
			p := netip.PrefixFrom(netip.AddrFrom4([4]byte{30, 0, byte(i * 7 % 64), byte(i % 5)}), 32)
			w.Table().Apply(fib.Changes{Prefixes: []fib.PrefixChange{{Prefix: p, ID: 2}}})
			if p.Addr().As4()[2] != 16 {
				w.Table().Apply(fib.Changes{Prefixes: []fib.PrefixChange{{Prefix: p, Removed: true}}})
			}
			select {
			case <-stop:
				return
			default:
			}
		}
	}()
	defer func() { close(stop); <-stopped }()
	w.node.Must(func() error {
		for i := range 10_000 {
			to := netip.AddrFrom4([4]byte{30, 0, byte(16 + i%2), 200})
			_, out, counted, err := w.run("edge", w.frame("edge", sample.Datagram(to, 60).Bytes()))
			if err != nil {
				return err
			}
			right := counted == 1<<translate.Translated && bytes.Equal(out[30:34], originLocator.AsSlice())
			if !right && counted != 1<<translate.HandedOver {
				return fmt.Errorf("a packet to %v was counted as %q and became %x", to, counted, out)
			}
		}
		return nil
	})
}
