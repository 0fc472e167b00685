package offload

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/asnfwd/asnfwd/internal/bgp/wire"
	"github.com/asnfwd/asnfwd/internal/cli"
	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/human"
)

const listRoute = "/v1/offload"

// Router is the state of offload for one router.
//
//reference:json offload (an array, with one for each router)
type Router struct {
	Router netip.Addr `json:"router"` // its BGP address
	Family
	IPv6 *Family `json:"ipv6"` // the same for IPv6, or null while IPv6 is off
}

// Family is the state of offload for one address family of a router.
type Family struct {
	Routes           int     `json:"routes"`        // the number of offload routes that the router has
	Budget           int     `json:"budget"`        // the most that it may have
	Share            float64 `json:"share"`         // the share of its recent bytes, from 0 to 1, that those routes lead straight to an exit
	BoxBitsPerSecond float64 `json:"box_bps"`       // the rest of that traffic, in bits a second, which the box forwards
	Samples          uint64  `json:"samples"`       // the router's samples and flow records, and the samples of its boxes
	BadDatagrams     uint64  `json:"bad_datagrams"` // the router's flow datagrams that could not be read, whatever their family
	Overrides        int     `json:"overrides"`     // the stale routes of a lost route server that this one points at the box
	State            string  `json:"state"`         // active, waiting for a session or for complete feeds, refused (see the warnings of status), or off
}

