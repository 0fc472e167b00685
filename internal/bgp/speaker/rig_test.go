package speaker_test

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/bgp/standalone"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"github.com/asnfwd/asnfwd/fib"
)

const (
	ourAS    = 65000
	giveUpIn = 30 * time.Second
)

func lo(n byte) netip.Addr { return netip.AddrFrom4([4]byte{127, 0, 0, n}) }

func nets(ps ...string) (out []netip.Prefix) {
	for _, p := range ps {
		out = append(out, netip.MustParsePrefix(p))
	}
	return out
}

type (
	Neighbor = policy.Neighbor
	Options  = speaker.Options
)

// rig is a speaker on loopback whose owner writes down what it is told.
type rig struct {
	*speaker.Speaker
	loop   *standalone.Loop
	t      *testing.T
	routes map[string]string
	notes  map[netip.Addr]string
	at     netip.AddrPort
}

func (r *rig) take(bool) {
	for _, f := range r.Families() {
		for c := range f.Changes() {
			if c.Route.Prefix.IsValid() {
				r.Route(c.Route)
			} else {
				r.Locator(c.Locator, c.Borders)
			}
		}
	}
	for _, n := range r.Channel().Received() {
		r.notes[n.From] += strings.Repeat("+", int(n.Topic)) + string(n.Text)
	}
}

func (r *rig) v4() *speaker.Family    { return r.Families()[0] }
func (r *rig) Close(leaveRoutes bool) { r.loop.Close(leaveRoutes) }

func (r *rig) Route(route fib.Route) {
	var parts []string
	if route.Native {
		parts = []string{"native"}
	}
	if route.Discard {
		parts = []string{"discard"}
	}
	for _, o := range route.Offers {
		parts = append(parts, fmt.Sprintf("%d@%s%s", o.Origin, o.Exit, strings.Repeat("=", int(o.Tie))))
	}
	r.routes[route.Prefix.String()] = strings.Join(parts, " ")
	if len(parts) == 0 {
		delete(r.routes, route.Prefix.String())
	}
}

func (r *rig) Locator(l fib.LocatorRoute, borders []uint32) {
	r.routes[l.Locator.String()] = fmt.Sprint(l.Exit, l.StandsFor, borders)
	if !l.Exit.IsValid() {
		delete(r.routes, l.Locator.String())
	} else if l.Set != nil {
		r.routes[l.Locator.String()] = fmt.Sprint(*l.Set)
	}
}

func bothFamilies() []*rib.Table {
	return []*rib.Table{rib.New(fib.DefaultRange()), rib.New(fib.DefaultRange6())}
}

// startRig starts a speaker at 127.0.0.n. Neighbors without a port are passive.
func startRig(t *testing.T, n byte, o Options, neighbors ...Neighbor) *rig {
	t.Helper()
	r := &rig{t: t, routes: map[string]string{}, notes: map[netip.Addr]string{}}
	if o.Tables == nil {
		o.Tables = bothFamilies()[:1]
	}
	for i := range neighbors {
		neighbors[i].Passive = neighbors[i].Port == 0
	}
	o.ASN, o.RouterID, o.Neighbors, o.RestartTime = ourAS, netip.AddrFrom4([4]byte{10, 0, 0, n}), neighbors, cmp.Or(o.RestartTime, 2*time.Minute)
	o.Listen = cmp.Or(o.Listen, netip.AddrPortFrom(lo(n), 0))
	var err error
	if r.Speaker, err = speaker.New(o); err != nil {
		t.Fatal(err)
	}
	r.at, r.loop = netip.AddrPortFrom(o.Listen.Addr(), r.ListenPort()), standalone.New(r.Speaker)
	r.loop.Start(r.take)
	t.Cleanup(func() { r.Close(false) })
	return r
}

func (r *rig) port() uint16 { return r.at.Port() }

func (r *rig) do(f func()) { _ = r.loop.Do(context.Background(), f) }

func (r *rig) neighbor(a netip.Addr) speaker.NeighborStatus {
	return r.Neighbors()[slices.IndexFunc(r.Neighbors(), func(n speaker.NeighborStatus) bool { return n.Address == a })]
}

