package component

import (
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
)

// Event is one of the types of this file.
type Event interface{ event() }

// Start says that the BGP speaker is there, and that the datapath opens next. An
// error stops the daemon.
type Start struct {
	// Datapath may be changed. It is nil if the daemon has no box.
	Datapath *datapath.Options
}

// Started says that all of the Host is there. The loop's first turn comes next.
type Started struct{}

// Reloading offers a new configuration, for changes that can fail. An error refuses
// the whole reload. If something else refuses it later, the event is sent again
// with the configuration that stays in force.
type Reloading struct{ Config *config.Config }

// Reloaded says that Host.Config is a new configuration.
type Reloaded struct{}

// Tick comes ten times a second, and at once when a BGP session comes or goes.
type Tick struct{ Now time.Time }

// Settled comes in every turn of the loop, when the tables have taken all changes
// and before the neighbors are sent anything. Its handler must be quick.
type Settled struct{ Now time.Time }

// Message has arrived on the control channel, in one of the feature's Topics.
type Message struct {
	channel.Message
	Now time.Time
}

// KernelChanged says that the box's interior routes or its exits may have changed.
type KernelChanged struct{}

// Stop is the last event. It also comes when the daemon fails to start, even
// before Start. An error becomes the daemon's exit status.
type Stop struct {
	// Failed says that the daemon never ran, so the kernel should be left as it was found.
	Failed bool
	// Persist says that the box goes on forwarding without the daemon.
	Persist bool
}

// The events below are questions, which a component answers by adding to them.

// Readiness asks what the daemon still waits for before it is ready.
type Readiness struct{ Waiting []string }

// Filtered asks for the destinations that a feature may drop or limit packets to.
// Traffic to them must not bypass the box. It is asked ten times a second, so the
// answer should be ready, and in the same order each time.
type Filtered struct{ To []netip.Prefix }

// Status asks for the feature's counters, warnings and field of `asnfwd status`.
type Status struct {
	*control.Status
	offLoop
}

// Scrape asks for the feature's metrics.
type Scrape struct {
	Metrics
	offLoop
}

// Page asks for the feature's part of the status page.
type Page struct {
	Sections []Section
	// Remedies says what to do about each drop, by the name of its counter.
	Remedies map[string]string
	offLoop
}

// Explain asks for additions to the answer of `asnfwd lookup`.
type Explain struct {
	*control.Lookup
	// Route is the BGP route in use, or nil if there is none.
	Route *speaker.Route
}

// ListRoutes asks for functions that add to each line of `asnfwd routes`. They
// run off the loop.
type ListRoutes struct {
	Annotate []func(speaker.Route, *control.Route)
}

// offLoop lets a component finish its answer to a question without holding up the loop.
type offLoop struct{ work []func() }

// OffLoop runs f on the asker's goroutine, after every component has had the question.
func (o *offLoop) OffLoop(f func()) { o.work = append(o.work, f) }

func (o *offLoop) finish() {
	for _, f := range o.work {
		f()
	}
}

func (Start) event()         {}
func (Started) event()       {}
func (Reloading) event()     {}
func (Reloaded) event()      {}
func (Tick) event()          {}
func (Settled) event()       {}
func (*Filtered) event()     {}
func (Message) event()       {}
func (KernelChanged) event() {}
func (Stop) event()          {}
func (*Readiness) event()    {}
func (*Status) event()       {}
func (*Scrape) event()       {}
func (*Page) event()         {}
func (*Explain) event()      {}
func (*ListRoutes) event()   {}
