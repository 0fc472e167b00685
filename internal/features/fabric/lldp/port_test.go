package lldp

import (
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
)

func newPort(node string, number byte) *Port {
	p := &Port{Self: Hello{Node: node, Port: "eth" + string('0'+number), MAC: ether.MAC{2, node[0], number}}}
	p.Self.Facts = Facts{Self: Identity{[4]byte{10, 0, 0, node[0]}, uint16(number)}, Key: 67, Cost: 10, MTU: 1500, Survives: true}
	p.SetCarrier(true)
	return p
}

// wires carries frames at once from each port to those that hear it.
type wires struct {
	t     *testing.T
	now   time.Time
	hears map[*Port][]*Port
	// echoes are the ports whose XDP program answers.
	echoes map[ether.MAC]bool
}

func cable(t *testing.T, a, b *Port) *wires {
	return &wires{t, time.Unix(1e9, 0), map[*Port][]*Port{a: {b}, b: {a}}, map[ether.MAC]bool{}}
}

func (w *wires) deliver(to *Port, frame []byte) {
	h, ok := Parse(frame)
	if !ok {
		w.t.Fatalf("cannot read %x", frame)
	}
	answer := to.Hear(h, w.now)
	to.Judge(w.now)
	if answer {
		w.say(to)
	}
}

func (w *wires) say(p *Port) {
	for _, to := range w.hears[p] {
		w.deliver(to, p.Hello(w.now))
	}
}

func (w *wires) run(d time.Duration) {
	for end := w.now.Add(d); w.now.Before(end); {
		w.now = w.now.Add(Interval)
		for p := range w.hears {
			w.say(p)
			echo := p.Echo(w.now)
			if echo != nil && w.echoes[ether.MAC(echo)] {
				w.deliver(p, append(append(Group[:], echo[:6]...), echo[12:]...))
			}
			p.Judge(w.now)
		}
	}
}

func (w *wires) want(p *Port, state State, reason string) {
	w.t.Helper()
	got, why := p.Judge(w.now)
	if got != state || !strings.Contains(why, reason) {
		w.t.Fatalf("%s is %s (%s), want %s (%s)", p.Self.Node, got, why, state, reason)
	}
}

func TestOneHelloBringsALinkUp(t *testing.T) {
	a, b := newPort("a", 1), newPort("b", 2)
	w := cable(t, a, b)
	w.want(a, Down, "hears no")
	w.say(a)
	w.want(a, Up, "")
	w.want(b, Up, "")
	a.SetCarrier(false)
	w.want(a, Down, "no carrier")
	a.SetCarrier(true)
	w.want(a, Down, "no longer hears b")
}

func TestALinkThatWorksOneWay(t *testing.T) {
	a, b := newPort("a", 1), newPort("b", 2)
	w := cable(t, a, b)
	w.run(time.Second)
	w.hears[a] = nil
	w.run(Timeout + Interval)
	w.want(a, OneWay, "not heard by b")
	w.want(b, Down, "no longer hears a")
}

func TestMiswiredLinks(t *testing.T) {
	a, a2, b, c := newPort("a", 1), newPort("a", 2), newPort("b", 1), newPort("c", 1)
	w := cable(t, a, a2)
	w.run(time.Second)
	w.want(a, Miswired, "its own router ID")

	w.hears = map[*Port][]*Port{a: {b, c}, b: {a}, c: {a}}
	w.run(2 * Timeout)
	w.want(a, Miswired, "hears both b eth1 and c eth1")
	w.want(b, Miswired, "which hears another port")

	// The fibers of three ports are crossed.
	w.hears = map[*Port][]*Port{a: {b}, b: {c}, c: {a}}
	w.run(2 * Timeout)
	w.want(a, Miswired, "hears c eth1, which hears another port")
}

