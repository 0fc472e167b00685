package carrier

import "sync/atomic"

type counter int

const (
	none counter = iota
	sent
	delivered
	held
	passStandby
	dropMalformed
	dropOrphan
	dropMessagesFull
	dropHoldFull
	dropUnknownName
	dropUnreachable
	dropNoPort
	dropNotFromCore
	dropStranger
	dropTooBig
	dropSendFailed
	dropOverrun
	numCounters
)

var counterNames = map[counter]string{
	sent:             "carry_sent",
	delivered:        "carry_delivered",
	held:             "carry_held",
	passStandby:      "carry_standby",
	dropMalformed:    "drop_carry_malformed",
	dropOrphan:       "drop_carry_orphan",
	dropMessagesFull: "drop_carry_messages_full",
	dropHoldFull:     "drop_carry_hold_full",
	dropUnknownName:  "drop_carry_unknown_name",
	dropUnreachable:  "drop_carry_unreachable",
	dropNoPort:       "drop_carry_no_port",
	dropNotFromCore:  "drop_carry_not_from_core",
	dropStranger:     "drop_carry_stranger",
	dropTooBig:       "drop_carry_too_big",
	dropSendFailed:   "drop_carry_send_failed",
	dropOverrun:      "drop_carry_overrun",
}

type counters [numCounters]atomic.Uint64

func (c *counters) count(which counter) { c[which].Add(1) }