func (s *server) routers() []Router {
	var addresses []netip.Addr
	for _, r := range s.settings.Routers {
		addresses = append(addresses, r.Address)
	}
	for key := range s.targets {
		addresses = append(addresses, key.router)
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	routers := []Router{}
	for _, a := range slices.Compact(addresses) {
		r := Router{Router: a, Family: s.family(targetKey{a, wire.IPv4})}
		if s.host.Config.IPv6() {
			r.IPv6 = new(s.family(targetKey{a, wire.IPv6}))
		}
		routers = append(routers, r)
	}
	return routers
}

func (s *server) family(key targetKey) Family {
	counts, t := s.collector.Counts(key.router), s.targets[key]
	f := Family{Samples: counts.Samples[key.family], BadDatagrams: counts.Bad, State: "off"}
	if t == nil {
		return f
	}
	f.Budget, f.Samples = t.Budget, f.Samples+t.boxSamples
	switch {
	case t.Budget == 0:
	case t.lacksAddPath() || t.hiding.example.IsValid():
		f.State = "refused"
	case t.schedule == nil:
		f.State = "waiting"
	default:
		f.State = "active"
	}
	if t.schedule != nil {
		f.Routes, f.Overrides, f.Share, f.BoxBitsPerSecond = t.len(), len(t.out.overrides), t.traffic.share, t.traffic.boxBitsPerSecond
	}
	return f
}

// eachFamily calls show for the families that are offloaded, or have been.
func eachFamily(routers []Router, show func(router netip.Addr, family wire.Family, f Family)) {
	for _, r := range routers {
		for family, f := range []*Family{&r.Family, r.IPv6} {
			if f != nil && (f.State != "off" || f.Routes+f.Overrides > 0) {
				show(r.Router, wire.Family(family), *f)
			}
		}
	}
}

func (s *server) warnings() (warnings []string) {
	for key, t := range s.targets {
		switch {
		case t.Budget > 0 && t.lacksAddPath():
			warnings = append(warnings, fmt.Sprintf("%s gets no %v offload routes: it is also a feed and does not send all its paths by ADD-PATH, "+
				"so our routes would make it withdraw its own; see `asnfwd router-config`", key.router, key.family))
		case t.hiding.example.IsValid():
			warnings = append(warnings, fmt.Sprintf("%s gets no %v offload routes: it withdrew its own path to %s when it got ours; "+
				"have it send all paths by ADD-PATH, not just the best, and reload", key.router, key.family, t.hiding.example))
		}
	}
	strangers, latest := s.collector.Strangers()
	for _, r := range s.settings.Routers {
		counts := s.collector.Counts(r.Address)
		switch {
		case counts.LastError != "" && counts.Samples == [2]uint64{}:
			warnings = append(warnings, fmt.Sprintf("the flows of %s cannot be read: %s", r.Address, counts.LastError))
		case strangers > 0 && counts.Samples == [2]uint64{}:
			warnings = append(warnings, fmt.Sprintf("%s has sent no flows, but %s has; if that is the same router, name it in offload.exporter", r.Address, latest))
		}
	}
	slices.Sort(warnings)
	if s.worker != nil {
		warnings = append(warnings, s.worker.store.warnings()...)
	}
	return warnings
}

func (s *server) addMetrics(metrics component.Metrics) {
	if len(s.settings.Routers) > 0 {
		strangers, _ := s.collector.Strangers()
		metrics.Total("offload_unknown_datagrams", "Flow datagrams from addresses that belong to no offload router.", strangers)
	}
	routers := s.routers()
	for _, r := range routers {
		metrics.With("router", r.Router.String()).Total("offload_bad_datagrams", "Flow datagrams that could not be read.", r.BadDatagrams)
	}
	eachFamily(routers, func(router netip.Addr, family wire.Family, f Family) {
		m := metrics.With("router", router.String()).With("family", strings.ToLower(family.String()))
		m.Count("offload_routes", "Offload routes that the router has.", f.Routes)
		m.Count("offload_budget", "The most offload routes that the router may have.", f.Budget)
		m.Gauge("offload_share", "Share of the router's recent bytes that bypass the box, from 0 to 1.", f.Share)
		m.Gauge("offload_box_bits_per_second", "Recent traffic that the router leaves to the box.", f.BoxBitsPerSecond)
		m.Total("offload_samples", "Samples and flow records from the router and its boxes.", f.Samples)
		m.Count("offload_overrides", "Stale routes of a lost route server that this one points at the box.", f.Overrides)
	})
}

var columns = []string{"Router", "Family", "State", "Routes", "Budget", "Share", "To the box", "Samples", "Bad datagrams"}

func row(router netip.Addr, family wire.Family, f Family) []string {
	state := f.State
	if f.Overrides > 0 {
		state += ", " + human.Count(f.Overrides, "override")
	}
	return []string{
		router.String(), family.String(), state, human.Number(f.Routes), human.Number(f.Budget), fmt.Sprintf("%.1f%%", 100*f.Share),
		human.Scaled(f.BoxBitsPerSecond, "bit/s"), human.Number(f.Samples), human.Number(f.BadDatagrams),
	}
}

func (s *server) addSection(page *component.Page) {
	section := component.Section{ID: "offload", Title: "Offload", Note: "The share is that of each router's recent bytes which bypass the box.", Columns: columns}
	eachFamily(s.routers(), func(router netip.Addr, family wire.Family, f Family) {
		cells := component.Cells(row(router, family, f)...)
		cells[2].Tone = map[string]component.Tone{"active": component.Good, "waiting": component.Warn, "refused": component.Bad}[f.State]
		section.Rows = append(section.Rows, cells)
	})
	if len(section.Rows) > 0 {
		page.Sections = append(page.Sections, section)
	}
}

func newCommand() *cobra.Command {
	return cli.AsksDaemon(&cobra.Command{
		Use:   "offload",
		Short: "Show how much traffic each router forwards without a box",
		Long: `Show each router's offload routes, and the share of its recent bytes that they lead
straight to an exit. "asnfwd routes ROUTER --sent" lists the routes themselves.`,
		Args: cli.Operands(),
	}, func(cmd *cobra.Command, d *control.Client, _ []string) error {
		routers, err := control.Call[[]Router](cmd.Context(), d, listRoute, control.None{})
		if err != nil {
			return err
		}
		return cli.Report(cmd, cli.OrEmpty(routers), func(w io.Writer) { writeRouters(w, routers) })
	})
}

func writeRouters(w io.Writer, routers []Router) {
	var rows [][]any
	add := func(cells []string) {
		rows = append(rows, make([]any, len(cells)))
		for i, cell := range cells {
			rows[len(rows)-1][i] = cell
		}
	}
	add(strings.Split(strings.ToUpper(strings.Join(columns, ",")), ","))
	eachFamily(routers, func(router netip.Addr, family wire.Family, f Family) { add(row(router, family, f)) })
	if len(rows) == 1 {
		fmt.Fprintln(w, "no router is offloaded; give one an offload section in bgp.neighbors")
		return
	}
	cli.Columns(w, rows)
}
