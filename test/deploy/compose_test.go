package deploy

import (
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/lab"
)

func parseStatus(t *testing.T, text string) (s control.Status) {
	t.Helper()
	must(t, json.Unmarshal([]byte(text), &s))
	return s
}

// destinations returns the first word of each route that `ip route` printed.
func destinations(routes string) []string {
	var out []string
	for line := range strings.Lines(routes) {
		out = append(out, strings.Fields(strings.TrimPrefix(line, "blackhole "))[0])
	}
	return out
}

func isLocator(destination string) bool {
	return strings.HasPrefix(destination, "11.") && !strings.Contains(destination, "/")
}

func isOurs(destination string) bool {
	return slices.ContainsFunc([]string{"default", "10.", "100.64.", "198.51.100."}, func(start string) bool {
		return strings.HasPrefix(destination, start)
	})
}

// composeLab finds the lab's containers by the labels that every version of
// Compose gives them.
type composeLab struct {
	// Lab has no nodes. It is here for its way of waiting.
	*lab.Lab
	containers map[string]container
}

func listContainers(t *testing.T) map[string]container {
	ids := strings.Fields(run(t, "docker", "ps", "--all", "--quiet", "--filter", "label="+projectLabel))
	if len(ids) == 0 {
		return nil
	}
	const format = `{{index .Config.Labels "com.docker.compose.service"}} {{.Id}} {{.NetworkSettings.SandboxKey}}`
	containers := map[string]container{}
	for line := range strings.Lines(run(t, append([]string{"docker", "inspect", "--format", format}, ids...)...)) {
		f := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 3)
		containers[f[0]] = container{id: f[1], network: f[2]}
	}
	return containers
}

func startComposeLab(t *testing.T) composeLab {
	t.Cleanup(func() {
		if t.Failed() {
			for service, c := range listContainers(t) {
				t.Logf("%s:\n%s", service, run(t, "docker", "logs", "--tail", "20", c.id))
			}
		}
		must(t, makeInClone("lab-down"))
		left := listContainers(t)
		if len(left) > 0 {
			t.Errorf("make lab-down left %v", left)
		}
	})
	must(t, makeInClone("lab"))
	return composeLab{lab.New(t, lab.Topology{}), listContainers(t)}
}

// try runs a tool in a node's network.
func (c composeLab) try(node, command string) (string, error) {
	return c.containers[node].inNetwork(command)
}

func (c composeLab) status(t *testing.T, daemon string) control.Status {
	t.Helper()
	return parseStatus(t, run(t, "docker", "exec", c.containers[daemon].id, "asnfwd", "status", "--json"))
}

func (c composeLab) run(t *testing.T, node, command string) string {
	t.Helper()
	out, err := c.try(node, command)
	must(t, err)
	return out
}

func (c composeLab) inspect(t *testing.T, service, format string) string {
	return strings.TrimSpace(run(t, "docker", "inspect", "--format", format, c.containers[service].id))
}

// counter returns one of the kernel's counters in a service, as nstat names it.
func (c composeLab) counter(t *testing.T, service, name string) int {
	fields := strings.Fields(c.run(t, service, "nstat --ignore --noupdate --zeros "+name))
	n, err := strconv.Atoi(fields[slices.Index(fields, name)+1])
	must(t, err)
	return n
}

func (c composeLab) waitPing(from, to string) {
	c.Wait(from+" to reach "+to, func() error {
		_, err := c.try(from, "ping -c 1 -W 1 -s 1472 -M do "+to)
		return err
	})
}

func (c composeLab) wantBGPRoutes(t *testing.T, router string, want ...string) {
	slices.Sort(want)
	c.Wait(router+"'s routes", func() error {
		got := destinations(c.run(t, router, "ip route show proto bgp"))
		slices.Sort(got)
		return lab.Equal(strings.Join(got, " "), strings.Join(want, " "))
	})
}

