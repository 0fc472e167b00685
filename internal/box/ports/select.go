package ports

import (
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/box/kernel"
	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/translate"
)

// MaxPorts is the most ports that a box takes. MaxSlots is twice that, because a
// reload may replace them all, and a slot is not given out again at once.
const (
	MaxPorts = 1000
	MaxSlots = 2 * MaxPorts
)

// Find returns the configured ports, and then their riders. The configured ones are
// in the order of the configuration, and numbered so; Slots can number them otherwise.
func Find(box config.Box, links []kernel.Link) []Port {
	all := configured(box, links)
	all = all[:min(len(all), MaxPorts)]
	slots := map[int]int{} // by interface index
	for i := range all {
		all[i].Slot, slots[all[i].Index] = i, i
	}
	for _, l := range links {
		carrier, onPort := slots[l.Parent]
		_, isPort := slots[l.Index]
		if l.Kind == "macvlan" && l.Parent != 0 && l.Master == 0 && onPort && !isPort {
			all = append(all, Port{Link: l, Side: all[carrier].Side, Slot: carrier, Carrier: all[carrier].Name})
		}
	}
	return all
}

// configured gives each interface to the entry that names it, or else to the first
// pattern that matches it. So one that patterns of both sides match is an edge port,
// which is the side that the box trusts less.
func configured(box config.Box, links []kernel.Link) (all []Port) {
	entries := slices.Concat(box.Edge, box.Core)
	taken, byName := map[string]bool{}, map[string]kernel.Link{}
	for _, entry := range entries {
		taken[entry] = true
	}
	for _, l := range links {
		byName[l.Name] = l
	}
	for i, entry := range entries {
		side := translate.Edge
		if i >= len(box.Edge) {
			side = translate.Core
		}
		named, exists := byName[entry]
		if exists || !config.IsPattern(entry) {
			named.Name = entry
			all = append(all, Port{Link: named, Side: side})
			continue
		}
		for _, l := range links {
			if !taken[l.Name] && eligible(l) && config.Matches([]string{entry}, l.Name) {
				taken[l.Name] = true
				all = append(all, Port{Link: l, Side: side, Pattern: entry})
			}
		}
	}
	return all
}

// fabricPrefix starts the names of the links that join a box to the fabric.
const fabricPrefix = "asnfabric"

// eligible reports whether a pattern may take a link: whether it routes by the main
// table, and was not made by a box.
func eligible(l kernel.Link) bool {
	return l.Name != "lo" && l.Master == 0 && !l.InVRF && !IsOwn(l) && !strings.HasPrefix(l.Name, fabricPrefix)
}

// Slots holds the name of the port in each slot, or "" for a vacant one. It lets a
// port keep its slot while others come and go.
type Slots []string

// Assign sets the Slot of the ports that Find has returned, and returns the Slots
// for the next time. It does not change s. A slot that falls vacant is left so until
// then, since its last port's packets may still be on their way.
func (s Slots) Assign(all []Port) Slots {
	next, held := make(Slots, len(s)), map[string]int{}
	for slot, name := range s {
		held[name] = slot
	}
	free := 0
	for i := range all {
		name := all[i].Owner()
		slot, known := held[name]
		if !known {
			for free < len(s) && s[free] != "" {
				free++
			}
			if free == len(next) {
				next = append(next, "")
			}
			slot, held[name] = free, free
			free++
		}
		next[slot], all[i].Slot = name, slot
	}
	return next
}

// ExamineNames is the part of Examine about names and patterns that may be mistyped.
func (m *Machine) ExamineNames() (f Findings) {
	for _, p := range m.Ports {
		switch {
		case p.Index == 0:
			f.Add(Warning, p.Name, "%s: no interface %q (found: %s)", p.Key(), p.Name, m.candidates()).
				Advise("correct the name, or create the interface and the box will use it")
		case p.Pattern != "" && p.Side == translate.Edge && config.Matches(m.box.Core, p.Name):
			f.Add(Warning, p.Name, "%s matches patterns of both box.edge and box.core, and is taken as an edge port", p.Name).
				Advise("add its full name to one of the lists, or narrow the patterns")
		}
	}
	for i, entries := range [][]string{m.box.Edge, m.box.Core} {
		for _, entry := range entries {
			matches := func(p Port) bool { return config.Matches([]string{entry}, p.Name) }
			if config.IsPattern(entry) && !slices.ContainsFunc(m.Ports, matches) {
				f.Add(Warning, entry, "%s: no interface matches %q (found: %s)", [...]string{"box.edge", "box.core"}[i], entry, m.candidates()).
					Advise("correct the pattern, or create an interface and the box will use it")
			}
		}
	}
	if len(m.Ports) >= MaxPorts {
		all := configured(m.box, m.links)
		if len(all) > MaxPorts {
			f.Add(Warning, "ports", "a box takes at most %d ports, so %s and those after it are left to the kernel", MaxPorts, all[MaxPorts].Name).
				Advise("narrow box.edge and box.core")
		}
	}
	return f
}

// candidates lists the interfaces that could be ports.
func (m *Machine) candidates() string {
	const most = 20
	var names []string
	for _, l := range m.links {
		if eligible(l) {
			names = append(names, l.Name)
		}
	}
	switch {
	case len(names) == 0:
		return "none in this network namespace"
	case len(names) > most:
		names = append(names[:most], "...")
	}
	return strings.Join(names, ", ")
}
