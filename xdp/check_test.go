package xdp

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/check"
	"github.com/asnfwd/asnfwd/internal/box/fwdtable"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/translate"
)

// addExits gives the twin two exits behind its edge port, one across the core, and returns their locators.
func (w *twin) addExits(secondDown bool) (exits, locators []netip.Addr) {
	edge := w.ports["edge"].Index
	exits, locators = w.family.Addrs("10.0.1.2", "10.0.1.4", "192.0.2.1"), w.twins(twinLocators[:3])
	for i, place := range []translate.Place{{Port: edge}, {Port: edge, Down: secondDown}, {}} {
		w.familyTable().SetPlace(exits[i], place)
		w.familyTable().Apply(fib.Changes{Exits: []fib.ExitChange{{Exit: exits[i], Locator: locators[i]}}})
	}
	return exits, locators
}

func TestProgramAnswersPathChecksAsGoDoes(t *testing.T) { eachFamily(t, testPathChecks) }

func testPathChecks(_ *testing.T, w *twin) {
	_, locators := w.addExits(true)
	w.route("0.0.0.0/0", 1, fib.Target{OriginLocator: originLocator})
	// The twin has a route to the first sender, and none to the second.
	senders := w.family.Addrs("20.9.9.9", "30.0.0.1")
	for _, hook := range []Hook{Driver, TC} {
		w.useHook(hook)
		w.node.Must(func() (err error) {
			for i := range 36 {
				sender := netip.AddrPortFrom(senders[i/9%2], 7000)
				c := check.Check{Nonce: uint64(i), Locator: locators[i%3], Source: sender, ReplyTo: sender, Size: 1200 * (i / 18)}
				far := translate.Box{Range: w.logic.Range, Format: translate.Format(i / 3 % 3), Protocol: 254}
				plain := c.Append(nil)
				counted, fromEdge := w.compare("edge", plain, plain)
				err = errors.Join(err, fromEdge, lab.Equal(counted, 1<<translate.DropPathCheck), w.compareAnswer(far.Translate(bufferFor(&far, plain), c.Locator)))
			}
			return err
		})
	}
}

func (w *twin) compareAnswer(packet []byte) error {
	frame := w.frame("core", packet)
	action, got, counted, err := w.run("core", frame)
	r := w.logic.Process(bufferFor(&w.logic, packet), translate.Core)
	c, _ := check.Parse(r.Packet)
	wantAction, want := uint32(actionPass), frame
	if answer, own := fwdtable.AnswerCheck(w.familyTable(), c); own {
		wantAction, want = actionRedirect, slices.Concat([]byte{2, 0, 0, 0, 0, 3}, w.ports["core"].MAC, w.etherType(), c.AppendAnswer(nil, answer))
		read, ok := check.ParseAnswer(want[len(want)-check.PayloadSize:])
		down := w.family.Addr(twinLocators[1])
		if !ok || read.Nonce != c.Nonce || read.Up != (c.Locator != down) || !slices.Equal(read.Down, []uint32{check.Tag(down)}) {
			return fmt.Errorf("the answer about %v reads as %+v", c.Locator, read)
		}
	}
	if err != nil || !r.PathCheck || counted|r.Counters != 0 || action != wantAction || !bytes.Equal(got, want) {
		return errors.Join(err, fmt.Errorf("action %d with %q\n  in %x\n xdp %x\n  go %x", action, counted, frame, got, want))
	}
	return nil
}

func TestTheSendersChoiceStands(t *testing.T) { eachFamily(t, testSendersChoice) }

// The exit across the core is the best, and the one that the sender chose is the third.
func testSendersChoice(_ *testing.T, w *twin) {
	exits, locators := w.addExits(false)
	w.route("203.0.113.0/25", 1, fib.Target{Exit: exits[2], Backup: exits[0]}, exits[1])
	w.route("203.0.113.128/25", 2, fib.Target{Exit: exits[2], Backup: exits[0]})
	w.node.Must(func() (err error) {
		for to, want := range map[string]netip.Addr{"203.0.113.1": exits[1], "203.0.113.129": locators[2]} {
			packet := w.logic.Translate(bufferFor(&w.logic, sample.Datagram(w.family.Addr(addr(to)), 100).Bytes()), locators[1])
			counted, differs := w.compare("core", packet, packet)
			r := w.logic.Process(bufferFor(&w.logic, packet), translate.Core)
			err = errors.Join(err, differs, lab.Equal(counted.Has(translate.Restored), true), lab.Equal(r.Via, want))
		}
		return err
	})
}
