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
	// carry_sent counts frames that are not IP and were sent to another box. Each copy counts.
	sent: "carry_sent",
	// carry_delivered counts frames that are not IP and were written to an edge port. Each copy counts.
	delivered: "carry_delivered",
	// carry_held counts frames that were held because their name was unknown, and the fragments that followed
	// them.
	held: "carry_held",
	// carry_standby counts frames that were left to another edge port on the same LAN.
	passStandby: "carry_standby",
	// drop_carry_malformed counts frames that are too short for their key, have a bad NovaGenesis header, or came
	// from another box with an EtherType that this box does not carry.
	dropMalformed: "drop_carry_malformed",
	// drop_carry_orphan counts later fragments of a message that has not begun, has ended, or was silent for 10 s.
	dropOrphan: "drop_carry_orphan",
	// drop_carry_messages_full counts frames that would begin a message while 4,096 others are unfinished.
	dropMessagesFull: "drop_carry_messages_full",
	// drop_carry_hold_full counts frames that could not be held. The limit is 8,192 frames or 16 MiB for an
	// architecture, and half of that for one name.
	dropHoldFull: "drop_carry_hold_full",
	// drop_carry_unknown_name counts frames whose name was still unknown after they had been held for 10 s.
	dropUnknownName: "drop_carry_unknown_name",
	// drop_carry_unreachable counts frames for a box that is unknown, does not carry the architecture, or has no
	// route through a core port.
	dropUnreachable: "drop_carry_unreachable",
	// drop_carry_no_port counts frames that had nowhere to go but the port that they came from.
	dropNoPort: "drop_carry_no_port",
	// drop_carry_not_from_core counts frames that arrived in GRE on an interface that is not a core port.
	dropNotFromCore: "drop_carry_not_from_core",
	// drop_carry_stranger counts frames that arrived in GRE with a wrong source address or key.
	dropStranger: "drop_carry_stranger",
	// drop_carry_too_big counts frames that exceed the edge port's MTU, or 65,507 bytes.
	dropTooBig: "drop_carry_too_big",
	// drop_carry_send_failed counts frames that the kernel refused to send.
	dropSendFailed: "drop_carry_send_failed",
	// drop_carry_overrun counts frames that arrived faster than the daemon read them.
	dropOverrun: "drop_carry_overrun",
}

type counters [numCounters]atomic.Uint64

func (c *counters) count(which counter) { c[which].Add(1) }
