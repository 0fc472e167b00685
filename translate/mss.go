package translate

import (
	"encoding/binary"
	"math/bits"
)

// The TCP header (RFC 9293 section 3.1).
const (
	tcpHeader     = 20
	tcpAtOffset   = 12
	tcpAtFlags    = 13
	tcpAtChecksum = 16
	tcpSYN        = 0x02
	tcpOptionMSS  = 2
)

// clampMSS lowers the maximum segment size that a SYN offers, and reports
// whether it did.
func clampMSS(h header, limit uint16) bool {
	protocol, tcp, _ := h.transport()
	if protocol != protocolTCP || len(tcp) < tcpHeader || tcp[tcpAtFlags]&tcpSYN == 0 {
		return false
	}
	end := min(int(tcp[tcpAtOffset]>>4)*4, len(tcp))
	for at := tcpHeader; at < end && tcp[at] != optionEnd; {
		n := optionSize(tcp[at:end])
		if n == 0 {
			break
		}
		if tcp[at] == tcpOptionMSS && n == 4 {
			return lower(tcp, at+2, limit)
		}
		at += n
	}
	return false
}

// lower caps a 16-bit value in a TCP segment. The checksum is adjusted rather
// than recomputed (RFC 1624), so that a damaged segment stays damaged.
func lower(tcp []byte, at int, limit uint16) bool {
	old := binary.BigEndian.Uint16(tcp[at:])
	if old <= limit {
		return false
	}
	binary.BigEndian.PutUint16(tcp[at:], limit)
	if at%2 == 1 {
		old, limit = bits.ReverseBytes16(old), bits.ReverseBytes16(limit)
	}
	sum := uint64(^binary.BigEndian.Uint16(tcp[tcpAtChecksum:])) + uint64(^old) + uint64(limit)
	binary.BigEndian.PutUint16(tcp[tcpAtChecksum:], ^fold(sum))
	return true
}
