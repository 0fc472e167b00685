package config

import (
	"maps"
	"slices"
	"strings"
)

const neighborPath = "bgp.neighbors"

// Section is a feature's settings: a pointer to a struct that is empty until the
// file is read into it.
type Section interface {
	// Keys returns a reader for each of the feature's keys, by its full path: "rpki",
	// "box.firewall", "route_server.fabric" or "bgp.neighbors.offload". A reader is
	// called only if its key is in the file, and after the daemon's own keys have
	// been read into c. For a neighbor's key, c.Neighbor says whose it is.
	Keys(c *Config) Keys
}

// Completer is a Section with defaults or rules that span several keys.
type Completer interface {
	// Complete is called once every key has been read.
	Complete(c *Config, top Value)
}

// Noter is a Section that adds to the notes of `asnfwd check`.
type Noter interface {
	Notes(c *Config) []string
}

// Fixed is a Section with keys that a reload cannot change.
type Fixed interface {
	// NeedsRestart returns those of them that differ in the next configuration.
	NeedsRestart(next *Config) []string
}

// SectionOf returns a feature's settings. They are empty if the configuration
// was loaded without them.
func SectionOf[T any](c *Config) *T {
	for _, s := range c.sections {
		if found, ok := any(s).(*T); ok {
			return found
		}
	}
	return new(T)
}

// Neighbor returns the neighbor whose entry holds a value.
func (c *Config) Neighbor(v Value) Neighbor { return c.BGP.Neighbors[v.neighbor] }

// readLater stands for a key that is checked against other keys, and so is read
// after them, wherever it stands in the file.
func readLater(Value) {}

// featureKey is a Section's reader for a key in one of the daemon's own sections.
type featureKey struct {
	parent, name string
	read         func(Value)
}

func (l loader) featureKeys() (all []featureKey) {
	for _, s := range l.sections {
		keys := s.Keys(l.Config)
		for _, path := range slices.Sorted(maps.Keys(keys)) {
			dot := strings.LastIndex(path, ".")
			all = append(all, featureKey{path[:max(dot, 0)], path[dot+1:], keys[path]})
		}
	}
	return all
}

// readOwn reads one of the daemon's own sections, in which features may have keys too.
func (l loader) readOwn(section Value, own Keys) {
	for _, key := range l.featureKeys() {
		if key.parent == section.path {
			own[key.name] = func(v Value) {
				neighbor := len(l.BGP.Neighbors) // The entry that is being read is appended next.
				v.pending = append(v.pending, func() {
					v.neighbor = neighbor
					key.read(v)
				})
			}
		}
	}
	section.Section(own)
}

func (l loader) readFeatures(top Value) {
	for _, read := range top.pending {
		if !top.Failed() || top.places != nil {
			read()
		}
	}
	for _, s := range l.sections {
		if c, ok := s.(Completer); ok && !top.Failed() {
			c.Complete(l.Config, top)
		}
	}
	if l.Box != nil && !top.Failed() {
		l.Box.checkFormat(top.At("box"))
	}
}
