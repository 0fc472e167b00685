package bgp

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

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

// rig is a speaker on loopback whose handler writes down what it is told.
type rig struct {
	*Speaker
	deaf
	t      *testing.T
	routes map[string]string
	notes  map[netip.Addr]string
}

func (r *rig) Route(route fib.Route) {
	var parts []string
	if route.Native {
		parts = []string{"native"}
	}
	for _, o := range route.Offers {
		parts = append(parts, fmt.Sprintf("%d@%s", o.Origin, o.Exit))
	}
	if r.routes[route.Prefix.String()] = strings.Join(parts, " "); len(parts) == 0 {
		delete(r.routes, route.Prefix.String())
	}
}

func (r *rig) Locator(l fib.LocatorRoute, borders []uint32) {
	if r.routes[l.Locator.String()] = fmt.Sprint(l.Exit, l.StandsFor, borders); !l.Exit.IsValid() {
		delete(r.routes, l.Locator.String())
	}
}

func (r *rig) Note(from netip.Addr, note []byte) { r.notes[from] = string(note) }

// startRig starts a speaker at 127.0.0.n. Neighbours without a port are passive.
func startRig(t *testing.T, n byte, routing Routing, neighbors ...Neighbor) *rig {
	t.Helper()
	r := &rig{t: t, routes: map[string]string{}, notes: map[netip.Addr]string{}}
	routing.Handler, routing.Range = r, fib.DefaultRange()
	if routing.RestartTime == 0 {
		routing.RestartTime = 2 * time.Minute
	}
	for i := range neighbors {
		neighbors[i].Passive = neighbors[i].Port == 0
	}
	var err error
	r.Speaker, err = NewSpeaker(Options{
		ASN: ourAS, RouterID: netip.AddrFrom4([4]byte{10, 0, 0, n}), Listen: netip.AddrPortFrom(lo(n), 0), Neighbors: neighbors,
	}, routing)
	if err != nil {
		t.Fatal(err)
	}
	r.Start()
	t.Cleanup(func() { r.Close(false) })
	return r
}

func (r *rig) port() uint16 { return netip.MustParseAddrPort(r.listener.Addr().String()).Port() }

func (r *rig) do(f func()) { _ = r.Do(context.Background(), f) }

// until polls a condition on the speaker's goroutine.
func (r *rig) until(what string, ok func() bool) {
	r.t.Helper()
	poll := time.NewTicker(2 * time.Millisecond)
	defer poll.Stop()
	for deadline, done := time.Now().Add(giveUpIn), false; ; <-poll.C {
		if r.do(func() { done = ok() }); done {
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

func (r *rig) status(i int) (s NeighborStatus) {
	r.do(func() { s = r.Neighbors()[i] })
	return s
}

// wire is a neighbour made of GoBGP's codec and a socket, so that it can send
// anything and reads what we send with a decoder that is not ours.
type wire struct {
	t    *testing.T
	conn net.Conn
	open *gobgp.BGPOpen
	// table has each prefix's attributes as GoBGP prints them.
	table    map[string]string
	endOfRIB bool
	notified *gobgp.BGPNotification
	refresh  bool
}

func graceful(preserved bool) gobgp.ParameterCapabilityInterface {
	if !preserved {
		return gobgp.NewCapGracefulRestart(false, true, 0, nil)
	}
	return gobgp.NewCapGracefulRestart(false, true, 60, []*gobgp.CapGracefulRestartTuple{gobgp.NewCapGracefulRestartTuple(gobgp.RF_IPv4_UC, true)})
}

func (r *rig) connect(from byte) *wire {
	r.t.Helper()
	d := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(lo(from), 0))}
	conn, err := d.Dial("tcp4", r.listener.Addr().String())
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { conn.Close() })
	return &wire{t: r.t, conn: conn, table: map[string]string{}}
}