// until polls a condition on the speaker's goroutine.
func (r *rig) until(what string, ok func() bool) {
	r.t.Helper()
	poll := time.NewTicker(2 * time.Millisecond)
	defer poll.Stop()
	for deadline, done := time.Now().Add(giveUpIn), false; ; <-poll.C {
		r.do(func() { done = ok() })
		if done {
			return
		}
		if time.Now().After(deadline) {
			var state string
			r.do(func() { state = fmt.Sprintf("%.2000s\n%+v", fmt.Sprint(r.routes), r.Neighbors()) })
			r.t.Fatalf("never saw %s; there is\n%s", what, state)
		}
	}
}

func (r *rig) wantRoutes(want map[string]string) {
	r.t.Helper()
	r.until(fmt.Sprint(want), func() bool { return maps.Equal(r.routes, want) })
}

func (r *rig) status(i int) (s speaker.NeighborStatus) {
	r.do(func() { s = r.Neighbors()[i] })
	return s
}

// router is a neighbor made of GoBGP's codec and a socket, so that it can send
// anything and reads what we send with a decoder that is not ours.
type router struct {
	t    *testing.T
	conn net.Conn
	open *gobgp.BGPOpen
	// table has each prefix's attributes as GoBGP prints them.
	table    map[string]string
	endOfRIB bool
	notified *gobgp.BGPNotification
	refresh  bool
	// options say how to read UPDATEs; with ADD-PATH a path is keyed "prefix id".
	options   *gobgp.MarshallingOption
	endOfRIB6 bool
}

func graceful(preserved bool) gobgp.ParameterCapabilityInterface {
	if !preserved {
		return gobgp.NewCapGracefulRestart(false, true, 0, nil)
	}
	return gobgp.NewCapGracefulRestart(false, true, 60, []*gobgp.CapGracefulRestartTuple{gobgp.NewCapGracefulRestartTuple(gobgp.RF_IPv4_UC, true)})
}

func (r *rig) connect(from byte) *router {
	r.t.Helper()
	d := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(lo(from), 0))}
	conn, err := d.Dial("tcp4", r.at.String())
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { conn.Close() })
	return &router{t: r.t, conn: conn, table: map[string]string{}, options: &gobgp.MarshallingOption{}}
}

// session opens one with 4-byte AS numbers and End-of-RIB, unless caps are given.
func (r *rig) session(from byte, asn uint32, caps ...gobgp.ParameterCapabilityInterface) *router {
	r.t.Helper()
	if caps == nil {
		caps = append(caps, gobgp.NewCapFourOctetASNumber(asn), graceful(false), gobgp.NewCapRouteRefresh())
	}
	var before uint64
	r.do(func() { before = r.neighbor(lo(from)).Sessions })
	w := r.connect(from)
	w.send(gobgp.NewBGPOpenMessage(wire.NarrowASN(asn), 90, fmt.Sprint("10.0.0.", from), []gobgp.OptionParameterInterface{gobgp.NewOptionParameterCapability(caps)}))
	w.send(gobgp.NewBGPKeepAliveMessage())
	r.until("a session", func() bool { return r.neighbor(lo(from)).Sessions > before })
	return w
}

func (w *router) send(m *gobgp.BGPMessage) {
	w.t.Helper()
	b, err := m.Serialize()
	if err != nil {
		w.t.Fatal(err)
	}
	w.raw(b)
}

func (w *router) raw(b []byte) {
	w.t.Helper()
	if _, err := w.conn.Write(b); err != nil {
		w.t.Fatal(err)
	}
}

func nlri(prefixes ...string) (out []*gobgp.IPAddrPrefix) {
	for _, p := range nets(prefixes...) {
		out = append(out, gobgp.NewIPAddrPrefix(uint8(p.Bits()), p.Addr().String()))
	}
	return out
}

// via returns the three attributes that every route needs.
func via(nextHop string, path ...uint32) []gobgp.PathAttributeInterface {
	var segments []gobgp.AsPathParamInterface
	if len(path) > 0 {
		segments = append(segments, gobgp.NewAs4PathParam(wire.SegmentSequence, path))
	}
	return []gobgp.PathAttributeInterface{gobgp.NewPathAttributeOrigin(0), gobgp.NewPathAttributeAsPath(segments), gobgp.NewPathAttributeNextHop(nextHop)}
}

