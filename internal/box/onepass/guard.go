package onepass

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/box/tun"
	"github.com/asnfwd/asnfwd/internal/linux/nft"
)

// guardQueue brings the packets for the machine itself, as a wire carries them.
const guardQueue = headerQueues + mostWorkers

// guard shows the filter rules the packets for the machine's own addresses, which
// otherwise never reach the daemon. It is for ports that run no BPF program, and
// works whether or not the rest of the path is on.
type guard struct {
	Worker
	owner   *nft.Conn
	queue   *queue
	serving sync.WaitGroup
	links   []int
}

func (g *guard) choose(q question) answer {
	dropped := tun.HasHeader(q.data) && g.Begin(q.data) != nil && g.Drops(acl.Arrival{Start: q.data, Link: q.input})
	return answer{mark: q.mark, accept: !dropped}
}

// Guard sets the interfaces whose packets for the machine meet the filter rules.
func (p *Path) Guard(links []int) (err error) {
	if len(links) == 0 {
		p.stopGuard()
		return nil
	}
	if p.guard == nil {
		err = p.startGuard()
	}
	if err == nil && !slices.Equal(links, p.guard.links) {
		err = p.guard.write(links)
	}
	return err
}

func (p *Path) startGuard() (err error) {
	g := &guard{}
	if g.queue, err = openQueue(binding{guardQueue, 0xffff, 0}); err != nil {
		return err
	}
	if g.owner, err = nft.Open(); err != nil {
		return errors.Join(err, g.queue.file.Close())
	}
	if g.Worker, err = p.newWorker(); err != nil {
		g.owner.Close()
		return errors.Join(err, g.queue.file.Close())
	}
	g.serving.Go(func() { g.queue.serve(g, &p.overflow) })
	p.guard = g
	return nil
}

func (g *guard) write(links []int) (err error) {
	const name = "asnfwd_filter"
	forMachine := nft.Equals(&expr.Fib{Register: 1, FlagDADDR: true, ResultADDRTYPE: true}, nft.Word(unix.RTN_LOCAL)...)
	for _, queue := range []func(base, count uint16) nft.Statement{nftQueue, xtQueue} {
		b := &batch{}
		for _, family := range []byte{unix.NFPROTO_IPV4, unix.NFPROTO_IPV6} {
			b.Reset(nft.Table{Family: family, Name: name, Owned: true})
			b.BaseChain(arrivalChain, unix.NF_INET_PRE_ROUTING, first-1)
			for _, link := range links {
				b.rule(arrivalChain, is(expr.MetaKeyIIF, uint32(link)), forMachine, queue(guardQueue, 1))
			}
		}
		// The kernel answers ENOENT to a statement that it lacks.
		if err = g.owner.Commit(&b.Batch); !errors.Is(err, unix.ENOENT) {
			break
		}
	}
	if err != nil {
		return fmt.Errorf("writing the nftables tables %q: %w", name, err)
	}
	g.links = links
	return nil
}

func (p *Path) stopGuard() {
	g := p.guard
	if g == nil {
		return
	}
	_ = g.write(nil) // If this fails, the waiting packets are lost and no more.
	g.queue.stop()
	g.serving.Wait()
	g.owner.Close()
	_ = g.queue.file.Close()
	g.Close()
	p.guard = nil
}
