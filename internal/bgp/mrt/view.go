package mrt

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// A view is one table of one router. BIRD, GoBGP and a shell's >> append each
// dump of it to the same file, where a later dump replaces the earlier ones.
type view struct {
	name string
	// dumps are those that have not been replaced, the one being read last.
	dumps    []*snapshot
	replaced int
}

// snapshot is one dump of a view.
type snapshot struct {
	view *view
	// certain is set if the file says that it is a whole new dump. Otherwise it
	// may be another part of the same, and is a new one if it mostly repeats paths.
	certain bool
	// time is the latest that its routes have, or 0.
	time             int64
	listed, repeated [wire.NumFamilies]int
	senders          []*sender
}

// sender is a peer as the source of one snapshot's paths, or of logged updates.
type sender struct {
	peer    *dumpPeer
	of      *snapshot // nil for updates
	number  uint32
	sources [wire.NumFamilies]rib.Source
}

const (
	// dumpGap is a pause, in seconds, that does not occur within one dump.
	dumpGap = 10
	// maxParts bounds the parts of one view that are told apart.
	maxParts = 64
)

func (d *Dump) viewCalled(name string) *view {
	if d.snapshot != nil && d.snapshot.view.name == name {
		return d.snapshot.view
	}
	if d.views[name] == nil {
		name = strings.Clone(name)
		d.views[name] = &view{name: name}
	}
	return d.views[name]
}

// begin starts a dump. One that is marked is a whole one, unless it has the very
// time of the one before.
func (d *Dump) begin(v *view, marked bool, time int64) {
	d.settle(v)
	if len(v.dumps) > 0 {
		last := v.dumps[len(v.dumps)-1]
		if marked = marked && time != last.time; !marked && len(v.dumps) >= maxParts {
			d.snapshot = last
			return
		}
	}
	d.snapshot = &snapshot{view: v, certain: marked, time: time}
	v.dumps = append(v.dumps, d.snapshot)
}

// continueAt precedes a route in a form that does not mark where a dump starts.
func (d *Dump) continueAt(v *view, time int64) {
	if len(v.dumps) > 0 {
		d.snapshot = v.dumps[len(v.dumps)-1]
	}
	if len(v.dumps) == 0 || d.snapshot.time != 0 && time >= d.snapshot.time+dumpGap {
		d.begin(v, false, time)
	}
	d.snapshot.time = max(d.snapshot.time, time)
}

// leaveTables precedes a logged update, which must outlast the settling.
func (d *Dump) leaveTables() {
	if d.snapshot != nil {
		d.settle(d.snapshot.view)
		d.snapshot = nil
	}
}

// senderOf returns a peer as the source of what is being read.
func (d *Dump) senderOf(p *dumpPeer) *sender {
	if p.latest != nil && p.latest.of == d.snapshot {
		return p.latest
	}
	if i := slices.IndexFunc(p.senders, func(s *sender) bool { return s.of == d.snapshot }); i >= 0 {
		p.latest = p.senders[i]
		return p.latest
	}
	from := rib.Source{Addr: p.addr, File: true}
	d.senders++
	p.latest = &sender{peer: p, of: d.snapshot, number: d.senders, sources: [...]rib.Source{from, from}}
	p.listed = change{}
	if p.senders = append(p.senders, p.latest); d.snapshot != nil {
		d.snapshot.senders = append(d.snapshot.senders, p.latest)
	}
	return p.latest
}

// countListed notes whether an earlier dump of the view has a path that is about
// to be applied.
func (d *Dump) countListed(p *dumpPeer, c change) {
	s, f := d.snapshot, wire.FamilyOf(c.prefix.Addr())
	if s.listed[f]++; len(s.view.dumps) == 1 || s.certain {
		return
	}
	for path := range d.tables[f].Paths(d.tables[f].Index().Find(c.prefix)) {
		if slices.ContainsFunc(p.senders, func(o *sender) bool {
			return path.From == &o.sources[f] && o.of != nil && o.of != s && o.of.view == s.view
		}) {
			s.repeated[f]++
			return
		}
	}
}

