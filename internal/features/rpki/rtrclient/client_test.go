package rtrclient

import (
	"bytes"
	"encoding/binary"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/rtr"

	"github.com/asnfwd/asnfwd/internal/bgp/roa"
)

// stayrtr is tested in test/operator. This cache does what that one never would.
type scripted struct {
	t        *testing.T
	listener net.Listener
	conn     net.Conn
}

func newScripted(t *testing.T) *scripted {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return &scripted{t: t, listener: listener}
}

func startClient(t *testing.T, caches ...*scripted) *Client {
	c := NewClient(slog.New(slog.DiscardHandler))
	t.Cleanup(c.Close)
	var addresses []string
	for _, s := range caches {
		addresses = append(addresses, s.listener.Addr().String())
	}
	c.SetCaches(addresses)
	return c
}

// answer waits for a PDU of some version and type, and replies. A nil conn waits
// for the next connection first.
func (s *scripted) answer(version, kind byte, reply ...[]byte) {
	s.t.Helper()
	var err error
	if s.conn == nil {
		_ = s.listener.(*net.TCPListener).SetDeadline(time.Now().Add(time.Minute))
		if s.conn, err = s.listener.Accept(); err != nil {
			s.t.Fatal(err)
		}
	}
	head := make([]byte, rtr.RTR_MIN_LEN)
	_ = s.conn.SetDeadline(time.Now().Add(time.Minute))
	if _, err = io.ReadFull(s.conn, head); err != nil || head[0] != version || head[1] != kind {
		s.t.Fatalf("got %x (%v), want version %d and type %d", head, err, version, kind)
	}
	_, _ = io.CopyN(io.Discard, s.conn, int64(binary.BigEndian.Uint32(head[4:]))-rtr.RTR_MIN_LEN)
	s.send(reply...)
}

func (s *scripted) send(pdus ...[]byte) { _, _ = s.conn.Write(slices.Concat(pdus...)) }

func (s *scripted) hangUp() {
	s.conn.Close()
	s.conn = nil
}

func pdu(kind byte, field uint16, words ...uint32) []byte {
	b := binary.BigEndian.AppendUint16([]byte{1, kind}, field)
	for _, w := range append([]uint32{uint32(8 + 4*len(words))}, words...) {
		b = binary.BigEndian.AppendUint32(b, w)
	}
	return b
}

var (
	response = pdu(rtr.RTR_CACHE_RESPONSE, 7)
	route    = netip.MustParsePrefix("192.0.2.0/24")
)

func announce(asn uint32) []byte  { return pdu(rtr.RTR_IPV4_PREFIX, 0, 0x01181800, 0xc0000200, asn) }
func withdraw(asn uint32) []byte  { return pdu(rtr.RTR_IPV4_PREFIX, 0, 0x00181800, 0xc0000200, asn) }
func notify(serial uint32) []byte { return pdu(rtr.RTR_SERIAL_NOTIFY, 7, serial) }
func end(serial uint32) []byte    { return pdu(rtr.RTR_END_OF_DATA, 7, serial, 3600, 1, 7200) }

func waitFor(t *testing.T, c *Client, condition func(Snapshot) bool) {
	t.Helper()
	for deadline := time.After(time.Minute); !condition(c.Snapshot()); {
		select {
		case <-c.Changed():
		case <-deadline:
			t.Fatalf("still %+v", c.Snapshot())
		}
	}
}

// only is true once the route is valid from these ASes and no other.
func only(asns ...uint32) func(Snapshot) bool {
	return func(s Snapshot) bool {
		return s.Table.Len() == len(asns) && !slices.ContainsFunc(asns, func(asn uint32) bool { return s.Table.Validate(route, asn) != roa.Valid })
	}
}

func failed(words string) func(Snapshot) bool {
	return func(s Snapshot) bool { return strings.Contains(s.Caches[0].LastError, words) }
}