func TestTheComposeLab(t *testing.T) {
	needDocker(t)
	t.Parallel()
	built(t, buildNodeImage, buildPackages)
	c := startComposeLab(t)
	// AS 65200, 65300, 64501 and 131073, and the exits 100.64.1.1 and 10.255.0.1.
	locators := []string{"11.0.254.176", "11.0.255.20", "11.0.251.245", "11.2.0.1", "11.192.1.1", "11.255.0.1"}

	c.Run("is sealed, and no container is privileged", func(t *testing.T) {
		for service := range c.containers {
			got := c.inspect(t, service, "{{.HostConfig.Privileged}} {{.HostConfig.NetworkMode}}")
			if got != "false none" && !strings.HasPrefix(got, "false container:") {
				t.Errorf("%s: privileged and network are %s", service, got)
			}
		}
		got := c.inspect(t, "rs", "{{.HostConfig.CapDrop}} {{.HostConfig.CapAdd}}")
		if strings.ReplaceAll(got, "CAP_", "") != "[ALL] [NET_BIND_SERVICE]" {
			t.Errorf("the route server's capabilities are %s", got)
		}
	})

	c.Run("the core holds only locators and our own routes", func(t *testing.T) {
		c.wantBGPRoutes(t, "core1", locators...)
		c.wantBGPRoutes(t, "core2", append([]string{"198.51.100.0/25"}, locators...)...)
		for _, router := range []string{"core1", "core2"} {
			for _, destination := range destinations(c.run(t, router, "ip route")) {
				if !isLocator(destination) && !isOurs(destination) {
					t.Errorf("%s has a route to %s", router, destination)
				}
			}
		}
	})

	c.Run("the upstreams get only our aggregate", func(t *testing.T) {
		c.wantBGPRoutes(t, "upstream-a", "198.51.100.0/24")
		c.wantBGPRoutes(t, "upstream-b", "198.51.100.0/24")
	})

	c.Run("traffic crosses both placements", func(t *testing.T) {
		for _, way := range []struct{ server, box, upstream string }{
			{"203.0.113.1", "box2", "upstream-a"},
			{"198.18.1.1", "box2", "upstream-a"}, // both upstreams offer it
			{"203.0.113.129", "sidecar", "upstream-b"},
			{"198.18.4.1", "sidecar", "upstream-b"}, // by the exit locator
			{"11.2.3.4", "sidecar", "upstream-b"},   // inside the range
		} {
			c.waitPing("host", way.server)
			counts := func() [2]int {
				restored := c.status(t, way.box).Counters["restored"]
				return [2]int{int(restored), c.counter(t, way.upstream, "IcmpInEchos")}
			}
			before := counts()
			c.run(t, "host", "ping -c 5 -i 0.01 -w 30 "+way.server)
			after := counts()
			if after[0] < before[0]+5 || after[1] < before[1]+5 {
				t.Errorf("%+v: restored and arrived went from %v to %v", way, before, after)
			}
		}
		for box, datapath := range map[string]string{"box1": "xdp", "box2": "tun"} {
			must(t, lab.Equal(c.status(t, box).Datapath, datapath))
		}
		c.waitPing("upstream-b", "-I 203.0.113.129 198.51.100.1")
	})

	c.Run("IPv6 crosses both placements, by locators", func(t *testing.T) {
		for server, box := range map[string]string{"2001:db8:a::1": "box2", "2001:db8:b::1": "sidecar"} {
			c.run(t, "host", "ping -c 1 -w 30 -s 1452 -M do "+server)
			n := c.status(t, box).IPv6.Counters["restored"]
			if n == 0 {
				t.Errorf("%s restored nothing", box)
			}
		}
		got := destinations(c.run(t, "core1", "ip -6 route show proto bgp"))
		if len(got) != 4 || !slices.Contains(got, "fd0b::feb0") || slices.ContainsFunc(got, func(d string) bool { return !strings.HasPrefix(d, "fd0b::") }) {
			t.Errorf("core1 has %v, want the locators of two origins and two exits", got)
		}
	})

	c.Run("the daemons are healthy and warn of nothing", func(t *testing.T) {
		for _, service := range []string{"rs", "box1", "box2", "sidecar"} {
			c.Wait(service+" to be healthy", func() error { return lab.Equal(c.inspect(t, service, "{{.State.Health.Status}}"), "healthy") })
			s := c.status(t, service)
			if s.Version != version || len(s.Warnings) > 0 {
				t.Errorf("%s: version %s, warnings %q", service, s.Version, s.Warnings)
			}
		}
	})

	c.Run("a stopped sidecar leaks nothing and leaves FRR's routes alone", func(t *testing.T) { stopSidecar(t, c) })

	c.Run("the profile with GoBGP", func(t *testing.T) {
		// The images are built already. It returns once the host reaches upstream-c.
		must(t, makeInClone("lab", "PROFILE=gobgp", "--assume-old=image", "--assume-old=node-image"))
		c.containers = listContainers(t)
		c.wantBGPRoutes(t, "core1", append(locators, "11.0.255.120", "11.192.1.3")...)
		c.wantBGPRoutes(t, "upstream-c", "198.51.100.0/24")
	})
}

// stopSidecar has box1 go on translating to AS 131073's locator, which
// upstream-b's 11.2.0.0/16 covers. The route server is frozen meanwhile, or it
// would soon tell box1 that the exit is down.
func stopSidecar(t *testing.T, c composeLab) {
	const internet = "ip route show proto bgp dev up-b"
	table := c.run(t, "border", internet)
	run(t, "docker", "pause", c.containers["rs"].id)
	thaw := sync.OnceFunc(func() { run(t, "docker", "unpause", c.containers["rs"].id) })
	defer thaw()
	run(t, "docker", "stop", c.containers["sidecar"].id)
	status := c.inspect(t, "sidecar", "{{.State.ExitCode}}")
	if status != "0" {
		t.Errorf("the sidecar ended with status %s", status)
	}
	now := c.run(t, "border", internet)
	if now != table || !strings.Contains(table, "11.2.0.0/16") {
		t.Errorf("the border's table was\n%s\nand is now\n%s", table, now)
	}
	c.run(t, "upstream-b", "ip address add 11.2.0.1/32 dev lo")
	leaked := func() int {
		before := c.counter(t, "upstream-b", "IpInUnknownProtos")
		// Nothing answers, whether or not they arrive.
		_, _ = c.try("host", "ping -c 5 -i 0.01 -W 0.5 11.2.3.4")
		return c.counter(t, "upstream-b", "IpInUnknownProtos") - before
	}
	n := leaked()
	if n != 0 {
		t.Errorf("%d translated packets reached the upstream", n)
	}
	const guard = "priority 1800 iif c2-border to 11.0.0.0/8 blackhole"
	c.run(t, "border", "ip rule delete "+guard)
	if leaked() == 0 {
		t.Error("nothing leaks without the guard either, so this test shows nothing")
	}
	c.run(t, "border", "ip rule add "+guard)

	thaw()
	run(t, "docker", "start", c.containers["sidecar"].id)
	c.waitPing("host", "11.2.3.4")
}
