package offload

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"time"

	"github.com/gaissmai/bart"

	"github.com/asnfwd/asnfwd/internal/features/offload/demand"
	"github.com/asnfwd/asnfwd/internal/features/offload/optimizer"
	"github.com/asnfwd/asnfwd/internal/features/offload/schedule"
	"github.com/asnfwd/asnfwd/internal/features/offload/view"
)

// pollInterval is how often the worker looks for routes to store, and for a choice
// of routes that should not wait.
const pollInterval = 500 * time.Millisecond

// worker does what takes too long for the loop: it remembers traffic, chooses
// routes and writes files. It touches the server and its targets only inside Host.Do.
type worker struct {
	server  *server
	store   *store
	records map[targetKey]*record
}

// record is the worker's own state for one target.
type record struct {
	memory  *demand.Memory
	reviser optimizer.Reviser
	// changes is the target's count when routes and offloaded were copied, and
	// measured is set once the target has been given its share.
	measured  bool
	changes   uint64
	routes    routesByExit
	offloaded *bart.Table[bool]
}

func (r *record) isOffloaded(a netip.Addr) bool {
	toExit, _ := r.offloaded.Lookup(a)
	return toExit
}

func (r *record) setRoutes(routes routesByExit) {
	r.routes, r.offloaded = routes, new(bart.Table[bool])
	for exit, prefixes := range routes {
		for _, p := range prefixes {
			r.offloaded.Insert(p, exit.IsValid())
		}
	}
}

// job is a copy of what one pass needs of a target.
type job struct {
	*target // Only its key may be read off the loop.
	changes uint64
	// routes is nil if they have not changed.
	routes routesByExit
	// These are set at the end of an interval.
	uncounted *bart.Lite
	byBoxes   *demand.Tally
	// schedule is nil unless routes are to be chosen.
	schedule *schedule.Schedule
	current  []optimizer.Route
	room     int
}

// startWorker runs on the loop, and puts what was stored into the server.
func startWorker(s *server) *worker {
	w := &worker{server: s, records: map[targetKey]*record{}}
	w.store = w.load()
	s.host.Go(w.run)
	return w
}

func (w *worker) record(key targetKey) *record {
	if w.records[key] == nil {
		w.records[key] = &record{memory: demand.NewMemory(nil), offloaded: new(bart.Table[bool])}
	}
	return w.records[key]
}

func (w *worker) run(ctx context.Context) {
	for last, wait := time.Now(), time.Duration(0); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		var jobs []job
		var boxes map[netip.Addr]boxState
		var interval time.Duration
		var due bool
		err := w.server.host.Do(ctx, func() {
			interval = cmp.Or(w.server.settings.Interval, defaultInterval)
			due = time.Since(last) >= interval
			jobs, boxes = w.collect(due), maps.Clone(w.server.boxes)
		})
		if due {
			last = time.Now()
		}
		wait = pollInterval
		if err == nil {
			w.pass(ctx, jobs, boxes, due, interval)
			wait = min(wait, interval-time.Since(last))
		}
	}
}

// collect runs on the loop.
func (w *worker) collect(due bool) (jobs []job) {
	for key, t := range w.server.targets {
		j := job{target: t, changes: t.changes, room: t.room()}
		if t.changes != w.record(key).changes {
			j.routes = t.routes()
		}
		if due {
			j.uncounted, j.byBoxes, t.sampled = t.view.Uncounted(), t.sampled, nil
		}
		// A table that is half installed would be mistaken for the one to improve on.
		if t.schedule != nil && !t.resuming && (t.reviseSoon || due) && (!t.schedule.UnderWay() || j.room == 0) {
			t.reviseSoon, j.schedule, j.current = false, t.schedule, t.schedule.Routes()
			// Ties among exits come and go with no change of a route or of the steering.
			t.checkAll()
		}
		jobs = append(jobs, j)
	}
	return jobs
}

func (w *worker) pass(ctx context.Context, jobs []job, boxes map[netip.Addr]boxState, due bool, interval time.Duration) {
	var reported map[netip.Addr][2]*demand.Tally
	if due {
		reported = w.server.collector.Take()
	}
	records, routesChanged := map[targetKey]*record{}, len(jobs) != len(w.records)
	for _, j := range jobs {
		r := w.record(j.targetKey)
		records[j.targetKey] = r
		if due {
			byRouter := reported[j.router][j.family]
			byRouter.Forget(j.uncounted.Contains)
			j.byBoxes.Forget(j.uncounted.Contains)
			r.memory.Remember(byRouter, j.byBoxes, r.isOffloaded)
		}
		changed := j.changes != r.changes
		if changed {
			r.changes, routesChanged = j.changes, true
			r.setRoutes(j.routes)
		}
		if changed || due || !r.measured {
			r.measured = true
			found := r.measure(interval)
			_ = w.server.host.Do(ctx, func() { j.traffic = found }) // It fails only when the daemon stops.
		}
		if j.schedule != nil {
			w.revise(ctx, j, r)
		}
	}
	w.records = records
	if routesChanged {
		w.saveRoutes(boxes)
	}
	if due {
		w.saveTraffic()
	}
}

func (r *record) measure(interval time.Duration) traffic {
	var total, direct float64
	for _, f := range r.memory.Flows() {
		total += f.Bytes
		if r.isOffloaded(f.To) {
			direct += f.Bytes
		}
	}
	if total == 0 {
		return traffic{}
	}
	return traffic{direct / total, 8 * (total - direct) / interval.Seconds()}
}

// revise copies the table a part at a time, so that the loop is never held up for
// long. The copy need not be of one moment: the schedule checks each route as it goes out.
func (w *worker) revise(ctx context.Context, j job, r *record) {
	var routes []optimizer.Route
	flows := r.memory.Flows()
	if j.room > 0 && len(flows) == 0 && len(j.current) <= j.room {
		return
	}
	if j.room > 0 {
		var snapshot view.Snapshot
		for more := true; more; {
			if w.server.host.Do(ctx, func() { more = j.view.CopyMore(&snapshot) }) != nil {
				return
			}
		}
		routes = r.reviser.Revise(optimizer.Revision{Table: snapshot.Table, Traffic: flows, Sample: r.memory.Sample(), Current: j.current, Budget: j.room})
	}
	_ = w.server.host.Do(ctx, func() { // It fails only when the daemon stops.
		if j.target.schedule == j.schedule && j.target.room() == j.room {
			j.schedule.Plan(routes)
		}
	})
}

// stop stores the latest routes. It runs once the worker's goroutine and the loop have ended.
func (w *worker) stop() {
	for key, t := range w.server.targets {
		w.record(key).routes = t.routes()
	}
	w.saveRoutes(w.server.boxes)
}
