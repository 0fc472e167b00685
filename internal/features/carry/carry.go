// Package carry takes frames that are not IP across the core, each architecture
// by its own names. It joins a box's carrier and a route server's names to the
// control channel, and to each other where one daemon is both.
package carry

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/carry/carrier"
	"github.com/asnfwd/asnfwd/internal/features/carry/message"
	"github.com/asnfwd/asnfwd/internal/features/carry/names"
)

// Feature is box.carry, and the command `names`.
var Feature = component.Feature{
	Name:    "carry",
	Config:  func() config.Section { return new(settings) },
	Command: newNamesCommand,
	Topics:  []channel.Topic{message.TopicNames, message.TopicMisses},
	New:     newCarry,
}

// The routes of the control socket.
const (
	editRoute  = "/v1/names/edit"
	listRoute  = "/v1/names/list"
	watchRoute = "/v1/names/watch"
)

// carry has no socket and sends no message while no box carries anything.
type carry struct {
	host *component.Host
	// Either may be nil.
	carrier *carrier.Carrier
	names   *names.Registry

	fromCarrier, fromNames *message.Mailbox
	// heard holds the neighbors that have sent a message in their current session.
	heard map[netip.Addr]bool
}

func newCarry(h *component.Host) (component.Component, error) {
	mail := make(chan struct{}, 1)
	c := &carry{host: h, fromCarrier: message.NewMailbox(mail), fromNames: message.NewMailbox(mail), heard: map[netip.Addr]bool{}}
	h.Watch(mail, c.sendMail)
	// The registry has its own lock, so it writes its file without holding up the loop.
	registry := component.OnLoop(h, func(control.None) (*names.Registry, error) {
		if c.names == nil {
			return nil, errors.New("only a route server has names; give the command to one")
		}
		return c.names, nil
	})
	control.Answer(h.Control, editRoute, func(ctx context.Context, req names.NameRequest) (names.Name, error) {
		r, err := registry(ctx, control.None{})
		if err != nil {
			return names.Name{}, err
		}
		return r.Edit(req)
	})
	control.Answer(h.Control, listRoute, func(ctx context.Context, architecture string) ([]names.Name, error) {
		r, err := registry(ctx, control.None{})
		if err != nil {
			return nil, err
		}
		return r.List(architecture), nil
	})
	control.Watch(h.Control, watchRoute, func(ctx context.Context, architecture string, each func(names.Miss) error) error {
		r, err := registry(ctx, control.None{})
		if err == nil {
			err = each(names.Miss{}) // This starts the reply, which a client waits for only so long.
		}
		if err != nil {
			return err
		}
		return r.Watch(ctx, architecture, each)
	})
	return c, nil
}

func (c *carry) Handle(event component.Event) error {
	switch e := event.(type) {
	case component.Start:
		return c.start()
	case component.Reloaded:
		if c.carrier != nil {
			c.carrier.SetPorts(c.host.Config.Box)
		}
		c.configure()
	case component.Message:
		return c.receive(e)
	case component.Tick:
		c.tick(e.Now)
	case component.Stop:
		if c.carrier != nil {
			c.carrier.Close()
		}
	case *component.Status:
		if c.carrier != nil {
			e.Warnings = append(e.Warnings, c.carrier.Status(e.Counters)...)
		}
		if c.names != nil {
			e.Warnings = append(e.Warnings, c.names.Warnings()...)
		}
	case *component.Page:
		maps.Copy(e.Remedies, remedies)
	}
	return nil
}

func (c *carry) start() (err error) {
	cfg := c.host.Config
	if cfg.RouteServer != nil {
		c.names = names.Open(cfg.StateDir, c.fromNames)
	}
	c.configure()
	carried := config.SectionOf[settings](cfg).Architectures
	if len(carried) > 0 {
		c.carrier, err = carrier.Open(cfg, carried, c.fromCarrier, c.host.Log)
	}
	return err
}

func (c *carry) configure() {
	if c.names == nil {
		return
	}
	var boxes []netip.Addr
	for _, n := range c.host.Config.BGP.Neighbors {
		if n.Box {
			boxes = append(boxes, n.Address)
		}
	}
	c.names.Configure(boxes)
}

func (c *carry) receive(m component.Message) error {
	c.heard[m.From] = true
	if c.names != nil {
		return c.names.Receive(m.Topic, m.From, m.Text, m.Now)
	} else if c.carrier != nil {
		c.carrier.Receive(m.Topic, m.From, m.Text)
	}
	return nil
}

// sendMail passes on the messages that the carrier and the registry have left.
func (c *carry) sendMail() {
	for e, text := range c.fromCarrier.Take() {
		if c.names != nil {
			_ = c.names.Receive(e.Topic, channel.Local, text, time.Now()) // Our own can be read.
		} else {
			c.host.Channel.Send(e.Topic, e.Neighbor, text)
		}
	}
	for e, text := range c.fromNames.Take() {
		if e.Neighbor == channel.Local {
			c.carrier.Receive(e.Topic, e.Neighbor, text)
		} else {
			c.host.Channel.Send(e.Topic, e.Neighbor, text)
		}
	}
}

// tick notices the sessions that have ended.
func (c *carry) tick(now time.Time) {
	for neighbor := range c.heard {
		if c.host.Channel.Peer(neighbor, now).Connected() {
			continue
		}
		delete(c.heard, neighbor)
		if c.names != nil {
			c.names.Forget(neighbor)
		} else if c.carrier != nil {
			c.carrier.Receive(message.TopicNames, neighbor, nil)
		}
	}
	if c.names != nil {
		c.names.Expire(now)
	}
}

// remedies says on the status page what to do about each drop.
var remedies = map[string]string{
	"drop_carry_unknown_name":  "No controller added the frame's name. See them with: asnfwd names watch.",
	"drop_carry_hold_full":     "Too many frames wait for their names. See them with: asnfwd names watch.",
	"drop_carry_malformed":     "A frame is too short for its key, or the boxes differ in box.carry.",
	"drop_carry_orphan":        "A NovaGenesis fragment came without its first. Look for loss before the edge port.",
	"drop_carry_messages_full": "Too many NovaGenesis messages are unfinished. Find the sender.",
	"drop_carry_unreachable":   "Check that the name's boxes are connected, carry this architecture, and have routes through core ports.",
	"drop_carry_no_port":       "This is harmless: the name is wanted only where the frame came from.",
	"drop_carry_too_big":       "A frame exceeds the edge port's MTU. Give the edge ports of all boxes the same.",
	"drop_carry_not_from_core": "Someone outside the core sent an encapsulated frame. The box refused it, so no action is needed.",
	"drop_carry_stranger":      "A few are normal just after a restart. Otherwise a box has lost its route server, or someone is forging frames.",
	"drop_carry_overrun":       "Frames came faster than the daemon read them. Give it more CPU.",
	"drop_carry_send_failed":   "The kernel would not send a frame. See the ports' state, and the output filters.",
}