// settle removes what is left of the dumps that a view's last one replaces. It
// replaces none that has only another family, as routers dump those apart.
func (d *Dump) settle(v *view) {
	if len(v.dumps) < 2 {
		return
	}
	earlier, last := v.dumps[:len(v.dumps)-1], v.dumps[len(v.dumps)-1]
	var replaces wire.Families
	for f := range wire.AllFamilies.All() {
		before := 0
		for _, s := range earlier {
			before += s.listed[f]
		}
		if least := min(before, last.listed[f]); least > 0 && (last.certain || 2*last.repeated[f] >= least) {
			replaces |= f.Only()
		}
	}
	var gone []*sender
	v.dumps = slices.DeleteFunc(earlier, func(s *snapshot) bool {
		outdated := replaces.Has(wire.IPv4) && s.listed[wire.IPv4] > 0 || replaces.Has(wire.IPv6) && s.listed[wire.IPv6] > 0
		if outdated {
			gone = append(gone, s.senders...)
		}
		return outdated || s.listed == [wire.NumFamilies]int{}
	})
	if v.dumps = append(v.dumps, last); replaces == 0 {
		return
	}
	v.replaced++
	// The updates that were logged between the dumps are outdated too.
	var logged []*sender
	for _, s := range gone {
		p := s.peer
		p.senders, p.latest = slices.DeleteFunc(p.senders, func(o *sender) bool { return o == s }), nil
		if i := slices.IndexFunc(p.senders, func(o *sender) bool { return o.of == nil }); i >= 0 {
			logged = append(logged, p.senders[i])
		}
	}
	d.remove(wire.AllFamilies, gone)
	d.remove(replaces, logged)
}

// remove takes some senders' paths out of the tables.
func (d *Dump) remove(families wire.Families, senders []*sender) {
	for f := range families.All() {
		gone, left := map[*rib.Source]bool{}, 0
		for _, s := range senders {
			if from := &s.sources[f]; !gone[from] {
				gone[from], left = true, left+from.Paths
			}
		}
		for at := uint32(1); left > 0; at++ {
			d.tables[f].RemoveIf(at, func(q rib.Path) bool {
				if gone[q.From] {
					left--
				}
				return gone[q.From]
			})
		}
	}
}

// settleFile ends a file, and warns of what it did with several dumps. A later
// file only adds to this one.
func (d *Dump) settleFile() {
	var names [wire.NumFamilies][]string
	var warnings []string
	for _, v := range d.views {
		d.settle(v)
		name := fmt.Sprintf("%.60q", cmp.Or(v.name, "the table"))
		if v.replaced > 0 {
			warnings = append(warnings, fmt.Sprintf("holds %d dumps of %s, and only the last counts", v.replaced+1, name))
		}
		for f := range wire.AllFamilies.All() {
			if slices.ContainsFunc(v.dumps, func(s *snapshot) bool { return s.listed[f] > 0 }) {
				names[f] = append(names[f], name)
			}
		}
		if n := len(v.dumps); n > 1 && v.dumps[n-1].certain && v.dumps[n-1].listed == [wire.NumFamilies]int{} && d.counts.Skipped[skipFamily] == 0 {
			warnings = append(warnings, fmt.Sprintf("its last dump of %s has no routes, so the one before counts", name))
		}
	}
	for f := range wire.AllFamilies.All() {
		if slices.Sort(names[f]); len(names[f]) > 1 {
			warnings = append(warnings, fmt.Sprintf("holds %d %v tables, such as %s and %s, which are merged", len(names[f]), f, names[f][0], names[f][1]))
		}
	}
	slices.Sort(warnings)
	const most = 10
	d.counts.Warnings = append(d.counts.Warnings, warnings[:min(len(warnings), most)]...)
	d.snapshot = nil
	clear(d.views)
}
