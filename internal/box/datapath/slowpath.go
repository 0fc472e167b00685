package datapath

import (
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/local"
	"github.com/asnfwd/asnfwd/internal/box/onepass"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/internal/box/worker"
)

const (
	// icmpLink takes the ICMP errors that the kernel makes.
	icmpLink = ports.OwnPrefix + "-icmp"

	mostQueues = 8
	// The slots after the first widePorts have one queue each, which bounds the
	// descriptors and the memory that many ports take.
	widePorts = 16
)

func tunName(port int) string { return ports.OwnPrefix + strconv.Itoa(port) }

func errNameTaken(name string) error {
	return fmt.Errorf("box: an interface %s exists, and the box needs that name; delete or rename it", name)
}

// slowPath is our own links and the workers that serve them: a TUN link for
// each slot, with a worker on each of its queues. The link of a port that has gone
// waits for the next port.
type slowPath struct {
	lock *tun.Queue // of icmpLink

	// Interface indexes; icmp is 0 while the rest is not all there.
	icmp, returnTx int
	tuns           []int
	tenants        []tenant // by slot

	queues  []*tun.Queue // but for lock
	workers []*worker.Worker
	// serving waits for the workers of queues, and servingLock for that of lock.
	serving, servingLock sync.WaitGroup
	// path gives packets one pass through netfilter. onePass is set while it does.
	path    *onepass.Path
	onePass *kernel.OnePass
	// local takes the machine's own packets.
	local *local.Path
	// queued is worker.Shared.Queued.
	queued []atomic.Uint64

	// What the workers that have ended counted.
	pastTaken []uint64
	past      worker.Totals
}

// tenant is the port in a slot, and what the slot had counted when that port came.
type tenant struct {
	name        string
	takenBefore uint64
}

// ensure makes our links: for new ports, and again if someone has deleted one. It reports whether
// it did.
func (s *slowPath) ensure(d *Datapath) (made bool, err error) {
	v := d.view.Load()
	whole := s.icmp != 0
	for _, index := range append([]int{s.icmp, s.returnTx}, s.tuns...) {
		whole = whole && ports.LinkAt(v.links, index).Index != 0
	}
	if whole {
		made = len(v.slots) > len(s.tuns)
		return made, errors.Join(s.repair(v), s.admit(d, v.slots))
	}
	if len(s.workers) > 0 {
		s.stop()
	}
	if s.lock == nil {
		if s.lock, err = takeLock(); err != nil {
			return false, err
		}
	}
	if err := s.start(d); err != nil {
		return true, err
	}
	return true, s.admit(d, v.slots)
}

// repair undoes what others may do to any link, as udev does to a new one.
func (s *slowPath) repair(v *view) (err error) {
	for _, l := range v.links {
		switch {
		case l.Name == kernel.ReturnRx && (l.StrictSource || !l.Forwarding || len(l.Addresses) == 0):
			_, failed := kernel.PrepareReturn()
			err = errors.Join(err, failed)
		case ports.IsOwn(l) && !l.Enabled:
			err = errors.Join(err, kernel.Enable(l.Index))
		}
	}
	return err
}

func (s *slowPath) start(d *Datapath) (err error) {
	if s.returnTx, err = kernel.PrepareReturn(); err != nil {
		return err
	}
	if s.path == nil {
		s.queued = make([]atomic.Uint64, ports.MaxSlots)
		d.shared.Queued = s.queued
		for _, f := range d.families {
			d.shared.Families = append(d.shared.Families, worker.NewFamily(f.locators, f.table, &f.discards))
		}
		s.path = onepass.New(func() (onepass.Worker, error) { return s.newWorker(d, worker.NoPort) })
		if s.local, err = local.New(func() (*worker.Worker, error) { return s.newWorker(d, worker.LocalPort) }); err != nil {
			return err
		}
	}
	s.icmp, err = s.serve(d, icmpLink, worker.NoPort, &s.servingLock, s.lock)
	return err
}

