package node

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/fabric/ether"
	"github.com/asnfwd/asnfwd/internal/features/fabric/forward"
	"github.com/asnfwd/asnfwd/internal/features/fabric/lldp"
	"github.com/asnfwd/asnfwd/internal/features/fabric/message"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
	"github.com/asnfwd/asnfwd/internal/linux"
	"github.com/asnfwd/asnfwd/internal/wake"
)

// listenTime is how long a starting node waits for a link to answer.
const listenTime = 3 * lldp.Interval

var broadcast = ether.MAC{255, 255, 255, 255, 255, 255}

type forwardPort = forward.Port

type port struct {
	lldp.Port
	forwardPort
	// shaped says that the operator has given the port a qdisc or egress filters,
	// and filtered ingress filters. XDP bypasses them all.
	shaped, filtered bool
	// seen is set once the kernel has reported the interface.
	seen bool
	// view is the link as it was last judged, without its capacity and rate.
	view           message.Port
	capacity, rate float64
	sent           uint64
}

// CheckPorts finds the interfaces that a key of the configuration names.
func CheckPorts(key string, names []string) ([]netlink.Link, error) {
	var ports []netlink.Link
	for _, name := range names {
		link, err := netlink.LinkByName(name)
		switch {
		case err != nil:
			links, _ := linux.Consistent(netlink.LinkList)
			var found []string
			for _, l := range links {
				if l.Attrs().EncapType == "ether" {
					found = append(found, l.Attrs().Name)
				}
			}
			return nil, fmt.Errorf("%s: no interface %q (found: %s); name one of those, or create it first", key, name, cmp.Or(strings.Join(found, ", "), "none"))
		case link.Attrs().EncapType != "ether":
			return nil, fmt.Errorf("%s: %s is not an Ethernet interface, which labels need", key, name)
		case link.Attrs().MasterIndex != 0 && (link.Attrs().Slave == nil || link.Attrs().Slave.SlaveType() != "vrf"):
			return nil, fmt.Errorf("%s: %s is part of a bridge or a bond, which takes its frames; name an interface that is not", key, name)
		}
		ports = append(ports, link)
	}
	return ports, nil
}

// followLinks keeps the state of the ports up to date until the context ends.
func (n *node) followLinks(ctx context.Context) {
	for retry := time.Duration(0); wake.Sleep(ctx, retry, nil); retry = lldp.Interval {
		watcher, err := linux.WatchLinks(n.followLink)
		n.recordResult("following the ports", err)
		if err == nil {
			<-ctx.Done()
			watcher.Close()
		}
	}
}

func (n *node) followLink(a *netlink.LinkAttrs, gone bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	for _, p := range n.ports {
		before := p.forwardPort
		switch {
		case !gone && a.Name == p.Self.Port && len(a.HardwareAddr) == len(p.MAC):
			const up = unix.IFF_UP | unix.IFF_LOWER_UP
			p.Index, p.MAC, p.MTU, p.Up, p.seen = a.Index, ether.MAC(a.HardwareAddr), min(a.MTU, 0xffff), a.RawFlags&up == up, true
		case a.Index == p.Index:
			p.forwardPort = forward.Port{}
		}
		if p.forwardPort == before {
			continue
		}
		p.Self.MAC, p.Self.MTU = p.MAC, uint16(p.MTU)
		p.SetCarrier(p.Up)
		if p.Index != before.Index && p.Index != 0 {
			go n.socket.JoinGroup(p.Index, lldp.Group) //nolint:errcheck // It waits for the routing lock, and fails only if the link has gone again.
		}
		n.updateLinks(now)
		n.sendHello(p, now)
		wake.Signal(n.resurvey)
	}
}

// surveyDrivers asks which ports take XDP frames. For a veth that depends on
// the peer, and nothing announces a change.
func (n *node) surveyDrivers() {
	for _, p := range n.ports {
		n.mu.Lock()
		index := p.Index
		n.mu.Unlock()
		features, err := kernel.ReadXDPFeatures(index)
		tc, _ := kernel.ReadTrafficControl([]int{index})
		n.mu.Lock()
		p.shaped, p.filtered = tc[index].Qdisc != "" || len(tc[index].Egress) > 0, len(tc[index].Ingress) > 0
		// Before Linux 6.3 the kernel cannot tell, so `datapath: xdp` is taken on trust.
		p.TakesXDP, p.TakesMultiBuffer = features.Transmits || err != nil && n.options.Datapath == xdp, features.MultiBuffer
		if p.shaped && n.options.Datapath != xdp {
			p.TakesXDP = false // The portable way leads through the qdisc.
		}
		n.updateLinks(time.Now())
		n.mu.Unlock()
	}
}

