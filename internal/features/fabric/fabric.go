// Package fabric is a core without routes: boxes write the path into each frame,
// and relays obey it. This package joins the daemon's own node and controller,
// either of which may be absent, to each other and to the neighbors.
package fabric

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/internal/features/fabric/controller"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/message"
	"github.com/asnfwd/asnfwd/internal/features/fabric/node"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

// Feature is the relay section, the formats key and stack, route_server.fabric, and
// the command `fabric`.
var Feature = component.Feature{
	Name:     "fabric",
	Config:   func() config.Section { return new(settings) },
	Command:  newFabricCommand,
	Topics:   []channel.Topic{topic},
	New:      newFabric,
	Check:    checkPorts,
	Diagnose: diagnose,
	Cleanup:  cleanup,
}

// topic carries a report toward a route server, a map toward a box, and a grant
// toward a relay.
const topic = 2

// member is a node.Box or a node.Relay.
type member interface {
	Changed() <-chan struct{}
	Report() (message.Report, bool)
	Status() node.Status
}

type fabric struct {
	host *component.Host

	controller *controller.Controller
	// nodes has each one that may report, and whether it is a box.
	nodes   map[netip.Addr]bool
	granted map[netip.Addr]message.Grant

	// node is box or relay, or nil with both.
	node  member
	box   *node.Box
	relay *node.Relay
	// native is box.native, for the box's own goroutine.
	native atomic.Pointer[[]netip.Prefix]
	// maps has each controller's latest. inUse has the controllers whose maps the
	// box was last given, and is nil when one of the maps is new.
	maps  map[netip.Addr]topology.Map
	inUse []netip.Addr
}

func newFabric(h *component.Host) (component.Component, error) {
	f := &fabric{host: h, maps: map[netip.Addr]topology.Map{}}
	control.Answer(h.Control, api.ShowRoute, component.OnLoop(h, f.show))
	control.Answer(h.Control, api.PathsRoute, component.OnLoop(h, f.paths))
	control.Answer(h.Control, api.SteerRoute, f.steer)
	return f, nil
}

func (f *fabric) Handle(event component.Event) error {
	switch e := event.(type) {
	case component.Start:
		return f.start(e.Datapath)
	case component.Started:
		f.join()
	case component.Reloaded:
		f.configure()
	case component.Message:
		defer f.update(e.Now)
		return f.receive(e)
	case component.Tick:
		f.update(e.Now)
	case component.KernelChanged:
		if f.box != nil {
			f.box.Resurvey()
		}
	case component.Stop:
		return f.stop(e)
	default:
		f.answer(event)
	}
	return nil
}

// start starts a relay, or prepares a box for its datapath.
func (f *fabric) start(options *datapath.Options) error {
	cfg := f.host.Config
	s := settingsOf(cfg)
	o := node.Options{Name: cfg.Name, ID: cfg.RouterID, StateDir: cfg.StateDir, Log: f.host.Log}
	var err error
	switch {
	case s.Relay != nil:
		o.Ports, o.Links, o.Datapath = s.Relay.Ports, s.Relay.Links, s.Relay.Datapath
		if f.relay, err = node.OpenRelay(o); err != nil {
			return err
		}
		f.node = f.relay
	case hasFabricBox(cfg):
		o.Ports, o.Links, o.Datapath = cfg.Box.Core, s.BoxLinks, cfg.Box.Datapath
		if f.box, err = node.OpenBox(o, label.Format(cfg.Box.Format)); err != nil {
			return err
		}
		f.node = f.box
		// The datapath gets the uplink, and adds the outer header that the labeler takes off.
		options.Box.Core, options.Box.Protocol = slices.Concat(options.Box.Core, cfg.Box.VirtualCore), 254
	}
	f.configure()
	return nil
}

// join puts the node on the fabric. A box has not given its datapath a table yet.
func (f *fabric) join() {
	if f.node != nil {
		f.host.Watch(f.node.Changed(), f.report)
	}
	if f.box == nil {
		return
	}
	f.host.Box.Observe(f.box)
	d, ranges := f.host.Datapath, f.host.Config.Ranges()
	// Only in the driver does the box's program take labels off.
	f.box.Start(func() ([]netip.Prefix, []netip.Addr) { return behindEdge(d, ranges, *f.native.Load()) }, d.Survives() && d.Status().Kind == "xdp")
}

