// Package channel is the control channel between a route server and its boxes.
// It defines the versions, the framing and the heartbeat, keeps the latest
// message for each peer, and decides whether a peer is alive.
//
// The channel runs inside the BGP session, so it shares the session's password
// and fate, and needs no port of its own. This package does no I/O: the speaker
// reports sessions and moves the messages.
package channel

import (
	"encoding/json"
	"maps"
	"net/netip"
	"time"
)

// Message is one JSON object. Unknown fields are ignored, so either end can be
// upgraded first.
type Message struct {
	Topic Topic
	// From is the sender's BGP address.
	From netip.Addr
	Text []byte
}

// Decode calls take with the content of a message, unless that is not a T.
func Decode[T any](m Message, take func(T)) error {
	var value T
	if err := json.Unmarshal(m.Text, &value); err != nil {
		return err
	}
	take(value)
	return nil
}

// Encode returns the text of a message, or nil for a value that JSON cannot
// represent, such as NaN.
func Encode(value any) []byte {
	text, _ := json.Marshal(value)
	return text
}

var (
	// Everyone addresses each peer that has no message of its own in the topic.
	Everyone netip.Addr
	// Local stands for the box inside a route server's own daemon, wherever
	// boxes are listed by address.
	Local netip.Addr
)

// Session is an established BGP session.
type Session struct {
	// Version is the one that both ends agreed on, or 0 if the neighbor offers no channel.
	Version int
	// NoRoutes is set for a peer that is sent no routes, and so no steering state.
	NoRoutes bool
	// Heard returns when the last BGP message of any type arrived.
	Heard func() time.Time
}

func (s *Session) carries(topic Topic) bool {
	if topic == TopicSteering {
		return s.Version >= 1 && !s.NoRoutes
	}
	return s.Version >= 2
}

type peer struct {
	// session is nil while the peer is not connected.
	session *Session
	// ended describes how its last session ended.
	ended Peer
	// latest has the messages addressed to this peer alone.
	latest map[Topic][]byte
	unsent map[Topic][]byte
}

// Channel is one daemon's end of the channel to all its peers. It belongs to the
// daemon's loop.
type Channel struct {
	peers map[netip.Addr]*peer
	// latest has the messages addressed to Everyone.
	latest   map[Topic][]byte
	received []Message

	lastTick time.Time
	stalled  bool
}

// New returns a channel with no peers.
func New() *Channel {
	return &Channel{peers: map[netip.Addr]*peer{}, latest: map[Topic][]byte{}}
}

// Send sends the text of a message to a peer or to Everyone: now, and again
// whenever a session comes up. It replaces a message of the same topic that has
// not left yet. A nil text only stops the previous message from being repeated.
func (c *Channel) Send(topic Topic, to netip.Addr, text []byte) {
	for address, p := range c.peers {
		if address == to {
			p.latest[topic] = text
		}
		if text != nil && (address == to || to == Everyone && p.latest[topic] == nil) {
			p.queue(topic, text)
		}
	}
	if to == Everyone {
		c.latest[topic] = text
	}
}

func (p *peer) queue(topic Topic, text []byte) {
	if text != nil && p.session != nil && p.session.carries(topic) {
		p.unsent[topic] = text
	}
}

// Received returns the messages that have arrived since the last call.
func (c *Channel) Received() []Message {
	received := c.received
	c.received = nil
	return received
}

// The remaining methods of this file are for the speaker.

// AddPeer registers a configured neighbor.
func (c *Channel) AddPeer(address netip.Addr) {
	c.peers[address] = &peer{ended: Peer{State: Lost}, latest: map[Topic][]byte{}}
}

// RemovePeer forgets a neighbor and its messages.
func (c *Channel) RemovePeer(address netip.Addr) { delete(c.peers, address) }

// SessionUp queues the latest message of every topic for a peer.
func (c *Channel) SessionUp(address netip.Addr, s Session) {
	p := c.peers[address]
	p.session, p.unsent = &s, map[Topic][]byte{}
	for _, latest := range []map[Topic][]byte{c.latest, p.latest} {
		for topic, text := range latest {
			p.queue(topic, text)
		}
	}
}

// SessionDown records the end of a session, and whether its hold timer expired.
func (c *Channel) SessionDown(address netip.Addr, timedOut bool) {
	p := c.peers[address]
	p.ended = Peer{State: Closed, Heard: p.session.Heard()}
	if timedOut {
		p.ended.State = Lost
	}
	p.session, p.unsent = nil, nil
}

// Deliver hands over a message that has arrived.
func (c *Channel) Deliver(m Message) { c.received = append(c.received, m) }

// Flush calls write for each message that waits for a peer. The steering state
// goes with the routes, so it stays queued while routesHeld is set.
func (c *Channel) Flush(to netip.Addr, routesHeld bool, write func(Topic, []byte)) {
	maps.DeleteFunc(c.peers[to].unsent, func(topic Topic, text []byte) bool {
		if topic == TopicSteering && routesHeld {
			return false
		}
		write(topic, text)
		return true
	})
}
