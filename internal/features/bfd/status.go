package bfd

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/box/check"
	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/features/bfd/paths"
	"github.com/asnfwd/asnfwd/internal/features/bfd/session"
	"github.com/asnfwd/asnfwd/internal/health"
)

const (
	statusField = "bfd"
	pathsRoute  = "/v1/paths"
)

// Session is one BFD session.
//
//reference:json bfd in status
type Session struct {
	Peer  netip.Addr `json:"peer"`  // the peer's address
	State string     `json:"state"` // `up`, `init`, `down`, or `admin_down` if either side has taken it down on purpose
}

// Path is the way from one box to an exit behind another.
//
//reference:json paths
type Path struct {
	Exit  netip.Addr `json:"exit"`   // the exit's address
	State string     `json:"state"`  // `up`, `down`, or `unchecked` if its box does not answer checks
	RTT   float64    `json:"rtt_ms"` // the round-trip time to its box, in milliseconds, or 0 if there is none yet
	Loss  float64    `json:"loss"`   // the share of the last 64 checks that were lost, from 0 to 1
	MTU   int        `json:"mtu"`    // the largest translated packet that reaches its box, or 0 if unchecked
}

func (o *observer) addRoutes() {
	control.Answer(o.host.Control, pathsRoute, component.OnLoop(o.host, func(struct{}) ([]Path, error) {
		if o.checker == nil {
			return nil, errors.New("this daemon has no box, and only boxes check paths; `asnfwd exits` shows what they report")
		}
		return o.paths(), nil
	}))
}

// paths lists every exit that is not behind this box.
func (o *observer) paths() []Path {
	checked := map[netip.Addr]paths.Path{}
	for _, p := range o.checker.prober.paths() {
		checked[p.Exit] = p
	}
	all := []Path{}
	for _, table := range o.host.Tables {
		for _, e := range table.Exits() {
			p, ok := checked[e.Address]
			switch {
			case ok && p.Verdict != health.PathUnchecked:
				all = append(all, Path{e.Address, string(p.Verdict), float64(p.RTT.Microseconds()) / 1000, p.Loss, p.MTU})
			case !o.host.Judge.IsOwn(e.Address):
				all = append(all, Path{Exit: e.Address, State: string(health.PathUnchecked)})
			}
		}
	}
	return all
}

func (p Path) cells() []string {
	if p.State == string(health.PathUnchecked) {
		return []string{p.Exit.String(), p.State, "-", "-", "-"}
	}
	return []string{p.Exit.String(), p.State, fmt.Sprintf("%.2f ms", p.RTT), fmt.Sprintf("%.0f%%", 100*p.Loss), fmt.Sprint(p.MTU)}
}

func newPathsCommand() *cobra.Command {
	return cli.AsksDaemon(&cobra.Command{
		Use:   "paths",
		Short: "Show whether this box's packets reach each exit behind another box",
		Args:  cli.Operands(),
	}, func(cmd *cobra.Command, d *control.Client, _ []string) error {
		all, err := control.Call[[]Path](cmd.Context(), d, pathsRoute, struct{}{})
		if err != nil {
			return err
		}
		return cli.Report(cmd, all, func(w io.Writer) {
			rows := [][]any{{"EXIT", "STATE", "ROUND TRIP", "LOSS", "MTU"}}
			for _, p := range all {
				c := p.cells()
				rows = append(rows, []any{c[0], c[1], c[2], c[3], c[4]})
			}
			cli.Columns(w, rows)
		})
	})
}

func summary(s control.Status) string {
	all := control.Field[[]Session](s, statusField)
	if all == nil {
		return ""
	}
	var parts []string
	for _, one := range *all {
		parts = append(parts, fmt.Sprint(one.Peer, " ", one.State))
	}
	return strings.Join(parts, ", ")
}

func (o *observer) addStatus(s *control.Status) {
	statuses, _ := o.sessions.statuses()
	all := []Session{}
	for _, status := range statuses {
		all = append(all, Session{status.Peer, string(status.State)})
		switch {
		case status.Problem != "":
			s.Warnings = append(s.Warnings, fmt.Sprintf("BFD with %s cannot come up: %s", status.Peer, status.Problem))
		case o.sessions.failed[status.Peer]:
			s.Warnings = append(s.Warnings, fmt.Sprintf("BFD with %s is down", status.Peer))
		}
	}
	s.SetField(statusField, all)
	if err := o.file.Fault(); err != nil {
		s.Warnings = append(s.Warnings, err.Error())
	}
	if o.checker != nil {
		s.Warnings = append(s.Warnings, o.checker.warnings()...)
	}
}

