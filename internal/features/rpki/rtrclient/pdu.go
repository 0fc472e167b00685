package rtrclient

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"net"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/rtr"
)

// lengths holds the shortest and the longest length of each type of PDU that a
// cache may send. The codec trusts a PDU to be whole, and a PDU that claimed to
// be longer would swallow the ROAs after it.
var lengths = map[byte]struct{ least, most uint32 }{
	rtr.RTR_SERIAL_NOTIFY:  {rtr.RTR_SERIAL_NOTIFY_LEN, rtr.RTR_SERIAL_NOTIFY_LEN},
	rtr.RTR_CACHE_RESPONSE: {rtr.RTR_CACHE_RESPONSE_LEN, rtr.RTR_CACHE_RESPONSE_LEN},
	rtr.RTR_IPV4_PREFIX:    {rtr.RTR_IPV4_PREFIX_LEN, rtr.RTR_IPV4_PREFIX_LEN},
	rtr.RTR_IPV6_PREFIX:    {rtr.RTR_IPV6_PREFIX_LEN, rtr.RTR_IPV6_PREFIX_LEN},
	rtr.RTR_END_OF_DATA:    {rtr.RTR_END_OF_DATA_LEN, endOfDataTimers},
	rtr.RTR_CACHE_RESET:    {rtr.RTR_CACHE_RESET_LEN, rtr.RTR_CACHE_RESET_LEN},
	routerKeyPDU:           {rtr.RTR_MIN_LEN, maxPDU},
	rtr.RTR_ERROR_REPORT:   {rtr.RTR_MIN_LEN + 8, maxPDU},
}

// timedReader gives each read a deadline of its own, so that a long answer may
// take as long as it keeps coming.
type timedReader struct {
	net.Conn
	// refreshAt is the deadline between two queries, and zero during a query.
	refreshAt time.Time
	// trickling is set if the last read found little.
	trickling bool
}

func (p *timedReader) Read(b []byte) (int, error) {
	// Caches write each PDU by itself. Waking for every one would take several
	// times the work of all the rest.
	if p.trickling {
		time.Sleep(readDelay)
	}
	if err := p.SetDeadline(cmp.Or(p.refreshAt, time.Now().Add(answerTimeout))); err != nil {
		return 0, err
	}
	n, err := p.Conn.Read(b)
	p.trickling = n < len(b)/2
	return n, err
}

// read returns the next PDU, which is valid until the next call. It notes a
// Serial Notify, and makes an error of an Error Report.
func (s *session) read() ([]byte, error) {
	head, err := s.in.Peek(rtr.RTR_MIN_LEN)
	if err != nil {
		return nil, err
	}
	version, kind, length := head[0], head[1], binary.BigEndian.Uint32(head[4:])
	allowed, known := lengths[kind]
	switch {
	case !known:
		return nil, fault{rtr.UNSUPPORTED_PDU_TYPE, fmt.Sprintf("%q, which is not RTR; check the port", head)}
	case length >= allowed.least && length <= allowed.most:
	case kind == rtr.RTR_ERROR_REPORT:
		// An Error Report is never answered with another (section 5.11).
		return nil, s.reported(head)
	default:
		return nil, fault{rtr.CORRUPT_DATA, fmt.Sprintf("a PDU of type %d and %d bytes", kind, length)}
	}
	pdu, err := s.in.Peek(int(length))
	if err != nil {
		return nil, err
	}
	_, _ = s.in.Discard(len(pdu))
	switch {
	case kind == rtr.RTR_ERROR_REPORT:
		return nil, s.reported(pdu)
	case !s.agreed && kind == rtr.RTR_SERIAL_NOTIFY:
		// It is ignored until the version is agreed (section 7).
	case !s.agreed && version <= s.version:
		s.agreed, s.version = true, version
	case version != s.version:
		code := rtr.UNSUPPORTED_PROTOCOL_VERSION
		if s.agreed && s.version > 0 {
			code = unexpectedVersion
		}
		return nil, fault{code, fmt.Sprintf("version %d in a session of version %d", version, s.version)}
	case kind == rtr.RTR_SERIAL_NOTIFY:
		s.notified, s.latestID, s.latest = true, sessionID(pdu), binary.BigEndian.Uint32(pdu[8:])
	}
	return pdu, nil
}

func sessionID(pdu []byte) uint16 { return binary.BigEndian.Uint16(pdu[2:]) }

// reported reads an Error Report itself, since the codec trusts its lengths.
func (s *session) reported(pdu []byte) error {
	var text []byte
	if len(pdu) > rtr.RTR_MIN_LEN {
		quoted := uint64(binary.BigEndian.Uint32(pdu[8:]))
		text = pdu[min(quoted+16, uint64(len(pdu))):]
	}
	code := binary.BigEndian.Uint16(pdu[2:])
	switch {
	case code == rtr.NO_DATA_AVAILABLE:
		return errNoData
	case s.version > 0 && !s.agreed && (code == rtr.UNSUPPORTED_PROTOCOL_VERSION || pdu[0] == 0):
		return errOlderVersion
	default:
		return fmt.Errorf("it reports error %d: %.200q", code, text)
	}
}
