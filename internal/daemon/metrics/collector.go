package metrics

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/asnfwd/asnfwd/internal/control"
)

// maxExits bounds the series: an exchange LAN can have a thousand exits.
const maxExits = 64

// collector reads the daemon at each scrape, so it keeps no state that could
// outlive a neighbor or an exit.
type collector struct {
	daemon control.Daemon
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
	s := scrape{ch: ch}
	s.daemon(status)
	s.steering(status.Steering)
	if status.RPKI != nil {
		s.rpki(status.RPKI)
	}
	s.fabric(ctx, c.daemon)
	for _, n := range status.Neighbors {
		s.neighbor(n).session(n)
	}
	s.family(status.IPv4(), slices.DeleteFunc(slices.Clone(exits), func(e control.Exit) bool { return e.Exit.Is6() }))
	// Series of its own keep every sum over the released ones what it was.
	if s.prefix = "ipv6_"; status.IPv6 != nil {
		s.family(*status.IPv6, slices.DeleteFunc(slices.Clone(exits), func(e control.Exit) bool { return e.Exit.Is4() }))
	}
}

// scrape sends metrics that share some labels.
type scrape struct {
	ch            chan<- prometheus.Metric
	prefix        string
	names, values []string
}

func (s scrape) with(name, value string) scrape {
	return scrape{s.ch, s.prefix, append(slices.Clip(s.names), name), append(slices.Clip(s.values), value)}
}

func (s scrape) send(kind prometheus.ValueType, name, help string, v float64) {
	desc := prometheus.NewDesc("asnfwd_"+s.prefix+name, help, s.names, nil)
	m, err := prometheus.NewConstMetric(desc, kind, v, s.values...)
	if err != nil {
		m = prometheus.NewInvalidMetric(desc, err)
	}
	s.ch <- m
}

func (s scrape) gauge(name, help string, v float64) { s.send(prometheus.GaugeValue, name, help, v) }
func (s scrape) count(name, help string, v int)     { s.gauge(name, help, float64(v)) }

func (s scrape) total(name, help string, v uint64) {
	s.send(prometheus.CounterValue, name+"_total", help, float64(v))
}

func (s scrape) flag(name, help string, set bool) {
	v := 0
	if set {
		v = 1
	}
	s.count(name, help, v)
}

func (s scrape) daemon(st control.Status) {
	s.with("version", st.Version).with("roles", strings.Join(st.Roles, ",")).with("datapath", st.Datapath).
		count("info", "Always 1; the labels say what runs.", 1)
	s.flag("ready", "1 once the datapath is attached and the first routes are in.", st.Ready)
	s.flag("steering_disagrees", "1 on a box whose route servers have different drains or pins.", st.SteeringDisagrees)
	s.count("warnings", "Warnings that status shows.", len(st.Warnings))
	s.total("reloads", "Reloads of the configuration.", st.Reloads)
	s.total("reload_failures", "Reloads that were refused.", st.FailedReloads)
	for _, p := range st.Ports {
		for hook, n := range map[string]uint64{"xdp": p.Packets.XDP, "tc": p.Packets.TC, "tun": p.Packets.TUN} {
			s.with("port", p.Name).with("hook", hook).total("port_packets", "A port's transit packets, by where they were handled.", n)
		}
	}
}

func (s scrape) family(st control.Family, exits []control.Exit) {
	s.count("prefixes", "Learnt and static prefixes, without locators.", st.Prefixes)
	s.count("origins", "Origin ASes of those prefixes.", st.Origins)
	s.count("exits", "Exits that some prefix uses.", st.Exits)
	s.count("core_routes", "Locators announced by a route server, or learnt by a box.", st.CoreRoutes)
	s.flag("stale", "1 while routes of a lost session are in use.", st.Stale)
	s.counters(st.Counters)
	for _, n := range st.Neighbors {
		s.neighbor(n).routes(n)
	}
	s.exits(exits)
}

func (s scrape) counters(counters map[string]uint64) {
	for name, n := range counters {
		if reason, ok := strings.CutPrefix(name, "drop_"); ok {
			s.with("reason", reason).total("dropped_packets", "Packets that the box dropped.", n)
		} else if class, ok := strings.CutPrefix(name, "pass_"); ok {
			s.with("class", class).total("passed_packets", "Packets that the box left to the kernel untouched.", n)
		} else {
			s.with("action", name).total("packets", "Packets that the box worked on.", n)
		}
	}
}

func (s scrape) rpki(r *control.RPKI) {
	s.count("rpki_roas", "ROAs in force.", r.ROAs)
	s.count("rpki_invalid_routes", "Routes that the ROAs make invalid.", r.InvalidRoutes)
	for _, c := range r.Caches {
		s.with("cache", c.Address).flag("rpki_cache_up", "1 while the cache answers.", c.Up)
	}
}

func (s scrape) steering(rules []control.Rule) {
	counts := map[[2]string]int{}
	for _, r := range rules {
		counts[[2]string{r.Kind, r.State}]++
	}
	for _, kind := range []string{"drain", "pin", "balance"} {
		for _, state := range []string{"active", "scheduled", "suspended"} {
			s.with("kind", kind).with("state", state).count("steering_rules", "Drains, pins and moves by the balancer.", counts[[2]string{kind, state}])
		}
	}
}

func (s scrape) neighbor(n control.Neighbor) scrape {
	return s.with("neighbor", n.Address.String()).with("asn", strconv.FormatUint(uint64(n.ASN), 10)).with("role", strings.Join(n.Roles, ","))
}

func (s scrape) session(n control.Neighbor) {
	s.flag("neighbor_up", "1 while the session is established.", n.State == "established")
	s.flag("neighbor_complete", "1 once the neighbor has sent its whole table.", n.Complete)
	s.gauge("neighbor_uptime_seconds", "Age of the session.", float64(n.UptimeSeconds))
	s.total("neighbor_sessions", "Times that the session was established.", n.Sessions)
}

func (s scrape) routes(n control.Neighbor) {
	s.count("neighbor_received_routes", "Paths held from the neighbor.", n.Received)
	s.count("neighbor_sent_routes", "Paths announced to the neighbor.", n.Sent)
	s.count("neighbor_stale_routes", "Paths kept from a lost session.", n.Stale)
	s.count("neighbor_queued_routes", "Prefixes that wait to be sent.", n.Queued)
	for reason, count := range n.Rejected {
		s.with("reason", reason).total("neighbor_rejected_routes", "Routes refused from the neighbor.", count)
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
		s := s.with("exit", e.Exit.String())
		s.exitLoad(e)
		s.flag("exit_up", "0 while the exit is known to be down.", e.State != "down")
		s.flag("exit_drained", "1 while the exit is drained.", e.State == "drained")
		s.total("exit_packets", "Packets sent by or toward the exit.", e.Packets)
		s.total("exit_bytes", "Bytes sent by or toward the exit.", e.Bytes)
		if e.Capacity > 0 {
			s.gauge("exit_capacity_bytes_per_second", "Capacity configured for balancing.", e.Capacity/8)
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
	s.with("exit", "other").exitLoad(rest)
}

func (s scrape) exitLoad(e control.Exit) {
	s.count("exit_prefixes", "Prefixes that use the exit.", e.Prefixes)
	s.gauge("exit_bytes_per_second", "Recent traffic of the exit.", e.BitsPerSecond/8)
	s.gauge("exit_packets_per_second", "Recent packet rate of the exit.", e.PacketsPerSecond)
}
