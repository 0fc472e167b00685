package node

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/features/fabric/forward"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/message"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
	"github.com/asnfwd/asnfwd/internal/wake"
)

// Edge returns the native prefixes behind a box's edge ports, and the exits that
// are up there, each in order.
type Edge func() ([]netip.Prefix, []netip.Addr)

// Box connects a box to the fabric. Any goroutine may call its methods.
type Box struct {
	node
	tables
	// rerouted asks for the kernel's routes to be written.
	rerouted chan struct{}

	// mu guards these too.
	received []topology.Map
	current  topology.Map
	disagree bool
	own      topology.Node
	rates    map[string]float64
	surveyed bool

	// These belong to the goroutine that surveys.
	sent    map[string]uint64
	sampled time.Time
}

// OpenBox creates the Uplink, which the box's datapath must then use as a core port,
// and prepares the labeler. An earlier process's labeler goes on forwarding until
// there is a map and Synced has been called.
func OpenBox(o Options, format label.Format) (*Box, error) {
	if _, err := CheckPorts("box.core", o.Ports); err != nil {
		return nil, err
	}
	u, err := openUplink()
	if err != nil {
		return nil, err
	}
	b := &Box{sent: map[string]uint64{}, own: topology.Node{Name: o.Name, Box: true}}
	b.node.init(o, lldp.Facts{Box: true})
	b.recall(u.inherited)
	b.linksChanged, b.rerouted = make(chan struct{}, 1), make(chan struct{}, 1)
	labeler, err := loadForwarder(&b.node, "box.datapath", func(xdp bool) (*forward.Labeler, error) {
		return forward.NewLabeler(u.far.Attrs().Index, uplinkMAC, xdp)
	})
	b.tables.init(format, labeler, u, b.recordResult)
	if err == nil && forward.ProgramOn(u.far) == 0 {
		err = b.attach()
	}
	if err != nil {
		return nil, errors.Join(err, b.Abandon())
	}
	return b, nil
}

// Start starts the box's goroutines. survives says whether its datapath forwards
// without the daemon.
func (b *Box) Start(edge Edge, survives bool) {
	for _, p := range b.ports {
		p.Self.Survives = survives && b.reason == ""
	}
	ctx := b.start(func() { b.survey(edge) })
	b.running.Go(func() {
		for wake.Sleep(ctx, message.Interval, b.linksChanged) {
			b.followMaps()
		}
	})
	b.running.Go(func() {
		for wake.Sleep(ctx, time.Hour, b.rerouted) {
			b.writeRoutes()
		}
	})
}

// Take sets the maps of the live controllers, in order of address.
func (b *Box) Take(received []topology.Map) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.received = received
	wake.Signal(b.linksChanged)
}

// followMaps first moves traffic from broken paths to the precomputed detours, and
// only then computes new paths.
func (b *Box) followMaps() {
	b.mu.Lock()
	b.current, b.disagree = topology.Merge(b.received, b.current, time.Now())
	m, own, informed := b.current, b.own, b.listened && b.surveyed
	m.Links, m.Damped = b.confirmed(m)
	b.mu.Unlock()
	if !informed || m.Nodes == nil {
		return
	}
	if b.protect(m, own) {
		router := topology.NewRouter(m)
		b.follow(router.Table(own.Name), router)
		wake.Signal(b.rerouted)
		wake.Signal(b.changed)
	}
}

// confirmed returns the links of a map as the state of our own ports has them: those
// that are up, and those that work but are damped.
func (b *Box) confirmed(m topology.Map) (up, damped []topology.Link) {
	for i, l := range slices.Concat(m.Links, m.Damped) {
		port := message.Port{State: lldp.Up}
		near, far := l.From(b.options.Name)
		if near.Node == b.options.Name {
			if near.Port < 1 || near.Port > len(b.ports) || b.ports[near.Port-1].view.Peer.End != far {
				continue
			}
			port = b.ports[near.Port-1].view
		}
		switch {
		case port.State == lldp.Up && i < len(m.Links):
			up = append(up, l)
		case port.Works():
			damped = append(damped, l)
		}
	}
	return up, damped
}

// Resurvey has the box look at its Edge again.
func (b *Box) Resurvey() { wake.Signal(b.resurvey) }

func (b *Box) survey(edge Edge) {
	own := topology.Node{Name: b.options.Name, Box: true}
	own.Prefixes, own.Exits = edge()
	now, rates := time.Now(), map[string]float64{}
	elapsed := now.Sub(b.sampled)
	due := elapsed >= message.Interval/2
	if due {
		for box, total := range b.bytesSent() {
			if total > b.sent[box] {
				rates[box], b.sent[box] = rate(total-b.sent[box], elapsed), total
			}
		}
		b.sampled = now
	}
	b.mu.Lock()
	if !b.surveyed || !reflect.DeepEqual(own, b.own) {
		b.own, b.surveyed = own, true
		wake.Signal(b.changed)
		wake.Signal(b.linksChanged)
	}
	if due {
		b.rates = rates
	}
	b.mu.Unlock()
	b.recordResult("keeping up the link "+Uplink, b.repair())
}

// Report returns what to tell the controllers, or false if it is too early.
func (b *Box) Report() (message.Report, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	r, ok := b.report()
	r.Node, r.Format, r.Rates, r.Controller, r.Keys = b.own, string(b.format), maps.Clone(b.rates), b.current.Controller, map[string]uint32{}
	for _, n := range b.current.Nodes {
		if n.Key != 0 {
			r.Keys[n.Name] = n.Key
		}
	}
	r.Moves = slices.DeleteFunc(slices.Clone(b.current.Moves), func(m topology.Move) bool { return m.From != r.Name })
	return r, ok && b.surveyed
}

// Map returns the map in use.
func (b *Box) Map() topology.Map {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.current
}

// Status returns the state of the box's part.
func (b *Box) Status() Status {
	informed, unreachable := b.reach()
	b.mu.Lock()
	defer b.mu.Unlock()
	s := b.status()
	if !informed {
		s.Waiting = "waiting for the fabric's map from a route server with `fabric` or a relay among its neighbors"
	}
	if b.disagree {
		s.Warnings = append(s.Warnings, "fabric: the route servers have different drains or pins; give each command to all of them")
	}
	if len(unreachable) > 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("fabric: there is no path to %v; see `asnfwd fabric show` on a route server", unreachable))
	}
	return s
}

// Close stops the box's part. With persist, an XDP labeler goes on.
func (b *Box) Close(persist bool) error {
	persist = persist && b.reason == ""
	b.close(persist)
	if persist {
		return nil
	}
	return RemoveUplink()
}

// Abandon is Close for a box that could not start. It leaves what it found.
func (b *Box) Abandon() error {
	b.close(true)
	if b.uplink.inherited {
		return nil
	}
	return RemoveUplink()
}