func (f *fabric) configure() {
	cfg := f.host.Config
	s := settingsOf(cfg)
	nodes := map[netip.Addr]bool{}
	var guarded []netip.Addr
	for _, n := range cfg.BGP.Neighbors {
		if n.Box || n.Relay {
			nodes[n.Address] = n.Box
		}
		if cfg.RouteServer == nil || n.Box || n.Relay {
			guarded = append(guarded, n.Address)
		}
	}
	switch {
	case f.relay != nil:
		f.relay.SetLinks(s.Relay.Links)
		nodes[channel.Local] = false
	case f.box != nil:
		f.box.SetLinks(s.BoxLinks)
		f.box.Guard(guarded)
		f.native.Store(&cfg.Box.Native)
		nodes[channel.Local] = true
	}
	if s.Controller == nil {
		f.stopController()
		return
	}
	o := controller.Options{Settings: *s.Controller, ID: cfg.RouterID, Nodes: nodes}
	if f.controller == nil {
		f.controller = controller.New(o, cfg.StateDir, f.host.Log, time.Now())
	}
	f.controller.Configure(o)
	f.nodes = nodes
}

// stopController withdraws the map. A box would otherwise go on using it, whatever
// its other controllers say, for as long as the session with us lasts.
func (f *fabric) stopController() {
	old := f.controller
	if old == nil {
		return
	}
	last, published := old.Map()
	last.Withdrawn = true
	for address, isBox := range f.nodes {
		if isBox && published {
			f.host.Channel.Send(topic, address, channel.Encode(last))
		}
		f.host.Channel.Send(topic, address, nil)
	}
	f.controller, f.granted = nil, nil
	f.host.Go(func(context.Context) { old.Close() })
}

// report tells the controllers of this daemon's node.
func (f *fabric) report() {
	r, ok := f.node.Report()
	switch {
	case !ok:
	case f.controller != nil:
		f.controller.Report(channel.Local, r, time.Now())
		f.update(time.Now())
	default:
		f.host.Channel.Send(topic, channel.Everyone, channel.Encode(r))
	}
}

func (f *fabric) receive(m component.Message) error {
	switch {
	case f.controller != nil:
		return channel.Decode(m.Message, func(r message.Report) { f.controller.Report(m.From, r, m.Now) })
	case f.relay != nil:
		return channel.Decode(m.Message, f.relay.Take)
	case f.box != nil:
		return channel.Decode(m.Message, func(next topology.Map) { f.maps[m.From], f.inUse = next, nil })
	}
	return nil
}

// update passes on what has changed. It is cheap when nothing has.
func (f *fabric) update(now time.Time) {
	if f.controller != nil {
		if f.controller.Update(now) {
			f.publish()
		}
	} else if f.box != nil {
		f.followControllers(now)
	}
}

// publish sends the boxes the map. A relay is told only when it gets a new key, and
// once more when it has taken that key.
func (f *fabric) publish() {
	m, _ := f.controller.Map()
	grants, text := f.controller.Grants(), channel.Encode(m)
	for address, isBox := range f.nodes {
		g, own := grants[address], address == channel.Local
		switch {
		case own && isBox:
			f.box.Take([]topology.Map{m})
		case own:
			f.relay.Take(g)
		case isBox:
			f.host.Channel.Send(topic, address, text)
		case g.Key != g.Replaces || f.granted[address].Key != f.granted[address].Replaces:
			f.host.Channel.Send(topic, address, channel.Encode(g))
		}
	}
	f.granted = grants
}

// followControllers gives the box the maps of the controllers that are alive. A
// controller that closes its session may come back with no map for a while, so its
// old map is forgotten.
func (f *fabric) followControllers(now time.Time) {
	alive := []netip.Addr{}
	var current []topology.Map
	for _, from := range slices.SortedFunc(maps.Keys(f.maps), netip.Addr.Compare) {
		peer := f.host.Channel.Peer(from, now)
		if !peer.Connected() {
			delete(f.maps, from)
		} else if peer.State == channel.Alive && !f.maps[from].Withdrawn {
			alive, current = append(alive, from), append(current, f.maps[from])
		}
	}
	if f.inUse == nil || !slices.Equal(alive, f.inUse) {
		f.inUse = alive
		f.box.Take(current)
	}
}

// stop stops the node. A relay on XDP goes on forwarding, and so does a box that persists.
func (f *fabric) stop(e component.Stop) error {
	if f.controller != nil {
		f.controller.Close()
	}
	switch {
	case f.relay != nil:
		return f.relay.Close()
	case f.box != nil && e.Failed:
		return f.box.Abandon()
	case f.box != nil:
		return f.box.Close(e.Persist)
	}
	return nil
}
