package xdp

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/testkit/need"
	"github.com/asnfwd/asnfwd/internal/testkit/sample"
	"github.com/asnfwd/asnfwd/test/lab"
	"github.com/asnfwd/asnfwd/translate"
)

func (b *box) useHook(hook Hook) {
	for _, p := range b.ports {
		p.Hook = hook
	}
	b.setPorts()
}

// tcContext is the start of struct __sk_buff.
type tcContext struct {
	Before [10]uint32
	Index  uint32
}

// runOnTC takes a frame through the segmenter if the program asks for that, and
// returns the like XDP action.
func (w *twin) runOnTC(index int, frame []byte) (action uint32, out []byte, err error) {
	const unspecified, shot, redirect = 1<<32 - 1, 2, 7
	ticketed := func() bool { return action == redirect && out[6] == 0x02 && out[7] == 0xa5 && out[10]|out[11] == 0 }
	if action, out, err = runProgram(w.tc.program, frame, tcContext{Index: uint32(index)}); ticketed() {
		if action, out, err = runProgram(w.tc.program, out, tcContext{Index: uint32(w.tc.rx)}); ticketed() {
			// Handed back, and the port's hook must now let it by.
			action, out, err = runProgram(w.tc.program, out, tcContext{Index: uint32(index)})
			copy(out[6:12], frame[6:])
		}
	}
	return map[uint32]uint32{unspecified: actionPass, shot: actionDrop, redirect: actionRedirect}[action], out, err
}

func (w *twin) toServer(size int) []byte {
	w.route("203.0.113.0/24", 1, fib.Target{OriginLocator: originLocator})
	return w.frame("edge", sample.Datagram(sample.Server, size).Bytes())
}

func TestFramesOfABondsMember(t *testing.T) {
	w := newTwin(t)
	w.node.IP("link add member type veth peer other")
	member, frame := linkOf(w.node, "member").Index, w.toServer(100)
	// Only the bond is a router's interface.
	w.node.Sysctl("net.ipv4.conf.member.forwarding", "0")
	w.ports["edge"].Members = []int{member}
	w.setPorts()
	w.node.Must(func() error {
		action, _, err := runProgram(w.objects.Asnfwd, frame, xdpContext{End: uint32(len(frame)), Ingress: uint32(member)})
		driver, _ := w.Packets(w.ports["edge"].Index)
		return errors.Join(err, lab.Equal(action, actionRedirect), lab.Equal(driver, 1))
	})
}

// A test run cannot make the first buffer shorter than an Ethernet header.
func TestFramesWhoseHeadersAreInALaterBuffer(t *testing.T) {
	need.Linux(t, 6, 18)
	w := newTwin(t)
	frame := w.toServer(1400)
	for hook, counted := range map[Hook]uint64{Driver: 1, DriverThenTC: 0} {
		w.useHook(hook)
		for _, first := range []uint32{14, 33} {
			w.node.Must(func() error {
				before := w.Count(translate.HandedOver)
				action, out, err := runProgram(w.objects.Asnfwd, frame, xdpContext{End: first, Ingress: uint32(w.ports["edge"].Index)})
				return errors.Join(err, lab.Equal(action, actionPass), lab.Equal(bytes.Equal(out, frame), true), lab.Equal(w.Count(translate.HandedOver)-before, counted))
			})
		}
	}
}

func TestTheTCHookTakesWhatTheDriversCannot(t *testing.T) {
	f := newFork(t, 9000)
	f.ports["edge"].Hook, f.ports["core1"].MultiBuffer = DriverThenTC, false
	f.setPorts()
	for _, size := range []int{60, 8980} {
		p := sample.Datagram(sample.Server, size)
		_, frame := f.cross(p)
		if frame.Destination() != originLocator || !bytes.HasSuffix(frame.Data, p.Payload) {
			t.Errorf("%d bytes went to %v as %d", size, frame.Destination(), len(frame.IP()))
		}
	}
	driver, tc := f.Packets(f.ports["edge"].Index)
	if driver != 1 || tc != 1 || f.Count(translate.HandedOver) != 0 {
		t.Errorf("the driver took %d and tc %d, and %d were punted", driver, tc, f.Count(translate.HandedOver))
	}
}

