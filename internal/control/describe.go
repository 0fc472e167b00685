package control

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/asnfwd/asnfwd/internal/human"
)

// Describe says what the rule does, and when.
func (r Rule) Describe() string {
	text := fmt.Sprintf("%s %s", r.Kind, r.Exit)
	if r.Prefix.IsValid() {
		text = fmt.Sprintf("%s %s via %s", r.Kind, r.Prefix, r.Exit)
	} else if r.Origin != 0 {
		text = fmt.Sprintf("%s AS%d via %s", r.Kind, r.Origin, r.Exit)
	}
	if r.Neighbor != 0 {
		text = fmt.Sprintf("%s AS%d", r.Kind, r.Neighbor)
	}
	if r.Neighbor != 0 && r.Exit.IsValid() {
		text += fmt.Sprintf(" (exit %s)", r.Exit)
	}
	if r.From.After(time.Now()) {
		text += " from " + human.Clock(r.From)
	}
	if !r.Until.IsZero() {
		text += " until " + human.Clock(r.Until)
	}
	return text
}

// Notes says what is out of the ordinary about the neighbor, if anything.
func (n Neighbor) Notes() string {
	var notes []string
	if n.Stale > 0 {
		notes = append(notes, human.Number(n.Stale)+" stale")
	}
	if n.Queued > 0 {
		notes = append(notes, human.Number(n.Queued)+" to send")
	}
	for _, reason := range LargestFirst(n.Rejected) {
		notes = append(notes, fmt.Sprintf("%s rejected (%s)", human.Number(n.Rejected[reason]), reason))
	}
	if n.LastError != "" {
		notes = append(notes, "last error: "+n.LastError)
	}
	return strings.Join(notes, "; ")
}

// LargestFirst returns the names of the counts that are not zero.
func LargestFirst(counts map[string]uint64) []string {
	names := slices.SortedFunc(maps.Keys(counts), func(a, b string) int {
		return cmp.Or(cmp.Compare(counts[b], counts[a]), cmp.Compare(a, b))
	})
	return slices.DeleteFunc(names, func(name string) bool { return counts[name] == 0 })
}

// Saving returns the share of routes that the core is spared, if any. It is
// rounded down, so that it never claims 100%.
func Saving(prefixes, coreRoutes int) string {
	if coreRoutes == 0 || coreRoutes >= prefixes {
		return ""
	}
	return fmt.Sprintf("%.1f%%", float64((prefixes-coreRoutes)*1000/prefixes)/10)
}

// Facts returns the answer as names and values.
func (l Lookup) Facts() [][2]string {
	source := l.Source
	if l.Neighbor != nil {
		source += ", from " + l.Neighbor.String()
	}
	facts := [][2]string{
		{"address", l.Address.String()},
		{"prefix", human.OrDash(l.Prefix)},
		{"source", source},
		{"path", cmp.Or(l.Path, "-")},
		{"origin", human.OrDash(l.Origin)},
		{"exit", human.OrDash(l.Exit)},
		{"backup", human.OrDash(l.Backup)},
		{"locator", human.OrDash(l.Locator)},
		{"rule", l.Rule + ": " + l.Reason},
	}
	if l.RPKI != nil {
		facts = append(facts, [2]string{"rpki", *l.RPKI})
	}
	return facts
}

// Describe returns the AS path, and after it the communities and any special state.
func (r Route) Describe() string {
	text := cmp.Or(r.Path, "-")
	if len(r.Communities) > 0 {
		text += " [" + strings.Join(r.Communities, " ") + "]"
	}
	if r.RPKI != nil {
		text += " (" + strings.ReplaceAll(*r.RPKI, "_", " ") + ")"
	}
	if r.Stale {
		text += " (stale)"
	}
	return text
}

// PathColumns are the headings of Path.Cells.
var PathColumns = []string{"Rank", "Neighbor", "Next hop", "Local pref", "MED", "Path [communities]"}

// Cells returns the path as a row of a table.
func (p Path) Cells() []string {
	rank := "best"
	if p.LostOn != nil {
		rank = "lost on " + *p.LostOn
	}
	return []string{rank, p.Neighbor.String(), p.NextHop.String(), fmt.Sprint(p.LocalPref), fmt.Sprint(p.MED), p.Describe()}
}

// Forwards reports whether the daemon has a role that handles packets.
func (s Status) Forwards() bool {
	return slices.ContainsFunc(s.Roles, func(role string) bool { return role != "route_server" })
}
