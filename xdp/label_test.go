package xdp

import (
	"bytes"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/translate"
)

func TestOnlyAPortOfTheFabricTakesALabelOff(t *testing.T) {
	eachFamily(t, func(t *testing.T, w *twin) {
		// The box that the packet entered by has moved it to our backup exit already.
		far, ours := w.family.Addr(addr("192.0.2.1")), w.family.Addr(addr("10.0.1.2"))
		w.familyTable().SetPlace(ours, translate.Place{Port: w.ports["edge"].Index})
		w.familyTable().Apply(fib.Changes{Exits: []fib.ExitChange{{Exit: far, Locator: w.family.Addr(twinLocators[0])}, {Exit: ours}}})
		w.route("30.0.0.0/8", 1, fib.Target{Exit: far, Backup: ours})
		w.ports["core"].Labelled = true
		w.setPorts()
		packet := sample.Datagram(w.family.Addr(addr("30.0.0.1")), 100).Bytes()
		labelled := func(port string, inner []byte) []byte {
			return slices.Concat(w.frame(port, nil)[:12], []byte{0x88, 0xb6}, inner, make([]byte, 14), packet)
		}
		w.node.Must(func() error {
			_, want, _, _ := w.run("core", w.frame("core", packet))
			action, got, counted, err := w.run("core", labelled("core", w.etherType()))
			if action != actionRedirect || !bytes.Equal(got, want) || counted != 1<<translate.Plain || !bytes.Equal(got[6:12], w.ports["edge"].MAC) {
				t.Errorf("action %d, %v:\n got %x\nwant %x", action, counted, got, want)
			}
			for _, c := range []struct {
				port  string
				frame []byte
			}{{"edge", labelled("edge", w.etherType())}, {"core", labelled("core", []byte{8, 6})}, {"core", labelled("core", w.etherType())[:29]}} {
				action, got, _, _ := w.run(c.port, c.frame)
				if action != actionPass || !bytes.Equal(got, c.frame) {
					t.Errorf("on %s, action %d for %x", c.port, action, c.frame)
				}
			}
			return err
		})
	})
}
