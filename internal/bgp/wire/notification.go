package wire

import (
	"errors"
	"fmt"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// sendHoldExpired is the error code of RFC 9687.
const sendHoldExpired = 8

// bfdDown is the Cease subcode of RFC 9384.
const bfdDown = 10

// Reasons for which a session ends. Any that is GoBGP's MessageError is also the
// NOTIFICATION that we send.
var (
	ErrHoldTimer     = gobgp.NewMessageError(gobgp.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, nil, "it was silent for the whole hold time")
	ErrSilentServer  = gobgp.NewMessageError(gobgp.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, nil, "its heartbeat stopped, and another route server's did not")
	ErrReplaced      = errors.New("it restarted")
	ErrSendHoldTimer = gobgp.NewMessageError(sendHoldExpired, 0, nil, "it read nothing for the whole send hold time")
	ErrBFDDown       = Cease(bfdDown, "its BFD session went down")
	ErrCollision     = Cease(gobgp.BGP_ERROR_SUB_CONNECTION_COLLISION_RESOLUTION, "connection collision")
)

// Cease returns a reason to end a session that was in good order.
func Cease(subcode uint8, why string) error {
	return gobgp.NewMessageError(gobgp.BGP_ERROR_CEASE, subcode, nil, why)
}

// notified is a NOTIFICATION received from the neighbor.
type notified struct {
	code, subcode uint8
	hard          bool
	text          string
}

// ParseNotification returns the body of a NOTIFICATION as an error.
func ParseNotification(body []byte) error {
	var m gobgp.BGPNotification
	if m.DecodeFromBytes(body) != nil {
		return &notified{}
	}
	n, data := &notified{code: m.ErrorCode, subcode: m.ErrorSubcode}, m.Data
	// A Hard Reset wraps the real reason (RFC 8538 §3.1).
	n.hard = n.is(gobgp.BGP_ERROR_SUB_HARD_RESET)
	if n.hard && len(data) >= 2 {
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
	if n.code == sendHoldExpired {
		s = "it sent a NOTIFICATION: send hold timer expired"
	}
	if n.text != "" {
		s += fmt.Sprintf(": %q", n.text)
	}
	return s
}

// IsHangup reports whether a connection ended with no NOTIFICATION either way.
func IsHangup(err error) bool {
	var theirs *notified
	var ours *gobgp.MessageError
	return !errors.As(err, &theirs) && !errors.As(err, &ours)
}

// IsCollision reports whether either side ended a connection for another.
func IsCollision(err error) bool {
	var theirs *notified
	return errors.Is(err, ErrCollision) || errors.As(err, &theirs) && theirs.is(gobgp.BGP_ERROR_SUB_CONNECTION_COLLISION_RESOLUTION)
}

// IsUnexplainedCease reports whether the neighbor sent a Cease with no subcode.
func IsUnexplainedCease(err error) bool {
	var theirs *notified
	return errors.As(err, &theirs) && theirs.is(0)
}

// IsHard reports whether a session ended for good, so that neither side should
// keep the other's routes (RFC 8538 §5.1).
func IsHard(err error) bool {
	var theirs *notified
	var ours *gobgp.MessageError
	if errors.As(err, &ours) && ours.TypeCode == gobgp.BGP_ERROR_CEASE {
		return ours.SubTypeCode <= gobgp.BGP_ERROR_SUB_PEER_DECONFIGURED
	}
	// A neighbor that reads nothing may have routes that are long out of date.
	return errors.Is(err, ErrSendHoldTimer) || errors.As(err, &theirs) && theirs.hard
}

// IsOurReset reports whether we ended a session that was in good order.
func IsOurReset(err error) bool {
	var ours *gobgp.MessageError
	return errors.As(err, &ours) && ours.TypeCode == gobgp.BGP_ERROR_CEASE
}

// Describe returns the reason for an operator.
func Describe(err error) string {
	if IsHangup(err) && !errors.Is(err, ErrReplaced) {
		return "the connection closed"
	}
	return err.Error()
}

// AppendNotification appends the NOTIFICATION that err calls for, if any.
func AppendNotification(b []byte, err error, hardResets bool) []byte {
	var e *gobgp.MessageError
	if !errors.As(err, &e) {
		return b
	}
	var wrap []byte
	if hardResets && IsHard(err) {
		wrap = []byte{gobgp.BGP_ERROR_CEASE, gobgp.BGP_ERROR_SUB_HARD_RESET}
	}
	return AppendMessage(b, gobgp.BGP_MSG_NOTIFICATION, wrap, []byte{e.TypeCode, e.SubTypeCode}, e.Data)
}
