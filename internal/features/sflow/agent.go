package sflow

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/sampler"
)

const (
	// maxSampleBytes of samples, with the headers of sFlow, UDP and IPv6, fit an MTU of 1400.
	maxSampleBytes = 1300
	// flushInterval is the longest that a sample waits for its datagram to fill.
	flushInterval   = 250 * time.Millisecond
	counterInterval = 20 * time.Second
)

// agent packs samples into datagrams and sends them. Any goroutine may call it,
// and none of its methods waits for the network.
type agent struct {
	started time.Time

	mu sync.Mutex
	// routerID is unset, and ownAS is 0, on a box without BGP.
	routerID   netip.Addr
	ownAS      uint32
	collectors []*collector
	sources    map[int]*source // by interface index
	// pending holds this many samples for the next datagram.
	pending        xdr
	pendingSamples int
	datagram       xdr
	samples, lost  uint64
}

func newAgent() *agent { return &agent{started: time.Now(), sources: map[int]*source{}} }

// configure keeps the sockets and sequence numbers of the collectors that stay.
func (a *agent) configure(addresses []netip.AddrPort, routerID netip.Addr, ownAS uint32) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.flush(len(a.pending))
	before := a.collectors
	a.routerID, a.ownAS, a.collectors = routerID, ownAS, nil
	for _, address := range addresses {
		c := &collector{address: address}
		at := slices.IndexFunc(before, func(c *collector) bool { return c.address == address })
		if at >= 0 {
			c = before[at]
			before = slices.Delete(before, at, at+1)
		}
		a.collectors = append(a.collectors, c)
	}
	for _, c := range before {
		c.close()
	}
}

func (a *agent) source(index int) *source {
	if a.sources[index] == nil {
		a.sources[index] = new(source)
	}
	return a.sources[index]
}

func (a *agent) addFlow(s *sampler.Sample) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.samples, a.lost = a.samples+1, a.lost+uint64(s.Lost)
	from := a.source(s.In)
	from.flows, from.pool, from.lost = from.flows+1, from.pool+s.Rate, from.lost+uint32(s.Lost)
	a.add(func() { a.pending.flowSample(from, s, a.ownAS) })
}

// add has write append one sample, and sends the earlier ones if it does not fit with them.
func (a *agent) add(write func()) {
	before := len(a.pending)
	write()
	if len(a.pending) > maxSampleBytes {
		a.flush(before)
	}
	a.pendingSamples++
}

// flush sends the samples that have been counted, which take this many bytes.
func (a *agent) flush(bytes int) {
	if a.pendingSamples == 0 {
		return
	}
	now := time.Now()
	for _, c := range a.collectors {
		c.sequence++
		local := c.connect(now)
		if !local.IsValid() {
			c.failed++
			continue
		}
		a.datagram = a.datagram[:0]
		a.datagram.datagramHeader(cmp.Or(a.routerID, local), c.sequence, now.Sub(a.started), a.pendingSamples)
		a.datagram = append(a.datagram, a.pending[:bytes]...)
		c.send(a.datagram, now)
	}
	a.pending, a.pendingSamples = slices.Delete(a.pending, 0, bytes), 0
}

// run sends the ports' counters, and the datagrams that are not full, until the context ends.
func (a *agent) run(ctx context.Context, present func() []ports.Port) {
	ticker := time.NewTicker(flushInterval)
	defer ticker.Stop()
	var polled time.Time
	for {
		var links []linkCounters
		if time.Since(polled) >= counterInterval {
			polled, links = time.Now(), readCounters(present())
		}
		a.tick(present(), links)
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func (a *agent) tick(present []ports.Port, links []linkCounters) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, l := range links {
		from := a.source(l.Index)
		from.counters++
		a.add(func() { a.pending.counterSample(from, l.LinkAttrs, l.speed) })
	}
	a.flush(len(a.pending))
	a.follow(present)
}

// follow takes the ports' MAC addresses, and forgets the ports that are gone.
func (a *agent) follow(present []ports.Port) {
	exists := make(map[int]bool, len(present))
	for _, p := range present {
		a.source(p.Index).mac, exists[p.Index] = p.MAC, true
	}
	maps.DeleteFunc(a.sources, func(index int, _ *source) bool { return !exists[index] })
}
