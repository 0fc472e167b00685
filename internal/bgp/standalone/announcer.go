package standalone

import (
	"context"

	"github.com/asnfwd/asnfwd/internal/bgp/policy"
	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/speaker"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// Announcer is a feed for trials and tests: it announces what it is given to all
// its neighbors, and ignores what they send. It is safe for concurrent use.
type Announcer struct {
	loop    *Loop
	speaker *speaker.Speaker
	sources [wire.NumFamilies]rib.Source
}

// Announce starts an Announcer for some families, with first as its initial table.
// Routes are sent in that order, and only consecutive routes can share an UPDATE.
// Announce overwrites the options Role and Tables.
func Announce(o speaker.Options, families wire.Families, first []wire.Change) (*Announcer, error) {
	o.Role, o.Tables = policy.Announcer, nil
	for f := range families.All() {
		o.Tables = append(o.Tables, rib.NewStore(f))
	}
	s, err := speaker.New(o)
	if err != nil {
		return nil, err
	}
	a := &Announcer{loop: New(s), speaker: s, sources: [...]rib.Source{{File: true}, {File: true}}}
	a.apply(first)
	a.loop.Start(func(bool) {})
	return a, nil
}

// Replay starts an Announcer of the best paths of some tables, in their
// families. It works on a copy.
func Replay(o speaker.Options, tables ...*rib.Table) (*Announcer, error) {
	var families wire.Families
	var runs [][]wire.Change
	for _, t := range tables {
		families |= t.Family().Only()
		// Prefixes with equal attributes are grouped, even if they came from different
		// peers.
		byID, byValue := map[rib.AttrsID]int{}, map[wire.Attrs]int{}
		for at, prefix := range t.Index().All() {
			best, _ := t.Best(at)
			if best.Fate == rib.Unusable {
				continue
			}
			i, known := byID[best.Attrs]
			if !known {
				a := t.Attrs(best.Attrs)
				i, known = byValue[a]
				if !known {
					i, runs = len(runs), append(runs, []wire.Change{{Attrs: &a}})
				}
				byID[best.Attrs], byValue[a] = i, i
			}
			runs[i] = append(runs[i], wire.Change{Prefix: prefix, Attrs: runs[i][0].Attrs})
		}
	}
	var changes []wire.Change
	for _, run := range runs {
		changes = append(changes, run[1:]...)
	}
	return Announce(o, families, changes)
}

// Apply announces and withdraws routes. It leaves out those of other families.
func (a *Announcer) Apply(changes []wire.Change) {
	_ = a.loop.Do(context.Background(), func() { a.apply(changes) })
}

func (a *Announcer) apply(changes []wire.Change) {
	for _, c := range changes {
		f := a.speaker.Family(c.Prefix.Addr())
		if f == nil {
			continue
		}
		t := f.Table()
		var id rib.AttrsID
		if c.Attrs != nil {
			id = t.Intern(&a.sources[t.Family()], c.Attrs, 0)
		}
		f.Announce(&a.sources[t.Family()], c.Prefix.Masked(), id)
		t.Drop(id)
	}
}

// Neighbors returns the state of the sessions; nothing after Close.
func (a *Announcer) Neighbors() (neighbors []speaker.NeighborStatus) {
	_ = a.loop.Do(context.Background(), func() { neighbors = a.speaker.Neighbors() })
	return neighbors
}

// Close ends the sessions, so that the neighbors drop the routes.
func (a *Announcer) Close() { a.loop.Close(false) }
