package manual

import (
	"go/ast"
	"maps"
	"regexp"
	"slices"
	"strings"
)

const countersIntroduction = "`asnfwd status` shows these counters on a box or a relay, and so do the [metrics](metrics.md). One packet can raise several of them."

var (
	dropOrPass         = regexp.MustCompile(`^(drop|pass)_[a-z0-9_]+$`)
	counterDescription = regexp.MustCompile(`^([a-z0-9_]+) counts (.*)`)
)

// counters lists every string that names a drop or a pass-through, and every
// name in the same table as one. A comment "// drop_ecn counts packets that..."
// describes it. The remedy for a drop is the one that the status page shows.
func (s *source) counters() string {
	names, remedies, descriptions := map[string]ast.Node{}, map[string]string{}, map[string]string{}
	each(s, func(_ file, lit *ast.BasicLit) {
		if dropOrPass.MatchString(literal(lit)) {
			names[literal(lit)] = lit
		}
	})
	each(s, func(_ file, table *ast.CompositeLit) {
		values, ofCounters := map[string]ast.Node{}, false
		for _, entry := range table.Elts {
			pair, ok := entry.(*ast.KeyValueExpr)
			if ok && dropOrPass.MatchString(literal(pair.Key)) {
				remedies[literal(pair.Key)] += literal(pair.Value)
			} else if ok && literal(pair.Value) != "" {
				values[literal(pair.Value)] = pair
				ofCounters = ofCounters || dropOrPass.MatchString(literal(pair.Value))
			}
		}
		if ofCounters {
			maps.Copy(names, values)
		}
	})
	for _, f := range s.files {
		for _, comment := range f.Comments {
			for paragraph := range strings.SplitSeq(comment.Text(), "\n\n") {
				m := counterDescription.FindStringSubmatch(oneLine(paragraph))
				if m != nil {
					descriptions[m[1]] = m[2]
				}
			}
		}
	}

	var work, drops Page
	work.Table("counter", "counts")
	drops.Table("counter", "counts", "what to do")
	for _, name := range slices.Sorted(maps.Keys(names)) {
		if descriptions[name] == "" {
			s.problem(names[name], `the counter needs a comment, as in "// %s counts packets that..."`, name)
		}
		if strings.HasPrefix(name, "drop_") {
			drops.Row(code(name), descriptions[name], remedies[name])
		} else {
			work.Row(code(name), descriptions[name])
		}
	}
	return NewPage("Counters", countersIntroduction).String() + "\n## Forwarded packets\n" + work.String() + "\n## Drops\n" + drops.String()
}