// hear handles LLDP frames. It ignores those from interfaces that are not ports.
func (n *node) hear(from int, buf []byte) ([]byte, int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	i := slices.IndexFunc(n.ports, func(p *port) bool { return p.Index == from })
	if h, ok := lldp.Parse(buf[ether.Headroom:]); ok && i >= 0 && config.CheckName(h.Node) == nil && utf8.ValidString(h.Port) {
		now := time.Now()
		if n.ports[i].Hear(h, now) {
			n.sendHello(n.ports[i], now)
		}
		n.updateLinks(now)
	}
	return nil, 0
}

func (n *node) sendHello(p *port, now time.Time) {
	// A send error needs no handling: the neighbor's hold time covers it.
	if p.Up {
		_ = n.socket.Send(p.Index, p.Hello(now))
		echo := p.Echo(now)
		if echo != nil && !p.Self.Leaving {
			_ = n.socket.Send(p.Index, echo)
		}
	}
}

// sendHellos sends the hellos, and measures the ports' rates.
func (n *node) sendHellos(ctx context.Context) {
	sampled := time.Now()
	for wake.Sleep(ctx, lldp.Interval, nil) {
		n.mu.Lock()
		now := time.Now()
		n.updateLinks(now)
		for _, p := range n.ports {
			n.sendHello(p, now)
		}
		elapsed := now.Sub(sampled)
		if elapsed >= message.Interval {
			totals := n.forwarder.Totals()
			for i, p := range n.ports {
				p.rate, p.sent = rate(totals.Bytes[i+1]-p.sent, elapsed), totals.Bytes[i+1]
			}
			sampled = now
			wake.Signal(n.changed)
		}
		n.mu.Unlock()
	}
}

func rate(bytes uint64, in time.Duration) float64 {
	return float64(uint64(float64(bytes) * 8 / in.Seconds()))
}

// updateLinks brings the forwarder and the report up to date with the ports.
func (n *node) updateLinks(now time.Time) {
	stall := now.Sub(n.judged) - 2*lldp.Interval
	n.judged = now
	answered, changed := true, false
	ports := make([]forward.Port, len(n.ports))
	for i, p := range n.ports {
		if stall > 0 {
			p.Excuse(stall)
		}
		view := message.Port{Name: p.Self.Port, Cost: int(p.Self.Cost), MTU: p.MTU}
		view.State, view.Reason = lldp.Down, "is missing"
		if p.seen {
			view.State, view.Reason = p.Judge(now)
			view.Damped = view.State == lldp.Flapping && p.Working()
		}
		// The link is point to point, so a broadcast reaches only the neighbor.
		ports[i] = p.forwardPort
		ports[i].Peer = broadcast
		if h, ok := p.Port.Peer(); ok {
			ports[i].Peer = h.MAC
			view.Peer = message.Peer{
				End: topology.End{Node: h.Node, Port: int(h.Self.Number)}, PortName: h.Port, ID: netip.AddrFrom4(h.Self.Router),
				Box: h.Box, Key: h.Key, Cost: int(h.Cost), MTU: int(h.MTU),
			}
		}
		n.logLink(p.view, view)
		answered = answered && p.seen && (view.State == lldp.Up || !p.Up)
		changed, p.view = changed || view != p.view, view
	}
	n.recordResultLocked("giving the XDP program its ports", n.forwarder.SetPorts(ports))
	if !n.listened && (answered || now.Sub(n.began) > listenTime) {
		n.listened, changed = true, true
		for _, p := range n.ports {
			p.Self.Starting = false
		}
		wake.Signal(n.resurvey)
	}
	if changed {
		wake.Signal(n.linksChanged)
		wake.Signal(n.changed)
	}
}

func (n *node) logLink(was, now message.Port) {
	switch {
	case now.State == was.State:
	case now.State == lldp.Up:
		n.options.Log.Info("a link of the fabric is up", "port", now.Name, "neighbor", now.Peer.Node)
	case was.State == lldp.Up || now.State == lldp.Miswired:
		n.options.Log.Warn("a link of the fabric is not used", "port", now.Name, "neighbor", now.Peer.Node, "state", now.State, "reason", "it "+now.Reason)
	}
}