func TestChangesResetsAndFaults(t *testing.T) {
	t.Parallel()
	s := newScripted(t)
	c := startClient(t, s)
	if c.Snapshot().Settled {
		t.Error("settled before any answer")
	}
	s.answer(1, rtr.RTR_RESET_QUERY, pdu(rtr.RTR_ERROR_REPORT, rtr.NO_DATA_AVAILABLE, 0, 0))
	waitFor(t, c, func(s Snapshot) bool { return s.Settled && failed("no data yet")(s) })
	s.hangUp()
	s.answer(1, rtr.RTR_RESET_QUERY, response, announce(1), pdu(routerKeyPDU, 0, 1, 2), announce(2), notify(2), end(1))
	s.answer(1, rtr.RTR_SERIAL_QUERY, response, withdraw(1), announce(3), announce(4), withdraw(4), end(2))
	waitFor(t, c, only(2, 3))

	for i, misfit := range [][]byte{pdu(rtr.RTR_CACHE_RESET, 0), slices.Concat(response, withdraw(99), end(9))} {
		s.send(notify(9))
		s.answer(1, rtr.RTR_SERIAL_QUERY, misfit)
		s.answer(1, rtr.RTR_RESET_QUERY, response, announce(uint32(5+i)), end(3))
		waitFor(t, c, only(uint32(5+i)))
	}

	// Half an answer changes nothing.
	s.send(notify(9))
	s.answer(1, rtr.RTR_SERIAL_QUERY, response, withdraw(6), pdu(rtr.RTR_IPV4_PREFIX, 0, 0x01181700, 0, 1))
	s.answer(1, rtr.RTR_ERROR_REPORT)
	waitFor(t, c, failed("a bad ROA"))
	waitFor(t, c, only(6))
	s.hangUp()

	s.answer(1, rtr.RTR_RESET_QUERY, pdu(rtr.RTR_ERROR_REPORT, rtr.UNSUPPORTED_PROTOCOL_VERSION, 0xffffffff, 0))
	s.hangUp()
	old := [][]byte{slices.Clone(response), announce(8), pdu(rtr.RTR_END_OF_DATA, 7, 1)}
	for _, p := range old {
		p[0] = 0
	}
	s.answer(0, rtr.RTR_RESET_QUERY, old...)
	waitFor(t, c, only(8))
}

func TestLostCachesAndTimers(t *testing.T) {
	t.Parallel()
	a, b := newScripted(t), newScripted(t)
	c := startClient(t, a, b)
	a.answer(1, rtr.RTR_RESET_QUERY, response, announce(1), announce(2), end(1))
	b.answer(1, rtr.RTR_RESET_QUERY, response, announce(2), announce(3), end(1))
	waitFor(t, c, only(1, 2, 3))
	a.hangUp()
	waitFor(t, c, only(2, 3))
	b.hangUp()
	waitFor(t, c, func(s Snapshot) bool { return !s.Caches[1].Up })
	s := c.Snapshot()
	if !only(2, 3)(s) || time.Until(s.Expires) < time.Hour {
		t.Errorf("with every cache lost: %+v", s)
	}

	// It asks again after a second, gets no answer, and the ROAs expire.
	b.answer(1, rtr.RTR_RESET_QUERY, response, announce(4), pdu(rtr.RTR_END_OF_DATA, 7, 1, 1, 1, 2))
	b.answer(1, rtr.RTR_SERIAL_QUERY)
	waitFor(t, c, func(s Snapshot) bool { return s.Table == nil && s.Settled })
}

// replay is a connection that has some bytes to give, and takes any.
type replay struct {
	net.Conn
	*bytes.Reader
}

func (r replay) Read(b []byte) (int, error)     { return r.Reader.Read(b) }
func (replay) Write(b []byte) (int, error)      { return len(b), nil }
func (replay) SetDeadline(time.Time) error      { return nil }
func (replay) SetWriteDeadline(time.Time) error { return nil }

func FuzzSession(f *testing.F) {
	f.Add(slices.Concat(response, announce(1), end(1), notify(2), response, withdraw(1), end(2), pdu(rtr.RTR_ERROR_REPORT, 1, 4, 0, 4, 0x41414141)))
	f.Fuzz(func(t *testing.T, sent []byte) {
		s := &session{conn: replay{Reader: bytes.NewReader(sent)}, version: 1, timers: defaultTimers}
		if err := s.run(func() {}); err == nil || s.table.Len()*rtr.RTR_IPV4_PREFIX_LEN > len(sent) {
			t.Errorf("%d ROAs and %v", s.table.Len(), err)
		}
	})
}
