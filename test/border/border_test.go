package border

import (
	"strings"
	"testing"

	"github.com/asnfwd/asnfwd/internal/control"
	"github.com/asnfwd/asnfwd/test/border/borderlab"
	"github.com/asnfwd/asnfwd/test/lab"
)

// border is a running border router, to which asnfwd is about to be added.
type border struct {
	*borderlab.Network
	t      *testing.T
	daemon *lab.Daemon
	// load gives the router what router-config prints with some flags, and
	// reinstall has it install the Internet's routes again.
	load      func(flags ...string)
	reinstall func()
}

func startBorder(t *testing.T, router string, generation lab.Routers) *border {
	b := &border{Network: borderlab.New(t, 20, ""), t: t}
	b.UseRouters(generation)
	b.AddLoopback()
	b.daemon = b.Border.Asnfwd(borderlab.Config)
	if router == "frr" {
		frr := b.Border.StartFRR(borderlab.FRR())
		b.load = func(flags ...string) { frr.Configure(borderlab.RouterConfig(t, b.daemon, "frr", flags...)) }
		b.reinstall = func() {
			frr.Configure("router bgp 65000", "address-family ipv4 unicast", "no table-map asnfwd-kernel-ipv4", "exit-address-family",
				"address-family ipv6 unicast", "no table-map asnfwd-kernel-ipv6")
		}
	} else {
		bird := b.Border.StartBIRD(borderlab.BIRD(""))
		b.load = func(flags ...string) {
			bird.Reconfigure(borderlab.BIRD(borderlab.RouterConfig(t, b.daemon, "bird", flags...)))
		}
		b.reinstall = func() { b.load("--session-only") }
	}
	b.WaitConverged()
	return b
}

func (b *border) waitKernelRoutes(count int) {
	b.t.Helper()
	b.Wait("the Internet's routes in the kernel", func() error { return lab.Equal(b.InternetRoutes(), count) })
}

func (b *border) takeOver(between func()) {
	b.load("--session-only")
	between()
	b.daemon.Start()
	b.daemon.WaitReady()
	between()
	b.load()
	b.waitKernelRoutes(0)
	between()
}

func TestTakingOverAndHandingBackLosesNoPacket(t *testing.T) {
	for _, router := range []string{"frr", "bird"} {
		t.Run(router, func(t *testing.T) {
			lab.EachRouterGeneration(t, func(t *testing.T, generation lab.Routers) {
				b := startBorder(t, router, generation)
				table, traffic := b.Node("customer").BGPRoutes(), b.StartTraffic()
				b.takeOver(traffic.Continue)

				s := b.daemon.Status()
				if len(s.Warnings) > 0 || s.CoreRoutes+s.IPv6.CoreRoutes > 0 || s.Counters["plain"] == 0 || s.IPv6.Counters["plain"] == 0 || s.Neighbors[0].Sessions != 1 {
					t.Errorf("want plain forwarding by one session, with no locator or warning; got %+v and %+v", s, s.IPv6)
				}
				if err := lab.EqualMaps(b.Node("customer").BGPRoutes(), table); err != nil {
					t.Errorf("the customer's table has changed: %v", err)
				}

				b.reinstall()
				b.waitKernelRoutes(b.Prefixes)
				traffic.Continue()
				b.daemon.Stop()
				traffic.Continue()
				traffic.Stop(t, true)
			})
		})
	}
}

func TestTheKernelsDefaultServesWhileTheDaemonIsStopped(t *testing.T) {
	for _, router := range []string{"frr", "bird"} {
		t.Run(router, func(t *testing.T) {
			t.Parallel()
			b := startBorder(t, router, lab.InstalledRouters)
			b.takeOver(func() {})
			byUp2 := []string{"21.0.0.1", lab.IPv6.Text("21.0.0.1"), "11.2.0.1"}
			traffic := b.StartTraffic()
			traffic.Continue()
			b.daemon.Stop()
			b.Node("host").WaitReach("up1", byUp2...)
			b.daemon.Start()
			b.Node("host").WaitReach("up2", byUp2...)
			traffic.Stop(t, false)
		})
	}
}

func TestTheCommandsMakeSenseOnABorder(t *testing.T) {
	t.Parallel()
	b := startBorder(t, "frr", lab.InstalledRouters)
	for _, command := range []string{"check", "doctor"} {
		out := b.Border.Run("sh", "-c", lab.FastBinary(t)+" "+command+" -c "+b.daemon.Config+" 2>&1")
		if strings.Contains(out, "locator") || strings.Contains(out, "warning") {
			t.Errorf("%s says\n%s", command, out)
		}
	}
	b.takeOver(func() {})
	status := b.daemon.Run("status")
	if strings.Contains(status, "core routes") || strings.Contains(status, "WARNINGS") {
		t.Errorf("status says\n%s", status)
	}
	for _, f := range lab.Families {
		var l control.Lookup
		b.daemon.JSON(&l, "lookup", f.Text("21.0.0.1"), "--paths")
		if l.Rule != "local_exit" || l.Locator != nil || len(l.Paths) != 2 || l.Paths[0].NextHop != f.Addrs("192.0.2.5")[0] || l.Paths[1].Cells()[0] != "lost on as_path" {
			t.Errorf("got %+v", l)
		}
		b.daemon.JSON(&l, "lookup", f.Text(borderlab.InCustomer))
		if l.Rule != "local_exit" || *l.Exit != f.Addrs("192.0.2.10")[0] {
			t.Errorf("the customer's prefix: %+v", l)
		}
	}
	if strings.Contains(b.daemon.Run("lookup", "21.0.0.1", "--json"), `"paths"`) {
		t.Error("lookup lists paths without --paths")
	}
	t.Log(status, b.daemon.Run("lookup", "21.0.0.1", "--paths"))

	byUp2, traffic := []string{"21.0.0.1", lab.IPv6.Text("21.0.0.1")}, b.StartTraffic()
	t.Log(b.daemon.Run("drain", "AS65300"))
	b.Node("host").WaitReach("up1", byUp2...)
	b.daemon.Run("undrain", "AS65300")
	b.Node("host").WaitReach("up2", byUp2...)
	traffic.Stop(t, false)
}

func TestAnExitBehindNoEdgePortIsWarnedOf(t *testing.T) {
	t.Parallel()
	b := startBorder(t, "frr", lab.InstalledRouters)
	// Even with locators, a box without a core port translates nothing.
	b.daemon.WriteConfig(strings.NewReplacer("up2, ", "", "route_server:", "route_server: {locators: origin}").Replace(borderlab.Config))
	b.takeOver(func() {})
	b.Node("host").WaitReach("up1", "21.0.0.1")
	warnings := strings.Join(b.daemon.Status().Warnings, "\n")
	if !strings.Contains(warnings, "192.0.2.5") || !strings.Contains(warnings, "box.edge") {
		t.Errorf("got the warnings %q", warnings)
	}
}
