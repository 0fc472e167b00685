// Package node runs a box's or a relay's part of the fabric: it learns the links
// at its ports, reports them, and keeps its forwarder in step with what the
// controllers say.
package node

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
	"github.com/asnfwd/asnfwd/internal/features/fabric/forward"
	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/message"
	"github.com/asnfwd/asnfwd/internal/statefile"
	"github.com/asnfwd/asnfwd/internal/wake"
)

// The datapaths of a node.
const (
	xdp      = "xdp"
	portable = "portable"
)

// Links holds the configured costs and capacities of a node's links, by interface.
type Links struct {
	Costs    map[string]int     // 1 if absent
	Capacity map[string]float64 // bits per second; unlimited if absent
}

// Options describe a node.
type Options struct {
	Name string
	ID   netip.Addr
	// Ports are numbered from 1.
	Ports []string
	Links Links
	// Datapath is auto, xdp or anything else for the portable one.
	Datapath string
	StateDir string
	Log      *slog.Logger
}

// forwarder is a forward.Relay or a forward.Labeler.
type forwarder interface {
	SetPorts([]forward.Port) error
	Totals() forward.Totals
	Program() uint32
	Attach(netlink.Link) error
	Close()
}

// node is what a Box and a Relay have in common.
type node struct {
	options   Options
	forwarder forwarder
	socket    *ether.Socket
	// changed asks for a report to be sent, and resurvey for an early run of the survey.
	changed, resurvey chan struct{}
	// linksChanged, if set, is signalled too when a link's state changes.
	linksChanged chan struct{}

	// These belong to the goroutine that surveys.
	memory     memory
	memoryFile *statefile.File

	stop    context.CancelFunc
	running sync.WaitGroup

	// mu guards the remaining fields. It is never held during a call that waits for the
	// kernel's RTNL lock, because hellos must go out whatever else the machine is doing.
	mu    sync.Mutex
	ports []*port
	// listened is set once every link has answered, or has had listenTime to do so.
	listened      bool
	began, judged time.Time
	// reason is why the datapath is the portable one, and empty if it is XDP.
	reason string
	faults map[string]string // what last failed, by activity
}

func (n *node) init(o Options, facts lldp.Facts) {
	n.options, n.faults = o, map[string]string{}
	n.changed, n.resurvey = make(chan struct{}, 1), make(chan struct{}, 1)
	for i, name := range o.Ports {
		facts.Self, facts.Starting = lldp.Identity{Router: o.ID.As4(), Number: uint16(i + 1)}, true
		p := &port{}
		p.Self = lldp.Hello{Node: o.Name, Port: name, Facts: facts}
		n.ports = append(n.ports, p)
	}
	n.setLinks(o.Links)
}

// loadForwarder opens the sockets. It tries XDP as the options say, and then the portable path.
func loadForwarder[F forwarder](n *node, key string, create func(xdp bool) (F, error)) (f F, err error) {
	if n.socket, err = ether.Open(lldp.EtherType, 0); err != nil {
		return f, err
	}
	wanted := n.options.Datapath
	n.reason = key + " is " + wanted
	if wanted == "auto" || wanted == xdp {
		if f, err = create(true); err == nil {
			n.forwarder, n.reason = f, ""
			return f, nil
		} else if wanted == xdp {
			return f, fmt.Errorf("%s: %w", key, err)
		}
		n.reason = err.Error()
	}
	if f, err = create(false); err == nil {
		n.forwarder = f
	}
	return f, err
}

// start begins to send and receive hellos. It calls survey every second and on demand,
// on a goroutine that may block in the kernel. The context ends with the node.
func (n *node) start(survey func()) (ctx context.Context) {
	ctx, n.stop = context.WithCancel(context.Background())
	n.began, n.judged = time.Now(), time.Now()
	n.socket.Serve(n.hear, func() {})
	n.running.Go(func() { n.followLinks(ctx) })
	n.running.Go(func() { n.sendHellos(ctx) })
	n.running.Go(func() {
		for rest := time.Duration(0); wake.Sleep(ctx, rest, n.resurvey); {
			began := time.Now()
			n.surveyDrivers()
			survey()
			n.storeNeighbors()
			// Many prefixes make a survey slow, and it must not take a whole core.
			rest = max(message.Interval, 10*time.Since(began))
		}
	})
	return ctx
}