func (w *router) announce(prefix string, attrs []gobgp.PathAttributeInterface, more ...gobgp.PathAttributeInterface) {
	w.t.Helper()
	w.send(gobgp.NewBGPUpdateMessage(nil, append(attrs, more...), nlri(prefix)))
}

func (w *router) withdraw(prefix string) { w.send(gobgp.NewBGPUpdateMessage(nlri(prefix), nil, nil)) }
func (w *router) finish()                { w.send(gobgp.NewBGPUpdateMessage(nil, nil, nil)) }

// read takes one message, and returns false at the end of the connection.
func (w *router) read() bool {
	w.t.Helper()
	_ = w.conn.SetReadDeadline(time.Now().Add(giveUpIn))
	b := make([]byte, wire.HeaderSize, wire.MaxMessage)
	if _, err := io.ReadFull(w.conn, b); err != nil {
		return false
	}
	b = b[:binary.BigEndian.Uint16(b[16:])]
	if _, err := io.ReadFull(w.conn, b[wire.HeaderSize:]); err != nil {
		w.t.Fatal(err)
	}
	m, err := gobgp.ParseBGPMessage(b, w.options)
	if err != nil {
		w.t.Fatalf("GoBGP cannot read %x: %v", b, err)
	}
	switch body := m.Body.(type) {
	case *gobgp.BGPOpen:
		w.open = body
	case *gobgp.BGPNotification:
		w.notified = body
	case *gobgp.BGPRouteRefresh:
		w.refresh = true
	case *gobgp.BGPUpdate:
		w.endOfRIB = w.endOfRIB || len(b) == wire.HeaderSize+4
		w.update(body)
	}
	return true
}

func (w *router) update(body *gobgp.BGPUpdate) {
	var announced, withdrawn []gobgp.AddrPrefixInterface
	for _, p := range body.WithdrawnRoutes {
		withdrawn = append(withdrawn, p)
	}
	for _, p := range body.NLRI {
		announced = append(announced, p)
	}
	attrs := body.PathAttributes
	if len(attrs) > 0 {
		switch mp := attrs[0].(type) {
		case *gobgp.PathAttributeMpUnreachNLRI:
			withdrawn, w.endOfRIB6 = mp.Value, w.endOfRIB6 || len(mp.Value) == 0
		case *gobgp.PathAttributeMpReachNLRI:
			announced, attrs = mp.Value, slices.Insert(attrs[1:], 2, gobgp.PathAttributeInterface(gobgp.NewPathAttributeNextHop(mp.Nexthop.String())))
		}
	}
	key := func(p gobgp.AddrPrefixInterface) string {
		return strings.TrimSuffix(fmt.Sprint(p, " ", p.PathIdentifier()), " 0")
	}
	for _, p := range withdrawn {
		delete(w.table, key(p))
	}
	for _, p := range announced {
		path := strings.TrimSuffix(strings.TrimPrefix(attrs[1].String(), "{AsPath: "), "}")
		w.table[key(p)] = "[" + path + " " + fmt.Sprint(attrs[2:])[1:]
	}
}

func (w *router) until(what string, ok func() bool) {
	w.t.Helper()
	for !ok() {
		if !w.read() {
			w.t.Fatalf("never saw %s; there is %.2000s, notification %+v", what, fmt.Sprint(w.table), w.notified)
		}
	}
}

// wantTable reads until the table is exactly this, and End-of-RIB has come.
func (w *router) wantTable(want map[string]string) {
	w.t.Helper()
	w.until(fmt.Sprint(want), func() bool { return w.endOfRIB && maps.Equal(w.table, want) })
}

// closing reads to the end, and returns the NOTIFICATION as code/subcode.
func (w *router) closing() string {
	for w.read() {
		continue
	}
	if w.notified == nil {
		return "none"
	}
	return fmt.Sprintf("%d/%d", w.notified.ErrorCode, w.notified.ErrorSubcode)
}
