package fwdtable

// Origin returns the origin AS of the target that Lookup called id. It is 0 if
// there is none, and for an adopted target until the feeds are complete.
func Origin(t *Table, id uint32) uint32 {
	c := &t.traffic
	c.mu.Lock()
	defer c.mu.Unlock()
	if id == 0 || id >= c.known {
		return 0
	}
	return c.totals.at(id).origin
}
