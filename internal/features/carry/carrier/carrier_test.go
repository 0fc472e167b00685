package carrier

import (
	"encoding/binary"
	"encoding/json"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/carry/message"
)

var (
	etarch = Architecture{Name: "etarch", EtherType: 0x0880, Length: 6}
	nova   = Architecture{Name: "novagenesis", EtherType: 0x1234, Offset: 118, Length: 8, Fragmented: true}

	first, second = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	start         = time.Unix(1e9, 0)
)

// unplugged returns a carrier with one port, and no socket.
func unplugged() *Carrier {
	cfg := &config.Config{Name: "here", Box: &config.Box{Edge: []string{"eth0"}}}
	cfg.BGP.StaleTime = time.Minute
	return newCarrier(cfg, []Architecture{etarch, nova}, message.NewMailbox(nil), slog.New(slog.DiscardHandler))
}

func toName(name byte, size int) []byte {
	frame := make([]byte, size)
	frame[5], frame[12], frame[13] = name, 0x08, 0x80
	return frame
}

func fragment(source byte, id, number uint32, flag, name byte) []byte {
	frame := make([]byte, 200)
	frame[11], frame[12], frame[13], frame[novaFlag], frame[118] = source, 0x12, 0x34, flag, name
	binary.BigEndian.PutUint32(frame[novaID:], id)
	binary.BigEndian.PutUint32(frame[novaFragment:], number)
	return frame
}

func (c *Carrier) expectCounts(t *testing.T, want map[counter]uint64) {
	t.Helper()
	for which, name := range counterNames {
		got := c.counters[which].Swap(0)
		if got != want[which] {
			t.Errorf("%s is %d, want %d", name, got, want[which])
		}
	}
}

func TestHeldFramesAreBoundedInNumberSizeAndTime(t *testing.T) {
	c := unplugged()
	flood := func(name byte, count, size int) {
		for frame := toName(name, size); count > 0; count-- {
			c.fromEdge(c.ports[0], frame, start)
		}
	}
	flood(1, maxHeld, 60)
	c.expectCounts(t, map[counter]uint64{held: maxHeld / 2, dropHoldFull: maxHeld / 2})
	flood(2, maxHeld/2, 60)
	flood(3, 1, 60)
	c.fromEdge(c.ports[0], fragment(1, 1, 0, novaLast, 1), start) // Another architecture has its own room.
	c.expectCounts(t, map[counter]uint64{held: maxHeld/2 + 1, dropHoldFull: 1})
	c.expire(start.Add(message.HoldTime))
	c.expectCounts(t, nil)
	c.expire(start.Add(message.HoldTime + tick))
	c.expectCounts(t, map[counter]uint64{dropUnknownName: maxHeld + 1})
	if len(c.hold.usage) > 0 {
		t.Errorf("left over: %v", c.hold.usage)
	}
	flood(1, 300, 32<<10)
	flood(1, 1, maxFrame+1)
	c.expectCounts(t, map[counter]uint64{held: 256, dropHoldFull: 44, dropTooBig: 1})
}

func TestFragmentsFollowTheirFirst(t *testing.T) {
	a := newArchitecture(nova)
	expect := func(frame []byte, wantName byte, wantDrop counter) {
		t.Helper()
		name, _, drop := a.nameOf(frame, 0, start)
		if drop != wantDrop || drop == none && name[0] != wantName {
			t.Fatalf("%.40x: got %x and %q, want %x and %q", frame, name, counterNames[drop], wantName, counterNames[wantDrop])
		}
	}
	expect(fragment(1, 7, 0, novaMore, 'a'), 'a', none)
	expect(fragment(2, 7, 0, novaMore, 'b'), 'b', none)
	expect(fragment(1, 7, 1, novaMore, 'x'), 'a', none)
	expect(fragment(2, 7, 1, novaLast, 'x')[:novaHeader], 'b', none)
	expect(fragment(2, 7, 2, novaLast, 'x'), 0, dropOrphan)
	expect(fragment(1, 7, 0, novaMore, 'c'), 'c', none) // The id is used again.
	expect(fragment(1, 7, 1, novaLast, 'x'), 'c', none)
	expect(fragment(1, 8, 0, 0x47, 'a'), 0, dropMalformed)
	for size := ethernetLen; size < 126; size++ {
		expect(fragment(1, 8, 0, novaMore, 'a')[:size], 0, dropMalformed)
	}
	for id := range uint32(maxMessages) {
		expect(fragment(1, id, 0, novaMore, 'a'), 'a', none)
	}
	expect(fragment(2, 0, 0, novaMore, 'a'), 0, dropMessagesFull)
	expect(fragment(2, 0, 0, novaLast, 'a'), 'a', none)
	expect(fragment(1, 0, 1, novaMore, 'x'), 'a', none)
	a.expire(start.Add(message.HoldTime + tick))
	expect(fragment(1, 1, 1, novaLast, 'x'), 0, dropOrphan)
	expect(fragment(2, 0, 0, novaMore, 'a'), 'a', none)
}

