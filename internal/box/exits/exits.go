// Package exits tracks where each exit of a box's table is: behind one of its edge
// ports, on the machine itself, or across the core. For those behind an edge port
// it keeps the kernel's routes, and probes the gateways.
package exits

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/probe"
	"github.com/asnfwd/asnfwd/internal/wake"
	"github.com/asnfwd/asnfwd/translate"
)

// Exit is an exit that is behind one of the box's edge ports or is this
// machine, or that was until it failed.
type Exit struct {
	Address netip.Addr
	// Port is the edge port, or empty for this machine.
	Port string
	Up   bool
	// Bits is the length of the route by which the box found it.
	Bits int
}

// Ports is the box's ports at one moment.
type Ports struct {
	Configured []ports.Port
	// ByIndex also has the interfaces that are stacked on those.
	ByIndex map[int]*ports.Port
}

// Lane is the kernel routing table that holds a packet to one exit.
type Lane struct {
	Number int
	// Hops are the exit's next hops on edge ports that are up. Used are those
	// that also answer, or all if none does.
	Hops, Used []kernel.Hop
	// Multipath is set if the exit's route has more than one next hop.
	Multipath bool
}

// Datapath is what a Tracker needs of its owner, and calls with the lock held.
type Datapath interface {
	Ports() Ports
	// SetPlace tells the forwarding table where an exit is.
	SetPlace(netip.Addr, translate.Place)
	// SetLanes gives the lanes of all exits. The kernel has them by then, unless err says otherwise.
	SetLanes(lanes map[netip.Addr]Lane, err error)
	// ExitsChanged says that Own or Gateways has something new.
	ExitsChanged()
}

// Options are what a Tracker is made with.
type Options struct {
	Datapath Datapath
	// Lock guards the Router and the Tracker's state. It is the datapath's, so that
	// an exit's lane never changes while that writes all its rules and routes.
	Lock   sync.Locker
	Router *kernel.Router
	IPv6   bool
	// ProbeInterval is 0 for no probes.
	ProbeInterval time.Duration
	// Gateways is what the method of that name returned in an earlier process.
	Gateways map[netip.Addr]bool
}

// Tracker follows every exit that the table names. The methods of this file need
// no lock and never wait for the kernel, so the daemon's loop may call them. The
// caller of any other method holds Options.Lock.
type Tracker struct {
	o      Options
	probes *kernel.Prober // nil with probes off

	own      atomic.Pointer[[]Exit]
	gateways atomic.Pointer[map[netip.Addr]bool]
	// told is what the daemon knows of the exits, and retold is signalled when that changes.
	told   atomic.Pointer[told]
	retold chan struct{}

	all       map[netip.Addr]*exit
	freeLanes []int
	lastLane  int
	prober    probe.Prober
}

type told struct {
	claims, pathMTUs map[netip.Addr]int
	failedPeers      map[netip.Addr]bool
	traffic          map[netip.Addr]float64
}

// New returns a tracker with no exits.
func New(o Options) (t *Tracker, err error) {
	t = &Tracker{o: o, retold: make(chan struct{}, 1), all: map[netip.Addr]*exit{}}
	t.own.Store(new([]Exit))
	t.gateways.Store(&o.Gateways)
	t.told.Store(new(told))
	t.prober.Recall(o.Gateways)
	if o.ProbeInterval > 0 {
		t.probes, err = kernel.NewProber(o.IPv6)
	}
	return t, err
}

// Run probes the gateways and applies what the tracker is told, until the context ends.
func (t *Tracker) Run(ctx context.Context) {
	// The timer starts anew after each round, so that a late round is not followed at once by another.
	var round <-chan time.Time
	for {
		if round == nil && t.probes != nil {
			round = time.After(t.o.ProbeInterval)
		}
		work := t.PlaceAll
		select {
		case <-round:
			round, work = nil, t.probe
		case <-t.retold:
		case <-ctx.Done():
			return
		}
		t.o.Lock.Lock()
		work()
		t.o.Lock.Unlock()
	}
}

// Close releases the sockets, once Run has returned.
func (t *Tracker) Close() error {
	if t == nil || t.probes == nil {
		return nil
	}
	return t.probes.Close()
}

// Own returns the box's own exits, in order. The caller must not change the slice.
func (t *Tracker) Own() []Exit { return *t.own.Load() }

// Gateways returns the gateways that have ever answered a probe, and whether each still does.
func (t *Tracker) Gateways() map[netip.Addr]bool { return *t.gateways.Load() }

// The setters below belong to one goroutine, and keep the maps that they are given.

// SetClaims gives, for each exit, the longest Bits that any box has reported.
// The box leaves an exit alone that it has only a wider route to.
func (t *Tracker) SetClaims(bits map[netip.Addr]int) {
	t.tell(!maps.Equal(bits, t.told.Load().claims), func(next *told) { next.claims = bits })
}

// SetFailedPeers gives the exits and gateways whose BFD sessions have failed.
func (t *Tracker) SetFailedPeers(failed map[netip.Addr]bool) {
	t.tell(!maps.Equal(failed, t.told.Load().failedPeers), func(next *told) { next.failedPeers = failed })
}

// SetPathMTUs gives the exits whose paths are narrower than this box's routes say.
func (t *Tracker) SetPathMTUs(mtus map[netip.Addr]int) {
	t.tell(!maps.Equal(mtus, t.told.Load().pathMTUs), func(next *told) { next.pathMTUs = mtus })
}

// SetTraffic gives the rates of the busiest exits, whose gateways are probed most often.
func (t *Tracker) SetTraffic(rates map[netip.Addr]float64) {
	t.tell(false, func(next *told) { next.traffic = rates })
}

func (t *Tracker) tell(placeAgain bool, change func(*told)) {
	next := *t.told.Load()
	change(&next)
	t.told.Store(&next)
	if placeAgain {
		wake.Signal(t.retold)
	}
}

func (t *Tracker) publishOwn() {
	var own []Exit
	for _, e := range t.all {
		if e.own {
			own = append(own, e.Exit)
		}
	}
	slices.SortFunc(own, func(a, b Exit) int { return a.Address.Compare(b.Address) })
	t.own.Store(&own)
	t.o.Datapath.ExitsChanged()
}
