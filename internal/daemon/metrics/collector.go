package metrics

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/asnfwd/asnfwd/internal/component"
	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/internal/health"
)

// maxExits bounds the series: an exchange LAN can have a thousand exits.
const maxExits = 64

// collector reads the daemon at each scrape, so it keeps no state that could
// outlive a neighbor or an exit.
type collector struct {
	daemon   control.Daemon
	features Ask
}

// Describe sends nothing, which makes this an unchecked collector.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), askTimeout)
	defer cancel()
	status, err := c.daemon.Status(ctx)
	var exits []control.Exit
	if err == nil {
		exits, err = c.daemon.Exits(ctx)
	}
	if err != nil {
		ch <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
		return
	}
	s := scrape{component.Metrics{Emit: func(sample component.Sample) { ch <- convert(sample) }}}
	s.daemon(status)
	s.steering(status.Steering)
	if err := c.features(ctx, &component.Scrape{Metrics: s.Metrics}); err != nil {
		ch <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
	}
	for _, n := range status.Neighbors {
		s.neighbor(n).session(n)
	}
	s.family(status.IPv4(), slices.DeleteFunc(slices.Clone(exits), func(e control.Exit) bool { return e.Exit.Is6() }))
	// IPv6 has series of its own, so that a sum over the IPv4 series stays what it was.
	if status.IPv6 != nil {
		s.Prefix = "ipv6_"
		s.family(*status.IPv6, slices.DeleteFunc(slices.Clone(exits), func(e control.Exit) bool { return e.Exit.Is4() }))
	}
}

func convert(s component.Sample) prometheus.Metric {
	kind := prometheus.GaugeValue
	if s.Counter {
		kind = prometheus.CounterValue
	}
	desc := prometheus.NewDesc("asnfwd_"+s.Name, s.Help, s.Labels, nil)
	m, err := prometheus.NewConstMetric(desc, kind, s.Value, s.LabelValues...)
	if err != nil {
		return prometheus.NewInvalidMetric(desc, err)
	}
	return m
}

// scrape writes the daemon's own metrics.
type scrape struct{ component.Metrics }

func (s scrape) daemon(st control.Status) {
	s.With("version", st.Version).With("roles", strings.Join(st.Roles, ",")).With("datapath", st.Datapath).
		Count("info", "Always 1; the labels say what runs.", 1)
	s.Flag("ready", "1 once the datapath is attached and the first routes are in.", st.Ready)
	s.Flag("steering_disagrees", "1 on a box whose route servers have different drains or pins.", st.SteeringDisagrees)
	s.Count("warnings", "Warnings that status shows.", len(st.Warnings))
	s.Total("reloads", "Reloads of the configuration.", st.Reloads)
	s.Total("reload_failures", "Reloads that were refused.", st.FailedReloads)
	for _, p := range st.Ports {
		for hook, n := range map[string]uint64{"xdp": p.Packets.XDP, "tc": p.Packets.TC, "tun": p.Packets.TUN} {
			s.With("port", p.Name).With("hook", hook).Total("port_packets", "A port's transit packets, by where they were handled.", n)
		}
	}
}

func (s scrape) family(st control.Family, exits []control.Exit) {
	s.Count("prefixes", "Learnt and static prefixes, without locators.", st.Prefixes)
	s.Count("origins", "Origin ASes of the prefixes in the table.", st.Origins)
	s.Count("exits", "Exits that some prefix uses.", st.Exits)
	s.Count("core_routes", "Locators announced by a route server, or learnt by a box.", st.CoreRoutes)
	s.Flag("stale", "1 while routes of a lost session are in use.", st.Stale)
	s.counters(st.Counters)
	for _, n := range st.Neighbors {
		s.neighbor(n).routes(n)
	}
	s.exits(exits)
}

