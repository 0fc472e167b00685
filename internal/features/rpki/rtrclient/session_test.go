package rtrclient

import (
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/rtr"
)

func inVersion0(pdus ...[]byte) (all []byte) {
	for _, p := range pdus {
		all = append(append(all, 0), p[1:]...)
	}
	return all
}

func TestFallsBackToVersion0(t *testing.T) {
	t.Parallel()
	for name, refuse := range map[string]func(*scripted){
		"the cache hangs up":        func(*scripted) {},
		"it resets the connection":  func(s *scripted) { _ = s.conn.(*net.TCPConn).SetLinger(0) },
		"it calls the query faulty": func(s *scripted) { s.send(inVersion0(pdu(rtr.RTR_ERROR_REPORT, rtr.INVALID_REQUEST, 0, 0))) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newScripted(t)
			c := startClient(t, s)
			s.answer(1, rtr.RTR_RESET_QUERY)
			refuse(s)
			s.hangUp()
			s.answer(0, rtr.RTR_RESET_QUERY, inVersion0(response, announce(1), pdu(rtr.RTR_END_OF_DATA, 7, 1)))
			waitFor(t, c, only(1))

			// The next connection tries version 1 again.
			s.hangUp()
			s.answer(1, rtr.RTR_RESET_QUERY)
		})
	}
}

func TestChangesOfAnotherSessionAreNotApplied(t *testing.T) {
	t.Parallel()
	otherResponse, otherEnd := pdu(rtr.RTR_CACHE_RESPONSE, 8), pdu(rtr.RTR_END_OF_DATA, 8, 2, 3600, 1, 7200)
	for name, answer := range map[string][]byte{
		"in the Cache Response": slices.Concat(otherResponse, announce(2), end(2)),
		"in the End of Data":    slices.Concat(response, announce(2), otherEnd),
	} {
		t.Run(name, func(t *testing.T) {
			s := newScripted(t)
			c := startClient(t, s)
			s.answer(1, rtr.RTR_RESET_QUERY, response, announce(1), end(1), notify(2))
			s.answer(1, rtr.RTR_SERIAL_QUERY, answer)
			s.answer(1, rtr.RTR_ERROR_REPORT)
			waitFor(t, c, only(1))
			s.hangUp()
			s.answer(1, rtr.RTR_RESET_QUERY, otherResponse, announce(3), otherEnd)
			waitFor(t, c, only(3))
		})
	}
}

func TestANotifyOfAnotherSessionIsFollowedUp(t *testing.T) {
	t.Parallel()
	s := newScripted(t)
	startClient(t, s)
	s.answer(1, rtr.RTR_RESET_QUERY, response, end(1), pdu(rtr.RTR_SERIAL_NOTIFY, 8, 1))
	s.answer(1, rtr.RTR_SERIAL_QUERY)
}

func TestABadFirstAnswerIsSoonRetried(t *testing.T) {
	t.Parallel()
	for name, answer := range map[string][]byte{
		"an unknown type":           pdu(99, 0),
		"a ROA that swallows more":  slices.Concat(response, pdu(rtr.RTR_IPV4_PREFIX, 0, 0x01181800, 0xc0000200, 2, 0), end(1)),
		"two sessions in an answer": slices.Concat(pdu(rtr.RTR_CACHE_RESPONSE, 8), end(1)),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newScripted(t)
			c := startClient(t, s)
			s.answer(1, rtr.RTR_RESET_QUERY, answer)
			s.answer(1, rtr.RTR_ERROR_REPORT)
			s.hangUp()
			s.answer(1, rtr.RTR_RESET_QUERY, response, announce(1), end(1))
			waitFor(t, c, only(1))
		})
	}
}

func TestABadErrorReportIsNotAnswered(t *testing.T) {
	t.Parallel()
	s := newScripted(t)
	startClient(t, s)
	s.answer(1, rtr.RTR_RESET_QUERY, pdu(rtr.RTR_ERROR_REPORT, rtr.INTERNAL_ERROR))
	if got, err := io.ReadAll(s.conn); len(got) > 0 || err != nil {
		t.Errorf("the client sent %x, %v", got, err)
	}
}

func TestNotifiesDoNotPostponeTheRefresh(t *testing.T) {
	t.Parallel()
	s := newScripted(t)
	startClient(t, s)
	s.answer(1, rtr.RTR_RESET_QUERY, response, pdu(rtr.RTR_END_OF_DATA, 7, 1, 1, 1, 7200))
	go func() {
		for t.Context().Err() == nil {
			s.send(notify(1))
			time.Sleep(50 * time.Millisecond)
		}
	}()
	s.answer(1, rtr.RTR_SERIAL_QUERY)
}
