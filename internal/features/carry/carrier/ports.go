package carrier

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/box/ports"
	"github.com/asnfwd/asnfwd/internal/linux"
	"github.com/asnfwd/asnfwd/translate"
)

// port is an edge port, or a vacant slot with no name.
type port struct {
	name string
	slot int
	// index, mac and socket are zero while the link is missing.
	index  int
	mac    net.HardwareAddr
	socket *linux.Socket

	// heard holds when the last beacon of each other port on the LAN came.
	heard map[beaconSender]time.Time
	// standby is set for the architectures that another port forwards on this LAN.
	standby map[*architecture]bool
}

func (p *port) write(frame []byte) error {
	return p.socket.SendWithin(writeTimeout, [][]byte{frame}, nil, nil)
}

// followLinks opens the edge ports that are new, and finds the core ports and our
// address on them. It returns a warning for whatever keeps frames from being carried.
func (c *Carrier) followLinks() (warnings []string) {
	links, err := kernel.Links()
	if err != nil {
		return []string{"box.carry: " + err.Error()}
	}
	clear(c.coreLinks)
	var addresses []netip.Addr
	for _, p := range c.findPorts(links) {
		switch {
		case p.Side == translate.Core:
			c.coreLinks[p.Index] = true
			for _, a := range p.Addresses {
				if p.Up && p.Carrier == "" {
					addresses = append(addresses, a.Addr())
				}
			}
		case p.Carrier == "":
			if err := c.attach(c.ports[p.Slot], p.Link); err != nil {
				warnings = append(warnings, fmt.Sprintf("box.carry: %s carries no frames: %v", p.Name, err))
			}
		}
	}
	// A router ID on the loopback outlasts any one core port. Elsewhere it may be
	// a management address, which the core does not reach.
	onLoopback := slices.ContainsFunc(links, func(l kernel.Link) bool {
		return l.Name == "lo" && slices.ContainsFunc(l.Addresses, func(a netip.Prefix) bool { return a.Addr() == c.hello.RouterID })
	})
	switch {
	case onLoopback || slices.Contains(addresses, c.hello.RouterID):
		c.hello.Address = c.hello.RouterID
	case len(addresses) > 0:
		c.hello.Address = addresses[0]
	default:
		warnings = append(warnings, "box.carry: no core port is up with an IPv4 address, so other boxes cannot send frames here")
	}
	return warnings
}

// findPorts returns the box's ports, and gives each edge port its place in c.ports.
func (c *Carrier) findPorts(links []kernel.Link) []ports.Port {
	all := ports.Find(*c.box.Load(), links)
	isEdge := func(p ports.Port) bool { return p.Side == translate.Edge }
	edge := slices.DeleteFunc(slices.Clone(all), func(p ports.Port) bool { return !isEdge(p) })
	c.slots = c.slots.Assign(edge)
	for slot, name := range c.slots {
		switch {
		case slot == len(c.ports):
			c.ports = append(c.ports, nil)
		case c.ports[slot].name == name:
			continue
		case c.ports[slot].socket != nil:
			_ = c.ports[slot].socket.Close()
		}
		c.ports[slot] = &port{name: name, slot: slot, heard: map[beaconSender]time.Time{}, standby: map[*architecture]bool{}}
	}
	return append(edge, slices.DeleteFunc(all, isEdge)...)
}

func (c *Carrier) attach(p *port, l kernel.Link) (err error) {
	if p.socket != nil && p.index != l.Index {
		_ = p.socket.Close()
		p.socket = nil
	}
	p.index, p.mac = l.Index, l.MAC
	if p.socket != nil || l.Index == 0 {
		return nil
	}
	if len(l.MAC) != len(beaconGroup) {
		return nil // It is not Ethernet.
	}
	etherTypes := []uint16{beaconType}
	for _, a := range c.architectures {
		etherTypes = append(etherTypes, a.EtherType)
	}
	if p.socket, err = openEdge(l.Index, etherTypes); err == nil {
		c.read(p.socket, func(frame, _ []byte) arrival { return arrival{port: p, tunneled: tunneled{frame: frame}} })
	}
	return err
}

// reachable reports whether the kernel's route to a box leaves by core ports. A
// default toward the edge must not take frames out of the network.
func (c *Carrier) reachable(box netip.Addr) bool {
	reached, known := c.byCore[box]
	if !known && box.Is4() && c.hello.Address.Is4() {
		hops := c.router.Route(box).Hops
		reached = len(hops) > 0 && !slices.ContainsFunc(hops, func(h kernel.Hop) bool { return !c.coreLinks[h.Link] })
		c.byCore[box] = reached
	}
	return reached
}
