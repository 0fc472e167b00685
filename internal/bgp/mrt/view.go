package mrt

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/bgp/rib"
	"github.com/asnfwd/asnfwd/internal/bgp/wire"
)

// A view is one table of one router. BIRD, GoBGP and a shell's >> append each dump of
// a view to the same file, where a later dump replaces the earlier ones.
type view struct {
	name string
	// dumps are those that have not been replaced, the one being read last.
	dumps    []*snapshot
	replaced int
}

// snapshot is one dump of a view.
type snapshot struct {
	view *view
	// certain is set if the file marks this as a whole new dump. Otherwise it may be
	// another part of the previous dump, and counts as new only if it repeats at least
	// half of that dump's paths.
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
	// dumpGap is a pause, in seconds, that is too long to occur within one dump.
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

// begin starts a dump. If the file marks its start, it is certainly a new dump, unless
// it has the same time as the previous one.
func (d *Dump) begin(v *view, marked bool, time int64) {
	d.dropReplaced(v)
	if len(v.dumps) > 0 {
		last := v.dumps[len(v.dumps)-1]
		marked = marked && time != last.time
		if !marked && len(v.dumps) >= maxParts {
			d.snapshot = last
			return
		}
	}
	d.snapshot = &snapshot{view: v, certain: marked, time: time}
	v.dumps = append(v.dumps, d.snapshot)
}

// continueAt is called before each route of a form that does not mark where a dump
// starts. It starts a new dump after a pause of dumpGap.
func (d *Dump) continueAt(v *view, time int64) {
	if len(v.dumps) > 0 {
		d.snapshot = v.dumps[len(v.dumps)-1]
	}
	if len(v.dumps) == 0 || d.snapshot.time != 0 && time >= d.snapshot.time+dumpGap {
		d.begin(v, false, time)
	}
	d.snapshot.time = max(d.snapshot.time, time)
}

// leaveTables is called before a logged update. It drops replaced dumps now, because
// doing so later would drop the update too.
func (d *Dump) leaveTables() {
	if d.snapshot != nil {
		d.dropReplaced(d.snapshot.view)
		d.snapshot = nil
	}
}

// senderOf returns the source for a peer's paths in the current dump, or among
// updates.
func (d *Dump) senderOf(p *dumpPeer) *sender {
	if p.latest != nil && p.latest.of == d.snapshot {
		return p.latest
	}
	i := slices.IndexFunc(p.senders, func(s *sender) bool { return s.of == d.snapshot })
	if i >= 0 {
		p.latest = p.senders[i]
		return p.latest
	}
	from := rib.Source{Addr: p.addr, File: true}
	d.senders++
	p.latest = &sender{peer: p, of: d.snapshot, number: d.senders, sources: [...]rib.Source{from, from}}
	p.listed = change{}
	p.senders = append(p.senders, p.latest)
	if d.snapshot != nil {
		d.snapshot.senders = append(d.snapshot.senders, p.latest)
	}
	return p.latest
}

// countListed counts a path that is about to be applied, and notes whether an earlier
// dump of the view has it too.
func (d *Dump) countListed(p *dumpPeer, c change) {
	s, f := d.snapshot, wire.FamilyOf(c.prefix.Addr())
	s.listed[f]++
	if len(s.view.dumps) == 1 || s.certain {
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

// dropReplaced removes the remaining paths of the dumps that a view's last dump
// replaces. A dump of another family is never replaced, since routers dump each family
// apart.
func (d *Dump) dropReplaced(v *view) {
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
		least := min(before, last.listed[f])
		if least > 0 && (last.certain || 2*last.repeated[f] >= least) {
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
	v.dumps = append(v.dumps, last)
	if replaces == 0 {
		return
	}
	v.replaced++
	// The updates that were logged between the dumps are outdated too.
	var logged []*sender
	for _, s := range gone {
		p := s.peer
		p.senders, p.latest = slices.DeleteFunc(p.senders, func(o *sender) bool { return o == s }), nil
		i := slices.IndexFunc(p.senders, func(o *sender) bool { return o.of == nil })
		if i >= 0 {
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
			from := &s.sources[f]
			if !gone[from] {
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

// endFile drops replaced dumps, and warns if the file held several. A later file only
// adds to the result.
func (d *Dump) endFile() {
	var names [wire.NumFamilies][]string
	var warnings []string
	for _, v := range d.views {
		d.dropReplaced(v)
		name := fmt.Sprintf("%.60q", cmp.Or(v.name, "the table"))
		if v.replaced > 0 {
			warnings = append(warnings, fmt.Sprintf("holds %d dumps of %s, and only the last counts", v.replaced+1, name))
		}
		for f := range wire.AllFamilies.All() {
			if slices.ContainsFunc(v.dumps, func(s *snapshot) bool { return s.listed[f] > 0 }) {
				names[f] = append(names[f], name)
			}
		}
		n := len(v.dumps)
		if n > 1 && v.dumps[n-1].certain && v.dumps[n-1].listed == [wire.NumFamilies]int{} && d.counts.Skipped[skipFamily] == 0 {
			warnings = append(warnings, fmt.Sprintf("its last dump of %s has no routes, so the one before counts", name))
		}
	}
	for f := range wire.AllFamilies.All() {
		slices.Sort(names[f])
		if len(names[f]) > 1 {
			warnings = append(warnings, fmt.Sprintf("holds %d %v tables, such as %s and %s, which are merged", len(names[f]), f, names[f][0], names[f][1]))
		}
	}
	slices.Sort(warnings)
	const most = 10
	d.counts.Warnings = append(d.counts.Warnings, warnings[:min(len(warnings), most)]...)
	d.snapshot = nil
	clear(d.views)
}
