package session

import "github.com/asnfwd/asnfwd/internal/bgp/wire"

// Event is something that happened on a connection.
type Event struct {
	Session *Session
	// What is a channel.Message, or one of the types below.
	What any
}

// Opened says that the neighbor's OPEN is good. The session waits for Admit or Stop.
type Opened struct{}

// Established says that routes may be sent.
type Established struct{}

// Updates is a run of UPDATEs. EndOfRIB and Broken come after the changes.
type Updates struct {
	Changes []wire.Change
	// Malformed counts the UPDATEs treated as withdrawals, and Cause is the last one's.
	Malformed [wire.NumFamilies]uint64
	Cause     error
	EndOfRIB  wire.Families
	// Broken are families that the session has given up, and Fault is why.
	Broken wire.Families
	Fault  error
	// These are as in wire.Outcome.
	Flows      []wire.FlowChange
	FlowFault  error
	EndOfFlows wire.Families
}

// Refresh asks for a family's routes to be sent again.
type Refresh struct{ Family wire.Family }

// Drained says that the messages given to Send have been written, so Send may be
// called again.
type Drained struct{}

// Ended is a session's last event, unless its context ended it.
type Ended struct{ Why error }
