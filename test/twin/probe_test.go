package twin

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"
)

// trial is a packet from one node to one address.
type trial struct {
	from string
	// router is the first on its way that has the table in the judge.
	router string
	to     netip.Addr
}

const (
	probePort = 7000
	// quiet is how long nothing must have arrived before the rest counts as lost.
	// A packet that is merely late makes a difference, and so another round.
	quiet = 60 * time.Millisecond
	lost  = "lost"
)

// probes sends every trial's packet, a round at a time. Unlike a lab.Stream it
// keeps its sockets, and does not wait long for what is lost, as much here is.
type probes struct {
	trials  []trial
	senders map[string]*net.UDPConn

	mu    sync.Mutex
	round uint32
	fates []string
	last  time.Time
}

func newProbes(t *testing.T, n *network) *probes {
	p := &probes{senders: map[string]*net.UDPConn{}}
	everywhere := "0.0.0.0:"
	if len(n.Families()) > 1 {
		everywhere = "[::]:"
	}
	addSender := func(from, router string) {
		p.senders[from] = n.Node(from).ListenUDP(everywhere + "0")
		for _, f := range n.families {
			for _, to := range destinations(f) {
				p.trials = append(p.trials, trial{from, router, to})
			}
		}
	}
	for _, i := range sites {
		addSender(fmt.Sprint("host", i), fmt.Sprint("core", i))
		addSender(fmt.Sprint("local", i), fmt.Sprint("border", i))
	}
	for _, a := range additions {
		addSender(a.sender, a.router)
	}
	var readers sync.WaitGroup
	t.Cleanup(readers.Wait) // after the sockets have closed
	for _, s := range sinks {
		conn := n.Node(s.name).ListenUDP(fmt.Sprint(everywhere, probePort))
		readers.Go(func() { p.receive(s.name, conn) })
	}
	return p
}

func (p *probes) receive(node string, conn *net.UDPConn) {
	var payload [8]byte
	for {
		if _, err := conn.Read(payload[:]); err != nil {
			return
		}
		p.mu.Lock()
		i := binary.BigEndian.Uint32(payload[4:])
		if binary.BigEndian.Uint32(payload[:]) == p.round {
			p.last = time.Now()
			if p.fates[i] == lost {
				p.fates[i] = node
			} else {
				p.fates[i] += " and " + node
			}
		}
		p.mu.Unlock()
	}
}

// run returns where each trial's packet came out.
func (p *probes) run() []string {
	fates := make([]string, len(p.trials))
	for i := range fates {
		fates[i] = lost
	}
	p.mu.Lock()
	p.round++
	p.fates = fates
	payload := binary.BigEndian.AppendUint32(nil, p.round)
	p.mu.Unlock()
	for i, trial := range p.trials {
		// A packet that cannot be sent is lost.
		_, _ = p.senders[trial.from].WriteToUDPAddrPort(binary.BigEndian.AppendUint32(payload, uint32(i)), netip.AddrPortFrom(trial.to, probePort))
	}
	for {
		time.Sleep(quiet)
		p.mu.Lock()
		over := time.Since(p.last) >= quiet
		if over {
			p.round++ // so that fates stays as it is
		}
		p.mu.Unlock()
		if over {
			return fates
		}
	}
}
