package names

import (
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/carry/message"
	"github.com/asnfwd/asnfwd/internal/statefile"
)

// maxWants bounds the pairs of a name and a box. Each change stores and sends the
// whole map, which has to fit in a message.
const maxWants = 16384

var format = statefile.Format{Name: "names.json", Version: 1, Loss: "boxes that start get none of its names"}

type stored struct {
	Version int         `json:"version"`
	Names   message.Map `json:"names"`
}

func (s stored) Check() error {
	for _, names := range s.Names {
		for name, boxes := range names {
			plain, _ := parseName(name)
			if plain != name || len(boxes) == 0 {
				return fmt.Errorf("%.80q is not a name in lower-case hex, with at least one box", name)
			}
		}
	}
	return nil
}

// parseName also takes hex as MAC addresses and programs write it.
func parseName(text string) (string, error) {
	name := strings.NewReplacer(":", "", "-", "", ".", "").Replace(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "0x"))
	if raw, err := hex.DecodeString(name); err != nil || len(raw) == 0 || len(raw) > MaxLength {
		return "", fmt.Errorf("%.80q is not a name; use 1 to %d bytes in hex, as in 02005e000001", text, MaxLength)
	}
	return name, nil
}

// Edit adds boxes to a name, or removes some or all. The change is stored before
// any box hears of it. It returns the name as it then stands.
func (r *Registry) Edit(req NameRequest) (result Name, err error) {
	result.Architecture = req.Architecture
	if result.Name, err = parseName(req.Name); err != nil {
		return result, err
	}
	r.editing.Lock()
	defer r.editing.Unlock()
	r.mu.Lock()
	names := r.names
	before := names[req.Architecture][result.Name]
	if req.Remove {
		result.Boxes, err = r.without(before, req.Boxes)
	} else {
		result.Boxes, err = r.with(before, req.Boxes, result)
	}
	r.mu.Unlock()
	if err != nil {
		return result, fmt.Errorf("%s %s: %w", req.Architecture, result.Name, err)
	} else if slices.Equal(before, result.Boxes) {
		return result, nil
	}

	next, wants := replaced(names, result)
	if wants > maxWants && !req.Remove {
		return result, fmt.Errorf("the map is full, with %d pairs of a name and a box; remove some", maxWants)
	}
	if err := r.file.Save(stored{format.Version, next}); err != nil {
		return result, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.names, r.fault = next, nil
	r.publish()
	return result, nil
}

func replaced(names message.Map, n Name) (next message.Map, wants int) {
	next, own := message.Map{}, map[string][]string{}
	maps.Copy(next, names)
	maps.Copy(own, names[n.Architecture])
	own[n.Name], next[n.Architecture] = n.Boxes, own
	if len(n.Boxes) == 0 {
		delete(own, n.Name)
	}
	if len(own) == 0 {
		delete(next, n.Architecture)
	}
	for _, names := range next {
		for _, boxes := range names {
			wants += len(boxes)
		}
	}
	return next, wants
}

// find returns the connected box that has an alias. A match by name wins.
func (r *Registry) find(alias string) (message.Box, bool) {
	boxes := r.sortedBoxes()
	at := slices.IndexFunc(boxes, func(b message.Box) bool { return b.Name == alias })
	if at < 0 {
		at = slices.IndexFunc(boxes, func(b message.Box) bool { return slices.Contains(b.Aliases(), alias) })
	}
	if at < 0 {
		return message.Box{Hello: message.Hello{Name: alias}}, false
	}
	return boxes[at], true
}

// except returns a list without one box, by whichever alias the list names it.
func (r *Registry) except(boxes []string, name string) []string {
	return slices.DeleteFunc(append([]string{}, boxes...), func(alias string) bool {
		box, _ := r.find(alias)
		return box.Name == name
	})
}

func (r *Registry) with(boxes, more []string, n Name) ([]string, error) {
	if err := config.CheckName(n.Architecture); err != nil {
		return nil, err
	} else if len(more) == 0 {
		return nil, errors.New("no box is given")
	}
	for _, alias := range more {
		box, connected := r.find(alias)
		if connected {
			if err := fits(box, n); err != nil {
				return nil, err
			}
		} else if !r.expects(alias) {
			return nil, fmt.Errorf("no box %.80q carries frames; %s", alias, r.choices())
		}
		boxes = append(r.except(boxes, box.Name), box.Name)
	}
	slices.Sort(boxes)
	return boxes, nil
}

func (r *Registry) without(boxes, fewer []string) ([]string, error) {
	if len(boxes) == 0 {
		return nil, errors.New("there is no such name; see `asnfwd names list`")
	} else if len(fewer) == 0 {
		return []string{}, nil
	}
	left := boxes
	for _, alias := range fewer {
		box, _ := r.find(alias)
		if len(r.except(boxes, box.Name)) == len(boxes) {
			return nil, fmt.Errorf("%.80q is not among its boxes, which are %s", alias, strings.Join(boxes, ", "))
		}
		left = r.except(left, box.Name)
	}
	return left, nil
}

// expects reports whether an alias belongs to a known box that is not connected.
func (r *Registry) expects(alias string) bool {
	for _, names := range r.names {
		for _, boxes := range names {
			if slices.Contains(boxes, alias) {
				return true
			}
		}
	}
	return slices.ContainsFunc(r.configured, func(a netip.Addr) bool { return a.String() == alias })
}

func (r *Registry) choices() string {
	var known []string
	for _, box := range r.sortedBoxes() {
		known = append(known, box.Name)
	}
	if len(known) == 0 {
		return "none that has box.carry is connected, so use the address of a neighbor whose role is box"
	}
	return "use one of " + strings.Join(known, ", ") + ", or the address of a neighbor whose role is box"
}

func fits(box message.Box, n Name) error {
	var carried []string
	for _, a := range box.Architectures {
		carried = append(carried, a.Name)
		if a.Name != n.Architecture {
			continue
		}
		length := len(n.Name) / 2
		if length != a.NameLength {
			return fmt.Errorf("the name has %d bytes, and the key on %s has %d", length, box.Name, a.NameLength)
		}
		return nil
	}
	return fmt.Errorf("%s does not carry that architecture, only %s", box.Name, strings.Join(carried, ", "))
}
