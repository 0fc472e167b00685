package bgp

// Replay starts an Announcer of the table's best paths. It works on a copy, so
// the Dump may be dropped or used further.
func (d *Dump) Replay(o Options) (*Announcer, error) {
	from := &source{file: true}
	shared := map[values]*attrs{}
	best := make([]change, 0, d.Len())
	for _, at := range d.sorted() {
		v := d.rib.ranked(at)[0].attrs.values
		a := shared[v]
		if a == nil {
			a = &attrs{from: from, values: v}
			shared[v] = a
		}
		best = append(best, change{key: d.rib.entries[at].key, attrs: a})
	}
	// Entries are sent in the order in which they were made, and only
	// neighbours in that order can share an UPDATE.
	table := newRIB()
	for _, run := range groupByAttrs(best) {
		for _, c := range run {
			table.apply(from, c)
		}
	}
	return startAnnouncer(o, table)
}