// session opens one with 4-byte AS numbers and End-of-RIB, unless caps are given.
func (r *rig) session(from byte, asn uint32, caps ...gobgp.ParameterCapabilityInterface) *wire {
	r.t.Helper()
	if caps == nil {
		caps = append(caps, gobgp.NewCapFourOctetASNumber(asn), graceful(false), gobgp.NewCapRouteRefresh())
	}
	w := r.connect(from)
	w.send(gobgp.NewBGPOpenMessage(narrowASN(asn), 90, fmt.Sprint("10.0.0.", from), []gobgp.OptionParameterInterface{gobgp.NewOptionParameterCapability(caps)}))
	w.send(gobgp.NewBGPKeepAliveMessage())
	r.until("a session", func() bool {
		c := r.peers[lo(from)].session
		return c != nil && c.conn.RemoteAddr().String() == w.conn.LocalAddr().String()
	})
	return w
}

func (w *wire) send(m *gobgp.BGPMessage) {
	w.t.Helper()
	b, err := m.Serialize()
	if err != nil {
		w.t.Fatal(err)
	}
	w.raw(b)
}

func (w *wire) raw(b []byte) {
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
		segments = append(segments, gobgp.NewAs4PathParam(segSequence, path))
	}
	return []gobgp.PathAttributeInterface{gobgp.NewPathAttributeOrigin(0), gobgp.NewPathAttributeAsPath(segments), gobgp.NewPathAttributeNextHop(nextHop)}
}

func (w *wire) announce(prefix string, attrs []gobgp.PathAttributeInterface, more ...gobgp.PathAttributeInterface) {
	w.t.Helper()
	w.send(gobgp.NewBGPUpdateMessage(nil, append(attrs, more...), nlri(prefix)))
}

func (w *wire) withdraw(prefix string) { w.send(gobgp.NewBGPUpdateMessage(nlri(prefix), nil, nil)) }
func (w *wire) finish()                { w.send(gobgp.NewBGPUpdateMessage(nil, nil, nil)) }

// read takes one message, and returns false at the end of the connection.
func (w *wire) read() bool {
	w.t.Helper()
	_ = w.conn.SetReadDeadline(time.Now().Add(giveUpIn))
	b := make([]byte, headerSize, maxMessage)
	if _, err := io.ReadFull(w.conn, b); err != nil {
		return false
	}
	b = b[:binary.BigEndian.Uint16(b[16:])]
	if _, err := io.ReadFull(w.conn, b[headerSize:]); err != nil {
		w.t.Fatal(err)
	}
	m, err := gobgp.ParseBGPMessage(b)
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
		w.endOfRIB = w.endOfRIB || len(b) == headerSize+4
		for _, p := range body.WithdrawnRoutes {
			delete(w.table, p.String())
		}
		for _, p := range body.NLRI {
			path := strings.TrimSuffix(strings.TrimPrefix(body.PathAttributes[1].String(), "{AsPath: "), "}")
			w.table[p.String()] = "[" + path + " " + fmt.Sprint(body.PathAttributes[2:])[1:]
		}
	}
	return true
}

func (w *wire) until(what string, ok func() bool) {
	w.t.Helper()
	for !ok() {
		if !w.read() {
			w.t.Fatalf("never saw %s; there is %.2000s, notification %+v", what, fmt.Sprint(w.table), w.notified)
		}
	}
}

// wantTable reads until the table is exactly this, and End-of-RIB has come.
func (w *wire) wantTable(want map[string]string) {
	w.t.Helper()
	w.until(fmt.Sprint(want), func() bool { return w.endOfRIB && maps.Equal(w.table, want) })
}

// closing reads to the end, and returns the NOTIFICATION as code/subcode.
func (w *wire) closing() string {
	for w.read() {
		continue
	}
	if w.notified == nil {
		return "none"
	}
	return fmt.Sprintf("%d/%d", w.notified.ErrorCode, w.notified.ErrorSubcode)
}
