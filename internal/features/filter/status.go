package filter

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/box/acl"
	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

const listRoute = "/v1/filters"

// Rule is one line of `asnfwd filters`.
//
//reference:json filters (an array)
type Rule struct {
	Rule    string `json:"rule"`             // what the rule matches
	Source  string `json:"source"`           // config, or the neighbor that sent it by FlowSpec
	Action  string `json:"action"`           // accept, drop or limit
	Rate    string `json:"rate,omitempty"`   // what a limit lets through
	State   string `json:"state"`            // active, unsupported or invalid
	Reason  string `json:"reason,omitempty"` // why it is not active
	Packets uint64 `json:"packets"`          // the packets that it has matched, whether or not it dropped them
	Bytes   uint64 `json:"bytes"`            // their size, from the IP header on
}

func describe(rules []*rule, counts map[string]acl.Count) (lines []Rule) {
	for _, r := range rules {
		c := counts[r.ID]
		lines = append(lines, Rule{r.text, r.source, r.Action.String(), r.rate(), r.state, r.reason, c.Packets, c.Bytes})
	}
	return lines
}

func (f *filters) list(ctx context.Context, _ control.None) (lines []Rule, err error) {
	err = f.host.Do(ctx, func() {
		if f.server == nil {
			lines = describe(f.rules(), f.counts())
		} else {
			lines = f.sumOfBoxes()
		}
	})
	return cli.OrEmpty(lines), err
}

// sumOfBoxes lists the boxes' own rules, one line for those that several have, and then FlowSpec's.
func (f *filters) sumOfBoxes() (lines []Rule) {
	reports := maps.Clone(f.server.reports)
	if f.box != nil {
		reports[netip.Addr{}] = f.box.report(f.counts())
	}
	places, counts := map[Rule]int{}, map[string]acl.Count{}
	for _, address := range slices.SortedFunc(maps.Keys(reports), netip.Addr.Compare) {
		for _, line := range reports[address].Configured {
			bare := line
			bare.Packets, bare.Bytes = 0, 0
			if _, listed := places[bare]; !listed {
				places[bare], lines = len(lines), append(lines, bare)
			}
			lines[places[bare]].Packets += line.Packets
			lines[places[bare]].Bytes += line.Bytes
		}
		for id, c := range reports[address].Counts {
			counts[id] = acl.Count{Packets: counts[id].Packets + c.Packets, Bytes: counts[id].Bytes + c.Bytes}
		}
	}
	return append(lines, describe(f.server.rules, counts)...)
}

func (f *filters) warnings() (warnings []string) {
	if f.keeper != nil && f.keeper.Fault() != nil {
		warnings = append(warnings, f.keeper.Fault().Error())
	}
	rules := f.rules()
	if f.box != nil {
		if err := f.box.installer.fault(); err != nil {
			warnings = append(warnings, fmt.Sprintf("the latest filter rules could not be put in force, so the earlier ones stay: %v", err))
		}
		if f.server != nil {
			rules = slices.Concat(rules, f.box.learned) // The box may have less room than the route server.
		}
	}
	idle := slices.DeleteFunc(slices.Clone(rules), func(r *rule) bool { return r.state == active })
	if len(idle) > 0 {
		warnings = append(warnings, fmt.Sprintf("not enforcing %s, such as %q from %s, because %s; see `asnfwd filters`",
			human.Count(len(idle), "FlowSpec rule"), idle[0].text, idle[0].source, idle[0].reason))
	}
	return warnings
}

func (f *filters) addMetrics(m component.Metrics) {
	states := map[string]int{}
	for _, r := range f.rules() {
		states[r.state]++
	}
	if len(states) == 0 {
		return
	}
	for _, state := range []string{active, unsupported, invalid} {
		m.With("state", state).Count("filter_rules", "Filter rules, of the configuration and of FlowSpec.", states[state])
	}
}

func newCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "filters",
		Short: "List the filter and FlowSpec rules, and what they have matched",
		Long: "List the filter rules in the order in which they apply: those of box.filters, and then FlowSpec's.\n" +
			"On a route server, the counts are the sums of all its boxes.",
		Args: cli.Operands(),
	}
	return cli.AsksDaemon(cmd, func(cmd *cobra.Command, d *control.Client, _ []string) error {
		rules, err := control.Call[[]Rule](cmd.Context(), d, listRoute, control.None{})
		if err != nil {
			return err
		}
		return cli.Report(cmd, rules, func(w io.Writer) { printRules(w, rules) })
	})
}

func printRules(w io.Writer, rules []Rule) {
	if len(rules) == 0 {
		fmt.Fprintln(w, "There are no filter rules.")
		return
	}
	rows := [][]any{{"RULE", "SOURCE", "ACTION", "PACKETS", "BYTES", "STATE"}}
	for _, r := range rules {
		state := r.State
		if r.Reason != "" {
			state += ": " + r.Reason
		}
		rows = append(rows, []any{r.Rule, r.Source, r.Action + " " + r.Rate, human.Number(r.Packets), human.Number(r.Bytes), state})
	}
	cli.Columns(w, rows)
}