func (c *checker) warnings() (warnings []string) {
	var fault error
	c.prober.with(func(*paths.Monitor) { fault = c.prober.fault })
	if fault != nil {
		warnings = append(warnings, "path checks cannot be sent: "+fault.Error())
	}
	if c.answersFiltered {
		warnings = append(warnings, fmt.Sprintf("an output filter drops this box's answers to path checks, so the other boxes cannot check its exits; "+
			"accept UDP from port %d to the core ports, and reload", check.Port))
	}
	// The boxes of a fabric may be kept apart on purpose.
	if !c.host.Datapath.HasTransport() && slices.ContainsFunc(c.prober.paths(), func(p paths.Path) bool { return p.NeverAnswered }) {
		warnings = append(warnings, fmt.Sprintf("in one address family or both, no path check has ever been answered, so this box cannot see a broken path; "+
			"accept UDP to port %d from the core ports, and give the core a route to their addresses, or set bfd.paths: false", check.Port))
	}
	return warnings
}

func (o *observer) addMetrics(m component.Metrics) {
	statuses, discarded := o.sessions.statuses()
	for _, status := range statuses {
		m := m.With("peer", status.Peer.String())
		m.Flag("bfd_up", "1 while the BFD session is up.", status.State == session.Up)
		m.Total("bfd_failures", "Times that the BFD session went down, other than on purpose.", status.Failures)
	}
	if len(statuses) > 0 {
		m.Total("bfd_discarded_packets", "BFD packets that were malformed, or belonged to no session.", discarded)
	}
	if o.checker == nil {
		return
	}
	counts, worstLoss, longest := map[health.Path]int{health.PathUp: 0, health.PathDown: 0, health.PathUnchecked: 0}, 0.0, time.Duration(0)
	for _, p := range o.checker.prober.paths() {
		counts[p.Verdict]++
		if p.Verdict == health.PathUp {
			worstLoss, longest = max(worstLoss, p.Loss), max(longest, p.RTT)
		}
	}
	for state, count := range counts {
		m.With("state", string(state)).Count("paths", "Exits behind other boxes that this box checks, by the state of the path.", count)
	}
	m.Gauge("path_worst_loss_ratio", "The highest loss among the paths that are up.", worstLoss)
	m.Gauge("path_longest_round_trip_seconds", "The longest round trip among the paths that are up.", longest.Seconds())
	var refused uint64
	o.checker.prober.with(func(*paths.Monitor) { refused = o.checker.prober.refused })
	m.Total("path_answers_refused", "Packets to the port for answers that came by no core port, or answered no recent check.", refused)
}

func (o *observer) addSections(page *component.Page) {
	tones := map[string]component.Tone{"up": component.Good, "down": component.Bad}
	add := func(section component.Section, rows [][]string) {
		for _, texts := range rows {
			row := component.Cells(texts...)
			row[1].Tone = tones[row[1].Text]
			section.Rows = append(section.Rows, row)
		}
		if len(rows) > 0 {
			page.Sections = append(page.Sections, section)
		}
	}
	var rows [][]string
	statuses, _ := o.sessions.statuses()
	for _, status := range statuses {
		rows = append(rows, []string{status.Peer.String(), string(status.State), status.Problem})
	}
	add(component.Section{ID: "bfd", Title: "BFD", Columns: []string{"Peer", "State", "Problem"}}, rows)
	if o.checker == nil {
		return
	}
	// With thousands of exits, the page shows those in trouble.
	const maxRows = 100
	all := o.paths()
	slices.SortStableFunc(all, func(a, b Path) int { return cmp.Or(cmp.Compare(a.State, b.State), cmp.Compare(b.Loss, a.Loss)) })
	rows = nil
	for _, p := range all[:min(len(all), maxRows)] {
		rows = append(rows, p.cells())
	}
	add(component.Section{ID: "paths", Title: "Paths", Columns: []string{"Exit", "State", "Round trip", "Loss", "MTU"}}, rows)
}
