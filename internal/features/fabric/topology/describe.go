package topology

import (
	"fmt"
	"strings"

	"github.com/asnfwd/asnfwd/internal/features/fabric/api"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
)

// Describe returns the path as commands show it, from a box that prefers a format.
func (p Path) Describe(f label.Format) api.Path {
	ports := make([]int, len(p.Hops))
	for i, h := range p.Hops {
		ports[i] = h.Port
	}
	return api.Path{
		Nodes: p.Nodes, Relays: p.Nodes[1 : len(p.Nodes)-1], Ports: ports, Cost: p.Cost,
		Label: p.Label.String(), LabelBits: p.Label.Bits(), Format: string(p.Format(f)),
	}
}

// CheckBox returns an error unless name is a box's.
func (m *Map) CheckBox(name string) error {
	switch n, known := m.Node(name); {
	case !known:
		return fmt.Errorf("the fabric has no box %q; it has %.200s", name, strings.Join(m.Boxes(), ", "))
	case !n.Box:
		return fmt.Errorf("%s is a relay; name one of the boxes %.200s", name, strings.Join(m.Boxes(), ", "))
	}
	return nil
}

// Describe returns the paths of a pair of boxes, the first of which prefers the format
// f.
func (r *Router) Describe(pair api.Pair, f label.Format) (api.Paths, error) {
	out := api.Paths{Paths: []api.Path{}, Detours: []api.Path{}, Pins: []api.Pin{}}
	for _, name := range []string{pair.From, pair.To} {
		if err := r.CheckBox(name); err != nil {
			return out, err
		}
	}
	route := r.Route(pair.From, pair.To)
	switch {
	case pair.From == pair.To:
		return out, fmt.Errorf("%s is both ends of the path; name two boxes", pair.From)
	case r.Separated(pair.From, pair.To):
		return out, fmt.Errorf("there is no path from %s to %s, because they share no slice", pair.From, pair.To)
	case len(route.Paths) == 0:
		return out, fmt.Errorf("there is no path from %s to %s that a label can hold; `asnfwd fabric show` lists the links", pair.From, pair.To)
	}
	for _, p := range route.Paths {
		out.Paths = append(out.Paths, p.Describe(f))
	}
	for _, p := range route.Detours {
		out.Detours = append(out.Detours, p.Describe(f))
	}
	for _, pin := range route.Pins {
		out.Pins = append(out.Pins, api.Pin{Source: pin.Source, Destination: pin.Destination, Path: pin.Path.Describe(f)})
	}
	return out, nil
}
