package manual

import (
	"cmp"
	"fmt"
	"go/ast"
	"maps"
	"slices"
	"strings"
)

const configurationIntroduction = `These are all the keys of the configuration file. A key marked ↻ can be changed by a reload; any other needs a restart.
[The configuration file](configuration-file.md) describes the syntax of values, and how to check and reload the file.`

// configuration lists the entries of every map of type Keys. The comment above
// an entry reads "// box.port: What it means. Default: `6080`. Reloadable."
func (s *source) configuration() string {
	sections := map[string]map[string][]string{} // rows, by section and path
	each(s, func(f file, keys *ast.CompositeLit) {
		if lastName(keys.Type) != "Keys" {
			return
		}
		for _, entry := range keys.Elts {
			key := literal(entry.(*ast.KeyValueExpr).Key)
			path, text, _ := strings.Cut(s.commentAbove(f, entry), ": ")
			if !strings.HasSuffix("."+path, "."+key) || text == "" {
				s.problem(entry, `the key %s needs a comment above it, as in "// section.%[1]s: What it means. Default: off."`, key)
				continue
			}
			dot := strings.LastIndex(path, ".")
			section, name := path[:max(dot, 0)], code(path[dot+1:])
			text, reloadable := strings.CutSuffix(text, " Reloadable.")
			if reloadable {
				name += " ↻"
			}
			text, byDefault, _ := strings.Cut(text, " Default: ")
			text, required := strings.CutSuffix(text, " Required.")
			if required {
				byDefault = "required"
			}
			if sections[section] == nil {
				sections[section] = map[string][]string{}
			}
			sections[section][path] = []string{name, strings.TrimSuffix(byDefault, "."), text}
		}
	})
	p := NewPage("Configuration", configurationIntroduction)
	for _, section := range slices.Sorted(maps.Keys(sections)) {
		fmt.Fprintf(p, "\n## %s\n", cmp.Or(section, "Top level"))
		p.Table("key", "default", "meaning")
		for _, path := range slices.Sorted(maps.Keys(sections[section])) {
			p.Row(sections[section][path]...)
		}
	}
	return p.String()
}

func (s *source) commentAbove(f file, node ast.Node) string {
	for _, comment := range f.Comments {
		if s.positions.Position(comment.End()).Line == s.positions.Position(node.Pos()).Line-1 {
			return oneLine(comment.Text())
		}
	}
	return ""
}
