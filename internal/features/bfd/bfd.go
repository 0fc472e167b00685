// Package bfd observes whether packets reach each exit: by BFD sessions with
// routers (RFC 5880), and by path checks between boxes. It gives what it sees to
// the daemon's health.Judge, which decides the exits' state.
package bfd

import (
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/bfd/paths"
	"github.com/asnfwd/asnfwd/internal/statefile"
)

// Feature is the bfd section, and the command `asnfwd paths`.
var Feature = component.Feature{
	Name:        "bfd",
	Config:      func() config.Section { return defaults() },
	New:         newObserver,
	Command:     newPathsCommand,
	Topics:      []channel.Topic{topic},
	StatusField: statusField,
	Summary:     summary,
}

var fileFormat = statefile.Format{Name: "bfd.json", Version: 1, Loss: "an exit that was dead before the restart may be used for a moment"}

// stored is bfd.json. With it, a restart brings no dead exit back to life.
type stored struct {
	Version int `json:"version"`
	// Peers has the BFD peers whose session has been up, and whether it has failed since.
	Peers map[netip.Addr]bool `json:"peers_failed"`
	// Boxes has the box that each checked exit is behind.
	Boxes map[netip.Addr]home `json:"boxes"`
	Paths paths.Memory        `json:"paths"`
}

func (stored) Check() error { return nil }

// observer joins the three parts. Each is nil in a daemon that has no use for it.
type observer struct {
	host      *component.Host
	file      *statefile.Keeper[stored]
	sessions  *sessions
	checker   *checker
	directory *directory
}

func newObserver(h *component.Host) (component.Component, error) {
	o := &observer{host: h}
	o.addRoutes()
	return o, nil
}

func (o *observer) Handle(event component.Event) error {
	switch e := event.(type) {
	case component.Started:
		o.start()
		o.configure()
	case component.Reloaded:
		o.configure()
	case component.Tick:
		o.tick(e.Now)
	case component.Message:
		return o.receive(e)
	case component.Stop:
		if o.sessions != nil {
			o.sessions.close()
			o.file.Close()
		}
	case *component.Status:
		o.addStatus(e.Status)
	case *component.Scrape:
		o.addMetrics(e.Metrics)
	case *component.Page:
		o.addSections(e)
	}
	return nil
}

func (o *observer) start() {
	h := o.host
	var before stored
	o.file, before = statefile.Keep[stored](h.Config.StateDir, fileFormat)
	o.sessions = newSessions(h, before.Peers, o.store)
	if h.Config.RouteServer != nil {
		o.directory = newDirectory(h)
	}
	if h.Box != nil {
		o.checker = newChecker(h, before, o.report, o.store)
	}
}

func (o *observer) configure() {
	s := config.SectionOf[settings](o.host.Config)
	o.sessions.configure(s)
	if o.checker != nil {
		o.checker.configure(s)
	}
}

func (o *observer) tick(now time.Time) {
	o.sessions.judge(now)
	if o.directory != nil {
		listing, changed := o.directory.update(now)
		if changed && o.checker != nil {
			o.checker.takeListing(channel.Local, listing)
		}
	}
	if o.checker != nil {
		o.checker.tick(now)
	}
}

func (o *observer) receive(m component.Message) error {
	switch {
	case o.directory != nil:
		return channel.Decode(m.Message, func(r report) { o.directory.takeReport(m.From, r) })
	case o.checker != nil:
		return channel.Decode(m.Message, func(l listing) { o.checker.takeListing(m.From, l) })
	}
	return nil
}

// report passes the box's report to its route servers, or to the daemon's own.
func (o *observer) report(r report) {
	if o.directory != nil {
		o.directory.takeReport(channel.Local, r)
	} else {
		o.host.Channel.Send(topic, channel.Everyone, channel.Encode(r))
	}
}

func (o *observer) store() {
	next := stored{Version: fileFormat.Version, Peers: o.sessions.memory()}
	if o.checker != nil {
		next.Boxes, next.Paths = o.checker.memory()
	}
	o.file.Set(next, len(next.Peers)+len(next.Boxes) == 0)
}