func TestALinkThatFlapsIsHeldUntilItLasts(t *testing.T) {
	a, b := newPort("a", 1), newPort("b", 2)
	w := cable(t, a, b)
	for i := range 2 * flaps {
		w.run(flapTime / 4)
		if i < flaps {
			w.want(a, Up, "")
		} else {
			w.want(a, Flapping, "lost 3 times")
		}
		a.SetCarrier(false)
		a.Judge(w.now)
		a.SetCarrier(true)
	}
	w.run(flapTime)
	w.want(a, Up, "")
}

func TestALinkOutlivesADaemonOnlyIfForwardingDoes(t *testing.T) {
	for _, c := range []struct {
		box, survives, echoes bool
		want                  State
	}{{false, true, true, Up}, {false, true, false, Down}, {false, false, true, Down}, {true, true, false, Up}, {true, false, false, Down}} {
		a, b := newPort("a", 1), newPort("b", 2)
		b.Self.Box, b.Self.Survives = c.box, c.survives
		w := cable(t, a, b)
		w.run(time.Second)
		w.hears, w.echoes[b.Self.MAC] = map[*Port][]*Port{a: nil}, c.echoes
		w.run(time.Minute)
		w.want(a, c.want, "")

		again := &Port{Self: b.Self, carrier: true}
		again.Self.Starting = true
		w.hears = map[*Port][]*Port{a: {again}, again: {a}}
		w.say(again)
		w.want(again, Up, "")
		w.want(a, Up, "")
		if c.want == Up && len(a.losses) > 0 {
			t.Errorf("%+v: the link was lost meanwhile", c)
		}
		again.Self.Leaving = true
		w.say(again)
		w.want(a, Down, "no longer hears")
	}
}

func TestOurOwnStallLosesNoLink(t *testing.T) {
	a, b := newPort("a", 1), newPort("b", 2)
	w := cable(t, a, b)
	w.run(time.Second)
	w.now = w.now.Add(time.Minute)
	a.Excuse(time.Minute)
	w.want(a, Up, "")
}

func TestOthersReadOurHello(t *testing.T) {
	h := newPort("a", 1).Self
	packet := gopacket.NewPacket(h.Frame(Group), layers.LayerTypeEthernet, gopacket.Default)
	l, _ := packet.Layer(layers.LayerTypeLinkLayerDiscovery).(*layers.LinkLayerDiscovery)
	if l == nil || packet.ErrorLayer() != nil || string(l.ChassisID.ID) != "a" || string(l.PortID.ID) != "eth1" || l.TTL != 2 {
		t.Fatalf("got %v", packet)
	}
	if got, ok := Parse(h.Frame(Group)); !ok || got != h {
		t.Errorf("got %+v", got)
	}
}

func FuzzParse(f *testing.F) {
	frame := newPort("a", 1).Hello(time.Time{})
	for n := range frame {
		f.Add(frame[:n])
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if h, ok := Parse(frame); ok && h.Self.Number == 0 {
			t.Errorf("took %+v", h)
		}
	})
}

func TestARestartedNodeFindsANeighborWhoseDaemonIsDead(t *testing.T) {
	for _, c := range []struct {
		box, echoes, uninterrupted bool
		want                       State
	}{{false, true, false, Up}, {false, false, true, Down}, {true, false, true, Up}, {true, false, false, Down}} {
		a, b := newPort("a", 1), newPort("b", 2)
		b.Self.Box = c.box
		a.Recall(b.Self, c.uninterrupted)
		w := cable(t, a, b)
		w.hears, w.echoes[b.Self.MAC] = map[*Port][]*Port{a: nil}, c.echoes
		w.run(Interval)
		w.want(a, c.want, "")
	}
}

func TestAnEndThatNoticesLateAddsNoLoss(t *testing.T) {
	a, b := newPort("a", 1), newPort("b", 2)
	w := cable(t, a, b)
	w.run(time.Second)
	for range flaps - 1 {
		for _, p := range []*Port{a, b} {
			p.SetCarrier(false)
			p.Judge(w.now)
			p.SetCarrier(true)
			w.say(p)
			w.say(b)
		}
		w.run(time.Second)
		w.want(a, Up, "")
	}
}
