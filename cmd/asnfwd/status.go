package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features"
	"github.com/asnfwd/asnfwd/internal/human"
)

func init() { register(newStatusCommand) }

func newStatusCommand() *cobra.Command {
	return cli.AsksDaemon(&cobra.Command{
		Use:   "status",
		Short: "Show the daemon's state: neighbors, routes, drops and warnings",
		Args:  cli.Operands(),
	}, func(cmd *cobra.Command, d *control.Client, _ []string) error {
		s, err := d.Status(cmd.Context())
		if err != nil {
			return err
		}
		s.Neighbors, s.Steering, s.Warnings = cli.OrEmpty(s.Neighbors), cli.OrEmpty(s.Steering), cli.OrEmpty(s.Warnings)
		if s.Counters == nil {
			s.Counters = map[string]uint64{}
		}
		return cli.Report(cmd, s, func(w io.Writer) {
			cli.Columns(w, statusSummary(s))
			tables := [][][]any{portRows(s.Ports, true), neighborRows(s), counterRows("COUNTER", s.Counters)}
			if s.IPv6 != nil {
				tables = append(tables, counterRows("IPV6 COUNTER", s.IPv6.Counters))
			}
			for _, rows := range append(tables, ruleRows(s.Steering), warningRows(s.Warnings)) {
				if len(rows) > 1 {
					fmt.Fprintln(w)
					cli.Columns(w, rows)
				}
			}
		})
	})
}

func statusSummary(s control.Status) [][]any {
	state := "ready"
	if !s.Ready {
		state = strings.TrimSuffix("not ready: "+s.Waiting, ": ")
	}
	if s.Stale || s.IPv6 != nil && s.IPv6.Stale {
		state += "; stale routes are in use"
	}
	if s.SteeringDisagrees {
		state += "; the route servers disagree on steering"
	}
	roles := strings.ReplaceAll(strings.Join(s.Roles, " and "), "_", " ")
	rows := [][]any{{"asnfwd", fmt.Sprintf("%s, %s, up %s", s.Version, roles, human.Age(s.UptimeSeconds))}, {"state", state}}
	if s.Forwards() {
		rows = append(rows, []any{"datapath", strings.TrimSuffix(s.Datapath+": "+s.DatapathReason, ": ")})
	}
	rows = append(rows, familyRows("", s.IPv4(), s.NoLocators)...)
	if s.IPv6 != nil {
		rows = append(rows, familyRows("IPv6 ", *s.IPv6, s.NoLocators)...)
	}
	for _, f := range features.All {
		if f.Summary != nil && f.Summary(s) != "" {
			rows = append(rows, []any{f.Name, f.Summary(s)})
		}
	}
	return rows
}

func familyRows(name string, s control.Family, noLocators bool) [][]any {
	rows := [][]any{{name + "prefixes", fmt.Sprintf("%s (origins %s, exits %s)", human.Number(s.Prefixes), human.Number(s.Origins), human.Number(s.Exits))}}
	if noLocators {
		return rows
	}
	core := fmt.Sprintf("%s in %s", human.Number(s.CoreRoutes), s.LocatorPrefix)
	saving := control.Saving(s.Prefixes, s.CoreRoutes)
	if saving != "" {
		core += ", a saving of " + saving
	}
	return append(rows, []any{name + "core routes", core})
}

func neighborRows(s control.Status) [][]any {
	rows := [][]any{{"NEIGHBOR", "AS", "ROLE", "STATE", "UP", "RECEIVED", "SENT", "NOTES"}}
	for _, n := range s.BothFamilies() {
		up := "-"
		if n.State == "established" {
			up = human.Age(n.UptimeSeconds)
		}
		rows = append(rows, []any{n.Address, n.ASN, strings.Join(n.Roles, ","), n.State, up, human.Number(n.Received), human.Number(n.Sent), n.Notes()})
	}
	return rows
}

// counterRows lists the box's work, then what it let pass, then its drops.
func counterRows(title string, counters map[string]uint64) [][]any {
	var worked, passed, dropped [][]any
	for _, name := range control.LargestFirst(counters) {
		switch row := []any{name, human.Number(counters[name])}; {
		case strings.HasPrefix(name, "drop_"):
			dropped = append(dropped, row)
		case strings.HasPrefix(name, "pass_"):
			passed = append(passed, row)
		default:
			worked = append(worked, row)
		}
	}
	if len(counters) > 0 && len(dropped) == 0 {
		dropped = [][]any{{"drops", "none"}}
	}
	return slices.Concat([][]any{{title, "PACKETS"}}, worked, passed, dropped)
}

func ruleRows(rules []control.Rule) [][]any {
	rows := [][]any{{"STEERING", "STATE"}}
	for _, r := range rules {
		rows = append(rows, []any{r.Describe(), r.State})
	}
	return rows
}

func warningRows(warnings []string) [][]any {
	rows := [][]any{{"WARNINGS"}}
	for _, text := range warnings {
		rows = append(rows, []any{"- " + text})
	}
	return rows
}