func (s scrape) counters(counters map[string]uint64) {
	for name, n := range counters {
		if reason, ok := strings.CutPrefix(name, "drop_"); ok {
			s.With("reason", reason).Total("dropped_packets", "Packets that the box dropped.", n)
		} else if class, ok := strings.CutPrefix(name, "pass_"); ok {
			s.With("class", class).Total("passed_packets", "Packets that the box left to the kernel untouched.", n)
		} else {
			s.With("action", name).Total("packets", "Packets that the box worked on.", n)
		}
	}
}

func (s scrape) steering(rules []control.Rule) {
	counts := map[[2]string]int{}
	for _, r := range rules {
		counts[[2]string{r.Kind, r.State}]++
	}
	for _, kind := range []string{"drain", "pin", "balance"} {
		for _, state := range []string{"active", "scheduled", "suspended"} {
			s.With("kind", kind).With("state", state).Count("steering_rules", "Drains, pins and moves by the balancer.", counts[[2]string{kind, state}])
		}
	}
}

func (s scrape) neighbor(n control.Neighbor) scrape {
	return scrape{s.With("neighbor", n.Address.String()).With("asn", strconv.FormatUint(uint64(n.ASN), 10)).With("role", strings.Join(n.Roles, ","))}
}

func (s scrape) session(n control.Neighbor) {
	s.Flag("neighbor_up", "1 while the session is established.", n.State == "established")
	s.Flag("neighbor_complete", "1 once the neighbor has sent its whole table.", n.Complete)
	s.Gauge("neighbor_uptime_seconds", "Age of the session.", float64(n.UptimeSeconds))
	s.Total("neighbor_sessions", "Times that the session was established.", n.Sessions)
}

func (s scrape) routes(n control.Neighbor) {
	s.Count("neighbor_received_routes", "Paths held from the neighbor.", n.Received)
	s.Count("neighbor_sent_routes", "Paths announced to the neighbor.", n.Sent)
	s.Count("neighbor_stale_routes", "Paths kept from a lost session.", n.Stale)
	s.Count("neighbor_queued_routes", "Prefixes that wait to be sent.", n.Queued)
	for reason, count := range n.Rejected {
		s.With("reason", reason).Total("neighbor_rejected_routes", "Routes refused from the neighbor.", count)
	}
}

// exits gives series of their own to the exits with a capacity and then to
// those with the most prefixes, which unlike the busiest rarely change places.
func (s scrape) exits(exits []control.Exit) {
	exits = slices.SortedFunc(slices.Values(exits), func(a, b control.Exit) int {
		return cmp.Or(cmp.Compare(b.Capacity, a.Capacity), cmp.Compare(b.Prefixes, a.Prefixes), a.Exit.Compare(b.Exit))
	})
	named := min(len(exits), maxExits)
	for _, e := range exits[:named] {
		s := scrape{s.With("exit", e.Exit.String())}
		s.exitLoad(e)
		s.Flag("exit_up", "0 while the exit is down or its next hop is unresolved.", health.State(e.State).Works())
		s.Flag("exit_drained", "1 while the exit is drained.", e.State == "drained")
		s.Total("exit_packets", "Packets sent by or toward the exit.", e.Packets)
		s.Total("exit_bytes", "Bytes sent by or toward the exit.", e.Bytes)
		if e.Capacity > 0 {
			s.Gauge("exit_capacity_bytes_per_second", "Capacity configured for balancing.", e.Capacity/8)
		}
	}
	if named == len(exits) {
		return
	}
	// The rest get no counters: a sum over a changing set would go backwards.
	var rest control.Exit
	for _, e := range exits[named:] {
		rest.Prefixes += e.Prefixes
		rest.BitsPerSecond += e.BitsPerSecond
		rest.PacketsPerSecond += e.PacketsPerSecond
	}
	scrape{s.With("exit", "other")}.exitLoad(rest)
}

func (s scrape) exitLoad(e control.Exit) {
	s.Count("exit_prefixes", "Prefixes that use the exit.", e.Prefixes)
	s.Gauge("exit_bytes_per_second", "Recent traffic of the exit.", e.BitsPerSecond/8)
	s.Gauge("exit_packets_per_second", "Recent packet rate of the exit.", e.PacketsPerSecond)
}