// admit gives each slot its TUN link, and starts a new port's count from zero.
func (s *slowPath) admit(d *Datapath, slots ports.Slots) error {
	s.tenants = append(s.tenants, make([]tenant, len(slots)-len(s.tenants))...)
	taken := s.taken()
	for slot, name := range slots {
		if s.tenants[slot].name != name {
			s.tenants[slot] = tenant{name, taken[slot]}
		}
	}
	for slot := len(s.tuns); slot < len(slots); slot++ {
		queues := min(runtime.GOMAXPROCS(0), mostQueues)
		if slot >= widePorts {
			queues = 1
		}
		index, err := s.addLink(d, tunName(slot), slot, queues)
		if err != nil {
			return err
		}
		s.tuns = append(s.tuns, index)
	}
	return nil
}

// addLink makes a TUN link with workers for a port, and returns its index.
func (s *slowPath) addLink(d *Datapath, name string, port, count int) (int, error) {
	queues, err := tun.Create(name, count)
	if errors.Is(err, unix.EBUSY) {
		return 0, errNameTaken(name)
	} else if err != nil {
		return 0, err
	}
	if len(queues) > 1 && kernel.HasCapability(unix.CAP_BPF) {
		_ = queues[0].Steer() // or else the kernel's hash serves
	}
	index, err := s.serve(d, name, port, &s.serving, queues...)
	if err != nil {
		for _, q := range queues {
			_ = q.Close() // The next attempt needs the name.
		}
		return 0, err
	}
	s.queues = append(s.queues, queues...)
	return index, nil
}

func (s *slowPath) serve(d *Datapath, name string, port int, group *sync.WaitGroup, queues ...*tun.Queue) (int, error) {
	for _, q := range queues {
		w, err := s.newWorker(d, port)
		if err != nil {
			return 0, err
		}
		group.Go(func() {
			defer w.Close()
			if err := q.Serve(w); err != nil {
				d.options.Log.Warn("a TUN link of the box was taken away", "link", name, "error", err)
			}
		})
	}
	return kernel.PrepareTUN(name)
}

func (s *slowPath) newWorker(d *Datapath, port int) (*worker.Worker, error) {
	w, err := worker.New(&d.shared, port, s.returnTx)
	if err == nil {
		s.workers = append(s.workers, w)
	}
	return w, err
}

// finish removes the ports' TUN links, and forwards what was waiting in them.
func (s *slowPath) finish() {
	if s.path != nil {
		s.path.Stop()
		_ = s.path.Guard(nil) // Turning it off cannot fail.
		_ = s.local.Stop()    // Rules that stay lead to an empty table, and `asnfwd cleanup` removes them.
	}
	// Deleting a link takes the kernel a while; those waits can overlap.
	var closing sync.WaitGroup
	for _, q := range s.queues {
		closing.Go(func() { _ = q.Close() })
	}
	closing.Wait()
	s.serving.Wait()
}

// stop removes every TUN link, and so gives up the lock.
func (s *slowPath) stop() {
	s.finish()
	if s.lock != nil {
		_ = s.lock.Close()
	}
	s.servingLock.Wait()
	s.past, s.pastTaken = s.counters(), s.taken()
	for i := range s.queued {
		s.queued[i].Store(0)
	}
	s.icmp, s.lock, s.queues, s.workers, s.tuns = 0, nil, nil, nil, nil
}

func (s *slowPath) counters() worker.Totals {
	totals := s.past
	for _, w := range s.workers {
		w.AddCounters(&totals)
	}
	return totals
}

// taken returns how many packets each port's TUN link has brought.
func (s *slowPath) taken() []uint64 {
	totals := make([]uint64, len(s.tenants))
	copy(totals, s.pastTaken)
	for i := range totals {
		totals[i] += s.queued[i].Load()
	}
	for _, w := range s.workers {
		w.AddTaken(totals)
	}
	return totals
}