// close stops the node. Unless it goes on forwarding, its neighbors are told.
func (n *node) close(forwards bool) {
	if n.stop != nil {
		n.stop()
	}
	n.running.Wait()
	if n.socket != nil {
		n.mu.Lock()
		for _, p := range n.ports {
			p.Self.Leaving = !forwards
			n.sendHello(p, time.Now())
		}
		n.mu.Unlock()
		n.socket.Close()
	}
	if n.forwarder != nil {
		n.forwarder.Close()
	}
}

// Changed is signalled when a report is due.
func (n *node) Changed() <-chan struct{} { return n.changed }

// SetLinks applies new costs and capacities.
func (n *node) SetLinks(links Links) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.setLinks(links)
}

func (n *node) setLinks(links Links) {
	for _, p := range n.ports {
		p.Self.Cost, p.capacity = uint32(cmp.Or(links.Costs[p.Self.Port], 1)), links.Capacity[p.Self.Port]
	}
}

// recordResult records the outcome of an activity. Status shows it while it fails.
func (n *node) recordResult(activity string, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.recordResultLocked(activity, err)
}

func (n *node) recordResultLocked(activity string, err error) {
	if err == nil {
		delete(n.faults, activity)
		return
	}
	text := fmt.Sprintf("fabric: %s: %v", activity, err)
	if n.faults[activity] != text {
		n.faults[activity] = text
		n.options.Log.Warn(text)
	}
}

// report returns the part of a report that boxes and relays share, or false while the
// node is still listening. A restarted node must not report a link as down only
// because it has not heard its neighbor yet.
func (n *node) report() (message.Report, bool) {
	r := message.Report{ID: n.options.ID, Datapath: n.datapath()}
	r.Name = n.options.Name
	for _, p := range n.ports {
		view := p.view
		view.Capacity, view.Rate = p.capacity, p.rate
		r.Ports = append(r.Ports, view)
	}
	return r, n.listened
}

func (n *node) datapath() string {
	if n.reason != "" {
		return portable
	}
	return xdp
}

// Status is what a node adds to its daemon's.
type Status struct {
	// Datapath is xdp, or portable for the Reason given.
	Datapath, Reason string
	// Waiting says why the node is not ready, and is empty if it is.
	Waiting  string
	Counters map[string]uint64
	Warnings []string
}

func (n *node) status() Status {
	s := Status{Datapath: n.datapath(), Reason: n.reason, Counters: n.forwarder.Totals().Counters, Warnings: slices.Sorted(maps.Values(n.faults))}
	for _, p := range n.ports {
		switch {
		case !n.listened:
		case p.view.State != lldp.Up:
			s.Warnings = append(s.Warnings, fmt.Sprintf("fabric: port %s %s, and is not used", p.Self.Port, p.view.Reason))
		case n.reason == "" && p.shaped && p.TakesXDP:
			s.Warnings = append(s.Warnings, fmt.Sprintf("fabric: XDP takes frames past the qdisc or egress filters of port %s; set the datapath to auto", p.Self.Port))
		case n.reason == "" && p.filtered && !p.Self.Box:
			s.Warnings = append(s.Warnings, fmt.Sprintf("fabric: XDP takes frames past the tc ingress filters of port %s; filter on the egress of the link's other end", p.Self.Port))
		case n.reason == "" && p.shaped:
			s.Warnings = append(s.Warnings, fmt.Sprintf("fabric: port %s has a qdisc or egress filters, so what leaves by it goes the portable way, which stops with the daemon", p.Self.Port))
		case n.reason == "" && !p.TakesXDP:
			s.Warnings = append(s.Warnings, fmt.Sprintf("fabric: port %s takes no XDP frames, so what leaves by it goes the portable way; for a veth, run `ethtool -K PEER gro on` at its peer", p.Self.Port))
		}
	}
	return s
}