func (c *Carrier) hear(from netip.Addr, names message.Map, at time.Time, boxes ...string) {
	d := message.Directory{Names: names}
	for _, name := range boxes {
		id := netip.AddrFrom4([4]byte{10, 1, 0, name[0]})
		d.Boxes = append(d.Boxes, message.Box{Hello: message.Hello{Name: name, RouterID: id, Architectures: []message.Architecture{{EtherType: etarch.EtherType}}}})
	}
	c.Receive(message.TopicNames, from, channel.Encode(d))
	c.takeMessages(at)
}

func (c *Carrier) lose(server netip.Addr) {
	c.Receive(message.TopicNames, server, nil)
	c.takeMessages(start)
}

func TestDirectoriesOfTwoRouteServers(t *testing.T) {
	c := unplugged()
	wants := func(boxes ...string) message.Map { return message.Map{"etarch": {"01": boxes}} }
	expect := func(when string, missing int, want ...string) {
		t.Helper()
		g, got := c.groups[qualifiedName{c.architectures[0], "\x01"}], []string{}
		for _, box := range g.boxes {
			got = append(got, box.Name)
		}
		slices.Sort(got)
		if !slices.Equal(got, want) || g.missing != missing {
			t.Errorf("%s: got %v and %d missing, want %v and %d", when, got, g.missing, want, missing)
		}
	}
	c.hear(first, wants("a", "10.1.0.98"), start, "a", "b")
	c.hear(second, wants("b", "c", "d"), start, "b", "c")
	expect("both", 1, "a", "b", "c")
	c.lose(second)
	expect("the first alone", 0, "a", "b")
	c.lose(first)
	expect("neither", 0, "a", "b")
	c.hear(first, nil, start)
	expect("restarted, with a damaged file and no box yet", 0, "a", "b")
	c.hear(first, nil, start.Add(2*time.Minute), "b")
	expect("a box has stayed away", 1, "b")
}

func TestEachMissIsReportedOnce(t *testing.T) {
	c := unplugged()
	drain := func() (count int) {
		for {
			var batch message.Misses
			if json.Unmarshal(c.out.Take()[message.Envelope{Topic: message.TopicMisses, Neighbor: first}], &batch) != nil {
				return count
			}
			count += len(batch.Misses)
			c.Receive(message.TopicMisses, first, channel.Encode(message.Receipt{Token: batch.Token, Number: batch.Misses[len(batch.Misses)-1].Number}))
			c.takeMessages(start)
		}
	}
	c.hear(first, message.Map{}, start)
	for id := range uint32(200) {
		c.fromEdge(c.ports[0], fragment(1, id, 0, novaMore, 'a'), start)
		c.fromEdge(c.ports[0], fragment(1, id, 1, novaLast, 'x'), start)
	}
	got := drain()
	if got != 200 {
		t.Errorf("got %d misses for 200 messages", got)
	}
	c.lose(first)
	c.hear(first, message.Map{}, start)
	got = drain()
	if got != 200 {
		t.Errorf("a restarted route server got %d", got)
	}
}
