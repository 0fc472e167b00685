package bfd

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/check"
	"github.com/asnfwd/asnfwd/internal/box/datapath"
	"github.com/asnfwd/asnfwd/internal/features/bfd/paths"
	"github.com/asnfwd/asnfwd/internal/features/bfd/udp"
	"github.com/asnfwd/asnfwd/internal/wake"
)

// prober sends the path checks and reads their answers, on a goroutine of its
// own, so that they keep their timing while the daemon's loop is busy with a table.
type prober struct {
	datapath *datapath.Datapath
	// changed is signalled when a verdict or an MTU has changed.
	changed chan struct{}

	// mu guards the rest.
	mu      sync.Mutex
	monitor *paths.Monitor
	// refused counts what came to our port and was not the answer to a check.
	refused uint64
	fault   error
}

func newProber(d *datapath.Datapath, memory paths.Memory) *prober {
	return &prober{datapath: d, changed: make(chan struct{}, 1), monitor: paths.New(paths.Options{}, memory)}
}

func (p *prober) with(f func(*paths.Monitor)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f(p.monitor)
}

func (p *prober) configure(o paths.Options) { p.with(func(m *paths.Monitor) { m.Options = o }) }

func (p *prober) paths() (all []paths.Path) {
	p.with(func(m *paths.Monitor) { all = m.Paths() })
	return all
}

func (p *prober) run(ctx context.Context) {
	var sockets *sockets
	defer func() { sockets.close() }()
	for {
		var interval, wait time.Duration
		var idle bool
		p.with(func(m *paths.Monitor) { interval, wait, idle = m.Interval, m.AnswerWait(), m.Idle() })
		if !idle && sockets == nil {
			var err error
			sockets, err = openSockets(p.datapath)
			p.with(func(*paths.Monitor) { p.fault = err })
		}
		if !idle && sockets != nil {
			p.send(sockets)
			if !sleep(ctx, wait) {
				return
			}
			p.judge(sockets)
			interval -= wait
		}
		if !sleep(ctx, interval) {
			return
		}
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func (p *prober) send(s *sockets) {
	var probes []paths.Probe
	s.checks.Refresh()
	p.with(func(m *paths.Monitor) {
		m.Send(time.Now(), s.checks.Route, func(probe paths.Probe) { probes = append(probes, probe) })
	})
	for _, probe := range probes {
		s.checks.Send(probe.Nonce, probe.Locator, probe.Flow, probe.Size, s.answers.Port())
	}
}

func (p *prober) judge(s *sockets) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s.answers.Drain(func(d udp.Datagram) {
		answer, ok := check.ParseAnswer(d.Payload)
		if !ok || !s.checks.IsCorePort(d.Link) || !p.monitor.Answer(answer, d.Arrived) {
			p.refused++
		}
	})
	if p.monitor.Judge() {
		wake.Signal(p.changed)
	}
}

// sockets are opened when there is first something to check.
type sockets struct {
	checks  *datapath.CheckSender
	answers *udp.Socket
}

func openSockets(d *datapath.Datapath) (*sockets, error) {
	answers, err := udp.Listen(netip.AddrPortFrom(netip.Addr{}, check.Port))
	if err != nil {
		// Each check names the port for its answer, so any will do.
		answers, err = udp.Listen(netip.AddrPort{})
	}
	if err != nil {
		return nil, err
	}
	checks, err := d.NewCheckSender()
	if err != nil {
		answers.Close()
		return nil, err
	}
	return &sockets{checks, answers}, nil
}

func (s *sockets) close() {
	if s != nil {
		s.checks.Close()
		s.answers.Close()
	}
}
