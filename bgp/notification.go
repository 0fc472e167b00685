package bgp

import (
	"errors"
	"fmt"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

var (
	errHoldTimer    = gobgp.NewMessageError(gobgp.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, nil, "it was silent for the whole hold time")
	errSilentServer = gobgp.NewMessageError(gobgp.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, nil, "its heartbeat stopped, and another route server's did not")
	errReplaced     = errors.New("it restarted")
)

// notified is a NOTIFICATION from the neighbour.
type notified struct {
	code, subcode uint8
	hard          bool
	text          string
}

func parseNotification(body []byte) *notified {
	var m gobgp.BGPNotification
	if m.DecodeFromBytes(body) != nil {
		return &notified{}
	}
	n, data := &notified{code: m.ErrorCode, subcode: m.ErrorSubcode}, m.Data
	// A Hard Reset wraps the real reason (RFC 8538 §3.1).
	if n.hard = n.is(gobgp.BGP_ERROR_SUB_HARD_RESET); n.hard && len(data) >= 2 {
		n.code, n.subcode, data = data[0], data[1], data[2:]
	}
	// An operator may add a message to these two (RFC 9003).
	if (n.is(gobgp.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN) || n.is(gobgp.BGP_ERROR_SUB_ADMINISTRATIVE_RESET)) && len(data) > 1 {
		n.text = string(data[1:min(len(data), 1+int(data[0]))])
	}
	return n
}

func (n *notified) is(ceaseSubcode uint8) bool {
	return n.code == gobgp.BGP_ERROR_CEASE && n.subcode == ceaseSubcode
}

func (n *notified) Error() string {
	s := "it sent a NOTIFICATION: " + strings.ToLower(gobgp.NewNotificationErrorCode(n.code, n.subcode).String())
	if n.text != "" {
		s += fmt.Sprintf(": %q", n.text)
	}
	return s
}

// isHangup reports whether a connection ended with no NOTIFICATION either way.
func isHangup(err error) bool {
	var theirs *notified
	var ours *gobgp.MessageError
	return !errors.As(err, &theirs) && !errors.As(err, &ours)
}

func isCollision(err error) bool {
	var theirs *notified
	return errors.Is(err, errCollision) || errors.As(err, &theirs) && theirs.is(gobgp.BGP_ERROR_SUB_CONNECTION_COLLISION_RESOLUTION)
}

// isHard reports whether a session ended for good, so that neither side should
// keep the other's routes (RFC 8538 §5.1).
func isHard(err error) bool {
	var theirs *notified
	var ours *gobgp.MessageError
	if errors.As(err, &ours) && ours.TypeCode == gobgp.BGP_ERROR_CEASE {
		return ours.SubTypeCode <= gobgp.BGP_ERROR_SUB_PEER_DECONFIGURED
	}
	return errors.As(err, &theirs) && theirs.hard
}

// isOurReset reports whether we ended a session that was in good order.
func isOurReset(err error) bool {
	var ours *gobgp.MessageError
	return errors.As(err, &ours) && ours.TypeCode == gobgp.BGP_ERROR_CEASE
}

func describe(err error) string {
	if isHangup(err) && !errors.Is(err, errReplaced) {
		return "the connection closed"
	}
	return err.Error()
}

// appendNotification appends the NOTIFICATION that err calls for, if any.
func appendNotification(b []byte, err error, hardResets bool) []byte {
	var e *gobgp.MessageError
	if !errors.As(err, &e) {
		return b
	}
	var wrap []byte
	if hardResets && isHard(err) {
		wrap = []byte{gobgp.BGP_ERROR_CEASE, gobgp.BGP_ERROR_SUB_HARD_RESET}
	}
	return appendMessage(b, gobgp.BGP_MSG_NOTIFICATION, wrap, []byte{e.TypeCode, e.SubTypeCode}, e.Data)
}
