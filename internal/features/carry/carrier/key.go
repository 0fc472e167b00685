package carrier

import (
	"container/list"
	"encoding/binary"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/carry/message"
)

const ethernetLen = 14

func etherType(frame []byte) uint16 { return binary.BigEndian.Uint16(frame[12:]) }

// The start of a NovaGenesis payload, as offsets in the frame.
const (
	novaFlag     = ethernetLen + 3
	novaID       = ethernetLen + 4
	novaFragment = ethernetLen + 8
	novaHeader   = ethernetLen + 20

	novaMore, novaLast = 0x45, 0x46
)

// maxMessages bounds the fragmented messages that are followed at one time.
const maxMessages = 4096

// architecture finds the names in the frames of one EtherType.
type architecture struct {
	Architecture
	// messages holds the messages whose last fragment is yet to come. byAge orders
	// them by their latest fragment, oldest first.
	messages map[messageKey]*list.Element
	byAge    list.List
}

func newArchitecture(a Architecture) *architecture {
	return &architecture{Architecture: a, messages: map[messageKey]*list.Element{}}
}

type messageKey struct {
	port   int
	source [6]byte
	id     [4]byte
}

// unfinished is a message whose last fragment is yet to come.
type unfinished struct {
	key  messageKey
	name string
	at   time.Time
}

// nameOf returns the bytes of a frame's name, or else the reason to drop it. follows
// is set for a fragment that has its name from an earlier one.
func (a *architecture) nameOf(frame []byte, port int, now time.Time) (name string, follows bool, drop counter) {
	if !a.Fragmented {
		name, drop = a.extractName(frame)
		return name, false, drop
	}
	if len(frame) < novaHeader || frame[novaFlag] != novaMore && frame[novaFlag] != novaLast {
		return "", false, dropMalformed
	}
	key := messageKey{port, [6]byte(frame[6:]), [4]byte(frame[novaID:])}
	known := a.messages[key]
	if known != nil {
		name = a.forget(known).name
	}
	switch follows = binary.BigEndian.Uint32(frame[novaFragment:]) != 0; {
	case !follows:
		name, drop = a.extractName(frame)
	case known == nil:
		drop = dropOrphan
	}
	switch {
	case drop != none, frame[novaFlag] == novaLast:
	case len(a.messages) == maxMessages:
		drop = dropMessagesFull
	default:
		a.messages[key] = a.byAge.PushBack(unfinished{key, name, now})
	}
	return name, follows, drop
}

func (a *architecture) extractName(frame []byte) (string, counter) {
	if len(frame) < a.Offset+a.Length {
		return "", dropMalformed
	}
	return string(frame[a.Offset:][:a.Length]), none
}

func (a *architecture) forget(e *list.Element) unfinished {
	m := a.byAge.Remove(e).(unfinished)
	delete(a.messages, m.key)
	return m
}

func (a *architecture) expire(now time.Time) {
	for e := a.byAge.Front(); e != nil && now.Sub(e.Value.(unfinished).at) > message.HoldTime; e = a.byAge.Front() {
		a.forget(e)
	}
}

// Architecture is an entry of box.carry.
type Architecture struct {
	Name      string
	EtherType uint16
	// Offset and Length place the name, counting from the start of the frame.
	Offset, Length int
	// Fragmented is set for NovaGenesis, where only a message's first fragment has the name.
	Fragmented bool
}
