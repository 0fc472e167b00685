package offload

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"sync/atomic"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/features/offload/demand"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/statefile"
)

// The routes are written whenever they change, and the traffic, which is larger,
// once in each interval.
var (
	routesFormat  = statefile.Format{Name: "offload.json", Version: 1, Loss: "the boxes carry all traffic until routes have been chosen again"}
	trafficFormat = statefile.Format{Name: "offload-traffic.json", Version: 1, Loss: "offload has to learn the traffic again"}
)

// storedAddresses is how many of a router's busiest destinations are stored.
const storedAddresses = 1 << 16

type storedRoutes struct {
	Version int           `json:"version"`
	Tables  []storedTable `json:"tables"`
	// Boxes has what each box last said must stay out of offload. It holds from the
	// start until that box has connected.
	Boxes map[netip.Addr]storedBox `json:"boxes"`
}

type storedTable struct {
	Router netip.Addr   `json:"router"`
	IPv6   bool         `json:"ipv6"`
	Routes routesByExit `json:"routes"`
}

type storedBox struct {
	Edges    []netip.Addr   `json:"edges"`
	Native   []netip.Prefix `json:"native"`
	Filtered []netip.Prefix `json:"filtered"`
}

func (storedRoutes) Check() error { return nil }

type storedTraffic struct {
	Version int           `json:"version"`
	Tables  []storedBytes `json:"tables"`
}

type storedBytes struct {
	Router netip.Addr `json:"router"`
	IPv6   bool       `json:"ipv6"`
	// Bytes has each address's average in an interval.
	Bytes map[netip.Addr]float64 `json:"bytes"`
}

func (s storedTraffic) Check() error {
	for _, table := range s.Tables {
		for to, bytes := range table.Bytes {
			if !to.IsValid() || bytes < 0 || bytes > 1e50 {
				return errors.New("an address or its number of bytes is impossible")
			}
		}
	}
	return nil
}

func keyOf(router netip.Addr, ipv6 bool) targetKey {
	if ipv6 {
		return targetKey{router, wire.IPv6}
	}
	return targetKey{router, wire.IPv4}
}

// store is the two files. Any goroutine may read the problems.
type store struct {
	routes, traffic storedFile
}

type storedFile struct {
	*statefile.File
	problem atomic.Pointer[error]
}

func (f *storedFile) note(err error) { f.problem.Store(&err) }

// save notes a failure, which stops nothing.
func (f *storedFile) save(content statefile.Content) {
	err := f.Save(content)
	if err != nil && !errors.Is(err, f.Fault()) {
		err = fmt.Errorf("offload works, but would start afresh after a restart: %w; check state_dir", errors.Unwrap(err))
	}
	f.note(err)
}

func (s *store) warnings() (warnings []string) {
	for _, f := range []*storedFile{&s.routes, &s.traffic} {
		if err := *f.problem.Load(); err != nil {
			warnings = append(warnings, err.Error())
		}
	}
	return warnings
}

// load runs on the loop.
func (w *worker) load() *store {
	s, server := new(store), w.server
	routesFile, routes := statefile.Open[storedRoutes](server.host.Config.StateDir, routesFormat)
	trafficFile, traffic := statefile.Open[storedTraffic](server.host.Config.StateDir, trafficFormat)
	s.routes.File, s.traffic.File = routesFile, trafficFile
	s.routes.note(routesFile.Fault())
	s.traffic.note(trafficFile.Fault())
	for _, table := range routes.Tables {
		if t, ok := server.targets[keyOf(table.Router, table.IPv6)]; ok && t.schedule == nil {
			t.kept = table.Routes
			w.record(t.targetKey).setRoutes(table.Routes)
		}
	}
	for address, box := range routes.Boxes {
		if _, heard := server.boxes[address]; !heard && (server.neighbor(address).Box || address == channel.Local && server.agent != nil) {
			server.boxes[address] = boxState{Edges: box.Edges, Native: box.Native, Filtered: box.Filtered}
		}
	}
	for _, table := range traffic.Tables {
		var flows []optimizer.Flow
		for to, bytes := range table.Bytes {
			flows = append(flows, optimizer.Flow{To: to, Bytes: bytes})
		}
		w.record(keyOf(table.Router, table.IPv6)).memory = demand.NewMemory(flows)
	}
	return s
}

func (w *worker) saveRoutes(boxes map[netip.Addr]boxState) {
	content := storedRoutes{Version: routesFormat.Version, Boxes: map[netip.Addr]storedBox{}}
	for key, r := range w.records {
		content.Tables = append(content.Tables, storedTable{key.router, key.family == wire.IPv6, r.routes})
	}
	for address, box := range boxes {
		content.Boxes[address] = storedBox{box.Edges, box.Native, box.Filtered}
	}
	w.store.routes.save(content)
}

func (w *worker) saveTraffic() {
	content := storedTraffic{Version: trafficFormat.Version}
	for key, r := range w.records {
		table := storedBytes{key.router, key.family == wire.IPv6, map[netip.Addr]float64{}}
		for _, f := range r.memory.Busiest(storedAddresses) {
			table.Bytes[f.To] = math.Ceil(f.Bytes)
		}
		content.Tables = append(content.Tables, table)
	}
	if len(content.Tables) > 0 {
		w.store.traffic.save(content)
	}
}
