package carrier

import (
	"encoding/hex"
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/features/carry/message"
)

// server is a route server that has sent its directory.
type server struct {
	directory message.Directory
	lost      bool
	// reported is the number of the last held frame that was reported to it. awaited
	// is the number that its next receipt must reach, or 0.
	reported, awaited uint64
}

// peer is a box, which may be this one.
type peer struct {
	message.Box
	// unlisted is when the route servers stopped listing it, or zero.
	unlisted time.Time
}

func (p *peer) carries(etherType uint16) (message.Architecture, bool) {
	at := slices.IndexFunc(p.Architectures, func(a message.Architecture) bool { return a.EtherType == etherType })
	if at < 0 {
		return message.Architecture{}, false
	}
	return p.Architectures[at], true
}

// group is where a name's frames go.
type group struct {
	boxes []*peer
	// missing counts the boxes that want the name and cannot be sent to.
	missing int
}

func (c *Carrier) takeMessages(now time.Time) {
	changed := false
	for envelope, text := range c.in.Take() {
		var err error
		switch s := c.servers[envelope.Neighbor]; {
		case envelope.Topic == message.TopicNames:
			err, changed = c.takeDirectory(envelope.Neighbor, text), true
		case s != nil:
			var r message.Receipt
			if err = json.Unmarshal(text, &r); r.Token == c.hello.Token && r.Number >= s.awaited {
				s.awaited = 0
			}
		}
		if err != nil {
			c.log.Debug("ignoring a message that cannot be read", "neighbor", envelope.Neighbor, "error", err)
		}
	}
	if changed {
		c.merge(now)
		c.elect()
		c.hold.release(c.forward)
	}
	c.reportMisses()
}

// takeDirectory stores a route server's directory. A nil text means that the
// session was lost.
func (c *Carrier) takeDirectory(from netip.Addr, text []byte) error {
	s := c.servers[from]
	if text == nil {
		if s != nil {
			// It may come back as a new process, which has heard of no miss.
			*s = server{directory: s.directory, lost: true}
			c.out.Put(message.TopicMisses, from, nil)
		}
		return nil
	}
	var d message.Directory
	if err := json.Unmarshal(text, &d); err != nil {
		return err
	}
	if s == nil {
		s = new(server)
		c.servers[from] = s
	}
	if d.Names == nil {
		d.Names = s.directory.Names
	}
	s.directory, s.lost = d, false
	return nil
}

// merge combines the directories of the connected route servers. If none is
// connected, nothing changes.
func (c *Carrier) merge(now time.Time) {
	var live []message.Directory
	for _, address := range slices.SortedFunc(maps.Keys(c.servers), netip.Addr.Compare) {
		s := c.servers[address]
		if !s.lost {
			live = append(live, s.directory)
		}
	}
	if len(live) == 0 {
		return
	}
	// A route server that has just started knows few boxes. The others still
	// forward, so they are kept until they are outdated.
	for _, p := range c.peers {
		if p.unlisted.IsZero() {
			p.unlisted = now
		}
	}
	aliases := map[string]*peer{}
	for _, d := range live {
		for _, box := range d.Boxes {
			c.peers[box.Name] = &peer{Box: box}
		}
	}
	maps.DeleteFunc(c.peers, func(_ string, p *peer) bool { return c.outdated(p, now) })
	clear(c.senders)
	clear(c.byToken)
	for _, p := range c.peers {
		c.senders[p.Address], c.byToken[p.Token] = true, p
		for _, alias := range p.Aliases() {
			aliases[alias] = p
		}
	}
	maps.Copy(aliases, c.peers)

	clear(c.groups)
	for _, a := range c.architectures {
		wanted := map[string][]string{}
		for _, d := range live {
			for name, boxes := range d.Names[a.Name] {
				wanted[name] = append(wanted[name], boxes...)
			}
		}
		for name, members := range wanted {
			if raw, err := hex.DecodeString(name); err == nil {
				slices.Sort(members)
				c.groups[qualifiedName{a, string(raw)}] = groupOf(slices.Compact(members), aliases, a.EtherType)
			}
		}
	}
}

// outdated reports whether a box has been gone for too long, or has come back
// under another name.
func (c *Carrier) outdated(p *peer, now time.Time) bool {
	if p.unlisted.IsZero() {
		return false
	}
	for _, other := range c.peers {
		if other.unlisted.IsZero() && other.RouterID == p.RouterID {
			return true
		}
	}
	return now.Sub(p.unlisted) > c.staleTime
}

// groupOf resolves aliases to boxes, and adds the boxes that forward in their
// place. Each box appears once.
func groupOf(members []string, aliases map[string]*peer, etherType uint16) (g group) {
	add := func(alias string) (standIns []string) {
		p := aliases[alias]
		if p != nil {
			if a, carried := p.carries(etherType); carried {
				if !slices.Contains(g.boxes, p) {
					g.boxes = append(g.boxes, p)
				}
				return a.StandIns
			}
		}
		g.missing++
		return nil
	}
	for _, alias := range members {
		for _, standIn := range add(alias) {
			add(standIn)
		}
	}
	return g
}

// reportMisses sends the next misses to each route server that has acknowledged
// the previous ones.
func (c *Carrier) reportMisses() {
	for address, s := range c.servers {
		if s.lost || s.awaited != 0 || s.reported == c.hold.last {
			continue
		}
		misses := c.hold.after(s.reported)
		s.reported = c.hold.last
		if len(misses) > 0 {
			s.reported = misses[len(misses)-1].Number
			s.awaited = s.reported
			c.out.Put(message.TopicMisses, address, channel.Encode(message.Misses{Box: c.hello.Name, Token: c.hello.Token, Misses: misses}))
		}
	}
}
