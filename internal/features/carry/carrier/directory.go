package carrier

import (
	"encoding/hex"
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/features/carry/note"
)

// server is a route server that has sent its directory.
type server struct {
	directory note.Directory
	lost      bool
	// told is the last held frame that it has been told of; awaited is the number
	// of the receipt that is due, or 0.
	told, awaited uint64
}

// peer is a box, which may be this one.
type peer struct {
	note.Box
	// unlisted is since when no route server has named it, or zero.
	unlisted time.Time
}

func (p *peer) carries(etherType uint16) (note.Architecture, bool) {
	at := slices.IndexFunc(p.Architectures, func(a note.Architecture) bool { return a.EtherType == etherType })
	if at < 0 {
		return note.Architecture{}, false
	}
	return p.Architectures[at], true
}

// group is where a name's frames go.
type group struct {
	boxes []*peer
	// missing counts the boxes that want the name and cannot be sent to.
	missing int
}

func (c *Carrier) takeNotes(now time.Time) {
	changed := false
	for envelope, text := range c.in.Take() {
		var err error
		switch s := c.servers[envelope.Neighbor]; {
		case envelope.Topic == note.TopicNames:
			err, changed = c.takeDirectory(envelope.Neighbor, text), true
		case s != nil:
			var r note.Receipt
			if err = json.Unmarshal(text, &r); r.Token == c.hello.Token && r.Number >= s.awaited {
				s.awaited = 0
			}
		}
		if err != nil {
			c.log.Debug("ignoring a note that cannot be read", "neighbor", envelope.Neighbor, "error", err)
		}
	}
	if changed {
		c.merge(now)
		c.elect()
		c.hold.release(c.forward)
	}
	c.reportMisses()
}

// takeDirectory takes a nil text for the loss of the session.
func (c *Carrier) takeDirectory(from netip.Addr, text []byte) error {
	s := c.servers[from]
	if text == nil {
		if s != nil {
			// It may come back as a new process, which has heard of no miss.
			*s = server{directory: s.directory, lost: true}
			c.out.Put(note.TopicMisses, from, nil)
		}
		return nil
	}
	var d note.Directory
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

// merge joins the directories of the route servers that are there. With none,
// all stays as it was.
func (c *Carrier) merge(now time.Time) {
	var live []note.Directory
	for _, address := range slices.SortedFunc(maps.Keys(c.servers), netip.Addr.Compare) {
		if s := c.servers[address]; !s.lost {
			live = append(live, s.directory)
		}
	}
	if len(live) == 0 {
		return
	}
	// A route server that has just started knows few boxes, and the rest still forward.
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
		for _, word := range p.Aliases() {
			aliases[word] = p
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
		for name, words := range wanted {
			if raw, err := hex.DecodeString(name); err == nil {
				slices.Sort(words)
				c.groups[label{a, string(raw)}] = groupOf(slices.Compact(words), aliases, a.EtherType)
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

// groupOf has each box once, however many words or stand-ins lead to it.
func groupOf(words []string, aliases map[string]*peer, etherType uint16) (g group) {
	add := func(word string) (standIns []string) {
		if p := aliases[word]; p != nil {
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
	for _, word := range words {
		for _, standIn := range add(word) {
			add(standIn)
		}
	}
	return g
}

// reportMisses gives each route server the next ones, once it has taken the last.
func (c *Carrier) reportMisses() {
	for address, s := range c.servers {
		if s.lost || s.awaited != 0 || s.told == c.hold.last {
			continue
		}
		misses := c.hold.after(s.told)
		if s.told = c.hold.last; len(misses) > 0 {
			s.told = misses[len(misses)-1].Number
			s.awaited = s.told
			c.out.Put(note.TopicMisses, address, channel.Encode(note.Misses{Box: c.hello.Name, Token: c.hello.Token, Misses: misses}))
		}
	}
}
