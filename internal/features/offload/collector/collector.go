package collector

import (
	"errors"
	"net"
	"net/netip"
	"sync"

	"github.com/asnfwd/asnfwd/internal/features/offload/demand"
)

// receiveBuffer takes the burst with which a router empties its flow cache.
const receiveBuffer = 8 << 20

// Counts are what a router has sent since the daemon started.
type Counts struct {
	// Samples has the count of IPv4 and that of IPv6.
	Samples [2]uint64
	Bad     uint64
	// LastError says what was wrong with the latest datagram, if anything.
	LastError string
}

type router struct {
	Counts
	tallies [2]*demand.Tally
}

func (r *router) count(to netip.Addr, bytes float64) {
	family := 0
	if to.Is6() {
		family = 1
	}
	if r.tallies[family] == nil {
		r.tallies[family] = demand.NewTally(demand.Limit)
	}
	r.Samples[family]++
	r.tallies[family].Add(to, bytes)
}

type source struct {
	router   netip.Addr
	exporter *Exporter
}

// Collector listens for the datagrams of some routers. Listen and Close belong to
// one goroutine, and any may call the other methods. The zero value is ready.
type Collector struct {
	address netip.AddrPort
	socket  *net.UDPConn
	reading sync.WaitGroup

	// mu is held while a datagram is decoded, which can take long if a tally is full.
	mu      sync.Mutex
	routers map[netip.Addr]*router
	sources map[netip.Addr]source

	// The counts have a lock of their own, so that reading them never waits for that.
	countsMu  sync.Mutex
	counts    map[netip.Addr]Counts
	strangers uint64
	stranger  netip.Addr
}

// Listen moves the collector to an address, or stops it if that is unset.
func (c *Collector) Listen(address netip.AddrPort) error {
	if address == c.address {
		return nil
	}
	c.Close()
	if !address.IsValid() {
		return nil
	}
	socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
	if err != nil {
		return err
	}
	_ = socket.SetReadBuffer(receiveBuffer) // The kernel may allow less.
	c.address, c.socket = address, socket
	c.reading.Go(func() {
		datagram := make([]byte, 1<<16)
		for {
			n, from, err := socket.ReadFromUDPAddrPort(datagram)
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err == nil {
				c.receive(from.Addr().Unmap().WithZone(""), datagram[:n])
			}
		}
	})
	return nil
}

// Close stops listening. The counts and templates stay.
func (c *Collector) Close() {
	if c.socket != nil {
		_ = c.socket.Close()
		c.reading.Wait()
	}
	c.address, c.socket = netip.AddrPort{}, nil
}

// SetSources says which router each source address belongs to. Datagrams from any
// other address are only counted.
func (c *Collector) SetSources(routerOf map[netip.Addr]netip.Addr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	routers, sources := map[netip.Addr]*router{}, map[netip.Addr]source{}
	for from, name := range routerOf {
		if routers[name] == nil {
			routers[name] = c.routers[name]
		}
		if routers[name] == nil {
			routers[name] = new(router)
		}
		sources[from] = c.sources[from]
		if sources[from].router != name {
			sources[from] = source{name, NewExporter(routers[name].count)}
		}
	}
	c.routers, c.sources = routers, sources
	c.publishCounts()
}

func (c *Collector) publishCounts() {
	c.countsMu.Lock()
	defer c.countsMu.Unlock()
	if c.counts == nil {
		c.counts = map[netip.Addr]Counts{}
	}
	clear(c.counts)
	for name, r := range c.routers {
		c.counts[name] = r.Counts
	}
}

func (c *Collector) receive(from netip.Addr, datagram []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s, known := c.sources[from]
	if !known {
		c.countsMu.Lock()
		c.strangers, c.stranger = c.strangers+1, from
		c.countsMu.Unlock()
		return
	}
	r := c.routers[s.router]
	r.LastError = ""
	if err := s.exporter.Decode(datagram); err != nil {
		r.Bad, r.LastError = r.Bad+1, err.Error()
	}
	c.publishCounts()
}

// Take ends an interval, and returns each router's traffic in it: that of IPv4 and
// that of IPv6, each nil if there was none.
func (c *Collector) Take() map[netip.Addr][2]*demand.Tally {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range c.sources {
		s.exporter.Flush()
	}
	c.publishCounts()
	taken := map[netip.Addr][2]*demand.Tally{}
	for name, r := range c.routers {
		taken[name], r.tallies = r.tallies, [2]*demand.Tally{}
	}
	return taken
}

// Counts returns those of one router.
func (c *Collector) Counts(name netip.Addr) Counts {
	c.countsMu.Lock()
	defer c.countsMu.Unlock()
	return c.counts[name]
}

// Strangers returns how many datagrams came from unknown addresses, and the latest of those.
func (c *Collector) Strangers() (uint64, netip.Addr) {
	c.countsMu.Lock()
	defer c.countsMu.Unlock()
	return c.strangers, c.stranger
}
