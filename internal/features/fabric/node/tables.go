package node

import (
	"cmp"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/gaissmai/bart"

	"github.com/asnfwd/asnfwd/fib"
	"github.com/asnfwd/asnfwd/internal/features/fabric/forward"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

const (
	// The sizes of the outer headers that the box adds and the labeler removes again.
	outer4, outer6 = 20, 40
	// locatorGrace is how long a removed locator still works, for the packets in flight.
	locatorGrace = time.Second
	// minMTU is used toward a box that has no path yet (RFC 8200).
	minMTU = 1280
)

// tables keeps the labeler and the kernel's routes in step with the paths, and
// with the locators of the box's own table.
type tables struct {
	format  label.Format
	labeler *forward.Labeler
	outcome func(activity string, err error)

	// kernelMu is held during calls into the kernel. A failover never takes it.
	kernelMu sync.Mutex
	uplink   *uplink
	attached bool

	// tablesMu guards the rest.
	tablesMu sync.Mutex
	// synced is set once the box's table is complete, and routed once the routes have
	// been given to the kernel.
	synced, routed bool
	// wanted has the routes that the kernel should have, with their MTUs.
	wanted map[netip.Prefix]int
	// guarded are addresses that must not be routed through the fabric.
	guarded []netip.Addr

	in    topology.Map
	self  topology.Node
	table topology.Table // nil before the first map
	// unreachable are the boxes without a path, other than those that share no slice
	// with us.
	unreachable []string
	// boxes has each box's name at its number in the labeler. A box never changes its
	// number.
	boxes []string
	mtus  map[string]int

	// locators has the locator of each exit and set, and exits those of each locator.
	locators map[any]netip.Addr
	exits    map[netip.Addr][]netip.Addr
	retired  map[netip.Addr]time.Time
}

func (t *tables) init(format label.Format, labeler *forward.Labeler, u *uplink, outcome func(string, error)) {
	t.format, t.labeler, t.uplink, t.outcome = format, labeler, u, outcome
	t.mtus, t.locators, t.exits, t.retired = map[string]int{}, map[any]netip.Addr{}, map[netip.Addr][]netip.Addr{}, map[netip.Addr]time.Time{}
}

func (t *tables) attach() error {
	err := t.labeler.Attach(t.uplink.far)
	t.attached = err == nil
	return err
}

// set names a set of tied exits, whose IDs are a family's own.
type set struct {
	id fib.SetID
	of fib.Range
}

// Admit must see each update of the box's table before the datapath does. It removes
// the origin locators, because the fabric knows only where the exits are.
func (t *tables) Admit(r fib.Range, c *fib.Changes) {
	for i := range c.Targets {
		target := &c.Targets[i].Target
		if target.Exit.IsValid() {
			target.OriginLocator = netip.Addr{}
		}
	}
	if len(c.Exits)+len(c.Sets)+len(c.GoneExits)+len(c.GoneSets) == 0 {
		return
	}
	defer t.writeRoutes()
	t.tablesMu.Lock()
	defer t.tablesMu.Unlock()
	for _, e := range c.Exits {
		t.locate(e.Exit, e.Locator, e.Exit)
	}
	for _, s := range c.Sets {
		t.locate(set{s.ID, r}, s.Locator, s.Members...)
	}
	for _, id := range c.GoneSets {
		t.locate(set{id, r}, netip.Addr{})
	}
	for _, e := range c.GoneExits {
		t.locate(e, netip.Addr{})
	}
	t.install()
}

func (t *tables) locate(owner any, locator netip.Addr, exits ...netip.Addr) {
	if old, had := t.locators[owner]; had {
		t.retired[old] = time.Now()
		delete(t.locators, owner)
	}
	if locator.IsValid() {
		t.locators[owner], t.exits[locator] = locator, slices.Clone(exits)
	}
}

// Synced says that the box's table is complete.
func (t *tables) Synced() {
	t.tablesMu.Lock()
	t.synced = true
	t.tablesMu.Unlock()
	t.writeRoutes()
}

// Guard keeps the routes to some addresses out of the fabric. If a box reached its
// controllers through the fabric, they could not tell it of a failure there.
func (t *tables) Guard(addresses []netip.Addr) {
	t.tablesMu.Lock()
	defer t.tablesMu.Unlock()
	t.guarded = addresses
	t.install()
}

// protect is fast reroute: it moves traffic off the paths that a new map breaks. It
// reports whether the map differs from the last one.
func (t *tables) protect(m topology.Map, self topology.Node) (differs bool) {
	t.tablesMu.Lock()
	defer t.tablesMu.Unlock()
	if t.table != nil {
		if left, broke := t.table.Surviving(slices.Concat(m.Links, m.Damped)); broke {
			t.table = left
			t.outcome("setting the paths", t.labeler.SetRoutes(t.routes()))
		}
	}
	differs = !reflect.DeepEqual(m, t.in) || !reflect.DeepEqual(self, t.self)
	t.in, t.self = m, self
	return differs
}

func (t *tables) follow(table topology.Table, router *topology.Router) {
	t.tablesMu.Lock()
	defer t.tablesMu.Unlock()
	t.table, t.unreachable = table, nil
	for _, name := range slices.Sorted(maps.Keys(table)) {
		if !slices.Contains(t.boxes, name) && len(t.boxes) < forward.MaxBoxes {
			t.boxes = append(t.boxes, name)
		}
		if len(table[name].Paths) == 0 && !router.Separated(t.self.Name, name) {
			t.unreachable = append(t.unreachable, name)
		}
	}
	t.install()
}

// install writes the labeler's tables, and works out the routes that lead to it.
func (t *tables) install() {
	if t.table == nil {
		return
	}
	err := t.labeler.SetRoutes(t.routes())
	destinations, mtus := t.destinations(), map[netip.Prefix]int{}
	for p, d := range destinations {
		switch mtus[p] = t.mtus[t.boxes[d.Box]]; {
		case d.Locator && p.Addr().Is4():
			mtus[p] += outer4
		case d.Locator:
			mtus[p] += outer6
		}
	}
	t.outcome("setting the paths", cmp.Or(err, t.labeler.SetDestinations(destinations)))
	t.wanted = mtus
}

// writeRoutes installs the kernel routes that lead to the labeler. An earlier
// process's program and routes stay until this process has both a map and a complete
// table.
func (t *tables) writeRoutes() {
	t.kernelMu.Lock()
	defer t.kernelMu.Unlock()
	t.tablesMu.Lock()
	wanted, complete := t.wanted, t.synced && t.wanted != nil
	t.tablesMu.Unlock()
	if complete && !t.attached {
		t.outcome("taking over the labeler", t.attach())
	}
	t.outcome("setting a route by "+Uplink, t.uplink.setRoutes(wanted, !complete))
	t.tablesMu.Lock()
	t.routed = wanted != nil
	t.tablesMu.Unlock()
}

// routes returns the labeler's route to each box, and updates the MTU toward each.
func (t *tables) routes() []forward.Route {
	routes := make([]forward.Route, len(t.boxes))
	for i, name := range t.boxes {
		var mtus []int
		encode := func(p topology.Path) forward.Path {
			mtus = append(mtus, p.MTU(t.format))
			return forward.Path{Port: p.Entries()[0].Port, Header: p.Format(t.format).Header(p.Hops, p.Label)}
		}
		route := t.table[name]
		for _, p := range route.Paths {
			routes[i].Paths = append(routes[i].Paths, encode(p))
		}
		for _, pin := range route.Pins[:min(len(route.Pins), topology.MaxPins)] {
			routes[i].Pins = append(routes[i].Pins, forward.Pin{Source: pin.Source, Destination: pin.Destination, Path: encode(pin.Path)})
		}
		t.mtus[name] = cmp.Or(t.mtus[name], minMTU)
		if mtus != nil {
			t.mtus[name] = slices.Min(mtus)
		}
	}
	return routes
}

// destinations assigns each prefix and locator to the nearest box that has it. A
// destination without a path is kept, so that its packets are dropped and counted, and
// do not take another route between two slices.
func (t *tables) destinations() map[netip.Prefix]forward.Destination {
	type claim struct{ box, cost int }
	nearer := func(a, b claim) int {
		return cmp.Or(cmp.Compare(uint(a.cost-1), uint(b.cost-1)), cmp.Compare(t.boxes[a.box], t.boxes[b.box])) // 0 is no path.
	}
	var prefixes bart.Table[claim]
	exits := map[netip.Addr]claim{}
	for _, n := range t.in.Nodes {
		c := claim{box: slices.Index(t.boxes, n.Name)}
		if c.box < 0 {
			continue
		}
		paths := t.table[n.Name].Paths
		if len(paths) > 0 {
			c.cost = paths[0].Cost
		}
		for _, p := range n.Prefixes {
			if was, ok := prefixes.Get(p); !ok || nearer(c, was) < 0 {
				prefixes.Insert(p, c)
			}
		}
		for _, e := range n.Exits {
			if was, ok := exits[e]; !ok || nearer(c, was) < 0 {
				exits[e] = c
			}
		}
	}
	destinations := map[netip.Prefix]forward.Destination{}
	for p, c := range prefixes.All() {
		if _, ours := slices.BinarySearchFunc(t.self.Prefixes, p, netip.Prefix.Compare); !ours && !slices.ContainsFunc(t.guarded, p.Contains) {
			destinations[p] = forward.Destination{Box: c.box}
		}
	}
	for locator, members := range t.exits {
		var claims []claim
		for _, e := range members {
			// An exit that is new, or down, is still behind the box with its subnet.
			if c, ok := exits[e]; ok {
				claims = append(claims, c)
			} else if c, ok := prefixes.Lookup(e); ok {
				claims = append(claims, c)
			}
		}
		if claims != nil {
			destinations[netip.PrefixFrom(locator, locator.BitLen())] = forward.Destination{Box: slices.MinFunc(claims, nearer).box, Locator: true}
		}
	}
	return destinations
}

// repair undoes other programs' changes to the uplink, and expires removed locators.
func (t *tables) repair() error {
	t.kernelMu.Lock()
	err := t.uplink.repair()
	t.kernelMu.Unlock()
	t.tablesMu.Lock()
	before := len(t.exits)
	for locator, since := range t.retired {
		if time.Since(since) < locatorGrace {
			continue
		}
		delete(t.retired, locator)
		if !slices.Contains(slices.Collect(maps.Values(t.locators)), locator) {
			delete(t.exits, locator)
		}
	}
	if len(t.exits) < before {
		t.install()
	}
	t.tablesMu.Unlock()
	t.writeRoutes()
	return err
}

func (t *tables) bytesSent() map[string]uint64 {
	t.tablesMu.Lock()
	defer t.tablesMu.Unlock()
	sent := make(map[string]uint64, len(t.boxes))
	for i, name := range t.boxes {
		sent[name] = t.labeler.BoxBytes(i)
	}
	return sent
}

func (t *tables) reach() (informed bool, unreachable []string) {
	t.tablesMu.Lock()
	defer t.tablesMu.Unlock()
	return t.routed, t.unreachable
}
