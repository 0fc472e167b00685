package message

import (
	"net/netip"
	"sync"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/wake"
)

// Envelope is a message's topic, and the neighbor that it is from or for.
type Envelope struct {
	Topic    channel.Topic
	Neighbor netip.Addr
}

// Mailbox passes messages between goroutines, neither of which waits for the other.
// It keeps the last one of each Envelope; a nil text takes a message back.
type Mailbox struct {
	mu       sync.Mutex
	messages map[Envelope][]byte
	wake     chan<- struct{}
}

// NewMailbox returns a mailbox that signals on wake, which needs room for one.
func NewMailbox(wake chan<- struct{}) *Mailbox { return &Mailbox{wake: wake} }

// Put leaves a message.
func (m *Mailbox) Put(topic channel.Topic, neighbor netip.Addr, text []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.messages == nil {
		m.messages = map[Envelope][]byte{}
	}
	m.messages[Envelope{topic, neighbor}] = text
	wake.Signal(m.wake)
}

// Take empties the mailbox.
func (m *Mailbox) Take() map[Envelope][]byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	messages := m.messages
	m.messages = nil
	return messages
}
