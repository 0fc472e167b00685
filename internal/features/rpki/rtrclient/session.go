package rtrclient

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/rtr"

	"github.com/asnfwd/asnfwd/internal/bgp/roa"
)

const (
	// maxPDU is the limit of RFC 8210's successor; prefixes take 32 bytes.
	maxPDU = 1<<16 - 1
	// answerTimeout is how long a cache may be silent while we wait for it.
	answerTimeout = time.Minute

	// readDelay lets PDUs collect in the socket, so that one read takes many.
	readDelay = 2 * time.Millisecond

	routerKeyPDU = 9
	// endOfDataTimers is the length of version 1's End of Data, which GoBGP's
	// codec reads only the start of.
	endOfDataTimers   = 24
	unexpectedVersion = 8
)

// timers are those of RFC 8210, section 6.
type timers struct{ refresh, retry, expire time.Duration }

var defaultTimers = timers{time.Hour, 10 * time.Minute, 2 * time.Hour}

var (
	errOlderVersion = errors.New("it speaks only version 0 of RTR")
	errNoData       = errors.New("it has no data yet")
	errOutOfStep    = errors.New("its changes do not fit the ROAs that we hold")
)

// fault is a breach of the protocol, which the cache is told of.
type fault struct {
	code uint16
	text string
}

func (f fault) Error() string { return "it sent " + f.text }

// session is one connection to a cache.
type session struct {
	conn    net.Conn
	in      *bufio.Reader
	version uint8
	agreed  bool // on the version
	timers  timers

	// table holds the cache's ROAs as of session id and serial, or is nil.
	table  *roa.Table
	id     uint16
	serial uint32
	// notified is set if a Serial Notify has come since the last query. It named
	// latestID and latest.
	notified bool
	latestID uint16
	latest   uint32
}

// run follows the cache until the connection fails, and calls synced after
// each answer.
func (s *session) run(synced func()) error {
	reader := &timedReader{Conn: s.conn}
	s.in = bufio.NewReaderSize(reader, maxPDU+1)
	for {
		err := s.query()
		if errors.Is(err, errOutOfStep) {
			s.table = nil
			continue
		}
		if err == nil {
			synced()
			// Data must not expire while its cache is there to refresh it.
			reader.refreshAt = time.Now().Add(min(s.timers.refresh, s.timers.expire/2))
			err = s.idle()
			reader.refreshAt = time.Time{}
		}
		if f, ok := errors.AsType[fault](err); ok {
			report := rtr.NewRTRErrorReport(f.code, nil, []byte(f.text))
			report.Version = s.version
			_ = s.send(report) // The fault matters more than a failure to report it.
		}
		// A cache that knows only version 0 may just hang up (RFC 8210, section 7).
		if !s.agreed && s.version > 0 && hungUp(err) {
			return errOlderVersion
		}
		if err != nil {
			return err
		}
	}
}

func hungUp(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}

func (s *session) send(m rtr.RTRMessage) error {
	b, err := m.Serialize()
	if err == nil {
		err = s.conn.SetWriteDeadline(time.Now().Add(answerTimeout))
	}
	if err == nil {
		_, err = s.conn.Write(b)
	}
	return err
}

// idle returns when it is time to ask again.
func (s *session) idle() error {
	for !s.notified || s.latest == s.serial && s.latestID == s.id {
		pdu, err := s.read()
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return nil
		case err != nil:
			return err
		case pdu[1] == rtr.RTR_CACHE_RESET:
			s.table = nil
			return nil
		case pdu[1] != rtr.RTR_SERIAL_NOTIFY:
			return fault{rtr.CORRUPT_DATA, fmt.Sprintf("a PDU of type %d unasked", pdu[1])}
		}
	}
	return nil
}

