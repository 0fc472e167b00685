package plan

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/asnfwd/asnfwd/internal/config"
	"github.com/asnfwd/asnfwd/internal/features/fabric/label"
	"github.com/asnfwd/asnfwd/internal/features/fabric/topology"
)

// MaxNodes bounds a plan, whose work grows with the square of its boxes.
const MaxNodes = 5000

// Read returns the map of a file of "node node [cost]" lines. A node's ports
// are numbered in the order of its lines, and one with a single link is a box.
func Read(path string) (topology.Map, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return topology.Map{}, fmt.Errorf("cannot read the links in %s: %w", path, err)
	}
	m, err := parse(text)
	if err != nil {
		return m, fmt.Errorf("%s: %w", path, err)
	}
	return m, nil
}

func parse(text string) (m topology.Map, err error) {
	ports := map[string]int{}
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		// A spreadsheet saves its columns with commas or semicolons, and may quote them.
		fields := strings.FieldsFunc(line, func(r rune) bool {
			return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) || strings.ContainsRune(`,;"`, r)
		})
		if len(fields) == 0 || m.Links == nil && len(fields) == 3 && strings.EqualFold(fields[2], "cost") {
			continue
		}
		link, err := parseLink(fields, ports)
		if err != nil {
			return m, fmt.Errorf("line %d: %w", i+1, err)
		}
		m.Links = append(m.Links, link)
	}
	if m.Links == nil {
		return m, errors.New(`there is no link; write one a line, as in "s1 s5 10"`)
	}
	var claims []label.Claim
	for name, n := range ports {
		if n > 1 {
			claims = append(claims, label.Claim{Name: name, Ports: n})
		}
	}
	keys := label.Assign(claims)
	for _, name := range slices.Sorted(maps.Keys(ports)) {
		m.Nodes = append(m.Nodes, topology.Node{Name: name, Box: ports[name] == 1, Key: keys[name]})
	}
	return m, nil
}

func parseLink(fields []string, ports map[string]int) (l topology.Link, err error) {
	if len(fields) < 2 || len(fields) > 3 {
		return l, fmt.Errorf(`%.60q is not a link; write two nodes and, unless it is 1, a cost, as in "s1 s5 10"`, strings.Join(fields, " "))
	}
	if err := cmp.Or(config.CheckName(fields[0]), config.CheckName(fields[1])); err != nil {
		return l, err
	}
	if fields[0] == fields[1] {
		return l, fmt.Errorf("%s is linked to itself; name two nodes", fields[0])
	}
	l.Cost = 1
	if len(fields) == 3 {
		if l.Cost, err = strconv.Atoi(fields[2]); err != nil || l.Cost < 1 || l.Cost > label.MaxCost {
			return l, fmt.Errorf("%.30q is not a cost; use a whole number from 1 to %d", fields[2], label.MaxCost)
		}
	}
	for i, end := range []*topology.End{&l.A, &l.B} {
		ports[fields[i]]++
		*end = topology.End{Node: fields[i], Port: ports[fields[i]]}
		if end.Port > label.MaxPorts {
			return l, fmt.Errorf("%s has more than the %d links that a node may have", end.Node, label.MaxPorts)
		}
	}
	if len(ports) > MaxNodes {
		return l, fmt.Errorf("there are more than the %d nodes that a plan may have", MaxNodes)
	}
	return l, nil
}
