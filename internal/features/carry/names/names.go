// Package names is the route server's map from each architecture's names to the
// boxes that want them. It stores the map, tells the boxes, and passes their
// misses to whoever watches.
package names

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/asnfwd/asnfwd/internal/channel"
	"github.com/asnfwd/asnfwd/internal/features/carry/message"
	"github.com/asnfwd/asnfwd/internal/statefile"
)

// Registry is the map and the boxes that follow it. Any goroutine may use it.
type Registry struct {
	out *message.Mailbox

	// editing is held while the file is written, which must not hold up the
	// daemon's loop. It guards file, and comes before mu.
	editing sync.Mutex
	file    *statefile.File

	// mu guards the rest.
	mu sync.Mutex
	// names is replaced, never changed.
	names message.Map
	fault error
	// boxes holds the boxes whose session is up, by the session's address. A box in
	// this daemon has the zero address.
	boxes      map[netip.Addr]message.Box
	configured []netip.Addr
	misses     misses
}

// Open reads the map from a directory. Messages for the boxes go to out.
func Open(dir string, out *message.Mailbox) *Registry {
	file, content := statefile.Open[stored](dir, format)
	r := &Registry{out: out, file: file, names: content.Names, fault: file.Fault(), boxes: map[netip.Addr]message.Box{}}
	r.misses.taken, r.misses.watchers = map[netip.Addr]message.Receipt{}, map[*watcher]bool{}
	if r.names == nil && r.fault == nil {
		r.names = message.Map{}
	}
	return r
}

// Configure sets the neighbors that are boxes. Names may be given to them before
// they have connected.
func (r *Registry) Configure(boxes []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.configured = boxes
}

// Receive takes a box's message.
func (r *Registry) Receive(topic channel.Topic, from netip.Addr, text []byte, now time.Time) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if topic == message.TopicMisses {
		return r.takeMisses(from, text, now)
	}
	box := message.Box{Neighbor: from}
	if err := json.Unmarshal(text, &box.Hello); err != nil {
		return err
	}
	r.boxes[from] = box
	r.publish()
	return nil
}

// Forget drops a box whose session has ended. Its names stay.
func (r *Registry) Forget(neighbor netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.boxes, neighbor)
	delete(r.misses.taken, neighbor)
	r.out.Put(message.TopicNames, neighbor, nil)
	r.out.Put(message.TopicMisses, neighbor, nil)
	r.publish()
}

func (r *Registry) sortedBoxes() []message.Box {
	return slices.SortedFunc(maps.Values(r.boxes), func(a, b message.Box) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), a.Neighbor.Compare(b.Neighbor))
	})
}

// publish sends the directory to the boxes that have sent a Hello.
func (r *Registry) publish() {
	text := channel.Encode(message.Directory{Boxes: r.sortedBoxes(), Names: r.names})
	for neighbor := range r.boxes {
		r.out.Put(message.TopicNames, neighbor, text)
	}
}

// List returns the names of an architecture, or of all if that is empty.
func (r *Registry) List(architecture string) []Name {
	r.mu.Lock()
	names := r.names
	r.mu.Unlock()
	list := []Name{}
	for _, a := range slices.Sorted(maps.Keys(names)) {
		if architecture != "" && a != architecture {
			continue
		}
		for _, name := range slices.Sorted(maps.Keys(names[a])) {
			list = append(list, Name{Architecture: a, Name: name, Boxes: names[a][name]})
		}
	}
	return list
}

// Warnings says what is wrong with the file, and where boxes disagree.
func (r *Registry) Warnings() (warnings []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.fault != nil {
		warnings = append(warnings, r.fault.Error())
	}
	type use struct {
		message.Architecture
		box string
	}
	boxes, first := r.sortedBoxes(), map[string]use{}
	for i, box := range boxes {
		if i > 0 && box.Name == boxes[i-1].Name {
			warnings = append(warnings, fmt.Sprintf("two boxes that carry frames are called %s, and only one gets them; give each its own name", box.Name))
		}
		for _, a := range box.Architectures {
			if other, seen := first[a.Name]; !seen {
				first[a.Name] = use{a, box.Name}
			} else if a.EtherType != other.EtherType || a.NameLength != other.NameLength {
				warnings = append(warnings, fmt.Sprintf("the boxes %s and %s disagree on the EtherType or key of %s; make their box.carry alike", other.box, box.Name, a.Name))
			}
		}
	}
	return warnings
}
