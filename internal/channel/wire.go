package channel

import "time"

// Version is the newest version of the control channel. Both ends offer every
// version that they know in their OPEN, and the highest common one is used.
//
// Version 1 has only TopicSteering. Version 2 adds the other topics, and marks
// discards, ties and sets of exits on routes.
const Version = 2

// Heartbeat is how often each end sends a KEEPALIVE, whatever the hold time.
const Heartbeat = 250 * time.Millisecond

// MessageType is the BGP message type that carries the channel's frames.
const MessageType = 241

// Topic says what a message is about. A message replaces the previous one of
// its topic, and unknown topics are ignored.
type Topic uint8

// The daemon's own topics. Features define theirs, up to MaxTopic.
const (
	// TopicSteering carries a route server's steering state and a box's reports.
	TopicSteering Topic = 0
	// TopicNextHops carries next-hop tracking.
	TopicNextHops Topic = 1
	MaxTopic      Topic = 127
)

const (
	// A frame is one byte, followed by a part of the message's text. The byte has
	// the topic in its upper seven bits, and moreFrames unless this is the last part.
	moreFrames     = 1
	maxMessageSize = 16 << 20
)

// Frames splits a message into the bodies of BGP messages of at most size bytes.
func Frames(topic Topic, text []byte, size int) (frames [][]byte) {
	for len(text) > size-1 {
		frames = append(frames, append([]byte{byte(topic)<<1 | moreFrames}, text[:size-1]...))
		text = text[size-1:]
	}
	return append(frames, append([]byte{byte(topic) << 1}, text...))
}

// Reassembler joins the frames of one session into messages.
type Reassembler struct{ text []byte }

// Accepts reports whether a frame is well formed and its message within the size limit.
func (r *Reassembler) Accepts(frame []byte) bool {
	return len(frame) > 0 && len(r.text) < maxMessageSize
}

// Add takes a frame, and returns the message if the frame completes it.
func (r *Reassembler) Add(frame []byte) (m Message, complete bool) {
	r.text = append(r.text, frame[1:]...)
	if frame[0]&moreFrames != 0 {
		return m, false
	}
	m = Message{Topic: Topic(frame[0] >> 1), Text: r.text}
	r.text = nil
	return m, true
}
