package onepass

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"reflect"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/sampler"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/internal/linux/nft"
	"github.com/asnfwd/asnfwd/translate"
)

const egressPrefix = "asnfwd-out"

// Port is a link whose packets the box takes.
type Port struct {
	Name             string
	Index, Slot, MTU int
	Side             translate.Side
	// MAC is nil on anything but Ethernet.
	MAC    net.HardwareAddr
	Bridge bool
}

// Config is all that the path depends on.
type Config struct {
	Ports []Port
	// Ranges has the locator range of each family that is on.
	Ranges []netip.Prefix
	// Rules are the operator's routing rules, in order.
	Rules []kernel.Rule
	// NAT, Rewrites and Flowtable are as in transit.Setup.
	NAT, Rewrites, Flowtable bool
	ClampMSS                 bool
}

// Worker is the box as one goroutine sees it. Begin starts each packet, and the
// calls that follow are about that packet's family.
type Worker interface {
	// Begin returns the packet logic, or nil if the box leaves the family alone.
	Begin(packet []byte) *translate.Box
	// Drops applies the filter rules, and counts what they drop.
	Drops(acl.Arrival) bool
	// Admit counts packets as taken from a port, and checks their source.
	Admit(slot int, packet []byte, packets int) bool
	// PlainMark returns the mark for a ByRoute or ToExit result, and LocatorMark
	// that for a packet which is to be translated. 0 means that there is no route.
	PlainMark(r *translate.Result) uint32
	LocatorMark(locator netip.Addr) uint32
	// Reject answers a packet's source.
	Reject(r *translate.Result)
	// Record raises a result's counters and its target's traffic.
	Record(r *translate.Result, packets int)
	Count(c translate.Counter, packets int)
	// PickSample comes before Begin, and reports whether a packet is a sample. If so,
	// FinishSample follows its verdict, with any drop that has not been counted.
	PickSample(a sampler.Arrival, aggregate bool) bool
	FinishSample(more translate.Counters)
	// Lost counts packets that the kernel would not send.
	Lost(packets int)
	// Flush ends a batch of packets.
	Flush()
	Close()
}

// Path is the tables, queues and links that give packets one pass. Its methods
// belong to one goroutine at a time.
type Path struct {
	newWorker func() (Worker, error)
	workers   int

	// owner is the socket that the tables live and die with. It is nil while the
	// path is off.
	owner   *nft.Conn
	written Config
	queues  []*queue
	serving sync.WaitGroup
	egress  map[int]*egressLink // by the port's index
	ports   atomic.Pointer[map[int]Port]

	// guard is nil while it is off.
	guard *guard

	overflow atomic.Uint64

	failure  error
	retryAt  time.Time
	patience time.Duration
}

// New returns a Path that is off.
func New(newWorker func() (Worker, error)) *Path {
	return &Path{newWorker: newWorker, workers: min(runtime.GOMAXPROCS(0), mostWorkers), egress: map[int]*egressLink{}}
}

// Overflow returns the number of packets that came faster than the daemon chose
// their routes.
func (p *Path) Overflow() uint64 { return p.overflow.Load() }

// Owns reports whether a link is one of the path's TUN links.
func (p *Path) Owns(index int) bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(p.egress)), func(l *egressLink) bool { return l.index == index })
}

// Set starts the path or brings it up to date. After an error it is off, and for a
// while Set only repeats that error: each attempt makes and deletes links, which
// would have the caller try again without end on a kernel that lacks something.
func (p *Path) Set(c Config) error {
	if p.failure != nil && time.Now().Before(p.retryAt) {
		return p.failure
	}
	p.failure = p.set(c)
	if p.failure == nil {
		p.patience = 0
		return nil
	}
	p.Stop()
	p.patience = min(max(2*p.patience, 100*time.Millisecond), 5*time.Minute)
	p.retryAt = time.Now().Add(p.patience)
	return p.failure
}

func (p *Path) set(c Config) error {
	ports := map[int]Port{}
	for _, port := range c.Ports {
		ports[port.Index] = port
	}
	p.ports.Store(&ports)
	if p.owner == nil {
		if err := p.start(); err != nil {
			return err
		}
	}
	changed, err := p.setEgress(ports)
	if err != nil || !changed && reflect.DeepEqual(c, p.written) {
		return err
	}
	for _, queue := range []func(base, count uint16) nft.Statement{nftQueue, xtQueue} {
		b := &batch{}
		for _, locators := range c.Ranges {
			ipTable{b, c, locators, func(base uint16) nft.Statement { return queue(base, uint16(p.workers)) }}.write()
		}
		// Removing a hook drops the packets in every queue, so that is not done idly.
		if changed || c.Flowtable != p.written.Flowtable || c.Flowtable && !reflect.DeepEqual(c.Ports, p.written.Ports) {
			writeEgressTable(b, c, p.egress)
		}
		// The kernel answers ENOENT to a statement that it lacks.
		if err = p.owner.Commit(&b.Batch); !errors.Is(err, unix.ENOENT) {
			break
		}
	}
	p.written = c
	if err != nil {
		return fmt.Errorf("writing the nftables tables %q: %w", tableName, err)
	}
	return nil
}

func (p *Path) start() (err error) {
	if p.owner, err = nft.Open(); err != nil {
		return err
	}
	for i := range p.workers {
		q, err := openQueue(binding{wholeQueues + uint16(i), 0xffff, 0}, binding{headerQueues + uint16(i), headerBytes, flagGSO})
		if err != nil {
			return err
		}
		p.queues = append(p.queues, q)
		w, err := p.newWorker()
		if err != nil {
			return err
		}
		p.serving.Go(func() {
			defer w.Close()
			q.serve(&chooser{Worker: w, ports: &p.ports, buf: make([]byte, tun.Headroom+tun.MaxPacket)}, &p.overflow)
		})
	}
	return nil
}

// setEgress gives each core port an egressLink, and reports whether any came or went.
func (p *Path) setEgress(ports map[int]Port) (changed bool, err error) {
	for index, link := range p.egress {
		if port, stays := ports[index]; !stays || !link.intact(port) {
			link.close()
			delete(p.egress, index)
			changed = true
		}
	}
	for _, index := range slices.Sorted(maps.Keys(ports)) {
		if ports[index].Side != translate.Core || p.egress[index] != nil {
			continue
		}
		// Take the first name that is free.
		var link *egressLink
		for number := 0; link == nil; number++ {
			if link, err = p.openEgress(ports[index], number); err != nil && !errors.Is(err, unix.EBUSY) {
				return changed, err
			}
		}
		p.egress[index], changed = link, true
	}
	return changed, nil
}

// Stop turns the path off, and removes all that it made. Packets that are on their
// way through it are forwarded first.
func (p *Path) Stop() {
	if p.owner == nil {
		return
	}
	b := &batch{}
	for _, locators := range p.written.Ranges {
		b.FlushChain(table(tableFamily(locators)), arrivalChain)
	}
	_ = p.owner.Commit(&b.Batch) // If this fails, the waiting packets are lost and no more.
	for _, q := range p.queues {
		q.stop()
	}
	p.serving.Wait()
	p.owner.Close()
	for _, q := range p.queues {
		_ = q.file.Close()
	}
	for _, link := range p.egress {
		link.close()
	}
	clear(p.egress)
	p.owner, p.queues, p.written = nil, nil, Config{}
}