func TestAFloodToADiscardRouteEndsInTheProgram(t *testing.T) {
	const packets = 5000
	w := newTwin(t)
	w.node.IP("route add blackhole 30.1.0.0/16", "route add unreachable 30.2.0.0/16", "route add prohibit 30.3.0.0/16")
	for kind, answered := range map[int]bool{1: false, 2: true, 3: true} {
		frame := w.frame("edge", sample.Datagram(addr(fmt.Sprintf("30.%d.0.1", kind)), 60).Bytes())
		handed, dropped := w.Count(translate.HandedOver), w.Count(translate.DropNoRoute)
		w.node.Must(func() error {
			context := xdpContext{End: uint32(len(frame)), Ingress: uint32(w.ports["edge"].Index)}
			// The next try may fall in the same jiffy as the last flood.
			for i := 0; i == 0 || answered && w.Count(translate.HandedOver) == handed; i++ {
				if _, err := w.objects.Asnfwd.Run(&ebpf.RunOptions{Data: frame, Context: context, Repeat: packets}); err != nil || i == 1000 {
					return errors.Join(err, errors.New("no packet was punted"))
				}
			}
			return nil
		})
		handed, dropped = w.Count(translate.HandedOver)-handed, w.Count(translate.DropNoRoute)-dropped
		if (handed+dropped)%packets != 0 || (handed > 0) != answered || handed > dropped/10 {
			t.Errorf("for route %d, %d packets were punted and %d dropped", kind, handed, dropped)
		}
	}
}

func TestTheNextProcessTakesOverBetweenHooks(t *testing.T) {
	f := newFork(t, 1500)
	before := f.node.Run("tc", "qdisc")
	f.node.Run("tc", "qdisc", "add", "dev", "core2", "ingress")
	for _, hook := range []Hook{TC, TC, Driver, TC} {
		f.node.Must(f.Close)
		f.wantLocator(t, originLocator)
		f.start(t, usual)
		f.useHook(hook)
		f.wantLocator(t, originLocator)
		driver, tc := f.Packets(f.ports["edge"].Index)
		links := f.node.Run("ip", "link")
		if !f.Adopted() || (tc == 1) != (hook == TC) || driver+tc != 1 || strings.Contains(links, "xdp") != (hook == Driver) {
			t.Errorf("on hook %d, adopted is %v, and the hooks took %d and %d packets:\n%s", hook, f.Adopted(), driver, tc, links)
		}
	}
	f.node.Must(func() error { return kernel.DetachIngress(f.ports["edge"].Index) })
	f.setPorts()
	f.wantLocator(t, originLocator)

	f.node.Must(f.Detach)
	f.node.Run("tc", "qdisc", "del", "dev", "core2", "ingress") // which was not ours to remove
	after := f.node.Run("tc", "qdisc")
	if !slices.Equal(strings.Fields(after), strings.Fields(before)) {
		t.Errorf("after Detach:\n%s", after)
	}
}

func TestALooseSourceCheckRefusesWhatIsRoutedToADiscard(t *testing.T) {
	w := newTwin(t)
	w.toServer(60)
	w.route("30.1.0.0/16", 2, fib.Target{Discard: true})
	w.route("30.2.0.0/16", 3, fib.Target{OriginLocator: originLocator})
	w.route("30.3.0.0/16", 4, fib.Target{Native: true})
	w.node.IP("route add blackhole 30.3.1.0/24", "route add unreachable 30.4.0.0/16", "route add 30.3.2.0/24 dev lo")
	w.ports["edge"].LooseSource = true
	for _, hook := range []Hook{Driver, TC} {
		w.useHook(hook)
		for source, want := range map[string]translate.Counter{
			"30.1.0.1": translate.DropReversePath, "30.3.1.1": translate.DropReversePath, "30.4.0.1": translate.DropReversePath,
			"30.2.0.1": translate.Translated, "30.3.2.1": translate.Translated, "20.1.0.1": translate.Translated,
			"30.5.0.1": translate.HandedOver,
		} {
			p := sample.Datagram(sample.Server, 60)
			p.Source = addr(source)
			// The first packet of a jiffy never takes the fast path.
			for range 3 {
				w.node.Must(func() error {
					_, _, counted, err := w.run("edge", w.frame("edge", p.Bytes()))
					if counted != 1<<want {
						t.Errorf("on hook %d, a packet from %s was counted as %q, want %q", hook, source, counted, want)
					}
					return err
				})
			}
		}
	}
}