// query asks for all ROAs, or for the changes since serial, and takes the
// answer whole or not at all.
func (s *session) query() error {
	reset, serial := rtr.NewRTRResetQuery(), rtr.NewRTRSerialQuery(s.id, s.serial)
	reset.Version, serial.Version, s.notified = s.version, s.version, false
	question := rtr.RTRMessage(serial)
	if s.table == nil {
		question = reset
	}
	if err := s.send(question); err != nil {
		return err
	}
	var announced, withdrawn []roa.ROA
	for begun := false; ; {
		pdu, err := s.read()
		if err != nil {
			return err
		}
		switch kind := pdu[1]; {
		case kind == rtr.RTR_SERIAL_NOTIFY, kind == routerKeyPDU:
		case kind == rtr.RTR_CACHE_RESET && s.table != nil:
			return errOutOfStep
		case kind == rtr.RTR_CACHE_RESPONSE && s.table != nil && sessionID(pdu) != s.id,
			kind == rtr.RTR_END_OF_DATA && begun && sessionID(pdu) != s.id:
			// Serial numbers mean nothing in another session (section 5.1).
			return fault{rtr.CORRUPT_DATA, fmt.Sprintf("session ID %d in session %d", sessionID(pdu), s.id)}
		case kind == rtr.RTR_CACHE_RESPONSE && !begun:
			begun, s.id = true, sessionID(pdu)
		case kind == rtr.RTR_END_OF_DATA && begun:
			return s.finish(pdu, announced, withdrawn)
		case !begun || kind != rtr.RTR_IPV4_PREFIX && kind != rtr.RTR_IPV6_PREFIX:
			return fault{rtr.CORRUPT_DATA, fmt.Sprintf("a PDU of type %d out of turn", kind)}
		case s.table.Len()+len(announced) > roa.MaxROAs || len(withdrawn) > roa.MaxROAs:
			return fault{rtr.INTERNAL_ERROR, roa.ErrTooMany.Error()}
		default:
			entry, announce, err := decodePrefix(pdu)
			if err != nil {
				return fault{rtr.CORRUPT_DATA, "a bad ROA: " + err.Error()}
			}
			if announce {
				announced = append(announced, entry)
			} else {
				withdrawn = append(withdrawn, entry)
			}
		}
	}
}

func decodePrefix(pdu []byte) (entry roa.ROA, announce bool, err error) {
	var m rtr.RTRIPPrefix
	if err := m.DecodeFromBytes(pdu); err != nil {
		return entry, false, err
	}
	address, _ := netip.AddrFromSlice(m.Prefix)
	entry, err = roa.New(netip.PrefixFrom(address, int(m.PrefixLen)), int(m.MaxLen), m.AS)
	return entry, m.Flags&rtr.ANNOUNCEMENT != 0, err
}

func (s *session) finish(pdu []byte, announced, withdrawn []roa.ROA) error {
	var end rtr.RTREndOfData
	if err := end.DecodeFromBytes(pdu); err != nil {
		return err
	}
	switch {
	case s.table == nil && len(withdrawn) > 0:
		return fault{rtr.WITHDRAWAL_OF_UNKNOWN_RECORD, "a withdrawal in answer to a Reset Query"}
	case s.table == nil:
		s.table = roa.NewTable(announced)
	case len(announced)+len(withdrawn) > 0:
		roas, ok := applyChanges(s.table.All(), announced, withdrawn)
		if !ok {
			return errOutOfStep
		}
		s.table = roa.NewTable(roas)
	}
	s.serial = end.SerialNumber
	if len(pdu) >= endOfDataTimers {
		// The upper limits are those of section 6. Its lower limits only protect
		// the cache, so the cache may go below them.
		timer := func(at int, absent, most time.Duration) time.Duration {
			seconds := binary.BigEndian.Uint32(pdu[at:])
			return cmp.Or(min(time.Duration(seconds)*time.Second, most), absent)
		}
		d := defaultTimers
		s.timers = timers{timer(12, d.refresh, 24*time.Hour), timer(16, d.retry, 2*time.Hour), timer(20, d.expire, 48*time.Hour)}
	}
	return nil
}

// applyChanges applies an answer to sorted ROAs. A ROA may come and go several times
// in one answer, so only the balance counts. ok is false if the balance adds a ROA
// that is held already, or withdraws one that is not.
func applyChanges(held, announced, withdrawn []roa.ROA) (roas []roa.ROA, ok bool) {
	balance := map[roa.ROA]int{}
	for _, r := range announced {
		balance[r]++
	}
	for _, r := range withdrawn {
		balance[r]--
	}
	var gone []int
	roas = make([]roa.ROA, 0, len(held)+len(announced))
	for r, n := range balance {
		switch at, have := slices.BinarySearchFunc(held, r, roa.Compare); {
		case n == 1 && !have:
			roas = append(roas, r)
		case n == -1 && have:
			gone = append(gone, at)
		case n != 0:
			return nil, false
		}
	}
	slices.Sort(gone)
	from := 0
	for _, at := range gone {
		roas, from = append(roas, held[from:at]...), at+1
	}
	return append(roas, held[from:]...), true
}

func describe(err error) string {
	if errors.Is(err, io.EOF) {
		return "it closed the connection"
	}
	return err.Error()
}
