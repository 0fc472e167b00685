// Package fabric is a core without routes: boxes write the path into each frame,
// and relays obey it. This package is all of it that a daemon sees. It joins the
// daemon's own node and controller, either of which may be absent, to each other
// and to the neighbors.
package fabric

import (
	"encoding/json"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/box"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/fabric/controller"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/node"
	"github.com/asnfwd/asnfwd/internal/features/fabric/note"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

// Topic is that of the fabric's notes: a report toward a route server, a map
// toward a box, and a grant toward a relay.
const Topic = 2

// ErrOff answers a question about a fabric that there is not.
var ErrOff = errors.New("this daemon is no part of a fabric; that takes a relay section, box.format key or stack, or route_server.fabric")

// member is a node.Box or a node.Relay.
type member interface {
	Changed() <-chan struct{}
	Report() (note.Report, bool)
	Status() node.Status
}

// Fabric belongs to the daemon's loop. While off, it does nothing.
type Fabric struct {
	cfg     *config.Config
	log     *slog.Logger
	speaker *speaker.Speaker

	controller *controller.Controller
	// nodes has each one that may report, and whether it is a box.
	nodes   map[netip.Addr]bool
	granted map[netip.Addr]note.Grant

	// node is box or relay, or nil with both.
	node  member
	box   *node.Box
	relay *node.Relay
	// native is box.native, for the box's own goroutine.
	native atomic.Pointer[[]netip.Prefix]
	// maps has each controller's latest, and heeded those that the box was given.
	maps   map[netip.Addr]topology.Map
	heeded []netip.Addr
}

// Open starts a relay, or prepares a box, whose datapath is to be opened next.
func Open(cfg *config.Config, s *speaker.Speaker, log *slog.Logger) (f *Fabric, err error) {
	f = &Fabric{log: log, speaker: s, maps: map[netip.Addr]topology.Map{}}
	o := node.Options{Name: cfg.Name, ID: cfg.RouterID, StateDir: cfg.StateDir, Log: log}
	switch {
	case cfg.Relay != nil:
		o.Ports, o.Links, o.Datapath = cfg.Relay.Ports, cfg.Relay.Links, cfg.Relay.Datapath
		f.relay, err = node.OpenRelay(o)
		f.node = f.relay
	case cfg.Box.InFabric():
		o.Ports, o.Links, o.Datapath = cfg.Box.Core, cfg.Box.Links, cfg.Box.Datapath
		f.box, err = node.OpenBox(o, label.Format(cfg.Box.Format))
		f.node = f.box
	}
	if err != nil {
		return nil, err
	}
	f.Configure(cfg)
	return f, nil
}

// Adapt gives a box's datapath the uplink, and the outer header that the labeler
// takes off.
func (f *Fabric) Adapt(o datapath.Options) datapath.Options {
	if f.box != nil {
		o.Box.Core, o.Box.Protocol = slices.Concat(o.Box.Core, []string{node.Uplink}), 254
	}
	return o
}

// Join puts a box, which has not been flushed yet, on the fabric.
func (f *Fabric) Join(b *box.Box, d *datapath.Datapath) {
	if f.box == nil {
		return
	}
	b.Observe(f.box)
	ranges := f.cfg.Ranges()
	// Only in the driver does the box's program take labels off.
	f.box.Start(func() ([]netip.Prefix, []netip.Addr) { return behindEdge(d, ranges, *f.native.Load()) }, d.Survives() && d.Status().Kind == "xdp")
}

// Configure applies a configuration whose fixed keys are as before.
func (f *Fabric) Configure(cfg *config.Config) {
	f.cfg = cfg
	nodes := map[netip.Addr]bool{}
	var controllers []netip.Addr
	for _, n := range cfg.BGP.Neighbors {
		if n.Box || n.Relay {
			nodes[n.Address] = n.Box
		}
		if cfg.RouteServer == nil || n.Box || n.Relay {
			controllers = append(controllers, n.Address)
		}
	}
	switch {
	case f.relay != nil:
		f.relay.SetLinks(cfg.Relay.Links)
		nodes[netip.Addr{}] = false
	case f.box != nil:
		f.box.SetLinks(cfg.Box.Links)
		f.box.Guard(controllers)
		f.native.Store(&cfg.Box.Native)
		nodes[netip.Addr{}] = true
	}
	if cfg.RouteServer == nil || cfg.RouteServer.Fabric == nil {
		f.controller = nil
		return
	}
	o := controller.Options{Fabric: *cfg.RouteServer.Fabric, ID: cfg.RouterID, Nodes: nodes}
	if f.controller == nil {
		f.controller = controller.New(o, cfg.StateDir, f.log, time.Now())
	}
	f.controller.Configure(o)
	f.nodes = nodes
}

// Changed is signalled when Report should be called. It is nil without a node.
func (f *Fabric) Changed() <-chan struct{} {
	if f.node == nil {
		return nil
	}
	return f.node.Changed()
}

// FollowKernel is for when a box's routes or exits may have changed.
func (f *Fabric) FollowKernel() {
	if f.box != nil {
		f.box.Resurvey()
	}
}

// Report tells the controllers of this daemon's node.
func (f *Fabric) Report(now time.Time) {
	switch r, ok := f.node.Report(); {
	case !ok:
	case f.controller != nil:
		f.controller.Report(netip.Addr{}, r, now)
	default:
		f.tell(netip.Addr{}, r)
	}
}

func (f *Fabric) tell(to netip.Addr, value any) {
	if text, err := json.Marshal(value); err == nil {
		f.speaker.SetNote(Topic, to, text)
	}
}

// Note takes a note of the fabric's topic.
func (f *Fabric) Note(from netip.Addr, text []byte, now time.Time) error {
	switch {
	case f.controller != nil:
		return read(text, func(r note.Report) { f.controller.Report(from, r, now) })
	case f.relay != nil:
		return read(text, f.relay.Take)
	case f.box != nil:
		return read(text, func(m topology.Map) { f.maps[from], f.heeded = m, nil })
	}
	return nil
}

func read[T any](text []byte, take func(T)) error {
	var value T
	err := json.Unmarshal(text, &value)
	if err == nil {
		take(value)
	}
	return err
}

// Step passes on what has changed. It is cheap when nothing has.
func (f *Fabric) Step(now time.Time) {
	if f.controller != nil {
		if f.controller.Update(now) {
			f.publish()
		}
	} else if f.box != nil {
		f.heed(now)
	}
}

// publish tells a relay nothing but a new key, and then that it is no longer new.
func (f *Fabric) publish() {
	m, _ := f.controller.Map()
	grants := f.controller.Grants()
	text, _ := json.Marshal(m) // A map has nothing that JSON lacks.
	for address, isBox := range f.nodes {
		g := grants[address]
		switch own := !address.IsValid(); {
		case own && isBox:
			f.box.Take([]topology.Map{m})
		case own:
			f.relay.Take(g)
		case isBox:
			f.speaker.SetNote(Topic, address, text)
		case g.Key != g.Replaces || f.granted[address].Key != f.granted[address].Replaces:
			f.tell(address, g)
		}
	}
	f.granted = grants
}

// heed gives the box the maps of the controllers that it hears. One that closes
// its session may come back with no map for a while, so its old one is forgotten.
func (f *Fabric) heed(now time.Time) {
	heard := []netip.Addr{}
	for _, from := range slices.SortedFunc(maps.Keys(f.maps), netip.Addr.Compare) {
		if l, ok := f.speaker.Link(from); !ok || !l.Up {
			delete(f.maps, from)
		} else if now.Sub(l.Heard) < box.Silent {
			heard = append(heard, from)
		}
	}
	if f.heeded != nil && slices.Equal(heard, f.heeded) {
		return
	}
	f.heeded = heard
	advice := make([]topology.Map, len(heard))
	for i, from := range heard {
		advice[i] = f.maps[from]
	}
	f.box.Take(advice)
}

// Close stops the node. With persist, a box on XDP goes on
// forwarding, as a relay always does.
func (f *Fabric) Close(persist bool) error {
	switch {
	case f.relay != nil:
		return f.relay.Close()
	case f.box != nil:
		return f.box.Close(persist)
	}
	return nil
}

// Abandon is Close for a box that could not start.
func (f *Fabric) Abandon() error {
	if f.box == nil {
		return nil
	}
	return f.box.Abandon()
}

// Check reports whether a node's ports are there. It changes nothing.
func Check(cfg *config.Config) (err error) {
	if cfg.Relay != nil {
		_, err = node.CheckPorts("relay.ports", cfg.Relay.Ports)
	} else if cfg.Box.InFabric() {
		_, err = node.CheckPorts("box.core", cfg.Box.Core)
	}
	return err
}

// Cleanup removes what a node left in the kernel.
func Cleanup(cfg *config.Config) error {
	switch {
	case cfg.Relay != nil:
		return node.CleanupRelay(cfg.StateDir)
	case cfg.Box != nil:
		return node.RemoveUplink()
	}
	return nil
}
